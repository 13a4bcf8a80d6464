"""How often the test of the events' timing holds a sound task, and how often a mistimed one."""

import re
from dataclasses import replace
from functools import partial

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import io, ndimage

from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.responses import Event
from macaqueprep.analysis.task.run_model import weigh_timing
from macaqueprep.analysis.task.timing_verdicts import compare, judge_timing, known_shifts
from macaqueprep.dataset.events import read_events
from macaqueprep.func.drift import legendre_drift
from macaqueprep.pipeline.models.kinds.task.one_run import judge_signs
from macaqueprep.records.details import RunDetails
from macaqueprep.records.quality import RunRecord
from tests.calibration import mistimed_designs as made
from tests.support import tasks

N_DESIGNS = 200
SIZES = (0.3, 0.6, 1, 2, 4, 8)  # in the noise's standard deviations


def named_shift_s(finding):
    seconds, direction = re.search(r"about ([\d.]+) s (earlier|later)", finding.message).groups()
    return float(seconds) * (1 if direction == "later" else -1)


def simulated(seed, miswrite=lambda events: events, size=3.0, is_mion=False, **given):
    """One run of 100 frames at a TR of 2 s. `given` may state another agent than the true one."""
    random = np.random.default_rng(seed)
    events = made.made_up_events(random, made.KINDS[1 + seed % 2], 200, is_mion)
    percent = tasks.coloured_noise(random, (100, 300), 0.6, 0.7)
    percent += made.Animal(size, is_mion).responses(events, made.frame_times_s(100, 2.0), 300)
    stated_mion = given.pop("stated_mion", is_mion)
    return made.evidence_of(random, percent, miswrite(events), 2.0, stated_mion, **given)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("late_s", [-8, 0, 6, 14])
def test_a_shift_is_named_and_the_stated_timing_stands(seed, late_s):
    findings = judge_timing({"run": simulated(seed, partial(made.shifted, seconds=late_s))})
    shifts_s = [named_shift_s(finding) for finding in findings.values() if finding.holds]
    assert shifts_s == ([pytest.approx(-late_s, abs=2)] if late_s else [])


@pytest.mark.parametrize(
    ("miswrite", "words"),
    [
        (partial(made.in_unit, unit_s=2), "in frames"),
        (partial(made.in_unit, unit_s=60), "in minutes"),
        (partial(made.in_unit, unit_s=0.001), "in milliseconds"),
        (partial(made.shifted, seconds=51_000), "another clock"),
        (lambda events: [replace(e, duration_s=1000 * e.duration_s) for e in events], "durations"),
    ],
)
def test_a_unit_or_a_clock_is_named(miswrite, words):
    (finding,) = judge_timing({"run": simulated(1, miswrite)}).values()
    assert words in finding.message and finding.holds


@pytest.mark.parametrize("seed", [0, 2])
def test_durations_in_frames_are_told_from_a_shift(seed):
    random = np.random.default_rng(seed)
    events = [Event("ab"[n % 2], 14.0 + 40 * n, 20.0) for n in range(6)]
    percent = tasks.coloured_noise(random, (130, 300), 0.6, 0.7)
    percent += made.Animal(2.0).responses(events, made.frame_times_s(130, 2.0), 300)

    def judged(duration):
        stated = [replace(event, duration_s=duration) for event in events]
        return judge_timing({"run": made.evidence_of(random, percent, stated, 2.0, False)})

    assert not judged(20.0)
    assert "durations of its events are in frames" in judged(10.0)["run"].message


def test_discarded_frames_are_named_only_where_the_responses_bear_them_out():
    known = known_shifts(2.0, 0, {"NumberOfVolumesDiscardedByUser": 4})
    assert not judge_timing({"run": simulated(1, known=known)})
    late = simulated(1, partial(made.shifted, seconds=8), known=known)
    assert "4 frames of NumberOfVolumesDiscardedByUser" in judge_timing({"r": late})["r"].message


def test_the_headers_tr_is_a_rival():
    def stretched(events):  # as they look against frames that are truly 2.3 s apart
        return [Event(e.condition, 1.15 * e.onset_s, 1.15 * e.duration_s) for e in events]

    assert not judge_timing({"run": simulated(1, header_tr_s=2.3)})
    (finding,) = judge_timing({"run": simulated(1, stretched, header_tr_s=2.3)}).values()
    assert "TR in its header" in finding.message


def test_one_mistimed_run_does_not_hold_its_sound_neighbours():
    runs = {f"run-{n}": simulated(2 * n + 1) for n in range(4)}
    runs["late"] = simulated(9, partial(made.shifted, seconds=8))
    assert list(judge_timing(runs)) == ["late"]


