"""False positives of the task model, on real resting series and on noise that is hard for it."""

import numpy as np
import pytest
from scipy import io
from threadpoolctl import threadpool_limits

from macaqueprep.analysis.task import diagnostics
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import Event
from tests.calibration import made_up_designs as null
from tests.calibration.experiments import passing
from tests.support import tasks

N_DESIGNS = 100


@pytest.fixture(autouse=True)
def one_thread():
    with threadpool_limits(1):  # as in the worker; these matrices are small
        yield


def hold(check, name, at_05, at_001):
    check(f"{name}: at p < 0.05", at_05, "<=", 0.065)
    check(f"{name}: at p < 0.001", at_001, "<=", 0.003)
    assert at_05 >= 0.035


@pytest.mark.validation
@pytest.mark.parametrize("kind", null.KINDS)
@pytest.mark.parametrize("n_frames", [490, 160])
def test_real_macaque_noise(real_data, check, kind, n_frames):
    """Each design meets four of the 19 animals. Their 40 regions rise and fall together."""
    animals = io.loadmat(real_data / "timeseries/rest_19_macaques.mat")["BOLDs"][:, 0]
    rates = []
    for number in range(4 * N_DESIGNS):
        random = np.random.default_rng([n_frames, number // 4])
        series = animals[number % len(animals)]
        noise = series[random.integers(len(series) - n_frames + 1) :][:n_frames] / series.std()
        rates.append(null.false_positives(random, noise, 1.6, kind))
    hold(check, f"Real noise, {n_frames} frames, {kind}", *np.mean(rates, axis=0)[:2])


@pytest.mark.validation
@pytest.mark.parametrize("agent", ["BOLD", "MION"])
@pytest.mark.parametrize("noise", ["490 real frames", "160 real frames", "breathing"])
def test_modulators_f_contrasts_and_lags(real_data, check, figure, noise, agent):
    animals = io.loadmat(real_data / "timeseries/rest_19_macaques.mat")["BOLDs"][:, 0]
    random, draws = np.random.default_rng(0), []
    for number in range(40 if noise == "breathing" else 10 * len(animals)):
        if noise == "breathing":
            given = null.simulated_noise(random, noise)
        else:
            series, n_frames = animals[number % len(animals)], int(noise[:3])
            given = (
                series[random.integers(len(series) - n_frames + 1) :][:n_frames] / series.std(),
                1.6,
            )
        draws.append(null.further_tests(random, *given, agent == "MION"))
    rates = {
        kind: [np.mean([draw[kind] < p for draw in draws]) for p in (0.05, 0.001)]
        for kind in draws[0]
    }
    for kind, (at_05, at_001) in rates.items():
        figure(f"{noise}, {agent}, {kind}: at p < 0.05; 0.001", f"{at_05:.1%}; {at_001:.2%}")
    worst = np.max(list(rates.values()), axis=0)
    # The many regressors of a time course hide part of a narrow peak from the noise model.
    floor = 0.1 if noise == "breathing" else 0.07
    check(f"{noise}, {agent}: the worst of those at p < 0.05", worst[0], "<=", 0.065, floor=floor)
    check(f"{noise}, {agent}: the worst of those at p < 0.001", worst[1], "<=", 0.003, floor=0.005)


@pytest.mark.validation
@pytest.mark.parametrize("kind", null.KINDS)
@pytest.mark.parametrize("noise", ["1/f", "breathing", "ventilator"])
def test_simulated_noise(check, noise, kind):
    random = np.random.default_rng(0)
    rates = np.array(
        [
            null.false_positives(random, *null.simulated_noise(random, noise), kind)
            for _ in range(N_DESIGNS)
        ]
    )
    name, is_warned = f"{noise} noise, {kind}", rates[:, 2] == 1
    check(f"{name}: designs that are warned of", is_warned.sum(), "<=", 20 * (noise != "1/f"))
    if noise == "ventilator":
        # A strictly regular wave at the task's own frequency is the same as a response.
        check(f"{name}: at p < 0.05, with those", rates[:, 0].mean(), "<=", 0.065)
        check(f"{name}: at p < 0.001, with those", rates[:, 1].mean(), "<=", 0.003, floor=0.005)
        rates = rates[~is_warned]
    hold(check, name, *rates.mean(axis=0)[:2])


@pytest.mark.parametrize("noise", ["1/f", "breathing"])
def test_a_few_slow_designs_keep_their_rate(noise):
    random = np.random.default_rng(1)
    rates = [
        null.false_positives(random, *null.simulated_noise(random, noise), "MION") for _ in range(6)
    ]
    assert 0.035 < np.median(rates, axis=0)[0] < 0.065


def test_a_regular_wave_near_the_tasks_frequency_is_warned_of():
    random, times_s = np.random.default_rng(0), 2.0 * np.arange(200)[:, None]
    warned = []
    for period_s in (42, 9):
        waves = np.sin(2 * np.pi * (times_s / period_s + random.uniform(size=null.N_VOXELS)))
        events = [Event("a", onset_s, 20) for onset_s in range(10, 400, 40)]
        _, (peak,) = null.fit_events(random, random.normal(waves), events, 2.0, False)
        warned.append(any(diagnostics.judge_noise("run", {"a": peak})))
    assert warned == [True, False]


def test_a_strong_response_that_varies_is_no_peak_of_the_noise():
    random, times_s = np.random.default_rng(0), 2.0 * np.arange(200) + 1
    events = [Event("a", onset_s, 20) for onset_s in range(10, 380, 40)]
    courses = [tasks.response([e.onset_s], 20, 6, False)(times_s) for e in events]
    responds = np.arange(null.N_VOXELS) < null.N_VOXELS / 2
    signal = np.outer(random.normal(1, 0.2, len(events)) @ courses, responds)
    fit, (peak,) = null.fit_events(random, random.normal(signal), events, 2.0, False)
    z = pool_runs([fit], ["a"], np.ones((1, 1))).contrasts[0].z
    assert not any(diagnostics.judge_noise("run", {"a": peak}))
    assert 0.025 < passing(z[~responds], 0.05) < 0.07
