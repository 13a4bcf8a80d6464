import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from macaqueprep import MacaqueprepError, Settings
from macaqueprep.analysis.task.diagnostics import judge_onsets
from macaqueprep.analysis.task.responses import Event
from macaqueprep.cli.main import main
from macaqueprep.dataset.events import read_events
from macaqueprep.pipeline.checks import check_call
from tests.support.datasets import make_tree
from tests.support.tasks import write_events

CLEAN = "onset\tduration\ttrial_type\n1.5\t20\tvisagé\n1040\t0\tobjects\n"
EXPECTED = [Event("visagé", 1.5, 20), Event("objects", 1040, 0)]


def read(folder, content):
    (path := folder / "events.tsv").write_bytes(
        content if isinstance(content, bytes) else content.encode()
    )
    return read_events(path)


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16")),
        *(CLEAN.replace("\t", delimiter) for delimiter in (",", ";", "   ", " \t ")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\t\t\n", "\n\t\t\n\n")),
        *(CLEAN.replace(".", ",").replace("\t", delimiter) for delimiter in "\t;"),
        CLEAN.replace("1.5", '"1,5"').replace("\t", ","),
        CLEAN.replace("onset\tduration\ttrial_type", "Onset\tDURATION\tTrial Type"),
        "Stimulus onset times, day 1\n" + CLEAN + "n/a\tn/a\tn/a",
        'trial_type\tnote\tonset\tduration\nvisagé\t5" away\t1.5\t20\nobjects\t\t1.04e3\t0',
    ],
)
def test_every_way_of_saving_gives_the_same_events(tmp_path, content):
    assert read(tmp_path, content) == (EXPECTED, [])


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "cp1252"])
def test_an_unmarked_encoding_gives_the_same_events_with_a_warning(tmp_path, encoding):
    events, (finding,) = read(tmp_path, CLEAN.encode(encoding))
    assert (events, finding.check, "'visagé'" in finding.message) == (EXPECTED, "encoding", True)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "no header line"),
        (CLEAN.replace("duration", "length"), "no duration column"),
        (CLEAN.replace("1040", "1,040"), "Line 3 of events.tsv has '1,040' as its onset"),
        (CLEAN.replace("1040", "17:20"), "Line 3"),
        (CLEAN.replace("\t20", "\t-20"), "Line 2"),
        (CLEAN.replace(".", ",").replace("\t", ","), "Line 2 of events.tsv has 4 values"),
        (CLEAN.replace("trial_type", "onset"), "two columns named onset"),
    ],
)
def test_what_is_ambiguous_is_refused_by_its_line(tmp_path, content, words):
    with pytest.raises(MacaqueprepError, match=words):
        read(tmp_path, content)


def test_missing_values_and_repeats_are_warned_of(tmp_path):
    rows = "n/a\t1\ta\n5\t1\tn/a\n7\tn/a\tb\n1040\t0\tobjects\n"
    events, findings = read(tmp_path, CLEAN + rows)
    assert events == [*EXPECTED, Event("b", 7, 0)]
    assert [f.message.split(":")[0] for f in findings if f.severity == "warn"] == [
        f"events.tsv, {lines}" for lines in ("lines 4, 5", "line 6", "line 7")
    ]


def test_no_trial_type_is_one_condition_and_modulation_scales(tmp_path):
    events, findings = read(tmp_path, "onset\tduration\tmodulation\n1\t2\t-3")
    assert (events, [f.severity for f in findings]) == ([Event("task", 1, 2, -3)], ["note"] * 2)


@settings(max_examples=200)
@given(
    st.integers(0, len(CLEAN)),
    st.binary(max_size=6) | st.text('\t\n",;.-e1', max_size=6).map(str.encode),
)
def test_any_damage_gives_events_or_our_own_error(tmp_path_factory, place, damage):
    content = CLEAN.encode()[:place] + damage + CLEAN.encode()[place:]
    with contextlib.suppress(MacaqueprepError):
        events, _ = read(tmp_path_factory.getbasetemp(), content)
        assert all(event.condition and event.duration_s >= 0 for event in events)


@pytest.fixture
def root(tmp_path):
    runs = ("vis_run-1", "vis_run-2", "sound", "rest")
    root = make_tree(tmp_path / "raw", *(f"sub-1/func/sub-1_task-{run}_bold.nii" for run in runs))
    write_events(root / "task-vis_events.tsv", [(0, 5, "faces"), (9, 5, "objects")])
    write_events(root / "sub-1/func/sub-1_task-vis_run-02_events.tsv", [(3, 5, "Faces")])
    write_events(root / "sub-1/func/sub-1_task-sound_events.tsv", [(0, 5, "tone")])
    return root


def test_events_are_inherited_and_spelt_one_way(root):
    options = Settings(root, root.parent / "out", contrast="x=faces - objects")
    plan = check_call(options).task_plan
    assert {run.stem[11:]: given.conditions for run, given in plan.runs.items()} == {
        "rest": set(),
        "sound": {"tone"},
        "vis_run-1": {"faces", "objects"},
        "vis_run-2": {"faces"},
    }
    for conditions, labels, n_warnings in (
        (["faces", "objects"], ["x", "faces", "objects"], 0),
        (["faces"], ["faces"], 1),
        (["tone"], ["tone"], 0),
    ):
        contrasts, findings = plan.contrasts_for(conditions)
        assert ([contrast.label for contrast in contrasts], len(findings)) == (labels, n_warnings)


@pytest.mark.parametrize(
    ("contrast", "words"),
    [
        ("x=faces - houses", "The conditions are: 'faces', 'objects', 'tone'"),
        ("x=faces - tone", "mixes the conditions of tasks"),
        ("Faces=faces - objects", "name of a condition"),
    ],
)
def test_a_wrong_contrast_stops_the_call_before_anything_is_written(root, capsys, contrast, words):
    assert main([str(root), str(root.parent / "out"), "participant", "--contrast", contrast]) == 2
    assert words in capsys.readouterr().err
    assert not (root.parent / "out").exists()


@pytest.mark.parametrize(
    ("onsets_s", "words"),
    [
        ([-8, 20, 70], None),
        ([-62, -42, 2, 26], "2 of 4 events are over before"),
        ([10, 130], "1 of 2 events begin after"),
    ],
)
def test_events_on_another_clock_are_warned_of(onsets_s, words):

    findings = list(judge_onsets("run", [Event("a", onset_s, 1) for onset_s in onsets_s], 120))
    assert [words in finding.message for finding in findings] == ([True] if words else [])