@pytest.mark.parametrize(
    ("has_mion", "stated_mion", "ratio", "size", "is_given", "is_held"),
    [
        (True, True, 0.97, 3, False, False),  # a weak dose
        (True, True, 0.9, 3, False, False),
        (True, True, 0.97, 0, False, False),
        (False, True, 0.88, 3, False, True),
        (False, True, 0.97, 3, False, True),
        (False, True, 0.88, 3, True, True),
        (False, True, 0.88, 0, False, True),
        (False, True, 0.88, 0, True, False),
        (True, False, 0.97, 3, False, True),  # washed out, and not labelled
        (False, False, 0.97, 3, False, False),
        (False, False, 0.88, -3, False, False),  # a true deactivation
    ],
)
def test_responses_decide_a_sign_that_the_image_leaves_open(
    has_mion, stated_mion, ratio, size, is_given, is_held
):
    details = RunDetails(is_sign_given=is_given)
    record = RunRecord(name="run", metrics={"white_to_grey_ratio": ratio}, details=details)
    for seed in range(2):
        evidence = {"run": simulated(seed, size=size, is_mion=has_mion, stated_mion=stated_mion)}
        assert len(list(judge_signs(evidence, {"run": record}))) == is_held


@pytest.mark.validation
@pytest.mark.parametrize("has_mion", [False, True])
def test_one_run_mostly_shows_that_its_agent_is_misstated(check, has_mion):
    runs = (simulated(seed, is_mion=has_mion, stated_mion=not has_mion) for seed in range(100))
    share = np.mean([compare([run]).response_sign() < 0 for run in runs])
    check(f"{'MION' if has_mion else 'BOLD'} stated as the other: sign found", share, ">=", 0.6)


@pytest.fixture(scope="module")
def resting(real_data):
    return io.loadmat(real_data / "timeseries/rest_19_macaques.mat")["BOLDs"][:, 0]


@pytest.mark.validation
@pytest.mark.parametrize(("name", "sizes"), [("no response", [0]), ("planted responses", SIZES)])
def test_sound_designs_are_seldom_held(resting, check, name, sizes):
    """The animal's response is up to 2 s earlier or later than the model's."""
    experiments = [made.resting_experiment(1000 + n, resting, sizes) for n in range(N_DESIGNS)]
    held = np.mean([bool(judge_timing(runs)) for runs in experiments])
    check(f"{N_DESIGNS} sound designs in real noise, {name}: held", held, "<=", 0.01)
    wrong = np.mean([compare(list(runs.values())).response_sign() < 0 for runs in experiments])
    check("Those whose responses seem to have the wrong sign", wrong, "<=", 0.01)


@pytest.mark.validation
@pytest.mark.parametrize(
    ("fault", "miswrite", "least"),
    [
        ("8 s early", partial(made.shifted, seconds=-8), 0.75),
        ("8 s late", partial(made.shifted, seconds=8), 0.75),
        ("in frames", partial(made.in_unit, unit_s=1.6), 0.9),
    ],
)
def test_mistimed_designs_are_held(resting, check, figure, fault, miswrite, least):
    def share_held(sizes):
        experiments = (made.resting_experiment(n, resting, sizes, miswrite) for n in range(60))
        return np.mean([len(judge_timing(runs)) / len(runs) for runs in experiments])

    check(f"Onsets {fault}, responses of 2 to 4 SD: runs held", share_held([2, 4]), ">=", least)
    figure(f"Onsets {fault}, responses of 1 SD: runs held", share_held([1]))


def real_evidence(path, events, tr_s, motion=None, header_tr_s=None):
    frames = np.moveaxis(nib.load(path).get_fdata(dtype=np.float32), 3, 0)
    mean = frames.mean(axis=0)
    signals = ndimage.gaussian_filter(frames, (0, 0.6, 0.6, 0.6))[:, mean > mean.mean()]
    motion = np.zeros((len(frames), 6)) if motion is None else motion
    confounds = pd.DataFrame(motion, columns=tasks.MOTION).assign(censored=0)
    timing = RunTiming(len(frames), tr_s, tr_s / 2, header_tr_s)
    design = build_design(events, timing, False, confounds, legendre_drift(len(frames), tr_s))
    return weigh_timing(design, events, signals)


@pytest.mark.parametrize("late_s", [0, 8, -8])
def test_a_real_run_is_held_only_once_its_events_are_shifted(real_data, check, late_s):
    events = made.shifted(read_events(real_data / "human/events.tsv")[0], late_s)
    evidence = real_evidence(real_data / "human/bold.nii.gz", events, 2.0, header_tr_s=1.79)
    findings = list(judge_timing({"run": evidence}).values())
    check(f"Real human run, events {late_s} s late: held", len(findings), "==", int(late_s != 0))
    for finding in findings:
        check("Error of the shift that is named (s)", abs(named_shift_s(finding) + late_s), "<=", 2)


def test_haxbys_late_onsets_are_named(real_data, check):
    def judged(late_s):
        runs = {}
        for path in sorted(real_data.glob("human-task/haxby/run*_bold_1slice.nii.gz")):
            stem = str(path).removesuffix("1slice.nii.gz")
            events = made.shifted(
                read_events(path.with_name(f"{path.name[:11]}events.tsv"))[0], late_s
            )
            motion = np.roll(np.loadtxt(f"{stem}moest.txt"), 3, axis=1)
            runs[path.name[:5]] = real_evidence(path, events, 2.5, motion)
        return judge_timing(runs)

    shifts_s = [named_shift_s(finding) for finding in judged(0).values()]
    check("Haxby's 12 runs: held", len(shifts_s), "==", 12)
    check("Those for which 5 s are named", shifts_s.count(-5), "==", 12)
    check("Held once their onsets are 5 s earlier", len(judged(-5)), "==", 0)
