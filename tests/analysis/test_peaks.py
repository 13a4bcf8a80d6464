import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.analysis.clusters import without_specks
from macaqueprep.analysis.peaks import find_peaks

SHAPE, VOXEL_MM = (40, 24, 20), 1.5
POINTS_MM = VOXEL_MM * np.moveaxis(np.indices(SHAPE), 0, -1)
CENTRES_MM = np.array([(14.2, 17.0, 14.6), (27.6, 19.9, 13.3), (42.1, 16.4, 16.1)])


def patches(is_flat):
    distances_mm = np.linalg.norm(POINTS_MM[..., None, :] - CENTRES_MM, axis=-1)
    shapes = distances_mm < 3.5 if is_flat else np.exp(-0.5 * (distances_mm / 2) ** 2)
    return ndimage.gaussian_filter(shapes @ [3.0, 2.0, 2.5], 0.55)


def peaks_mm(effect, error, seed):
    noise = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=SHAPE), 0.6)
    effect = effect + 0.12 * noise / noise.std()
    numbers = ndimage.label(effect / error > 3.5)[0]
    largest = 1 * (numbers == np.bincount(numbers[numbers > 0]).argmax())
    found = find_peaks(largest, effect / error, effect, error, np.full(3, VOXEL_MM))
    return VOXEL_MM * np.array([peak.place_voxels for peak in found])


@pytest.mark.parametrize("is_flat", [False, True])
@pytest.mark.parametrize("varying_share", [0, 0.12])
def test_three_joined_patches_give_three_peaks_at_their_centres(is_flat, varying_share):
    """Where the response varies, its error grows with it, and z is flat or hollow on top."""
    bridge = 0.7 * (np.linalg.norm(POINTS_MM[..., 1:] - (18, 15), axis=-1) < 5)
    effect = patches(is_flat) + bridge * (abs(POINTS_MM[..., 0] - 28) < 18)
    for seed in range(10):
        found = peaks_mm(effect, np.hypot(0.12, varying_share * effect), seed)
        assert len(found) == 3
        assert np.linalg.norm(found[found[:, 0].argsort()] - CENTRES_MM, axis=1).max() < 1.0


def test_coarse_voxels_do_not_join_two_patches():
    effect = np.zeros(SHAPE)
    effect[8:15, 10:13, 10:13] = np.array([3, 6, 5, 2.6, 3.8, 4.6, 2.5])[:, None, None]
    error = np.full(SHAPE, 0.2)
    found = find_peaks(1 * (effect > 0), effect / error, effect, error, np.full(3, 2.5))
    assert [round(peak.place_voxels[0]) for peak in found] == [9, 13]


def test_noise_on_a_wide_plateau_makes_no_further_peak():
    effect = 2.0 * (np.linalg.norm(POINTS_MM - (30, 18, 15), axis=-1) < 10)
    assert [len(peaks_mm(effect, np.full(SHAPE, 0.12), seed)) for seed in range(10)] == [1] * 10


def test_a_speck_stays_only_if_it_is_beyond_doubt():
    z = np.zeros(SHAPE)
    z[2, 2, 2], z[6, 6, 6], z[10:12, 10:12, 10:12], z[12, 10, 10] = 3.5, -7, 3.5, -3.5
    kept = without_specks(z, np.abs(z) > 3, least_voxels=5, sure_z=4.8)
    assert (kept.sum(), kept[6, 6, 6], kept[10, 10, 10]) == (9, True, True)
