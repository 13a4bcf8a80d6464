"""Response models, modulators, F tests and single trials: on planted truths, and by nilearn."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import compute_regressor, make_first_level_design_matrix, run_glm
from scipy import stats

from macaqueprep.analysis.task import diagnostics
from macaqueprep.analysis.task.contrasts import Contrast
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.fitting import fit_run
from macaqueprep.analysis.task.hypotheses import RunDesigns
from macaqueprep.analysis.task.model_options import ModelOptions
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import Event, Shape
from macaqueprep.analysis.task.single_trials import fit_trials
from macaqueprep.dataset.events import modulator_events
from macaqueprep.dataset.task_plan import read_shape
from macaqueprep.func.drift import legendre_drift
from tests.support import tasks

pytestmark = pytest.mark.filterwarnings("ignore:.*null duration")
N_FRAMES, TR_S = 240, 2.0
TIMES_S = TR_S * (np.arange(N_FRAMES) + 0.5)


def designed(events, is_mion=False, censored_share=0.0, **model):
    confounds = tasks.confounds(np.random.default_rng(0), N_FRAMES, censored_share)
    confounds[tasks.MOTION] *= 0.001
    timing, drift = RunTiming(N_FRAMES, TR_S, TR_S / 2), legendre_drift(N_FRAMES, TR_S)
    return build_design(events, timing, is_mion, confounds, drift, model=ModelOptions(**model))


def signals(random, percent, n_signals, noise_percent=1.0):
    noise = noise_percent * tasks.coloured_noise(random, (N_FRAMES, n_signals), 0.6, 0.5)
    percent = np.reshape(percent, (N_FRAMES, -1))
    return 500 * (1 + (percent - percent.mean(axis=0) + noise) / 100)


def jittered(random, gaps_s, duration_s, names="ab"):
    onsets_s = 10 + np.cumsum(random.uniform(*gaps_s, 200))
    return [Event(str(random.choice(list(names))), t, duration_s) for t in onsets_s[onsets_s < 450]]


def onsets(events, name):
    return [event.onset_s for event in events if event.condition == name]


def effects(design, values, weights):
    designs = RunDesigns([design])
    rows = designs.matrix([designs.scaled(Contrast("c", weights)).weights])
    return pool_runs([fit_run(values, design)[0]], designs.columns, rows).contrasts[0]


def by_nilearn(events, hrf, values, names, **options):
    rows = [(e.onset_s, e.duration_s, e.condition, e.amplitude) for e in events]
    table = pd.DataFrame(rows, columns=["onset", "duration", "trial_type", "modulation"])
    matrix = make_first_level_design_matrix(
        TIMES_S, table, hrf, "polynomial", drift_order=4, **options
    )
    fit = run_glm(100 * (values / values.mean(axis=0) - 1), matrix.to_numpy(), "ar1")
    return np.array(
        [compute_contrast(*fit, 1.0 * (matrix.columns == n), "t").effect for n in names]
    )


@pytest.mark.parametrize("is_mion", [False, True])
@pytest.mark.parametrize("is_on_the_frames", [False, True])
def test_fir_finds_a_response_of_another_shape(is_mion, is_on_the_frames, check):
    def shape(lags_s):  # an early dip, a late peak and a rebound
        bumps = ((-0.7, 2.5, 1.5), (2.0, 9, 2.5), (-0.8, 16, 2))
        return sum(height * np.exp(-0.5 * ((lags_s - at) / sd) ** 2) for height, at, sd in bumps)

    random = np.random.default_rng(1)
    events = jittered(random, (4, 14), 1.0)
    if is_on_the_frames:
        events = [replace(event, onset_s=TR_S * round(event.onset_s / TR_S)) for event in events]
    lags_s = TIMES_S[:, None] - onsets(events, "a")
    percent = np.sum(shape(lags_s) * (lags_s > 0), axis=1) * (-1 if is_mion else 1)
    values = signals(random, np.outer(percent, np.arange(600) < 100), 600, 0.5)
    designs = RunDesigns([designed(events, is_mion, 0.05, shape=Shape("fir"), fir_length_s=22)])
    contrast = Contrast("a", {"a": 1.0})
    rows = designs.matrix(list(designs.lags(contrast).values()))
    pooled = pool_runs([fit_run(values, designs.designs[0])[0]], designs.columns, rows, [rows])
    courses, truth = (
        np.array([lag.effect for lag in pooled.contrasts]),
        shape(designs.lag_times_s(contrast)),
    )
    worst = np.corrcoef(truth, courses[:, :100].T)[0, 1:].min()
    check("FIR: r with the planted shape, worst of 100 signals", worst, ">", 0.95)
    assert courses[:, :100].mean(axis=1) == pytest.approx(truth, abs=0.2)
    errors = np.array([lag.effect[100:] / np.sqrt(lag.variance[100:]) for lag in pooled.contrasts])
    assert errors.std() == pytest.approx(1, abs=0.07)
    assert 0.02 < np.mean(pooled.f_tests[0].z[100:] > stats.norm.isf(0.05)) < 0.08


def test_fir_names_a_condition_that_follows_another_at_a_fixed_lag():
    events = jittered(np.random.default_rng(0), (8, 20), 1.0, "a")
    events += [Event("b", event.onset_s + 2 * TR_S, 1.0) for event in events[1:]]
    design = designed(events, shape=Shape("fir"), fir_length_s=10)
    summary = diagnostics.describe_design(design).conditions["a"]
    assert summary.closest_regressor.startswith("b")
    assert summary.closest_correlation > 0.9


def test_fir_of_a_regular_design_stops_while_it_can_still_be_told():
    events = [Event("a", onset, 20) for onset in range(10, 470, 40)]
    percent = tasks.response(onsets(events, "a"), 20, 3, False)(TIMES_S)
    design = designed(events, shape=Shape("fir"))
    assert 15 <= len(design.conditions) < 20
    assert effects(design, signals(np.random.default_rng(0), percent, 50), {"a": 1}).z.min() > 3


@pytest.mark.parametrize("is_mion", [False, True])
def test_a_modulator_has_its_slope_and_leaves_the_main_effect(is_mion, check):
    random = np.random.default_rng(2)
    events = jittered(random, (8, 20), 4.0, "a")
    sizes = random.uniform(10, 50, len(events))
    events = [replace(e, values=(("size", size),)) for e, size in zip(events, sizes, strict=True)]
    alone = np.array([tasks.response([e.onset_s], 4.0, 1, is_mion)(TIMES_S) for e in events])
    percent = np.repeat([(0.5 + 0.05 * sizes) @ alone, 2 * alone.sum(axis=0)], [200, 3000], axis=0)
    values = signals(random, percent.T, 3200)
    design = designed([*events, *modulator_events(events, "size")], is_mion)
    slope, main = (effects(design, values, {name: 1}) for name in ("a x size", "a"))
    check("Modulator: error of its slope", abs(slope.effect[:200].mean() / 0.05 - 1), "<", 0.1)
    assert main.effect[:200].mean() == pytest.approx(0.5 + 0.05 * sizes.mean(), rel=0.1)
    rate = np.mean(np.abs(slope.z[200:]) > 1.96)
    check("Modulator: blind signals at p < 0.05, off 0.05", abs(rate - 0.05), "<", 0.015)


@pytest.mark.parametrize("duration_s", [1.5, 16])
@pytest.mark.parametrize("hrf", ["spm", "glover", "spm + derivative"])
def test_effects_are_those_of_nilearn(hrf, duration_s, check):
    random = np.random.default_rng(3)
    events = jittered(random, (duration_s + 3, duration_s + 14), duration_s)
    shape = hrf.split()[0]
    late_s = 1.0 if "derivative" in hrf else 0.0
    train = [(e.onset_s + late_s, duration_s, 3 if e.condition == "a" else 2) for e in events]
    percent = compute_regressor(np.transpose(train), shape, TIMES_S)[0][:, 0]
    percent *= 3 / percent.max()
    values = signals(random, np.outer(percent, np.arange(2000) < 500), 2000, 0.7)
    design = designed(events, shape=Shape(shape), has_derivative="derivative" in hrf)
    peak = compute_regressor([[0], [duration_s], [1]], shape, np.arange(0, 60, 0.1))[0].max()
    theirs = peak * by_nilearn(events, hrf, values[:, :200], "ab").mean(axis=1)
    ours = [effects(design, values, {name: 1}).effect[:200].mean() for name in "ab"]
    check(
        f"{hrf}, {duration_s} s: effects off nilearn's", np.abs(ours / theirs - 1).max(), "<", 0.02
    )


def test_a_labs_own_kernel_of_either_sign_gives_the_planted_peak(tmp_path):
    lags_s = np.arange(0, 40, 0.5)
    kernel = -np.interp(lags_s, [0, 9, 12, 39], [0, 7, 7, 0])
    np.savetxt(tmp_path / "own.csv", np.column_stack([lags_s, kernel]), delimiter=",")
    shape, is_negative = read_shape(tmp_path / "own.csv")
    random = np.random.default_rng(4)
    events = jittered(random, (15, 40), 0, "a")
    percent = (
        np.interp(TIMES_S[:, None] - onsets(events, "a"), lags_s, kernel, 0, 0).sum(axis=1) * 2 / 7
    )
    found = effects(designed(events, True, shape=shape), signals(random, percent, 100), {"a": 1})
    assert is_negative
    assert found.effect.mean() == pytest.approx(2, rel=0.03)


def test_an_f_contrast_holds_its_rate_over_runs_and_ignores_a_repeated_row():
    random = np.random.default_rng(5)
    designs = RunDesigns(
        [designed(jittered(random, (4, 12), 2, names)) for names in ("abc", "abc", "ab")]
    )
    fits = []
    for design in designs.designs:
        percent = 3 * design.responses.sum(axis=1).to_numpy()[:, None] + np.outer(
            design.responses["a"], 2 * (np.arange(4100) < 100)
        )
        fits.append(fit_run(signals(random, percent, 4100), design)[0])
    rows = np.array([[1, -1, 0], [1, 0, -1], [0, 1, -1.0]])
    pooled = pool_runs(fits, designs.columns, rows[:1], [rows[:2], rows, rows[:1]])
    two, three, one = pooled.f_tests
    assert three.f == pytest.approx(two.f)
    assert one.f == pytest.approx(pooled.contrasts[0].t ** 2)
    assert np.median(two.z[:100]) > 4
    assert 0.035 < np.mean(two.z[100:] > stats.norm.isf(0.05)) < 0.065


@pytest.mark.parametrize(
    ("speed", "gaps_s"),
    [("slow", (14, 22)), pytest.param("fast", (3, 7), marks=pytest.mark.validation)],
)
@pytest.mark.parametrize(
    "spread",
    [
        1,
        pytest.param(0.3, marks=pytest.mark.validation),
        pytest.param(3, marks=pytest.mark.validation),
    ],
)
def test_single_trials_follow_the_truth_as_well_as_nilearns(speed, gaps_s, spread, check, figure):
    random = np.random.default_rng(6)
    events = jittered(random, gaps_s, 1.0)
    sizes = random.normal(2, spread, (len(events), 300))
    alone = np.array([tasks.response([event.onset_s], 1.0, 1, False)(TIMES_S) for event in events])
    values = signals(random, np.hstack([alone.T @ sizes, np.zeros((N_FRAMES, 900))]), 1200)
    design = designed(events, shape=Shape("glover"), has_single_trials=True)
    ours = fit_trials(design, *fit_run(values, design))[:, :300]
    theirs = np.vstack(
        [
            by_nilearn(
                [replace(e, condition="own") if e is own else e for e in events],
                "glover",
                values[:, :300],
                ["own"],
            )
            for own in events
        ]
    )
    r = [np.corrcoef(found.ravel(), sizes.ravel())[0, 1] for found in (ours, theirs)]
    figure(
        f"Single trials, {speed}, SD {spread}: r with the truth, ours and nilearn's",
        f"{r[0]:.3f}, {r[1]:.3f}",
    )
    check(f"Single trials, {speed}, SD {spread}: r over nilearn's", r[0] - r[1], ">=", 0)


def test_single_trials_have_their_planted_sizes():
    random = np.random.default_rng(7)
    events = jittered(random, (3, 7), 1.0)
    trains = [[[event.onset_s], [1], [1]] for event in events]
    alone = np.hstack([compute_regressor(train, "glover", TIMES_S)[0] for train in trains])
    peak = compute_regressor([[0], [1], [1]], "glover", np.arange(0, 30, 0.1))[0].max()
    sizes = random.normal(2, 1, (len(events), 100))
    values = signals(random, np.hstack([alone @ sizes / peak, np.zeros((N_FRAMES, 300))]), 400, 0.3)
    design = designed(events, shape=Shape("glover"))
    found = fit_trials(design, *fit_run(values, design))[:, :100]
    assert np.polyfit(sizes.ravel(), found.ravel(), 1) == pytest.approx([1, 0], abs=0.06)


def test_a_trial_with_no_kept_frame_or_after_the_end_has_no_value():
    events = [Event("a", onset, 1) for onset in (20, 60, 100, 140, 479.5)]
    design = designed(events)
    design.kept[29:45] = False
    values = signals(np.random.default_rng(0), np.zeros(N_FRAMES), 20)
    found = fit_trials(design, *fit_run(values, design))
    assert np.isnan(found).all(axis=1).tolist() == [False, True, False, False, True]
