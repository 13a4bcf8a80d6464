"""A file that is meant for a run is used, or it is named and that run is held."""

import json

import numpy as np
import pytest

from macaqueprep import Settings
from macaqueprep.dataset.discovery import discover
from macaqueprep.dataset.events import read_events
from macaqueprep.dataset.sidecars import read_metadata
from tests.support.datasets import save

OWN = "onset\tduration\ttrial_type\n4\t2\ta\n"
INHERITED = OWN.replace("4", "8")
FUNC = "sub-{0}/ses-a/func/sub-{0}_ses-a_"
TOP = {"task-faces_events.tsv": INHERITED, "task-faces_bold.json": '{"RepetitionTime": 2}'}


def animals(root, cases, top=TOP, n_frames=(12, 12), **options):
    """An animal for each case, with runs of task-faces and its files, all in one dataset."""
    files = dict(top)
    for number, own in enumerate(cases):
        start = FUNC.format(number)
        for run, length in enumerate(n_frames, start=1):
            save(root / f"{start}task-faces_run-{run}_bold.nii", np.ones((4, 4, 4, length)))
        for name, text in own.items():
            files[name.format(number) if "/" in name else start + name] = text
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text)
    dataset = discover(Settings(root, root.parent / "out", **{"glm": True, **options}))
    return sorted(dataset.participants, key=lambda participant: int(participant.label))


def held(animal):
    return [n for n, run in enumerate(animal.runs, 1) if any(f.holds for f in run.findings)]


def said(animal, severity="warn"):
    findings = [*animal.findings, *(f for run in animal.runs for f in run.findings)]
    return " ".join(f.message for f in findings if f.severity == severity)


def test_events_and_sidecars_under_another_extension_or_case_are_the_runs_own(tmp_path):
    endings = ["events.csv", "events.txt", "events.TSV", "Events.tsv", "events.tsv.txt"]
    sidecars = ["bold.JSON", "bold.json.txt", "bold.nii.json", "BOLD.json", "bold.json"]
    cases = [
        {
            f"task-faces_run-01_{ending}": OWN.replace("\t", ","),
            f"task-faces_run-1_{sidecar}": '{"RepetitionTime": 3}',
            "task-faces_run-1_physio.csv": "1",
        }
        for ending, sidecar in zip(endings, sidecars, strict=True)
    ]
    for animal in animals(tmp_path, cases):
        scans = [run.echoes[0] for run in animal.runs]
        assert [read_events(scan.events)[0][0].onset_s for scan in scans] == [4, 8]
        assert [read_metadata(scan)["RepetitionTime"] for scan in scans] == [3, 2]
        assert [len(scan.recordings) for scan in scans] == [1, 0]
        assert not said(animal)


MISNAMED = {
    "task-faces_run-2_events.xlsx": "PK",
    "task-faces_run-2_events": OWN,
    "task-faces_run-2_events.tsv.gz": "",
    "task-faces_run-2_evnets.tsv": OWN,
    "task-faces_run-2_events (1).tsv": OWN,
    "task-faces_run-2-events.tsv": OWN,
    "task-faces_run-2_log.csv": OWN,
    "task-faces_run-2.tsv": OWN,
    "task-faces_run-2_faces.txt": "4 2 1\n14 2 1\n",
    "task-faces_run-2_objects.1D": "4 14.5:2 *\n",
    "task-faces_run-2_order.para": "0 1 2",
    "task-faces_run-2_bold_events.tsv": OWN,
    "task-faces_events_run-2.tsv": OWN,
    "task-Faces_run-2_events.tsv": OWN,
    "task-faces_run_2_events.tsv": OWN,
    "task-faces_acq-x_run-2_events.tsv": OWN,
    "sub-{0}/ses-a/func/sub-99_ses-a_task-faces_run-2_events.tsv": OWN,
    "sub-{0}/ses-a/beh/sub-{0}_ses-a_task-faces_run-2_events.tsv": OWN,
    "task-faces_run-2_blod.json": '{"RepetitionTime": 3}',
    "task-faces_run-2.json": '{"NegativeContrast": true}',
    "task-face_run-2_bold.json": '{"RepetitionTime": 3}',
    "task-faces_run-2_recording-eye_physio.xlsx": "PK",
}


def test_a_misnamed_file_holds_the_run_that_inherits_in_its_place_and_no_other(tmp_path):
    top = {**TOP, "task-faces_recording-eye_physio.tsv": "1"}
    found = animals(tmp_path, [{name: text} for name, text in MISNAMED.items()], top)
    assert dict(zip(MISNAMED, map(held, found), strict=True)) == {name: [2] for name in MISNAMED}
    for name, animal in zip(MISNAMED, found, strict=True):
        assert name[-12:] in said(animal)


def test_motion_parameters_are_no_events(tmp_path):
    text = "0 0 0 0 0 0\n0.1 -0.2 0.1 0 0.3 0.1\n"
    (animal,) = animals(tmp_path, [{"task-faces_run-1_motion.1D": text}])
    assert held(animal) == []


def test_any_one_slip_in_a_name_is_used_or_holds_its_run(tmp_path):
    random = np.random.default_rng(0)
    cases = []
    for _ in range(24):
        letters = list("task-faces_run-2_events.tsv")
        place = random.integers(len(letters) - 1)
        first, second = letters[place : place + 2]
        slips = [second, second + first, first.upper() + second, first + "x" + second]
        letters[place : place + 2] = slips[random.integers(len(slips))]
        cases.append({"".join(letters): OWN})
    for case, animal in zip(cases, animals(tmp_path, cases), strict=True):
        is_used = read_events(animal.runs[1].echoes[0].events)[0][0].onset_s == 4
        assert is_used or 2 in held(animal), case


