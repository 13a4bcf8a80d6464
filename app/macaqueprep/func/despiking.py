"""Squeezing spikes in each voxel's time course, by the rule of AFNI's 3dDespike."""

import numpy as np
from scipy import ndimage

from macaqueprep.spatial.compiled import kernel
from macaqueprep.spatial.images import Series
from macaqueprep.spatial.threads import map_over_voxels

_FROM_SIGMAS, _TO_SIGMAS = 2.5, 4.0
_FRAMES_PER_HARMONIC, _MOST_HARMONICS = 30, 50
_SIGMA_PER_MAD = float(np.sqrt(np.pi / 2))


def despike(
    series: Series,
    n_non_steady: int,
    n_threads: int = 1,
    trusted: np.ndarray | None = None,
    is_response: np.ndarray | None = None,
) -> None:
    """Works in place, on the steady frames. Values within 2.5 sigma of a smooth fit stay exact.

    The fit and sigma come from the `trusted` frames alone, by default all steady ones. A spoiled
    frame would bend the fit, which would then pull its sound neighbours. Trusted frames at or
    beside the peak of a response stay exact.
    """
    steady = series.frames.reshape(len(series), -1)[n_non_steady:]
    is_good = np.ones(len(steady), bool) if trusted is None else trusted[n_non_steady:]
    good, bad = np.flatnonzero(is_good), np.flatnonzero(~is_good)
    basis = _smooth_basis(good / len(steady))
    # A fit runs wild where it has no frames, so a straight line carries it over a gap.
    bridged = np.array([np.interp(bad, good, column) for column in basis.T], np.float32)

    def squeeze(values: np.ndarray, _: slice) -> None:
        residuals = values[good]
        means = residuals.mean(axis=0)
        residuals -= means
        weights = basis.T @ residuals
        residuals -= basis @ weights
        # A second fit, to clipped residuals, takes out most of a spike's pull on the first.
        change = basis.T @ _clipped(residuals)
        residuals -= basis @ change
        sizes = np.abs(residuals.T, order="C")
        sizes.view(np.int32).partition(len(good) // 2, axis=1)  # their bits sort alike, and faster
        sigmas = _SIGMA_PER_MAD * sizes[:, len(good) // 2]
        _squeeze(values, good, residuals, sigmas)
        _squeeze(values, bad, values[bad] - means - bridged.T @ (weights + change), sigmas)

    is_peak = np.zeros(len(steady), bool) if is_response is None else is_response[n_non_steady:]
    is_spared = ndimage.binary_dilation(is_peak) & is_good
    spared = steady[is_spared]
    map_over_voxels(squeeze, steady, n_threads, in_place=True)
    steady[is_spared] = spared


@kernel
def _clipped(residuals: np.ndarray) -> np.ndarray:
    n_frames, n_voxels = residuals.shape
    limits = np.zeros(n_voxels, np.float32)
    for row in residuals:
        for voxel in range(n_voxels):
            limits[voxel] += abs(row[voxel])
    limits *= np.float32(_FROM_SIGMAS / n_frames)
    clipped = np.empty_like(residuals)
    for frame in range(n_frames):
        row, target = residuals[frame], clipped[frame]
        for voxel in range(n_voxels):
            target[voxel] = min(max(row[voxel], -limits[voxel]), limits[voxel])
    return clipped


@kernel
def _squeeze(
    values: np.ndarray, frames: np.ndarray, residuals: np.ndarray, sigmas: np.ndarray
) -> None:
    """Changes these `frames` of the (frame, voxel) values. `residuals` has a row for each."""
    room = _TO_SIGMAS - _FROM_SIGMAS
    limits = np.float32(_FROM_SIGMAS) * sigmas
    for place in range(len(frames)):
        row = residuals[place]
        for voxel in range(len(row)):
            if abs(row[voxel]) > limits[voxel] > 0:
                excess = abs(row[voxel]) / sigmas[voxel] - _FROM_SIGMAS
                taken = sigmas[voxel] * (excess - room * np.tanh(excess / room))
                values[frames[place], voxel] -= np.sign(row[voxel]) * taken


def _smooth_basis(times: np.ndarray) -> np.ndarray:
    """An orthonormal basis of a quadratic and the slowest waves, at these shares of the run."""
    n_harmonics = min(round(len(times) / _FRAMES_PER_HARMONIC), _MOST_HARMONICS)
    phases = 2 * np.pi * np.outer(times, np.arange(1, n_harmonics + 1))
    columns = np.hstack([np.vander(times - 0.5, 3), np.sin(phases), np.cos(phases)])
    return np.linalg.qr(columns)[0].astype(np.float32)
