"""Resting maps against plain calculations, with and without censored frames."""

import numpy as np
import pytest
from scipy import ndimage, signal, stats

from macaqueprep.analysis import resting
from macaqueprep.analysis.smoothing import smoothed_signals
from macaqueprep.spatial.images import Series, Volume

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
