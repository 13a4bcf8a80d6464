import numpy as np
import pytest

from macaqueprep.errors import UsageError
from macaqueprep.templates.additions import find_other_template
from tests.support.datasets import save


@pytest.fixture
def folder(tmp_path):
    for name in ("D99_T1w", "D99_v2_dseg", "F99_Lewis_dseg"):
        save(tmp_path / f"a=b/{name}.nii.gz", np.ones((4, 4, 4)))
    return tmp_path / "a=b"


def test_its_name_and_its_atlases_come_from_its_files(folder):
    for text, space in (
        (folder, "D99"),
        (folder / "D99_T1w.nii.gz", "D99"),
        (f"Ours={folder}", "Ours"),
    ):
        other = find_other_template(str(text), "NMT31Sym")
        assert (other.space, other.head.name) == (space, "D99_T1w.nii.gz")
        assert [entry.atlas for entry in other.atlases] == [f"{space}v2"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("NMT={}", "named NMT already"),
        ("T1w={}", "named T1w already"),
        ("{}/none", "does not exist"),
    ],
)
def test_a_taken_name_or_a_missing_file_is_refused(folder, text, words):
    with pytest.raises(UsageError, match=words):
        find_other_template(text.format(folder), "NMT31Sym")


def test_a_folder_of_two_heads_is_refused(folder):
    save(folder / "F99_T1w.nii.gz", np.ones((4, 4, 4)))
    with pytest.raises(UsageError, match="holds 2 images"):
        find_other_template(str(folder), "NMT31Sym")
