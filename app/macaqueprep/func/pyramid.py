"""Frames at lower resolution, smoothed alike wherever they are sampled."""

import numpy as np

from macaqueprep.spatial import kernels
from macaqueprep.spatial.compiled import kernel
from macaqueprep.spatial.images import Grid

_LEAST_BINS = 8  # a thin slab is not binned across its slices


def choose_bins(grid: Grid, binning: int) -> np.ndarray:
    """Voxels to bin along each axis, for bins about `binning` times the finest voxel size."""
    bins = np.round(binning * grid.voxel_size_mm.min() / grid.voxel_size_mm)
    return np.maximum(np.minimum(bins, np.array(grid.shape) // _LEAST_BINS), 1).astype(np.int64)


def binned_grid(grid: Grid, bins: np.ndarray) -> Grid:
    return grid.subgrid((bins - 1) / 2, np.array(grid.shape) // bins, bins)


def smoothed(frame: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Used as spline coefficients with no prefilter, these give a smooth, evenly blurred image."""
    return kernels.pad_for_spline(_bin(frame, bins) if bins.max() > 1 else frame)


@kernel
def _bin(frame: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Sums over blocks of voxels. A remainder at the far edges is dropped."""
    ni, nj, nk = frame.shape[0] // bins[0], frame.shape[1] // bins[1], frame.shape[2] // bins[2]
    sums = np.zeros((ni, nj, nk), np.float32)
    for i in range(ni * bins[0]):
        for j in range(nj * bins[1]):
            row, target = frame[i, j], sums[i // bins[0], j // bins[1]]
            for offset in range(bins[2]):
                for k in range(nk):
                    target[k] += row[k * bins[2] + offset]
    return sums
