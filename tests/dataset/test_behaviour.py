"""Recordings, gaze and the rules on them, as far as they are told before any processing."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from macaqueprep import MacaqueprepError, Settings
from macaqueprep.analysis.task.responses import Shape
from macaqueprep.dataset.task_plan import read_shape
from macaqueprep.pipeline.checks import check_call
from macaqueprep.pipeline.dry_run import make_plan
from macaqueprep.records.findings import Finding
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.expressions import parse_rules
from tests.support import gaze
from tests.support.datasets import make_tree, save

N_FRAMES, TR_S = 60, 2.0
XY = ["x_coordinate", "y_coordinate"]


@pytest.fixture
def root(tmp_path):
    make_tree(tmp_path / "raw", "sub-1/anat/sub-1_T1w.nii.gz")
    for run in (1, 2):
        frames = np.random.default_rng(run).uniform(1, 2, (4, 4, 4, N_FRAMES))
        save(stem(tmp_path / "raw", run, "_bold.nii.gz"), frames)
    return tmp_path / "raw"


def stem(root, run=1, ending=""):
    return root / f"sub-1/func/sub-1_task-a_run-{run}{ending}"


def runs_of(root, **flags):
    return list(
        check_call(Settings(root, root.parent / "out", **flags)).participants[0].runs.values()
    )


def columns_of(root, **flags):
    return runs_of(root, **flags)[0].behaviour.columns


@pytest.mark.parametrize(
    ("rate_hz", "start_s"), [(500, -3.217), (60, -0.4), (1000, 0), (119.88, -25)]
)
@pytest.mark.parametrize("share_away", [0.05, 0.4])
def test_fixation_is_right_in_every_frame(root, rate_hz, start_s, share_away, check):
    random = np.random.default_rng(int(rate_hz))
    truth = gaze.write_gaze(stem(root), random, N_FRAMES, TR_S, share_away, rate_hz, start_s)
    error = np.abs(columns_of(root)["fixation"] - truth).max()
    check(f"Fixation at {rate_hz} Hz, {share_away:.0%} away: worst frame", error, "<", 0.02)


def test_gaze_in_pixels_with_lost_samples_as_zeros_and_dropped_rows(root):
    random = np.random.default_rng(0)
    lapses, blinks = gaze.behaviour(random, N_FRAMES * TR_S, 0.2, 20)
    times_s = np.arange(-1, N_FRAMES * TR_S + 1, 0.004)
    samples = gaze.track(random, lapses, blinks, times_s)
    samples[:, :2] = [512, 384] + 0.57 * np.tan(np.radians(samples[:, :2])) * 1024 / 0.4
    is_written = (times_s < 10.2) | (times_s > 10.9)
    samples = np.column_stack([1000 * times_s, np.nan_to_num(samples)])[is_written]
    path = stem(root, 1, "_recording-eye1_physio")
    gaze.write_recording(
        path, samples, ["timestamp", *XY, "pupil_size"], 250, -1, x_coordinate={"Units": "pixel"}
    )
    with pytest.raises(MacaqueprepError, match="ScreenDistance"):
        runs_of(root, confound="fixation")
    screen = {"ScreenDistance": 0.57, "ScreenSize": [0.4, 0.3], "ScreenResolution": [1024, 768]}
    (root / "task-a_events.json").write_text(json.dumps({"StimulusPresentation": screen}))
    errors = columns_of(root)["fixation"] - gaze.true_fixation(lapses, N_FRAMES, TR_S)
    assert np.abs(np.delete(errors, 5)).max() < 0.02


def test_the_window_has_its_size_and_place_and_a_recorded_column_stands(root):
    samples = np.random.default_rng(0).uniform([2.95, -1.45], [3.05, -1.35], (1300, 2))
    path = stem(root, 1, "_physio")
    gaze.write_recording(path, samples, ["eye_x", "eye_y"], 10, 0, eye_x={"Units": "deg"})
    first = runs_of(root)[0]
    assert not first.behaviour.columns["fixation"].any()
    assert any("centres on (3.0, -1.4)" in finding.message for finding in first.findings)
    assert not columns_of(root, fixation_centre=(3, 0))["fixation"].any()
    assert columns_of(root, fixation_centre=(3, 0), fixation_window=3)["fixation"].all()
    rows = "".join(f"{n / 100}\t{n}\tfaces\t0\n" for n in range(N_FRAMES))
    stem(root, 1, "_timeseries.tsv").write_text(
        f"Fixation\ttrans_x\tblock\tmotion_outlier00\n{rows}"
    )
    columns = columns_of(root)
    assert columns["fixation"] == pytest.approx(np.arange(N_FRAMES) / 100)
    assert set(columns) == {
        "eye_x",
        "eye_y",
        "fixation",
        "timeseries_trans_x",
        "timeseries_motion_outlier00",
    }


@pytest.mark.parametrize("rate_hz", [0.2, 0.5, 7.3, 200])
def test_a_shared_stimulus_at_any_rate_lands_on_its_frames(root, rate_hz):
    times_s = np.arange(-10, N_FRAMES * TR_S + 6, 1 / rate_hz)
    gaze.write_recording(
        root / "task-a_stim", (times_s + 0.5 / rate_hz)[:, None], ["clock"], rate_hz, -10
    )
    for run in runs_of(root, confound="Clock"):
        errors_s = run.behaviour.columns["clock"] - TR_S * (np.arange(N_FRAMES) + 0.5)
        assert np.abs(errors_s).max() <= (1.5 if rate_hz < 0.5 else 0.01)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ({"confound": "fixaton"}, "Did you mean fixation"),
        ({"censor_when": "framewise_displacment>1"}, "Did you mean framewise_displacement"),
        ({"reject_run_when": "fixation>0.1"}, "would leave no run.*mean fixation is 0.9"),
        ({"censor_when": "fixation<=1"}, "every frame meets fixation <= 1"),
        ({"censor_when": "__import__('os').getcwd()"}, "not understood"),
        ({"reject_run_when": "fixation<0.5 or True"}, "not understood"),
    ],
)
def test_a_call_that_cannot_work_is_refused(root, flags, words):
    for run in (1, 2):
        gaze.write_gaze(stem(root, run), np.random.default_rng(run), N_FRAMES, TR_S, 0.05, 50)
    with pytest.raises(MacaqueprepError, match=words):
        runs_of(root, **flags)


@pytest.mark.parametrize(("n_frames", "start_s"), [(40, -1), (N_FRAMES, 9)])
def test_a_short_recording_fails_its_run_only_if_it_is_needed(root, n_frames, start_s):
    random = np.random.default_rng(0)
    gaze.write_gaze(stem(root, 1), random, n_frames, TR_S, 0.05, 50, start_s)
    gaze.write_gaze(stem(root, 2), random, N_FRAMES, TR_S, 0.05, 50)
    short, whole = runs_of(root, reject_run_when="fixation<0.85")
    assert short.severity == "fail" and "is shorter than its run" in short.message
    assert not isinstance(whole, Finding)
    assert np.isnan(columns_of(root)["fixation"]).sum() in (4, 5, 19)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("_timeseries.tsv", b"lick\n1\n0\n", "has 2 rows, and its run has 60 frames"),
        ("_physio.tsv.gz", b"\x1f\x8b broken", "cannot be read"),
        ("_physio.tsv.gz", b"1\t2\n", "no names for its columns"),
        ("_physio.tsv", b"lick\n1\n0\n", "SamplingFrequency"),
        ("_timeseries.tsv", b"lick\n1\nyes\n", "Line 3 .* has 'yes' as its lick"),
        ("_timeseries.tsv", b"lick\n", "is empty"),
    ],
)
def test_a_faulty_recording_is_named(root, name, content, words):
    stem(root, 1, name).write_bytes(content)
    assert [f.check for f in runs_of(root)[0].findings if f.severity == "warn"].count(
        "behaviour"
    ) == 1
    with pytest.raises(MacaqueprepError, match=words):
        runs_of(root, confound="lick")


def test_the_settings_file_takes_every_flag_and_the_dry_run_shows_it(root, template_dir):
    for run, away in ((1, 0.03), (2, 0.5)):
        gaze.write_gaze(stem(root, run), np.random.default_rng(run), N_FRAMES, TR_S, away, 50)
    rows = [(4, "a", 1), (20, "a", 3), (40, "b", 2), (50, "juice", "n/a"), (60, "rest", "n/a")]
    events = "".join(f"{onset}\t2\t{name}\t{size}\n" for onset, name, size in rows)
    (root / "task-a_events.tsv").write_text(f"onset\tduration\ttrial_type\tsize\n{events}")
    (root.parent / "kernel.tsv").write_text("time\tvalue\n0\t0\n4\t1\n12\t0\n")
    (config := root.parent / "lab.toml").write_text(
        """
        confound = ["pupil_size", "global_signal"]
        censor-when = "fixation < 0.5"
        reject-run-when = ["fixation<0.85", "censored>0.3"]
        fixation-window = 3
        fixation-centre = [0.1, 0]
        baseline = "rest"
        nuisance-events = "Juice"
        hrf = "kernel.tsv"
        hrf-derivative = true
        modulator = "size"
        f-contrast = "any=a; b"
        single-trial = true
        correction = "cluster"
        voxel-p = 0.005
        whole-fov = true
        group-model = "age"
        """
    )
    settings = Settings(root, root.parent / "out", template_dir=template_dir, config=config)
    shown = "\n".join(make_plan(read_config(config).applied_to(settings)).lines)
    for words in (
        "further confounds: pupil_size, global_signal",
        "censored where fixation < 0.5: ",
        "left out if on average censored > 0.3",
        "left out of all results: its mean fixation is 0.",
        "3 x 3 degrees around (0.1, 0)",
        *("Baseline: rest", "nuisance events: 1 x juice", "Response model: kernel.tsv"),
        *("Derivative: fitted", "2 x a x size", "any: F test of a; b", "Single trials"),
        *("clusters formed at p < 0.005", "field of view around the brain"),
    ):
        assert words in shown
    for flags, words in (
        ({"baseline": "rset"}, "Did you mean 'rest'"),
        ({"modulator": "sise"}, "no column of numbers"),
        ({"baseline": ["a", "b", "rest"], "nuisance_events": "juice"}, "leave at least one"),
        ({"f_contrast": "a=a; b"}, "has the name of a condition"),
        ({"hrf": root / "task-a_events.tsv"}, "Give two columns"),
        ({"hrf": "canonical"}, "one of: auto, mion"),
    ):
        with pytest.raises(MacaqueprepError, match=words):
            check_call(replace(settings, config=None, **flags))


@given(st.text("fx <>=!.-e019n_(", max_size=12))
def test_any_text_gives_a_rule_or_our_own_error(text):
    try:
        (rule,) = parse_rules("--censor-when", [text])
    except MacaqueprepError:
        return
    assert parse_rules("", [str(rule)])[0].column == rule.column
    assert not rule.is_met(np.array([np.nan])).any()


def test_files_as_spreadsheets_save_them(root):
    rows = "".join(f'"{n},5";1;\r\n;;\r\n' for n in range(N_FRAMES))
    stem(root, 1, "_timeseries.tsv").write_text(f"Jaw Angle;licks;\r\n{rows}", "utf-8-sig")
    assert columns_of(root)["jaw_angle"].tolist() == [n + 0.5 for n in range(N_FRAMES)]
    (root / "kernel.csv").write_text('"s";"%"\n0;0\n2,5;"1"\n9;\N{MINUS SIGN}0,25\n;\n')
    assert read_shape(root / "kernel.csv") == (
        Shape("kernel.csv", (0, 2.5, 9), (0, 1, -0.25)),
        False,
    )
    assert Settings(root, root, hrf="MION").hrf == "mion"
