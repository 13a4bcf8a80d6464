"""Values that are kept only for the voxels of a mask, in C order."""

from collections.abc import Sequence

import numpy as np

from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.resampling import resample


def unmask(values: np.ndarray, mask: Volume) -> Volume:
    """NaN outside the mask."""
    data = np.full(mask.data.shape, np.nan, np.float32)
    data[mask.data] = values
    return mask.with_data(data)


def nearest_places(source: Volume, target: Volume) -> np.ndarray:
    """For each voxel of the target mask, its place among those of the source mask, or -1.

    Nothing is interpolated, so an effect and its variance still belong together.
    """
    numbers = np.zeros(source.data.shape, np.intp)
    numbers[source.data] = np.arange(1, np.count_nonzero(source.data) + 1)
    return resample(source.with_data(numbers), target.grid, method="labels").data[target.data] - 1


def carry_values(values: np.ndarray, source: Volume, target: Volume) -> np.ndarray:
    """NaN where the source mask has none."""
    return np.append(values, np.nan)[nearest_places(source, target)]


def union_on_finest_grid(masks: Sequence[Volume]) -> Volume:
    grid = min((mask.grid for mask in masks), key=lambda grid: grid.voxel_volume_mm3)
    union = np.zeros(grid.shape, bool)
    for mask in masks:
        union |= resample(mask, grid, method="labels").data
    return Volume(union, grid.affine)
