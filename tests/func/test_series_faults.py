"""Series that are not one time course are named for what they are, and sound ones are not."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from macaqueprep.analysis.connectivity import judge_matrices
from macaqueprep.analysis.duplicates import noise_pattern, same_anatomies, share_noise
from macaqueprep.func.series_faults import judge_frames, judge_series
from macaqueprep.spatial.images import Series, Volume

SHAPE = (32, 36, 24)
PLACES = np.indices(SHAPE) / np.reshape(SHAPE, (3, 1, 1, 1)) - 0.5
HEAD = np.linalg.norm(PLACES, axis=0) < 0.4
TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=SHAPE), 1)
IMAGE = ndimage.gaussian_filter(HEAD * (600 + 900 * TEXTURE), 0.6)
AFFINE = np.array([[2.0, 0, 0, -32], [0, 2, 0, -36], [0, 0, 2, -24], [0, 0, 0, 1]])


def run(n_frames=48, seed=1, noise=12):
    return np.abs(IMAGE + np.random.default_rng(seed).normal(0, noise, (n_frames, *SHAPE)))


def series(frames):
    return Series(np.ascontiguousarray(frames, np.float32), AFFINE)


def said(frames, censored=()):
    steady = np.ones(len(frames), bool)
    kept = ~np.isin(np.arange(len(frames)), censored)
    findings = judge_series(series(frames)) or judge_frames(series(frames), steady, kept)
    return " ".join(f"{finding.severity}: {finding.message}" for finding in findings)


def by_frame(values):
    return np.reshape(values, (-1, 1, 1, 1))


@settings(max_examples=8)
@given(st.integers(10, 40), st.integers(0, 99), st.sampled_from([3, 12, 80]), st.booleans())
def test_a_sound_run_with_motion_drift_and_activation_is_not_doubted(count, seed, noise, is_masked):
    random = np.random.default_rng(seed)
    shifts = np.cumsum(random.normal(0, 0.1, (count, 3)), axis=0)
    shifts[::2, 1] += 0.15  # breathing that is locked to every other frame
    frames = np.array([ndimage.shift(IMAGE, shift, order=1) for shift in shifts])
    frames *= by_frame(np.linspace(1, 1.08, count) + random.normal(0, 0.002, count))
    frames[::2, :, :12] *= 1.06  # a stimulus before every other frame, as in a sparse design
    frames = np.abs(frames + random.normal(0, noise, frames.shape))
    assert said(frames * HEAD if is_masked else frames) == ""


def test_a_clipped_run_is_no_phase_image():
    assert said(np.minimum(run(), 650) * HEAD) == ""


@pytest.mark.parametrize("gains", [(1, 0.6), (1, 0.85), (1, 0.7, 0.45), (1, 0.8, 0.6, 0.4, 0.25)])
def test_echoes_that_alternate_fail(gains):
    frames = run(60) * by_frame(np.resize(gains, 60))
    frames[17] = 0
    assert said(frames).startswith(f"fail: The frames alternate in a cycle of {len(gains)}")


def test_phase_encoding_that_alternates_warns():
    frames = run()
    frames[1::2] = np.roll(frames[1::2], 1, axis=2)
    assert "alternate" in said(frames)


@pytest.mark.parametrize(("axis", "n_heads"), [(3, 2), (3, 3), (1, 2), (2, 4)])
def test_heads_that_are_stacked_in_a_volume_fail(axis, n_heads):
    frames = np.concatenate([run(12, seed) * 0.8**seed for seed in range(n_heads)], axis)
    assert f"fail: Each volume holds the head {n_heads} times" in said(frames)
    assert f"along {'ijk'[axis - 1]}" in said(frames)


@pytest.mark.parametrize("error", [-2, 1])
def test_a_wrong_count_of_slices_fails(error):
    slices = np.moveaxis(run(21), 3, 1).reshape(-1, *SHAPE[:2])
    volumes = slices[: 20 * (SHAPE[2] + error)].reshape(20, -1, *SHAPE[:2])
    assert f"along k, by {abs(error)} slice" in said(np.moveaxis(volumes, 1, 3))


@pytest.mark.parametrize(("low", "high"), [(-np.pi, np.pi), (-4096, 4094), (0, 4095)])
@pytest.mark.parametrize("is_masked", [False, True])
def test_phase_is_known_without_a_sidecar(low, high, is_masked):
    random = np.random.default_rng(2)
    signal = IMAGE * np.exp(1j * (14 * PLACES[2] + 20 * PLACES[0] * PLACES[1]))
    phase = np.angle(signal + random.normal(0, 12, (20, *SHAPE, 2)) @ [1, 1j])
    frames = low + (phase / (2 * np.pi) + 0.5) * (high - low)
    assert said(frames * HEAD if is_masked else frames).startswith("fail: This is a phase image")


@pytest.mark.parametrize(
    "gains",
    [
        np.random.default_rng(3).normal(1, 0.012, 48),
        np.where(np.arange(48) < 30, 1, 0.93),  # two scans were joined
        np.where(np.arange(48) % 16 < 4, 0.5, 1),
    ],
)
def test_jumps_of_the_whole_brain_warn(gains):
    censored = np.flatnonzero(gains == 0.5)
    assert "warn: The brightness of the whole brain jumps" in said(
        run() * by_frame(gains), censored
    )


def test_a_few_spoiled_frames_that_are_censored_give_no_warning():
    frames = run()
    frames[20, :, :, ::2] = 0
    assert said(frames, [20]) == ""
    frames[-3:] = np.random.default_rng(4).rayleigh(12, frames[-3:].shape)
    assert said(frames, [20, 45, 46, 47]).startswith("note: Frames 45, 46, 47: there is no image")
    assert said(frames, [20]).startswith("warn: Frames 45, 46, 47")


def test_a_run_that_is_mostly_padding_says_so():
    frames = run()
    frames[15:] = 0
    assert "fail: About 67% of the frames hold no image" in said(frames)


@pytest.mark.parametrize(
    "order", [np.arange(48) // 2, np.arange(48) % 24, np.arange(48).clip(0, 40)]
)
def test_frames_that_were_written_twice_warn(order):
    assert "exact copy of an earlier frame" in said(run()[order])


def test_only_a_matrix_that_is_near_one_everywhere_warns():
    random = np.random.default_rng(5)

    def matrix(shared, n_regions):
        matrix = np.corrcoef(
            random.normal(size=(n_regions, 200)) + shared * random.normal(size=200)
        )
        matrix[0] = matrix[:, 0] = np.nan
        return matrix

    assert judge_matrices([matrix(4, 8), matrix(1.2, 60)]) == []
    assert "Nearly all regions" in judge_matrices([matrix(4, 30), matrix(1.2, 60)])[0].message


def test_a_copy_has_the_same_noise_and_a_repeat_of_the_task_has_not():
    def pattern(frames):
        return noise_pattern(series(frames), Volume(HEAD, AFFINE))

    course = by_frame(1 + 0.05 * (np.arange(48) % 4 < 2) * np.ones(48))
    first, second = (np.where(PLACES[1] < 0, run(seed=n) * course, run(seed=n)) for n in (1, 2))
    assert not share_noise(pattern(first), pattern(second))
    assert not share_noise(pattern(first), pattern(0 * first))
    resampled = ndimage.shift(first, (0, 0.3, 0.2, 0.1), order=1)  # as a scanner's own correction
    for copy in (first, np.rint(first / 4), first[5:], first[:20], resampled):
        assert share_noise(pattern(first), pattern(copy))
        assert share_noise(pattern(copy), pattern(first))


def test_anatomies_are_the_same_only_if_nearer_than_two_scans_of_one_animal():
    random = np.random.default_rng(6)
    volumes = random.uniform(20, 900, 200) * random.normal(1, [[0], [0.03], [0.002]], (3, 200))
    volumes[1, :5] = 0
    assert list(same_anatomies(volumes)) == [(0, 2)]
