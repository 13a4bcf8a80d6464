"""Resting maps against plain calculations, with and without censored frames."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage, signal, stats

from macaqueprep.analysis import resting
from macaqueprep.analysis.session_design import session_design
from macaqueprep.analysis.smoothing import smoothed_signals
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.spatial.images import Series, Volume, mask_points_mm
from tests.support import tasks

TR_S, N_FRAMES, SHAPE = 2.0, 200, (14, 8, 8)
MASK = Volume(
    np.ones(SHAPE, bool), np.diag([1.5, 1.5, 1.5, 1]) - np.outer([9.75, 0, 0, 0], [0, 0, 0, 1])
)
ALL = np.ones(N_FRAMES, bool)


def resting_signals(seed, n_frames=N_FRAMES, shared=0.6):
    """Slow and smooth, partly alike on both sides, and with white noise."""
    random = np.random.default_rng(seed)
    slow = signal.lfilter([1], [1, -0.8], random.normal(size=(n_frames, *SHAPE)), axis=0)
    slow = ndimage.gaussian_filter(slow, (0, 0.7, 0.7, 0.7))
    frames = 500 + 8 * (slow + shared * slow[:, ::-1]) + random.normal(0, 1.5, slow.shape)
    return frames.reshape(n_frames, -1).astype("f4")


def maps(signals, kept):
    signals = np.where(kept[:, None], signals, np.nan)
    return {
        **dict(
            zip(("alff", "falff"), resting.slow_amplitudes(signals, kept, TR_S, 150), strict=True)
        ),
        "reho": resting.regional_homogeneity(signals, kept, MASK, 150),
        "vmhc": resting.homotopic_connectivity(signals, kept, MASK, 150),
    }


def test_each_equals_its_plain_calculation():
    signals = resting_signals(0)
    found, frames = maps(signals, ALL), signals.reshape(-1, *SHAPE).astype(float)
    own = frames[:, 3, 4, 2]
    frequencies_hz, density = signal.periodogram(100 * own / own.mean(), 1 / TR_S)
    slow = np.sqrt(density[(frequencies_hz >= 0.01) & (frequencies_hz <= 0.1)])
    friedman = stats.friedmanchisquare(*frames[:, 2:5, 3:6, 1:4].reshape(N_FRAMES, -1))
    plain = {
        "alff": slow.mean(),
        "falff": slow.sum() / np.sqrt(density[1:]).sum(),
        "reho": friedman.statistic / (27 * (N_FRAMES - 1)),
        "vmhc": np.arctanh(np.corrcoef(own, frames[:, -4, 4, 2])[0, 1]),
    }
    for name, value in plain.items():
        assert found[name].effect.reshape(SHAPE)[3, 4, 2] == pytest.approx(value, rel=3e-3), name


@pytest.mark.parametrize("length", [1, 4, 20])
def test_a_fifth_of_censored_frames_moves_no_mean(length):
    signals, random = resting_signals(1), np.random.default_rng(length)
    kept = (random.permutation(N_FRAMES // length) >= 0.2 * N_FRAMES / length).repeat(length)
    whole, censored = maps(signals, ALL), maps(signals, kept)
    for name, own in whole.items():
        assert np.nanmean(censored[name].effect) == pytest.approx(np.nanmean(own.effect), rel=0.05)


def test_errors_are_of_the_size_by_which_runs_differ_and_length_does_not_matter():
    runs = [maps(resting_signals(seed), ALL) for seed in range(4)]
    for name in runs[0]:
        seen = np.nanmean(np.var([run[name].effect for run in runs], axis=0, ddof=1))
        assert 0.5 < np.nanmean(runs[0][name].variance) / seen < 2, name
    longer = maps(resting_signals(9, 3 * N_FRAMES), ALL.repeat(3))
    assert longer["alff"].effect.mean() == pytest.approx(runs[0]["alff"].effect.mean(), rel=0.03)


def test_smoothing_leaves_no_ridge_at_the_midline():
    noise = Series(
        np.random.default_rng(0).normal(500, 5, (N_FRAMES, *SHAPE)).astype("f4"), MASK.affine
    )

    def beside_the_midline(parts):
        signals = smoothed_signals(noise, parts, 5, 1)
        return (
            resting.homotopic_connectivity(signals, ALL, MASK, 150).effect.reshape(SHAPE)[5].mean()
        )

    assert (
        abs(beside_the_midline(resting.hemispheres(MASK))) < 0.04 < 0.2 < beside_the_midline([MASK])
    )


def compared_days(seed, day_sd, gain=1.0, lost=0.2):
    """The effect of a drug in six days of two runs. Days differ as a whole, and in patches."""
    random = np.random.default_rng(seed)
    drugs = random.permutation(["saline", "ketamine"] * 3)
    runs = {"alff": [], "falff": [], "reho": [], "vmhc": []}
    mask = Volume(np.ones((12, 12, 8), bool), nib.affines.from_matvec(2 * np.eye(3), [-11, 0, 0]))
    for drug in drugs:
        patches = ndimage.gaussian_filter(random.normal(size=mask.data.shape), 2)
        level = np.exp(day_sd * (random.normal() + patches / patches.std()))
        for _ in range(2):
            slow = tasks.coloured_noise(random, (150, *mask.data.shape), 0.7)
            slow = 3 * ndimage.gaussian_filter(slow + slow[:, ::-1] / 3, (0, 0.7, 0.7, 0.7))
            white = ndimage.gaussian_filter(random.normal(size=slow.shape), (0, 0.4, 0.4, 0.4))
            frames = 100 + slow * level * (gain if drug == "ketamine" else 1) + white
            kept = random.random(150) > (lost if drug == "ketamine" else 0.02)
            signals, freedom = frames.reshape(150, -1).astype(np.float32), kept.sum() - 1
            found = (
                *resting.slow_amplitudes(signals, kept, 2.0, freedom),
                resting.regional_homogeneity(signals, kept, mask, freedom),
                resting.homotopic_connectivity(signals, kept, mask, freedom),
            )
            for own, estimate in zip(runs.values(), found, strict=True):
                own.append(estimate)
    values = [{"drug": str(drug)} for drug in np.repeat(drugs, 2)]
    design = session_design([("drug",)], list(np.repeat(list("abcdef"), 2)), values)
    around = Neighbourhoods.around(mask_points_mm(mask))
    return {name: next(design.tests(own, around))[1] for name, own in runs.items()}


@pytest.mark.validation
@pytest.mark.parametrize("day_sd", [0, 0.05, 0.2])
def test_a_drug_without_effect_is_seldom_found(check, day_sd):
    """Its runs lose a fifth of their frames, and the others hardly any."""
    draws = [compared_days(seed, day_sd) for seed in range(40)]
    for name in draws[0]:
        z = np.abs([draw[name].z for draw in draws])
        z, what = z[np.isfinite(z)], f"{name}, days that differ by {day_sd:.0%}"
        check(f"{what}: at p < 0.05", np.mean(z > 1.96), "<=", 0.065)
        check(f"{what}: at p < 0.001", np.mean(z > 3.29), "<=", 0.003)


@pytest.mark.validation
def test_a_drugs_effect_is_kept_although_its_runs_lose_frames(check):
    found, true = (
        np.mean([compared_days(seed, 0, 1.3, lost)["alff"].effect for seed in range(4)])
        for lost in (0.2, 0.02)
    )
    check(
        "Its effect on ALFF, against no such loss",
        abs(found / true - 1),
        "<",
        0.05,
    )
