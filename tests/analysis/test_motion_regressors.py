"""Motion may take only as much signal as a movement of its size can cause."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from macaqueprep.analysis.denoising import Denoising, denoise, nuisance_model
from macaqueprep.analysis.smoothing import smoother_within
from macaqueprep.analysis.task import diagnostics
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.fitting import fit_run
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import Event
from macaqueprep.func.drift import legendre_drift
from tests.calibration.made_up_designs import CUBE
from tests.support import tasks

N_FRAMES, ONSETS_S = 150, [10, 70, 130, 190, 250]
DRIFT = legendre_drift(N_FRAMES, 2.0)
COURSE = tasks.response(ONSETS_S, 30, 1, False)(2.0 * np.arange(N_FRAMES) + 1)


def still(random, following_mm):
    """The estimates of a head that lies still, or moves only with the response."""
    table = pd.DataFrame(random.normal(0, 0.001, (N_FRAMES, 6)), columns=tasks.MOTION)
    table[tasks.MOTION[3:]] /= 20
    return table.assign(trans_y=table["trans_y"] + following_mm * COURSE, censored=0)


def task_z(signals, confounds, choice):
    events = [Event("a", onset_s, 30) for onset_s in ONSETS_S]
    design = build_design(events, RunTiming(N_FRAMES, 2.0, 1.0), False, confounds, DRIFT, choice)
    z = pool_runs([fit_run(signals, design)[0]], ["a"], np.ones((1, 1))).contrasts[0].z
    return z, [finding.message for finding in diagnostics.judge_designs({"run": design})]


def denoised(signals, confounds, strategy="afni", choice="auto"):
    signals = signals.copy()
    denoise(signals, nuisance_model(confounds, DRIFT, 2.0, Denoising(strategy, None, choice)))
    return signals


@pytest.mark.parametrize("leak_mm", [0.004, 0.012])
def test_an_estimate_that_follows_the_response_neither_takes_it_nor_is_blamed(leak_mm):
    random = np.random.default_rng(0)
    signals = random.normal(100, 1.5, (N_FRAMES, 500)) + 3 * COURSE[:, None]
    confounds = still(random, leak_mm)
    (auto, said), (full, _), (none, _) = (
        task_z(signals, confounds, choice) for choice in ("auto", "all", "none")
    )
    assert auto.mean() > (0.95 if leak_mm < 0.01 else 0.7) * none.mean()
    assert full.mean() < 0.6 * none.mean()
    assert said == []


def test_real_motion_that_follows_the_task_is_regressed_in_full_and_warned_of():
    random = np.random.default_rng(0)
    confounds = still(random, 0.1)
    artefact = np.outer(confounds["trans_y"], random.normal(0, 10, 2000))
    signals = random.normal(100, 1, (N_FRAMES, 2000)) + artefact
    (auto, said), (full, _), (none, said_anyway) = (
        task_z(signals, confounds, choice) for choice in ("auto", "all", "none")
    )
    np.testing.assert_allclose(auto, full)
    assert np.mean(np.abs(auto) > 1.96) < 0.07 < 0.5 < np.mean(np.abs(none) > 1.96)
    assert said == said_anyway
    assert "moves with the task" in said[0]


@pytest.mark.parametrize("percent_per_mm", [0, 3, 15])
def test_motion_that_only_resembles_the_task_makes_no_activation(percent_per_mm):
    random = np.random.default_rng(1)
    confounds = still(random, 0.1)
    confounds["trans_y"] += 0.07 * tasks.coloured_noise(random, (N_FRAMES,), 0.5)
    artefact = np.outer(confounds["trans_y"], random.normal(0, percent_per_mm, 4000))
    z, said = task_z(random.normal(100, 1, (N_FRAMES, 4000)) + artefact, confounds, "auto")
    assert said == []
    assert 0.025 < np.mean(np.abs(z) > 1.96) < 0.07


@pytest.mark.parametrize("strategy", ["afni", "24p"])
@given(leak_mm=st.floats(0, 0.02), percent=st.floats(3, 10))
def test_denoising_takes_at_most_a_fifth_of_the_signal_for_each_millimetre(
    strategy, leak_mm, percent
):
    confounds = still(np.random.default_rng(0), leak_mm)
    signals = 700 * (1 + percent / 100 * COURSE[:, None])
    left, untouched = (denoised(signals, confounds, strategy, c) for c in ("auto", "none"))
    assert np.std(left - untouched) <= 1.5 * 0.2 * leak_mm * COURSE.std() * signals.mean() + 1e-6
    assert left.std() > 0.8 * untouched.std()


def test_a_small_real_movement_is_still_regressed_and_all_takes_a_response():
    confounds = still(np.random.default_rng(0), 0.03)
    signals = 700 * (1 + np.outer(confounds["trans_y"], [0.1, 1]))
    artefact, response = denoised(signals, confounds).std(axis=0) / signals.std(axis=0)
    assert artefact < 0.05 < 0.75 < response
    assert denoised(signals, confounds, choice="all").std(axis=0).max() < 1e-6


@pytest.mark.parametrize("strategy", ["afni", "24p", "gsr"])
@pytest.mark.parametrize("choice", ["auto", "all"])
def test_the_confounds_of_a_censored_frame_change_nothing(strategy, choice):
    random = np.random.default_rng(0)
    confounds = tasks.confounds(random, N_FRAMES, 0.1).assign(global_signal=COURSE)
    signals, spoiled = random.normal(100, 1, (N_FRAMES, 3)), confounds.copy()
    spoiled.loc[confounds["censored"] == 1, [*tasks.MOTION, "global_signal"]] = 9
    first, second = (denoised(signals, table, strategy, choice) for table in (confounds, spoiled))
    np.testing.assert_allclose(first, second, atol=1e-9)


def test_modes_of_the_warps_are_regressed_unless_motion_is_left_out():
    random = np.random.default_rng(0)
    confounds = still(random, 0).assign(distortion_mode_00=random.normal(0, 1, N_FRAMES))
    signals = random.normal(100, 0.1, (N_FRAMES, 1)) + 0.3 * confounds[["distortion_mode_00"]]
    left = [denoised(signals.to_numpy(), confounds, choice=c).std() for c in ("auto", "none")]
    assert left == pytest.approx([0.1, 0.32], rel=0.15)


@pytest.mark.parametrize(("jitter_mm", "is_warned"), [(0.01, True), (0.1, False)])
def test_motion_that_follows_several_conditions_is_not_outvoted_by_harmless_motion(
    jitter_mm, is_warned
):
    random = np.random.default_rng(2)
    confounds = still(random, 0.2)
    confounds["trans_y"] += random.normal(0, jitter_mm, N_FRAMES)
    confounds[["trans_x", "trans_z"]] += random.normal(0, 0.1, (N_FRAMES, 2))
    confounds[tasks.MOTION[3:]] += random.normal(0, 0.005, (N_FRAMES, 3))
    signals = random.normal(100, 1, (N_FRAMES, CUBE.data.size))
    signals += np.outer(confounds["trans_y"], random.normal(0, 5, CUBE.data.size))
    events = [Event("abc"[n % 3], onset_s, 30) for n, onset_s in enumerate(ONSETS_S)]
    design = build_design(events, RunTiming(N_FRAMES, 2.0, 1.0), False, confounds, DRIFT)
    for pool in (smoother_within(CUBE, 5), None):
        fit, _ = fit_run(signals, design, pool)
        z = pool_runs([fit], ["a", "b", "c"], np.eye(3)).contrasts[0].z
        assert np.mean(np.abs(z) > 1.96) < 0.07
    said = " ".join(finding.message for finding in diagnostics.judge_designs({"run": design}))
    assert ("a mix of the conditions" in said) == is_warned


@pytest.mark.parametrize("n_kept", [0, 1, 2])
def test_a_run_with_no_frames_to_speak_of_has_no_freedom(n_kept):
    confounds = tasks.confounds(np.random.default_rng(0), N_FRAMES)
    confounds["censored"] = ~np.isin(np.arange(N_FRAMES), 15 + np.arange(n_kept))
    design = build_design([Event("a", 10, 30)], RunTiming(N_FRAMES, 2, 1), False, confounds, DRIFT)
    assert design.degrees_of_freedom == 0
    assert nuisance_model(confounds, DRIFT, 2.0, Denoising("24p")).degrees_of_freedom == 0


def test_real_motion_in_one_parameter_does_not_make_a_leak_in_another_real():
    random = np.random.default_rng(0)
    confounds = still(random, 0.014)
    confounds["trans_x"] = 0.06 * COURSE + random.normal(0, 0.15, N_FRAMES)
    _, said = task_z(random.normal(100, 1, (N_FRAMES, 20)), confounds, "auto")
    assert said == []
