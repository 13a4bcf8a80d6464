"""Gaussian smoothing that takes in nothing from outside a mask."""

from collections.abc import Callable, Sequence

import numpy as np

from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import FWHM_PER_SIGMA, Series, Volume, smooth
from macaqueprep.spatial.threads import map_in_threads


def smoother_within(mask: Volume, fwhm_mm: float) -> Callable[[np.ndarray], np.ndarray]:
    """Maps the values of the mask's voxels to their weighted means over the mask's voxels."""
    voxels = np.flatnonzero(mask.data)

    def blur(values: np.ndarray) -> np.ndarray:
        data = np.zeros(mask.data.shape, np.float32)
        data.ravel()[voxels] = values
        return smooth(mask.with_data(data), fwhm_mm / FWHM_PER_SIGMA).data.ravel()[voxels]

    weights = blur(np.ones(len(voxels)))
    return lambda values: blur(values) / weights if fwhm_mm else values


def smoothed_signals(
    series: Series, parts: Sequence[Volume], fwhm_mm: float, n_threads: int
) -> np.ndarray:
    """(frame, voxel of all the masks together). Nothing passes from one mask to another."""
    mask = np.any([part.data for part in parts], axis=0)
    smoothers = [
        (np.flatnonzero(part.data), np.flatnonzero(part.data[mask]), smoother_within(part, fwhm_mm))
        for part in parts
    ]
    signals = large_arrays.zeros((len(series), int(np.count_nonzero(mask))))

    def fill(frame: int) -> None:
        for voxels, places, smoother in smoothers:
            signals[frame, places] = smoother(series.frames[frame].ravel()[voxels])

    map_in_threads(fill, range(len(series)), n_threads)
    return signals
