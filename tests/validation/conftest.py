import pytest

from tests.support.datasets import NMT_DIR, call


def process(bids_dir, output_dir, *flags):
    result = call(
        "macaqueprep", bids_dir, output_dir, "participant", "--template-dir", NMT_DIR, *flags
    )
    assert result.returncode in (0, 1), result.stderr
    return result.returncode


@pytest.fixture(scope="session")
def run_macaqueprep(real_data):
    return process


@pytest.fixture(scope="session")
def three_animals(real_data, tmp_path_factory):
    output = tmp_path_factory.mktemp("three-animals")
    assert process(real_data / "bids", output) == 0
    return output
