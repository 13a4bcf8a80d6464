"""Shifting every slice in time, as if all had been taken at the middle of the acquisition."""

from collections.abc import Sequence

import numpy as np

from macaqueprep.spatial.compiled import kernel
from macaqueprep.spatial.images import Grid, Series, Volume
from macaqueprep.spatial.threads import map_over_voxels

_LANCZOS_LOBES = 4  # near sinc interpolation, while a spike spreads over four frames at most


def voxel_delays(
    grid: Grid,
    slice_times_s: Sequence[float],
    slice_axis: int,
    reference_time_s: float,
    repetition_time_s: float,
) -> Volume:
    """How many frames before the reference time each voxel was taken."""
    delays = (reference_time_s - np.array(slice_times_s)) / repetition_time_s
    along_axis = delays.reshape([-1 if axis == slice_axis else 1 for axis in range(3)])
    return Volume(np.broadcast_to(along_axis, grid.shape).astype(np.float32), grid.affine)


def correct_slice_timing(
    series: Series, delays: np.ndarray, trusted: np.ndarray, n_threads: int = 1
) -> None:
    """Works in place, to spare a copy of the run.

    A frame that is not `trusted` is bridged from its neighbours for the shift, and gets its own
    departure from them back afterwards. Otherwise it would leak into frames that censoring keeps.
    """
    flat = series.frames.reshape(len(series), -1)
    lags = np.arange(-_LANCZOS_LOBES, _LANCZOS_LOBES + 1, dtype=np.float32)[:, None]
    sources = np.pad(np.arange(len(series)), _LANCZOS_LOBES, mode="symmetric")
    good, bad = np.flatnonzero(trusted), np.flatnonzero(~trusted)
    place = np.interp(bad, good, np.arange(len(good)))
    before, after = good[np.floor(place).astype(int)], good[np.ceil(place).astype(int)]
    share = (place % 1).astype(np.float32)[:, None]

    def shift(values: np.ndarray, voxels: slice) -> None:
        distance = lags - delays.ravel()[voxels]
        taps = (
            np.sinc(distance)
            * np.sinc(distance / _LANCZOS_LOBES)
            * (np.abs(distance) < _LANCZOS_LOBES)
        )
        bridged = values.copy()
        bridged[bad] = (1 - share) * bridged[before] + share * bridged[after]
        shifted = _filter(bridged, (taps / taps.sum(axis=0)).astype(np.float32), sources)
        shifted[bad] += values[bad] - bridged[bad]
        values[:] = shifted

    map_over_voxels(shift, flat, n_threads, in_place=True)


@kernel
def _filter(signals: np.ndarray, taps: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Each (frame, voxel) column through its own (lag, voxel) filter."""
    filtered = np.zeros_like(signals)
    for frame in range(len(signals)):
        for lag in range(len(taps)):
            target, source, weights = filtered[frame], signals[sources[frame + lag]], taps[lag]
            for voxel in range(len(target)):
                target[voxel] += weights[voxel] * source[voxel]
    return filtered
