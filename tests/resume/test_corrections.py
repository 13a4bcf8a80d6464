"""Masks, edits and starts are remembered until the user drops them."""

import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from macaqueprep.cli.main import main
from macaqueprep.dataset.checks import check_participant
from macaqueprep.dataset.discovery import discover
from macaqueprep.dataset.manual_files import read_start
from macaqueprep.errors import UsageError
from macaqueprep.files.writing import write_json
from macaqueprep.records import names
from macaqueprep.records.details import AnatomyDetails
from macaqueprep.records.quality import AnatomyRecord, SubjectRecord, TemplateCopy
from macaqueprep.resume.corrections import recall_corrections
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.itk_transforms import write_affines
from tests.support.datasets import make_tree, save

SHIFT = np.eye(4) + 3 * np.eye(4, k=3)
T1W = "sub-1/ses-a/anat/sub-1_ses-a_T1w.nii"


@pytest.fixture
def lab(tmp_path):
    runs = (f"sub-1/ses-a/func/sub-1_ses-a_task-{task}_bold.nii" for task in "xy")
    sidecars = {f"task-{task}_bold.json": {"RepetitionTime": 2} for task in "xy"}
    raw = make_tree(tmp_path / "raw", T1W, T1W.replace("ses-a", "ses-b"), *runs, **sidecars)
    out, mine = tmp_path / "out", tmp_path / "mine"
    files = {
        flag: save(mine / f"{flag}.nii", np.full((4, 4, 4), number))
        for number, flag in enumerate(("brain_mask", "lesion_mask", "tissue_edits"))
    }
    write_affines(start := mine / "start_xfm.txt", [SHIFT])

    def begin(**flags):
        settings = Settings(raw, out, **flags)
        (participant,) = discover(settings).participants
        checked = check_participant(participant, settings)
        corrections = recall_corrections(checked, settings)
        corrections.store()
        assert corrections.are_stored or any(
            isinstance(source, np.ndarray) for source in corrections.sources.values()
        )
        checked = corrections.applied_to(checked)
        return SimpleNamespace(
            anatomies=checked.participant.anatomies,
            starts=[inputs.start for inputs in checked.runs.values()],
            anat_init=corrections.applied_to_settings().anat_init,
            said="\n".join(corrections.lines()),
        )

    return SimpleNamespace(
        begin=begin, raw=raw, out=out, mine=mine, files={**files, "anat_init": start}
    )


def contents(call):
    (scans,) = call.anatomies
    paths = (scans.brain_mask, next(iter(scans.lesion_masks), None), scans.tissue_edits)
    return [path and path.read_bytes() for path in (*paths, scans.start)]


def test_each_outlives_its_file_until_it_is_forgotten(lab):
    drawn = [path.read_bytes() for path in lab.files.values()]
    assert contents(lab.begin()) == [None] * 4
    assert lab.begin(**lab.files).said == ""
    shutil.rmtree(lab.mine)
    again = lab.begin()
    assert (contents(again), again.said.count("is remembered")) == (drawn, 4)
    assert contents(lab.begin(forget="brain-mask")) == [None, *drawn[1:]]
    assert contents(lab.begin()) == [None, *drawn[1:]]
    assert contents(lab.begin(forget="all")) == [None] * 4
    kept = {path.read_bytes() for path in lab.out.glob("logs/superseded/**/*.old")}
    assert set(drawn) <= kept


def test_a_new_file_of_the_same_name_replaces_the_copy_but_only_if_it_is_given(lab):
    path = lab.files["brain_mask"]
    first = contents(lab.begin(brain_mask=path))[0]
    save(path, np.full((4, 4, 4), 9))  # perhaps for another animal
    assert contents(lab.begin())[0] == first
    assert contents(lab.begin(brain_mask=path))[0] == path.read_bytes()
    assert [path.read_bytes() for path in lab.out.rglob("*.nii.old")] == [first]


def test_a_start_is_remembered_for_its_own_runs_and_a_header_too(lab):
    lab.begin(task_id="x", coreg_init=lab.files["anat_init"], anat_init="header")
    lab.begin(anat_only=True, forget="coreg-init")  # which chooses no run
    again = lab.begin()
    np.testing.assert_allclose(again.starts[0], SHIFT)
    assert (again.starts[1], again.anat_init) == (None, "header")
    assert lab.begin(anat_init=lab.files["anat_init"]).anat_init != "header"
    assert lab.begin(forget="coreg-init").starts == [None, None]


def test_each_session_keeps_its_own_and_another_reference_is_refused(lab):
    save(lab.mine / "masks/sub-1_ses-b_mask.nii", np.ones((4, 4, 4)))
    each = {"subject_anatomical_reference": "sessionwise"}
    lab.begin(brain_mask=lab.mine / "masks", **each)
    lab.begin(session_label="a", forget="all", **each)
    assert [bool(scans.brain_mask) for scans in lab.begin(**each).anatomies] == [False, True]
    with pytest.raises(UsageError, match="under --subject-anatomical-reference sessionwise"):
        lab.begin()


def test_a_lost_copy_stops_the_call(lab):
    lab.begin(**lab.files).anatomies[0].tissue_edits.unlink()
    with pytest.raises(UsageError, match="--forget tissue-edits"):
        lab.begin()


def test_a_dry_run_tells_of_them_and_a_typed_search_drops_the_start(lab, template_dir, capsys):
    lab.begin(**lab.files)
    words = [lab.raw, lab.out, "participant", "--template-dir", template_dir, "--dry-run"]
    assert main([*map(str, words), "--anat-init", "search"]) == 0
    shown = capsys.readouterr().out
    assert "--brain-mask is remembered" in shown and "--anat-init is forgotten" in shown
    assert all(contents(lab.begin()))


@pytest.mark.parametrize("are_gone", [False, True])
def test_an_earlier_version_has_them_in_its_record_and_outputs(lab, are_gone):
    endings = ("desc-brain_mask.nii.gz", "desc-lesion_mask.nii.gz", "desc-edits_dseg.nii.gz")
    outputs = {ending: f"sub-1/anat/sub-1_{ending}" for ending in endings}
    written = [save(lab.out / n, np.full((4, 4, 4), len(n))) for n in outputs.values()]
    details = AnatomyDetails(
        sources=[T1W],
        manual_files=["brain_mask.nii", "lesion_mask.nii", "start_xfm.txt"],
        has_own_mask=True,
        tissue_edits="tissue_edits.nii",
        upright_to_native=(SHIFT @ SHIFT).tolist(),
    )
    record = SubjectRecord(
        label="1",
        anatomies=[AnatomyRecord(name="anatomy", source=T1W, details=details, files=outputs)],
        template=TemplateCopy("T"),
        settings={flag: str(path) for flag, path in lab.files.items()},
    )
    write_json(names.record_path(lab.out, "1"), record.as_json())
    expected = [path.read_bytes() for path in (written if are_gone else lab.files.values())]
    if are_gone:
        shutil.rmtree(lab.mine)
    again = lab.begin()
    assert contents(again)[:3] == expected[:3]
    assert read_start(again.anatomies[0].start)[0, 3] == (6 if are_gone else 3)
