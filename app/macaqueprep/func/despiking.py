"""Squeezing spikes in each voxel's time course, by the rule of AFNI's 3dDespike."""

import numpy as np

from macaqueprep.spatial.images import Series
from macaqueprep.spatial.threads import map_over_voxels

_FROM_SIGMAS, _TO_SIGMAS = 2.5, 4.0
_FRAMES_PER_HARMONIC, _MOST_HARMONICS = 30, 50
_SIGMA_PER_MAD = float(np.sqrt(np.pi / 2))


def despike(
    series: Series, n_non_steady: int, n_threads: int = 1, trusted: np.ndarray | None = None
) -> None:
    """Works in place, on the steady frames. Values within 2.5 sigma of a smooth fit stay exact.

    The fit and sigma come from the `trusted` frames alone, by default all steady ones. A spoiled
    frame would bend the fit, which would then pull its sound neighbours.
    """
    steady = series.frames.reshape(len(series), -1)[n_non_steady:]
    is_good = np.ones(len(steady), bool) if trusted is None else trusted[n_non_steady:]
    good, bad = np.flatnonzero(is_good), np.flatnonzero(~is_good)
    basis = _smooth_basis(good / len(steady))
    # A fit runs wild where it has no frames, so a straight line carries it over a gap.
    bridged = np.array([np.interp(bad, good, column) for column in basis.T], np.float32)

    def squeeze(voxels: slice) -> None:
        values = steady[:, voxels]
        residuals = np.ascontiguousarray(values[good].T)
        means = residuals.mean(axis=1, keepdims=True)
        residuals -= means
        weights = residuals @ basis
        residuals -= weights @ basis.T
        # A second fit, to clipped residuals, takes out most of a spike's pull on the first.
        limits = np.float32(_FROM_SIGMAS) * np.abs(residuals).mean(axis=1, keepdims=True)
        change = np.clip(residuals, -limits, limits) @ basis
        residuals -= change @ basis.T
        sizes = np.abs(residuals)
        sizes.partition(len(good) // 2, axis=1)
        sigmas = _SIGMA_PER_MAD * sizes[:, len(good) // 2]
        _squeeze(values, good, residuals, sigmas)
        _squeeze(values, bad, values[bad].T - means - (weights + change) @ bridged, sigmas)

    map_over_voxels(squeeze, steady.shape, n_threads)


def _squeeze(
    values: np.ndarray, frames: np.ndarray, residuals: np.ndarray, sigmas: np.ndarray
) -> None:
    """Changes these `frames` of the (frame, voxel) values. `residuals` is (voxel, one of them)."""
    limits = np.where(sigmas > 0, _FROM_SIGMAS * sigmas, np.inf)
    voxels, places = np.divmod(np.flatnonzero(np.abs(residuals) > limits[:, None]), len(frames))
    spikes = residuals[voxels, places]
    room = _TO_SIGMAS - _FROM_SIGMAS
    excess = np.abs(spikes) / sigmas[voxels] - _FROM_SIGMAS
    values[frames[places], voxels] -= (
        np.sign(spikes) * sigmas[voxels] * (excess - room * np.tanh(excess / room))
    )


def _smooth_basis(times: np.ndarray) -> np.ndarray:
    """An orthonormal basis of a quadratic and the slowest waves, at these shares of the run."""
    n_harmonics = min(round(len(times) / _FRAMES_PER_HARMONIC), _MOST_HARMONICS)
    phases = 2 * np.pi * np.outer(times, np.arange(1, n_harmonics + 1))
    columns = np.hstack([np.vander(times - 0.5, 3), np.sin(phases), np.cos(phases)])
    return np.linalg.qr(columns)[0].astype(np.float32)
