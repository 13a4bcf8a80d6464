import json
import os

import pytest

from macaqueprep import Settings
from macaqueprep.dataset.discovery import discover
from macaqueprep.dataset.sidecars import read_metadata
from macaqueprep.errors import UsageError
from tests.support.datasets import make_tree


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    # The folders above the dataset look like BIDS too, and must not be read as such.
    return make_tree(
        tmp_path_factory.mktemp("data") / "sub-99/.hidden/ses-9/func/raw [1]",
        "sub-001/anat/sub-001_T1w.nii",
        "sub-001/anat/._sub-001_T1w.nii",
        "sub-001/anat/sub-001_T2w.nii.gz",
        "sub-001/func/sub-001_task-rest_run-10_bold.nii.gz",
        "sub-001/func/sub-001_task-rest_run-2_bold.nii.gz",
        "sub-001/func/sub-001_task-rest_run-2_sbref.nii.gz",
        "sub-001/func/sub-001_task-rest_run-2_part-phase_bold.nii.gz",
        "sub-0011/ses-a/anat/sub-0011_ses-a_T1w.nii.gz",
        "sub-0011/ses-b/anat/sub-0011_ses-b_T1w.nii.gz",
        "sub-0011/ses-b/func/sub-0011_ses-b_task-rest_bold.nii.gz",
        "sub-0011/ses-c/func/sub-0011_ses-c_task-faces_bold.nii.gz",
        "sub-dwi/dwi/sub-dwi_dwi.nii.gz",
        "sub-001_old/anat/sub-001_T1w.nii.gz",
        "derivatives/sub-001/anat/sub-001_desc-x_T1w.nii.gz",
        "sourcedata/sub-001/anat/sub-001_T1w.nii.gz",
        **{
            "task-rest_bold.json": {"RepetitionTime": 3, "EchoTime": 0.02},
            "task-faces_bold.json": {"RepetitionTime": 9},
            "sub-001/func/sub-001_task-rest_bold.json": {"RepetitionTime": 2},
            "sub-001/func/sub-001_task-rest_run-02_bold.json": {"RepetitionTime": 1},
            "sub-001/func/sub-001_task-rest_run-2_sbref.json": {"RepetitionTime": 7},
        },
    )


def stems(root, **options):
    participants = discover(Settings(root, root.parent / "out", **options)).participants
    return {p.label: [scan.stem for scan in (*p.anatomical_scans, *p.runs)] for p in participants}


def test_only_real_scans_are_found_in_natural_order(root):
    assert stems(root) == {
        "001": ["sub-001", "sub-001_task-rest_run-2", "sub-001_task-rest_run-10"],
        "0011": [
            "sub-0011_ses-a",
            "sub-0011_ses-b",
            "sub-0011_ses-b_task-rest",
            "sub-0011_ses-c_task-faces",
        ],
    }
    skipped = discover(Settings(root, root.parent / "out")).remarks
    assert [sentence.split()[0] for sentence in skipped] == ["raw", "sub-001_old", "sub-dwi"]


def test_sidecars_are_inherited_and_the_nearest_wins(root):
    participants = discover(Settings(root, root.parent / "out")).participants
    found = [read_metadata(run.echoes[0]) for p in participants for run in p.runs]
    assert [metadata["RepetitionTime"] for metadata in found] == [1, 2, 3, 9]
    assert ["EchoTime" in metadata for metadata in found] == [True, True, True, False]


def test_filters_choose_runs_and_any_session_gives_the_anatomy(root):
    assert list(stems(root, participant_label="sub-001")) == ["001"]
    assert stems(root, session_label="ses-b") == {
        "0011": ["sub-0011_ses-a", "sub-0011_ses-b", "sub-0011_ses-b_task-rest"]
    }
    assert stems(root, session_label="c")["0011"][::2] == [
        "sub-0011_ses-a",
        "sub-0011_ses-c_task-faces",
    ]
    assert stems(root, task_id=["faces"])["001"] == ["sub-001"]
    assert stems(root, anat_only=True)["001"] == ["sub-001"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"participant_label": "1"}, "no participant 1. Choose from: 001, 0011, dwi"),
        ({"session_label": "d"}, "Choose from: a, b, c"),
        ({"task_id": "Rest"}, "Choose from: faces, rest"),
        ({"participant_label": "dwi"}, "Nothing to process"),
    ],
)
def test_a_wrong_filter_lists_what_exists(root, options, words):
    with pytest.raises(UsageError, match=words):
        stems(root, **options)


def test_a_dataset_reached_through_a_link_is_found(root, tmp_path):
    (tmp_path / "link").symlink_to(root)
    assert stems(tmp_path / "link") == stems(root)


def test_a_folder_above_the_dataset_points_to_it(tmp_path):
    make_tree(tmp_path, "raw/sub-1/anat/sub-1_T1w.nii.gz")
    with pytest.raises(UsageError, match=r"Did you mean .*raw"):
        stems(tmp_path)


def test_runs_whose_outputs_would_clash_or_mislead_are_refused(tmp_path):
    names = ["sub-1_task-a_bold.nii", "sub-1_task-a_bold.nii.gz", "sub-2_task-b_bold.nii"]
    make_tree(tmp_path, "sub-1/anat/sub-1_T1w.nii", *(f"sub-1/func/{name}" for name in names))
    (tmp_path / "sub-1/func/sub-1_task-c_bold.nii.gz").symlink_to("not-fetched")
    (participant,) = discover(Settings(tmp_path, tmp_path / "out")).participants
    assert [scan.stem for scan in participant.runs] == ["sub-1_task-c"]
    assert [finding.severity for finding in participant.findings] == ["fail"] * 3


