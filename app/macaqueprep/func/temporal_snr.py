"""Temporal signal-to-noise ratio, after removing drift."""

from collections.abc import Sequence

import numpy as np

from macaqueprep.func.drift import legendre_drift, remove_fit
from macaqueprep.func.realignment import Realignment
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Series, Volume, dilate
from macaqueprep.spatial.threads import map_over_voxels

_RIM_VOXELS = 4  # the brain is not placed exactly yet


def temporal_snr(
    signals: np.ndarray, realignment: Realignment, repetition_time_s: float, n_threads: int = 1
) -> np.ndarray:
    """Of each (frame, voxel) column, on the kept frames."""
    frames = realignment.best_available
    drift = _drift(realignment, frames, repetition_time_s)
    return np.concatenate(
        map_over_voxels(lambda values, _: _ratio(values[frames], drift), signals, n_threads)
    )


def raw_temporal_snr(
    echoes: Sequence[Series],
    weights: Sequence[Volume],
    brain: Volume,
    realignment: Realignment,
    repetition_time_s: float,
    n_threads: int,
) -> Volume:
    """On all steady frames, with no correction: what the corrections are compared with."""
    voxels = np.flatnonzero(dilate(brain, _RIM_VOXELS * brain.grid.voxel_size_mm.min()).data)
    drift = _drift(realignment, realignment.steady, repetition_time_s)

    signals = large_arrays.zeros((len(drift), len(voxels)))
    for echo, weight in zip(echoes, weights, strict=True):
        gains = weight.data.ravel()[voxels]
        for row, frame in zip(signals, echo.frames[realignment.n_non_steady :], strict=True):
            row += frame.ravel()[voxels] * gains
    ratios = np.zeros(brain.data.shape, np.float32)
    pieces = map_over_voxels(lambda values, _: _ratio(values, drift), signals, n_threads)
    ratios.ravel()[voxels] = np.concatenate(pieces)
    return brain.with_data(ratios)


def _drift(realignment: Realignment, frames: np.ndarray, repetition_time_s: float) -> np.ndarray:
    drift = legendre_drift(int(realignment.steady.sum()), repetition_time_s)[
        frames[realignment.steady]
    ]
    return drift[:, : max(len(drift) // 3, 1)]


def _ratio(signals: np.ndarray, drift: np.ndarray) -> np.ndarray:
    spread, mean = remove_fit(signals, drift).std(axis=0, ddof=drift.shape[1]), signals.mean(axis=0)
    return np.divide(mean, spread, out=np.zeros_like(mean), where=spread > 1e-6 * np.abs(mean))