def test_what_sound_datasets_have_beside_their_files_holds_nothing(tmp_path):
    own = {f"task-faces_run-{n}_events.tsv": OWN for n in (1, 2)}
    extras = [
        {"task-faces_run-1_events.xlsx": "PK"},
        {"task-faces_run-1_events.csv": OWN.replace("\t", ";").replace("4", "4,0")},
        {"task-faces_run-1_events.txt": "a log of the program"},
        {"task-faces_run-1_faces.txt": "4 2 1"},
        {"task-faces_run-1_sbref.json": "{}", "task-faces_run-1_events.json": "{}"},
        {"task-faces_run-1_blod.json": '{"RepetitionTime": 2, "TaskName": "faces"}'},
        {"sub-{0}/ses-a/beh/sub-{0}_ses-a_task-training_events.tsv": INHERITED},
        {"sub-{0}/ses-a/sub-{0}_ses-a_scans.tsv": "filename\tacq_time\nfunc/x.nii\tn/a"},
    ]
    for animal in animals(tmp_path, [own | extra for extra in extras]):
        assert (held(animal), said(animal)) == ([], "")


def test_two_versions_hold_unless_a_name_says_which_is_old_and_spare_events_are_named(tmp_path):
    own = {f"task-faces_run-{n}_events.tsv": OWN for n in (1, 2)}
    names = ["run-1_events.csv", "run-01_events.tsv", "run-1_events_old.tsv", "run-3_events.tsv"]
    names += ["run-1_events_corrected.tsv", "run-1_events_v2.tsv", "run-1_events.tsv.bak"]
    found = animals(tmp_path, [own | {f"task-faces_{name}": INHERITED} for name in names])
    assert list(map(held, found)) == [[1], [1], [], [], [1], [1], []]
    assert all(name in said(animal) for name, animal in zip(names, found, strict=True))


@pytest.mark.parametrize(
    ("n_frames", "numbers", "expected"),
    [
        ((12, 12, 12), (0, 1, 2), [1, 2]),
        ((1, 12, 1, 12), (1, 2), [2]),
        ((12, 12, 12), (1, 3), []),
        ((12, 3, 12), (1, 2, 3), []),
    ],
)
def test_events_that_are_counted_otherwise_than_the_runs_hold_them(
    tmp_path, n_frames, numbers, expected
):
    case = {f"task-faces_run-{n}_events.tsv": OWN for n in numbers}
    assert held(animals(tmp_path, [case], {}, n_frames)[0]) == expected


def test_a_misspelt_file_at_the_top_holds_unless_another_animal_has_its_task(tmp_path):
    top = {"task-face_bold.json": json.dumps({"NegativeContrast": True})}
    assert held(animals(tmp_path, [{}], top)[0]) == [1, 2]
    assert "task-face_bold.json" in " ".join(discover(Settings(tmp_path, tmp_path / "o")).remarks)
    save(tmp_path / "sub-7/func/sub-7_task-face_bold.nii", np.ones((4, 4, 4, 12)))
    assert held(animals(tmp_path, [{}], top, participant_label="0")[0]) == []


def test_a_lesion_mask_that_is_used_is_not_called_unread(tmp_path):
    for suffix in ("T1w", "T1w_label-lesion_roi"):
        save(tmp_path / f"sub-0/anat/sub-0_{suffix}.nii", np.ones((4, 4, 4)))
    (animal,) = animals(tmp_path, [{}])
    assert len(animal.anatomies[0].lesion_masks) == 1
    assert not said(animal) and "lesion" not in said(animal, "note")


def test_events_hold_nothing_in_a_call_that_reads_none(tmp_path):
    (animal,) = animals(tmp_path, [{"task-faces_run-2_events.xlsx": "PK"}], glm=False)
    assert not held(animal) and "events.xlsx" in said(animal)


def test_a_run_that_the_labs_own_tables_mark_as_bad_is_held(tmp_path):
    scans = "sub-{0}/ses-a/sub-{0}_ses-a_scans"
    row = "func/sub-{0}_ses-a_task-faces_run-2_bold.nii"
    cases = [
        {f"{scans}.tsv": f"filename\texclude\n{row.format(0)}\t1"},
        {f"{scans}.csv": f"filename,quality\n{row.format(1)},unusable"},
        {f"{scans}.tsv": f"filename\texclude\tuse\tqc\n{row.format(2)}\t0\tyes\tpass"},
        {"sub-{0}/sub-{0}_sessions.tsv": "session_id\tinclude\nses-a\tno\nses-b\tyes"},
    ]
    assert list(map(held, animals(tmp_path, cases))) == [[2], [2], [], [1, 2]]


def test_unread_events_that_differ_only_in_their_trialtype_hold_the_run(tmp_path):
    inherited = OWN.replace("trial_type", "TrialType")
    texts = (inherited.replace("\ta\n", "\tb\n"), inherited)
    cases = [{"task-faces_run-2_evnets.tsv": text} for text in texts]
    found = animals(tmp_path, cases, TOP | {"task-faces_events.tsv": inherited})
    assert list(map(held, found)) == [[2], []]
