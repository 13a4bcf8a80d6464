"""Removing the smooth intensity gradient that receive coils leave in an image."""

import numpy as np

from macaqueprep.errors import ProcessingError
from macaqueprep.spatial.images import Volume, grid_around
from macaqueprep.spatial.n4 import n4_bias_field
from macaqueprep.spatial.resampling import antialias, resample, sample_at

_FIT_VOXEL_MM = 2.0  # the field is smooth, so a coarse grid gives it at a fraction of the cost
_MARGIN_MM = 6.0
_N_LEVELS = 3  # spline spacing down to about 20 mm: finer ones begin to flatten anatomy
_LEAST_VOXELS = 500


def correct_bias(
    image: Volume,
    brain_mask: Volume,
    mask_to_image: np.ndarray,
) -> Volume:
    return without_bias(image, estimate_bias(image, brain_mask, mask_to_image))


def without_bias(image: Volume, field: Volume) -> Volume:
    at_voxels = sample_at(field, image.grid.points_mm())
    return image.with_data(image.data / at_voxels.reshape(image.data.shape))


def estimate_bias(
    image: Volume,
    brain_mask: Volume,
    mask_to_image: np.ndarray,
    ignored: Volume | None = None,
) -> Volume:
    """A coarse N4 field that is fitted in the brain, and holds constant away from it.

    The fit runs on a grid that follows `brain_mask`, so the scan's orientation and field of view
    do not change it. The brain's median intensity is kept.
    """
    grid = grid_around(brain_mask, _MARGIN_MM, _FIT_VOXEL_MM)
    small = resample(antialias(image, _FIT_VOXEL_MM), grid, mask_to_image)
    mask = resample(brain_mask, grid, method="mask").data & (small.data > 0)
    if ignored:
        mask &= resample(antialias(ignored, _FIT_VOXEL_MM), grid, mask_to_image).data < 0.05
    if mask.sum() < _LEAST_VOXELS:
        raise ProcessingError("The scan has almost no positive values where the brain should be.")
    # N4 works on logarithms, where near-empty voxels would outweigh the tissue.
    mask &= small.data > 0.02 * np.percentile(small.data[mask], 90)
    field = n4_bias_field(small.data, mask, _N_LEVELS)
    field *= np.median(small.data[mask] / field[mask]) / np.median(small.data[mask])
    field = np.clip(field, field[mask].min(), field[mask].max())  # the spline is free outside
    return Volume(field, mask_to_image @ grid.affine)
