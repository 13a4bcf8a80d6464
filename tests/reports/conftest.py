import pytest

from tests.support.browser import CHROMIUM, launched


@pytest.fixture(scope="module")
def browser():
    if not CHROMIUM:
        pytest.skip("Chromium is not on the PATH")
    with launched() as running:
        yield running
