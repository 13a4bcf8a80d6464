import numpy as np
import pytest
from nilearn.signal import create_cosine_drift

from macaqueprep.func.despiking import despike
from macaqueprep.func.drift import cosine_drift, legendre_drift
from macaqueprep.func.frame_selection import (
    CensorLimits,
    censored_frames,
    count_non_steady_frames,
    find_outliers,
)
from macaqueprep.func.slice_timing import correct_slice_timing, voxel_delays
from macaqueprep.spatial.images import Series


def noisy_series(n_frames=100):
    frames = np.random.default_rng(0).normal(1000, 10, (n_frames, 12, 12, 12))
    return Series(frames.astype(np.float32), np.eye(4))


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_slices_end_up_at_one_time(axis):
    slice_times_s, frame_times_s = np.array([0, 1, 0.5, 1.5]), 2.0 * np.arange(80)
    values = np.sin(2 * np.pi * 0.08 * (frame_times_s[:, None] + slice_times_s))
    frames = np.moveaxis(np.tile(values[..., None, None], (1, 1, 4, 4)), 1, axis + 1).astype(
        np.float32, order="C"
    )
    series = Series(frames, np.eye(4))
    correct_slice_timing(
        series, voxel_delays(series.grid, slice_times_s, axis, 0.75, 2.0).data, np.ones(80, bool)
    )
    expected = np.sin(2 * np.pi * 0.08 * (frame_times_s + 0.75))
    assert np.abs(frames.T - expected)[..., 4:-4].max() < 0.02


def test_untrusted_frames_do_not_leak_through_slice_timing():
    frames = np.ones((20, 2, 2, 2), np.float32)
    frames[[0, 1, 9, 19]] = 5
    expected = frames.copy()
    correct_slice_timing(
        Series(frames, np.eye(4)), np.full((2, 2, 2), 0.3), frames[:, 0, 0, 0] == 1
    )
    np.testing.assert_allclose(frames, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("gains", "expected"), [([], 0), ([1.3, 1.1, 1.03], 3), ([1, 1.3], 0), ([0.5], 0), ([1.004], 0)]
)
def test_only_leading_bright_frames_are_non_steady(gains, expected):
    series = noisy_series()
    series.frames[: len(gains)] *= np.array(gains, np.float32).reshape(-1, 1, 1, 1)
    assert count_non_steady_frames(series) == expected


def test_outlier_fraction_counts_a_planted_spike_and_ignores_drift():
    series = noisy_series()
    series.frames[:] += np.linspace(0, 300, 100, dtype=np.float32).reshape(-1, 1, 1, 1)
    series.frames[50, :3] += 200
    fractions = find_outliers(series, np.ones((12, 12, 12), bool), 2, 2.0, n_threads=2).fractions
    assert np.isnan(fractions[:2]).all()
    assert fractions[50] == pytest.approx(0.25, abs=0.01)
    assert np.delete(fractions, 50)[2:].max() < 0.01


def test_a_jump_censors_two_frames_and_an_outlier_one():
    enorm, outliers = np.zeros(12), np.zeros(12)
    enorm[[2, 5, 11]], enorm[7], outliers[8] = 0.21, 0.2, 0.021
    assert np.flatnonzero(censored_frames(enorm, outliers, 2, CensorLimits())).tolist() == [
        4,
        5,
        8,
        10,
        11,
    ]
    assert np.flatnonzero(
        censored_frames(enorm, outliers, 2, CensorLimits(0.3, 0.01))
    ).tolist() == [8]


def test_drift_models_have_the_published_sizes():
    assert [legendre_drift(n, 2.0).shape[1] - 1 for n in (74, 75, 500)] == [1, 2, 7]
    expected = create_cosine_drift(1 / 128, 2.0 * np.arange(200))[:, :-1]
    np.testing.assert_allclose(cosine_drift(200, 2.0), expected, atol=1e-9)


def test_despiking_squeezes_a_spike_to_four_sigma_and_leaves_the_rest():
    series = noisy_series(200)
    series.frames[:] += 40 * np.sin(np.arange(200, dtype=np.float32) / 20).reshape(-1, 1, 1, 1)
    smooth = series.frames[70].mean()
    series.frames[[0, 70]] += 300
    series.frames[:, 0, 0, 0] = 0
    before = series.frames.copy()
    despike(series, n_non_steady=1, n_threads=2)
    sigma = np.sqrt(np.pi / 2) * 0.6745 * 10  # AFNI's sigma, for Gaussian noise of SD 10
    assert np.median(series.frames[70]) - smooth == pytest.approx(4 * sigma, rel=0.15)
    assert np.mean(series.frames == before) > 0.94
    np.testing.assert_array_equal(series.frames[0], before[0])
    assert not series.frames[:, 0, 0, 0].any()
