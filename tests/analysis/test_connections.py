"""The errors of correlations, and their mixed effects over runs and sessions."""

import numpy as np
import pytest
from scipy import io

from macaqueprep.analysis.connectivity import combine_pairs, correlations_with_errors, pairs_of
from macaqueprep.analysis.denoising import Denoising, denoise, nuisance_model
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.func.drift import legendre_drift
from tests.calibration.experiments import passing
from tests.support import tasks

N_FRAMES, N_REGIONS = 150, 40


def run_of(random, signals, censored_share=0.0, band_hz=None, tr_s=2.0):
    n_frames = len(signals)
    confounds = tasks.confounds(random, n_frames, censored_share)
    choice = Denoising(band_hz=band_hz, motion_regressors="all")
    model = nuisance_model(confounds, legendre_drift(n_frames, tr_s), tr_s, choice)
    signals = 100 + np.array(signals, np.float32)
    denoise(signals, model)
    return correlations_with_errors(signals, signals, model).of_pairs()


def noise(random, decay=0.7):
    return tasks.coloured_noise(random, (N_FRAMES, N_REGIONS), decay)


@pytest.mark.parametrize(
    ("decay", "censored_share", "band_hz"),
    [(0, 0, None), (0.8, 0, None), (0.8, 0.3, None), (0.5, 0.1, (0.01, 0.1))],
)
def test_unconnected_regions_pass_as_often_as_they_should(decay, censored_share, band_hz):
    random = np.random.default_rng(0)
    z = [run_of(random, noise(random, decay), censored_share, band_hz).z for _ in range(12)]
    assert 0.03 < passing(z, 0.05) < 0.07
    assert passing(z, 0.001) < 0.003


def days(random, n_days, n_runs, day_sd):
    """On each day, the regions load on one signal in their own way, with no mean over days."""
    runs = []
    for _ in range(n_days):
        loads = random.normal(0, day_sd, N_REGIONS)
        runs += [
            run_of(random, noise(random) + noise(random)[:, :1] * loads) for _ in range(n_runs)
        ]
    return combine_pairs(runs, np.repeat(np.arange(n_days), n_runs).tolist())


@pytest.mark.parametrize(
    ("n_days", "n_runs"), [(4, 3), pytest.param(8, 1, marks=pytest.mark.validation)]
)
def test_connections_that_vary_between_days_are_no_finding(n_days, n_runs):
    random = np.random.default_rng(1)
    found = [days(random, n_days, n_runs, 0.6) for _ in range(8)]
    assert passing([own.estimate.z for own in found], 0.05) < 0.07
    assert passing([own.estimate.z for own in found], 0.001) < 0.003
    assert np.mean([own.sessions_differ.z > 3.1 for own in found]) > 0.05


def test_days_that_agree_are_not_said_to_differ():
    random = np.random.default_rng(2)
    assert np.mean([days(random, 3, 2, 0).sessions_differ.z > 1.645 for _ in range(8)]) < 0.07


@pytest.mark.validation
def test_a_planted_connection_keeps_its_size_and_a_poor_run_takes_nothing():
    random = np.random.default_rng(3)
    is_linked = np.arange(N_REGIONS) < 12
    inside = pairs_of(np.outer(is_linked, is_linked))

    def run(censored_share=0.0):
        return run_of(
            random, noise(random) + 0.65 * noise(random)[:, :1] * is_linked, censored_share
        )

    sizes, kept, gains = [], [], []
    for _ in range(10):
        runs = [run() for _ in range(4)]
        found = combine_pairs(runs).estimate
        fixed = sum(r.effect / r.variance for r in runs) / np.sqrt(
            sum(1 / r.variance for r in runs)
        )
        sizes.append(np.tanh(found.effect[inside].mean()))
        kept.append(found.z[inside].mean() / fixed[inside].mean())
        gains.append(
            combine_pairs([*runs, run(0.75)]).estimate.z[inside].mean() / found.z[inside].mean()
        )
    assert np.mean(sizes) == pytest.approx(0.65**2 / (1 + 0.65**2), rel=0.1)
    assert np.mean(kept) > 0.85
    assert np.mean(gains) > 0.95


@pytest.mark.validation
@pytest.mark.parametrize("n_runs", [1, 3])
def test_regions_of_different_macaques_are_not_connected(real_data, check, n_runs):
    """Half of the regions are those of one real animal, and half those of another."""
    animals = io.loadmat(real_data / "timeseries/rest_19_macaques.mat")["BOLDs"][:, 0]
    random, is_first, z = np.random.default_rng(4), np.arange(40) % 2 == 0, []
    across = pairs_of(is_first[:, None] != is_first)
    for first, second in (random.choice(len(animals), 2, replace=False) for _ in range(150)):
        series = np.where(is_first, *(animals[n][:480] / animals[n].std() for n in (first, second)))
        runs = [run_of(random, part, 0.1, tr_s=1.6) for part in np.split(series, 3)[:n_runs]]
        z.append(combine_pairs(runs).estimate.z[across])
    name = f"Connections between real animals, {n_runs} run(s)"
    check(f"{name}: at p < 0.05", passing(z, 0.05), "<=", 0.07)
    check(f"{name}: at p < 0.001", passing(z, 0.001), "<=", 0.003)


@pytest.mark.parametrize("sd", [1, 2])
def test_a_lone_connection_that_varies_errs_no_more_than_the_manual_says(sd):
    random, is_varying = np.random.default_rng(5), np.arange(30_000) % 30 == 0
    effects = random.normal(size=(5, len(is_varying))) * np.hypot(1, sd * is_varying)
    z = combine_pairs(
        [Estimate(own, 1 + 0 * own, 100) for own in effects], list("abcde")
    ).estimate.z
    assert passing(z[is_varying], 0.05) < 0.17
    assert passing(z, 0.05) < 0.055
