"""Weighted means around each voxel, which are taken on a coarse grid for speed."""

import numpy as np
from scipy import ndimage

from macaqueprep.spatial.images import Grid

_CELL_MM = 1.5
_REGIONAL_MM = 6.0
_REGIONAL_WEIGHT, _OVERALL_WEIGHT = 0.002, 0.001  # they decide only where nothing else does


class LocalMeans:
    def __init__(self, grid: Grid) -> None:
        self._shape = grid.shape
        self._cell = np.maximum(np.round(_CELL_MM / grid.voxel_size_mm), 1).astype(int)
        self._cell_mm = self._cell * grid.voxel_size_mm

    def around(self, values: np.ndarray, weights: np.ndarray, sigma_mm: float) -> np.ndarray:
        """Weights are 0 to 1. Where there are none nearby, the mean comes from further around."""
        sums = self._pooled(values * weights), self._pooled(weights)
        mean = sums[0].sum() / (sums[1].sum() + 1e-20)
        for reach_mm, pull in ((_REGIONAL_MM, _OVERALL_WEIGHT), (sigma_mm, _REGIONAL_WEIGHT)):
            total, weight = (
                ndimage.gaussian_filter(part, reach_mm / self._cell_mm, truncate=2.5)
                for part in sums
            )
            mean = (total + pull * mean) / (weight + pull)
        return self._spread(mean.astype(np.float32))

    def _pooled(self, data: np.ndarray) -> np.ndarray:
        padding = [(0, -size % cell) for size, cell in zip(data.shape, self._cell, strict=True)]
        data = np.pad(data.astype(np.float32, copy=False), padding)
        for axis, cell in enumerate(self._cell):
            along = np.moveaxis(data, axis, 0)
            data = np.moveaxis(np.mean([along[n::cell] for n in range(cell)], axis=0), 0, axis)
        return data

    def _spread(self, cells: np.ndarray) -> np.ndarray:
        for axis in (2, 1, 0):
            last = cells.shape[axis] - 1
            place = np.clip((np.arange(self._shape[axis]) + 0.5) / self._cell[axis] - 0.5, 0, last)
            before = place.astype(int)
            past = (place - before).astype(np.float32).reshape(-1, *[1] * (2 - axis))
            near = cells.take(before, axis)
            cells = near + past * (cells.take(np.minimum(before + 1, last), axis) - near)
        return cells
