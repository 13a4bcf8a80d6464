"""No frame that is left out may reach one that is kept, wherever it lies in the run."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from macaqueprep.func.despiking import despike
from macaqueprep.func.distortion.dynamic import without_noise
from macaqueprep.func.frame_selection import find_outliers
from macaqueprep.spatial.images import Series

BRAIN = np.ones((8, 8, 8), bool)


def drifting(n_frames):
    frames = np.random.default_rng(0).normal(1000, 10, (n_frames, *BRAIN.shape))
    return (frames + np.linspace(0, 20, n_frames).reshape(-1, 1, 1, 1)).astype(np.float32)


@st.composite
def bad_stretches(draw):
    """A run's length, and a stretch of up to a fifth of it that often touches an end."""
    n_frames = draw(st.sampled_from([30, 60, 300]))
    count = draw(st.integers(1, n_frames // 5))
    first = draw(st.sampled_from([0, n_frames - count]) | st.integers(0, n_frames - count))
    return np.isin(np.arange(n_frames), np.arange(first, first + count))


@given(is_bad=bad_stretches(), gain=st.sampled_from([0, 0.5, 3]))
def test_only_the_bad_frames_have_outliers(is_bad, gain):
    frames = drifting(len(is_bad))
    frames[is_bad] *= gain
    fractions = find_outliers(Series(frames, np.eye(4)), BRAIN, 0, 2.0, 1).fractions
    assert fractions[is_bad].min() > 0.9
    assert fractions[~is_bad].max() < (0.02 if len(is_bad) > 30 else 0.04)


@given(is_bad=bad_stretches(), gain=st.sampled_from([0, 0.9, 3]))
def test_despiking_gives_kept_frames_the_same_values_whatever_the_others_hold(is_bad, gain):
    raw = drifting(len(is_bad))
    clean, spoiled = raw.copy(), raw.copy()
    spoiled[is_bad] *= gain
    for frames in (clean, spoiled):
        despike(Series(frames, np.eye(4)), 0, trusted=~is_bad)
    np.testing.assert_array_equal(clean[~is_bad], spoiled[~is_bad])
    assert np.mean(clean[~is_bad] == raw[~is_bad]) > 0.85
    assert spoiled[is_bad].mean() == pytest.approx(1010, abs=50)


def test_a_head_that_settles_in_a_new_place_loses_no_long_stretch():
    frames = drifting(300)
    frames[200:, :4] += 60
    fractions = find_outliers(Series(frames, np.eye(4)), BRAIN, 0, 2.0, 1).fractions
    assert np.sum(fractions > 0.02) < 10


def test_the_warps_of_censored_frames_do_not_change_how_the_others_are_filtered():
    random, kept = np.random.default_rng(0), np.arange(100) > 2
    warps = random.normal(0, 1, (100, 40)) * np.where(np.arange(40) < 5, 4, 1)
    violent = np.where(kept[:, None], warps, random.normal(0, 50, warps.shape))
    first, second = (without_noise(w, np.eye(40), np.ones(40), kept) for w in (warps, violent))
    np.testing.assert_array_equal(first[kept], second[kept])
    np.testing.assert_allclose(second[~kept], violent[~kept], rtol=0.05)
