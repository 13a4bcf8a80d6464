import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from macaqueprep.func.clipping import find_clipping
from macaqueprep.spatial.images import Series

N_FRAMES = 60
ALL = np.ones(N_FRAMES, bool)


def scan(seed, level, noise_share):
    """Whole numbers, and brightest in a broad plateau, where the highest values tie most often."""
    random = np.random.default_rng(seed)
    ramp = np.minimum(np.linspace(0.2, 1.3, 12), 1)[:, None, None] * np.ones((12, 8, 8))
    return np.rint(level * (ramp + random.normal(0, noise_share, (N_FRAMES, 12, 8, 8))))


def series(frames):
    return Series(frames.astype(np.float32), np.eye(4))


LEVELS, NOISES = st.sampled_from([120, 900, 4000, 30000]), st.floats(0.005, 0.05)


@given(st.integers(0, 999), LEVELS, NOISES)
@example(239, 120, 0.01171875)
def test_a_run_in_range_has_no_clipped_voxel(seed, level, noise_share):
    assert find_clipping([series(scan(seed, level, noise_share))], ALL) is None


@given(st.integers(0, 999), LEVELS, NOISES, st.floats(0.6, 1), st.sampled_from([1, 0.37]))
def test_every_voxel_that_is_often_cut_is_found_and_none_that_never_is(
    seed, level, noise_share, limit, slope
):
    frames, ceiling = scan(seed, level, noise_share), round(limit * level)
    second_echo = series(scan(seed + 1, level / 2, noise_share))
    found = find_clipping([second_echo, series(slope * np.minimum(frames, ceiling))], ALL)
    cut_share = np.mean(frames >= ceiling, axis=0)
    assert found.voxels.data[cut_share > 0.05].all()
    assert not found.voxels.data[cut_share == 0].any()


def test_bright_first_frames_alone_cost_no_voxel():
    frames = scan(0, 3500, 0.01)
    frames[:4] = np.minimum(1.4 * frames[:4], 4095)
    assert find_clipping([series(frames)], ALL) is not None
    assert find_clipping([series(frames)], np.arange(N_FRAMES) >= 4) is None