def test_a_misnamed_run_and_another_animals_t1w_are_not_passed_over(tmp_path):
    missed = ["sub-1/fmri/sub-1_task-a_bold.nii", "sub-1/func/sub-1_task-a_bold_run-1.nii"]
    others = [
        "sub-1/anat/sub-0_T1w.nii",
        "sub-1/anat/sub-1_T1w.nii",
        "sub-1/func/sub-1_task-a_sbref.nii",
    ]
    (participant,) = discover(
        Settings(make_tree(tmp_path, *missed, *others), tmp_path / "out")
    ).participants
    assert [scan.stem for scan in participant.anatomical_scans] == ["sub-1"]
    assert [finding.severity for finding in participant.findings] == ["fail", "warn", "note"]
    assert f": {', '.join(missed)}. " in participant.findings[1].message


def test_asking_for_one_participant_enters_no_other_folder(root, monkeypatch):
    entered = []
    for name in ("listdir", "scandir"):
        original = getattr(os, name)
        monkeypatch.setattr(os, name, lambda path, f=original: entered.append(str(path)) or f(path))
    stems(root, participant_label="001")
    tops = {path.partition("raw [1]/")[2].split("/")[0] for path in entered}
    assert tops == {"", "sub-001"}


def test_a_filter_file_chooses_by_entity(root, tmp_path):
    rules = {"t1w": {"session": ["b", None]}, "bold": {"run": "02", "task": "*"}, "flair": {}}
    (path := tmp_path / "filter.json").write_text(json.dumps(rules))
    assert stems(root, bids_filter_file=path) == {
        "001": ["sub-001", "sub-001_task-rest_run-2"],
        "0011": ["sub-0011_ses-b"],
    }
    path.write_text('{"bold": {"sesion": "a"}}')
    with pytest.raises(UsageError, match="'sesion'"):
        stems(root, bids_filter_file=path)


def test_a_name_that_is_not_utf8_is_passed_over_and_a_broken_description_is_said(tmp_path):
    root = make_tree(tmp_path / "raw", "sub-1/anat/sub-1_T1w.nii")
    (root / os.fsdecode(b"sub-1/anat/not\xe9s.txt")).touch()
    assert stems(root) == {"1": ["sub-1"]}
    (root / "dataset_description.json").write_text("[1]")
    with pytest.raises(UsageError, match="cannot be indexed"):
        stems(root)


def one_animal(root, *names, **options):
    make_tree(root / "raw", *(f"sub-1/{name}.nii" for name in names))
    (participant,) = discover(Settings(root / "raw", root / "out", **options)).participants
    return participant


def test_each_uniform_image_is_a_t1w_with_its_own_second_inversion(tmp_path):
    parts = ("UNIT1", "inv-1_MP2RAGE", "inv-2_part-mag_MP2RAGE", "inv-2_part-phase_MP2RAGE")
    found = one_animal(tmp_path, *(f"anat/sub-1_run-{n}_{part}" for n in "12" for part in parts))
    assert [(scan.path.name, scan.second_inversion.stem) for scan in found.anatomical_scans] == [
        (f"sub-1_run-{n}_UNIT1.nii", f"sub-1_run-{n}_inv-2_part-mag") for n in "12"
    ]
    assert len(found.scans) == 4  # a changed inversion is noticed
    assert {finding.severity for finding in found.findings} == {"note"}


def test_a_t1w_goes_before_a_uniform_image_unless_the_filter_says_otherwise(tmp_path):
    names = ("anat/sub-1_T1w", "anat/sub-1_UNIT1")
    found = one_animal(tmp_path, *names)
    assert [scan.suffix for scan in found.anatomical_scans] == ["T1w"]
    assert any("Skipped sub-1_UNIT1.nii" in finding.message for finding in found.findings)
    (tmp_path / "filter.json").write_text(json.dumps({"t1w": {"suffix": "UNIT1"}}))
    found = one_animal(tmp_path, *names, bids_filter_file=tmp_path / "filter.json")
    assert [scan.suffix for scan in found.anatomical_scans] == ["UNIT1"]


def test_inversions_that_are_named_t1w_are_not_averaged_with_their_uniform_image(tmp_path):
    found = one_animal(
        tmp_path, *(f"anat/sub-1_acq-mp2rage{n}_T1w" for n in ("INV1", "INV2", "UNI"))
    )
    (scan,) = found.anatomical_scans
    assert (scan.stem[-3:], scan.second_inversion.stem[-4:]) == ("UNI", "INV2")
    assert any("INV1_T1w.nii" in finding.message for finding in found.findings)


@pytest.mark.parametrize(
    ("other", "severity"), [("anat/sub-1_T2w", "note"), ("func/sub-1_task-a_bold", "warn")]
)
def test_other_anatomical_images_are_named_as_skipped(tmp_path, other, severity):
    suffixes = ("FLAIR", "T1map", "PDw", "T2starw", "echo-1_MEGRE", "inv-2_MP2RAGE")
    names = [f"anat/sub-1_{suffix}" for suffix in (*suffixes, "defacemask")]
    found = one_animal(tmp_path, other, *names)
    (finding,) = (f for f in found.findings if "Skipped" in f.message)
    assert finding.severity == severity
    assert all(suffix in finding.message for suffix in suffixes)
    assert "defacemask" not in finding.message


def test_a_dataset_with_only_a_flair_is_told_why_nothing_is_processed(tmp_path):
    with pytest.raises(UsageError, match=r"Skipped sub-1_FLAIR\.nii"):
        one_animal(tmp_path, "anat/sub-1_FLAIR")
