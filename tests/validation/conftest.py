import fcntl
import shutil

import pytest

from tests.support.datasets import NMT_DIR, call, copy_content, copy_t1w

OTHER_T1W = {
    "retest": "scans/sub-01_retest",
    "Yerkes19": "other-templates/Yerkes19",
    "INIA19": "other-templates/INIA19_brain",
    "ONPRC18": "other-templates/ONPRC18",
}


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
def real_animals(real_data, tmp_path_factory, worker_id):
    """The output for sub-01 to sub-03 and four more T1w. One worker makes it for all. Read only."""
    own = tmp_path_factory.getbasetemp()
    folder = (own if worker_id == "master" else own.parent) / "real-animals"
    with folder.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not folder.exists():
            for path in (path for path in real_data.glob("bids/**/*") if path.is_file()):
                copy_content(path, folder / path.relative_to(real_data))
            copy_t1w(folder / "bids", OTHER_T1W)
            if process(folder / "bids", folder / "out") == 0:
                (folder / "passed").touch()  # for the other workers, which see no exit status
    assert (folder / "passed").exists(), f"Not every animal in {folder} was processed."
    return folder / "out"


@pytest.fixture(scope="session")
def borrow(real_animals):
    """`borrow(output, "01")` copies animals' stored results, so that a call resumes from them.

    With `bids_dir`, their anatomical scans are copied there too.
    """

    def copy(output_dir, *labels, bids_dir=None):
        for name in ("dataset_description.json", *(f"sub-{label}.html" for label in labels)):
            copy_content(real_animals / name, output_dir / name)
        for label in labels:
            for name in (f"sub-{label}", f"logs/resume/sub-{label}"):
                shutil.copytree(real_animals / name, output_dir / name)
            if bids_dir:
                name = f"sub-{label}/anat"
                shutil.copytree(real_animals.parent / "bids" / name, bids_dir / name)

    return copy
