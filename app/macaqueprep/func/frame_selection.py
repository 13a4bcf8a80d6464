"""Which frames to trust: non-steady-state frames, outliers and censoring, by AFNI's rules."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from macaqueprep.func.drift import legendre_drift
from macaqueprep.func.response_peaks import find_response_peaks
from macaqueprep.settings.flags import DEFAULT_CENSOR_MOTION, DEFAULT_CENSOR_OUTLIERS
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.large_arrays import take_columns
from macaqueprep.spatial.threads import map_over_voxels

_OUTLIER_PROBABILITY = 0.001
_N_EARLY_FRAMES = 50
_STEADY_Z = 3.5  # the usual cut for a modified z-score
_LEAST_EXCESS = 0.01  # unsaturated frames are several percent brighter; drift and noise are not
_N_SCREENED_VOXELS = 2000
_FAR = 2.5  # times as far from the median image as the usual frame is
_OTHER_IMAGE = 0.25  # of the brain's signal: no drift or movement puts a frame so far from it


@dataclass(frozen=True)
class CensorLimits:
    enorm: float = DEFAULT_CENSOR_MOTION
    outlier_fraction: float = DEFAULT_CENSOR_OUTLIERS


def count_non_steady_frames(series: Series) -> int:
    """The leading frames that are brighter than the rest, because T1 saturation is not complete."""
    levels = series.frames[:_N_EARLY_FRAMES].mean(axis=(1, 2, 3), dtype=np.float64)
    excess = levels - np.median(levels)
    spread = 1.4826 * np.median(np.abs(excess))
    is_bright = excess > max(_STEADY_Z * spread, _LEAST_EXCESS * abs(np.median(levels)))
    return int(np.argmin(is_bright))


def spread_evenly(frames: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of these frame numbers, from the first to the last."""
    return frames[np.unique(np.linspace(0, len(frames) - 1, count).astype(int))]


def typical_frame(series: Series, n_non_steady: int) -> Volume:
    """The median of frames from all over the run, which no single spoiled frame can mislead."""
    chosen = spread_evenly(np.arange(n_non_steady, len(series)), 9)
    return Volume(np.median(series.frames[chosen], axis=0), series.affine)


@dataclass(frozen=True, eq=False)
class Outliers:
    """Each has an entry for each frame."""

    fractions: np.ndarray  # of the brain's voxels. NaN before the steady state.
    is_response: np.ndarray  # a strong response peaks there, and its voxels are not counted


def find_outliers(
    series: Series, mask: np.ndarray, n_non_steady: int, repetition_time_s: float, n_threads: int
) -> Outliers:
    steady = series.frames.reshape(len(series), -1)[n_non_steady:]
    drift = legendre_drift(len(steady), repetition_time_s)
    voxels = np.flatnonzero(mask)
    screened = take_columns(steady, voxels[:: len(voxels) // _N_SCREENED_VOXELS + 1])
    is_sound = ~_spoiled_frames(screened, drift)
    values = take_columns(steady, voxels)
    signs = np.hstack(
        map_over_voxels(lambda part, _: _outlier_signs(part, drift, is_sound), values, n_threads)
    )
    peaks = find_response_peaks(values, signs, drift, repetition_time_s)
    counts = np.count_nonzero((signs != 0) & (signs != peaks[:, None]), axis=1)
    fractions = np.concatenate([np.full(n_non_steady, np.nan), counts / len(voxels)])
    return Outliers(fractions, np.pad(peaks != 0, (n_non_steady, 0)))


def _spoiled_frames(values: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """Those that would bend the trend, and so make outliers of their sound neighbours.

    Distance from the median image finds them, since no few frames can bend that. But a head that
    has settled in a new place is far from it too, so a frame must also stand out from the trend.
    """
    median = np.median(values, axis=0)
    distances = np.sqrt(np.mean((values - median) ** 2, axis=1))
    fractions = np.mean(_outlier_signs(values, drift, np.ones(len(values), bool)) != 0, axis=1)
    stands_out = fractions > DEFAULT_CENSOR_OUTLIERS
    is_other_image = distances > _OTHER_IMAGE * np.sqrt(np.mean(median**2))
    return (distances > _FAR * np.median(distances)) & (stands_out | is_other_image)


def _outlier_signs(values: np.ndarray, drift: np.ndarray, is_sound: np.ndarray) -> np.ndarray:
    """1, -1 or 0 for (frame, voxel) values, against the trend and spread of the sound frames."""
    sound = np.flatnonzero(is_sound)
    # A polynomial runs wild past the frames that it was fitted to, so it is held there.
    drift = drift[np.clip(np.arange(len(drift)), sound[0], sound[-1])]
    fitter = np.linalg.pinv(drift * is_sound[:, None], rcond=1e-6).astype(np.float32)
    residuals = np.ascontiguousarray((values - values[sound[0]]).T)
    residuals -= residuals @ fitter.T @ drift.T.astype(np.float32)
    residuals -= _median_of(residuals, sound)
    distances = np.abs(residuals)
    mads = _median_of(distances, sound)
    limit_in_mads = -special.ndtri(_OUTLIER_PROBABILITY / len(values)) * np.sqrt(np.pi / 2)
    is_outlier = (distances > np.float32(limit_in_mads) * mads) & (mads > 0)
    return (is_outlier.view(np.int8) - 2 * (is_outlier & (residuals < 0)).view(np.int8)).T


def _median_of(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    """(voxel, 1), of these frames of (voxel, frame) values. Sorting beats `np.median` here."""
    ordered = values.take(frames, axis=1)
    ordered.sort(axis=1)
    return ordered[:, [(len(frames) - 1) // 2, len(frames) // 2]].mean(axis=1, keepdims=True)


def censored_frames(
    enorm: np.ndarray, outlier_fraction: np.ndarray, n_non_steady: int, limits: CensorLimits
) -> np.ndarray:
    """True for each steady frame to leave out. A jump spoils the frames on both sides of it."""
    jumped = enorm > limits.enorm
    jumped[: n_non_steady + 1] = False  # a change of contrast, not of position
    censored = jumped | np.append(jumped[1:], False) | (outlier_fraction > limits.outlier_fraction)
    censored[:n_non_steady] = False
    return censored
