"""The site that `make docs` builds, read from disk with no network."""

import pytest

from tests.support.browser import CHROMIUM, launched
from tests.support.datasets import REPOSITORY, call
from tests.support.manual import PAGES


def build(source, site):
    options = ["--quiet", "--fail-on-warning", "--conf-dir", REPOSITORY / "docs"]
    return call("python", "-m", "sphinx", *options, source, site)


def test_a_broken_link_fails_the_build(tmp_path):
    (tmp_path / "README.md").write_text("# Home\n\n[Away](absent.md) and [below](#absent).\n")
    result = build(tmp_path, tmp_path / "site")
    assert (result.returncode, result.stderr.count("absent")) == (1, 2)


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
@pytest.mark.validation
def test_each_page_is_in_the_menu_and_the_search_works_offline(tmp_path):
    result = build(REPOSITORY, tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    with launched() as browser:
        page, failed = browser.new_context(offline=True).new_page(), []
        page.on("requestfailed", lambda request: failed.append(request.url))
        page.goto((tmp_path / "index.html").as_uri())
        assert page.locator(".sidebar-tree a").count() == len(
            PAGES
        )  # less the README, plus Changes
        page.fill(".sidebar-search", "ventilator")
        page.press(".sidebar-search", "Enter")
        page.locator("#search-results a", has_text="Troubleshooting").wait_for()
    assert failed == []
