"""A correction that is passed over holds its anatomy, and one that is used is not called unread."""

import pytest

from macaqueprep import Settings
from macaqueprep.dataset.discovery import discover
from macaqueprep.dataset.unused_masks import judge_unused_masks
from tests.support.datasets import make_tree

ANAT = "bids/sub-01/anat/sub-01_"


@pytest.mark.parametrize(
    ("name", "flag", "is_used", "holds"),
    [
        (f"{ANAT}label-lesion_roi.nii.gz", None, True, False),
        (f"{ANAT}lesion.nii.gz", None, False, True),
        (f"{ANAT}label-chamber_mask.nii.gz", None, False, True),
        (f"{ANAT}desc-brain_mask.nii.gz", None, False, False),
        ("own/sub-01_label-lesion_mask.nii.gz", "lesion_mask", True, False),
        ("own/sub-1_label-lesion_mask.nii.gz", "lesion_mask", False, True),
        ("own/sub-01_brain.nii.gz", "brain_mask", False, True),
        ("own/sub-02_desc-brain_mask.nii.gz", "brain_mask", False, False),
    ],
)
def test_a_mask_is_used_or_named(tmp_path, name, flag, is_used, holds):
    make_tree(tmp_path, f"{ANAT}T1w.nii", "bids/sub-02/anat/sub-02_T1w.nii", name)
    options = {flag: tmp_path / "own"} if flag else {}
    settings = Settings(tmp_path / "bids", tmp_path / "out", **options)
    animal = discover(settings).participants[0]
    (scans,) = animal.anatomies
    findings = judge_unused_masks(scans, settings)
    assert (tmp_path / name in scans.manual_files.paths) == is_used
    assert any(finding.holds for finding in findings) == holds
    said = " ".join(finding.message for finding in (*findings, *animal.findings))
    assert (name.rpartition("/")[2] in said) == (not is_used and "sub-02" not in name)


def test_a_session_named_after_a_lesion_does_not_make_its_brain_mask_one(tmp_path):
    stem = "sub-01_ses-postlesion"
    mask = f"own/{stem}_desc-brain_mask.nii.gz"
    make_tree(tmp_path, f"bids/sub-01/ses-postlesion/anat/{stem}_T1w.nii", mask)
    folders = dict.fromkeys(("brain_mask", "lesion_mask"), tmp_path / "own")
    (animal,) = discover(Settings(tmp_path / "bids", tmp_path / "out", **folders)).participants
    (scans,) = animal.anatomies
    assert (scans.brain_mask, scans.lesion_masks) == (tmp_path / mask, ())


@pytest.mark.parametrize(
    ("name", "flags"),
    [("sub-01_ct.nii.gz", ["landmarks"]), ("sub-01_landmarks.txt", ["landmarks", "anat_init"])],
)
def test_a_folder_of_landmarks_holds_no_anatomy(tmp_path, name, flags):
    make_tree(tmp_path, f"{ANAT}T1w.nii")
    (tmp_path / "own").mkdir()
    (tmp_path / "own" / name).touch()
    settings = Settings(
        tmp_path / "bids", tmp_path / "out", **dict.fromkeys(flags, tmp_path / "own")
    )
    (animal,) = discover(settings).participants
    assert not judge_unused_masks(animal.anatomies[0], settings)
