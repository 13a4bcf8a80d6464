"""Warps as a whole run shows them: in its frames, pooled along a few time courses.

A shift of a hundredth of a voxel makes false maps and connections if it follows the task or the
breath, and no single frame shows it. Nor does one tell a wide response from a warp. A pooled image
has little noise, so a faint warp is clear in it, and a response stands out and can be given no say.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import fft, linalg
from sklearn.utils.extmath import randomized_svd

from macaqueprep.func.distortion.frame_fit import FrameFit

_N_SMOOTH = 30  # modes along each axis, in which a warp is looked for
_MOST_COURSES = 8
_SLOW_SHARE = 0.25  # of the frequencies: periods of eight frames or more
_DRIFT_DEGREE = 2  # every model takes this out, and its own pattern would hide a warp
_BEYOND_CHANCE = 1.7  # times the largest component of noise
_AXIS_ADVANTAGE = 2.0  # over the axis that fits worst. A shear fits two axes equally well.
_NEARLY_BEST = 0.5  # the sidecar's axis is believed if it has this share of the best evidence
_USUAL_MISFIT = 2.0  # times the noise. A place with more loses its say faster than noise would.
_N_REWEIGHTINGS = 2
_LEAST_NOISE = 0.2  # of the median variance, since an image may have been masked
_VOXELS_PER_SAMPLE = 10  # about, in frames that have been smoothed
# The spectra that a warp may have: its size in noise variances, and the modes that it reaches.
_SIZES, _REACHES, _FADING = np.geomspace(1, 1e7, 30), np.geomspace(5, 300, 10), 6


@dataclass(frozen=True, eq=False)
class Changes:
    """To each frame's corrections."""

    axis: int
    rigid_steps: np.ndarray  # (frame, 6), for `FrameFit.moved`
    coefficients: np.ndarray  # (frame, spline)


class _WarpModes:
    """Warps along one axis, the smoothest first, whose amounts have noise of variance 1."""

    def __init__(self, fit: FrameFit, variances: np.ndarray) -> None:
        self.fit, self._variances = fit.weighted(1 / variances), variances
        modes, noise = self.fit.noise_modes()
        self._modes = modes * np.sqrt(noise)
        self._per_warp = np.linalg.inv(self._modes)

    def smooth_scores(self, residuals: np.ndarray) -> np.ndarray:
        return residuals @ self.fit.readers(self._per_warp[:_N_SMOOTH]).T

    def misfit(self, image: np.ndarray) -> np.ndarray:
        return self.fit.nearby(self.fit.linear_fit(image)[2] ** 2)

    def reliable_part(self, image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rigid step and the warp, with each mode kept as far as it is likely to be real."""
        rigid, warp, _ = self.fit.linear_fit(image)
        scores = self._per_warp @ warp
        ranks = np.arange(len(scores))
        ratios = _SIZES[:, None, None] / (1 + ranks / _REACHES[:, None]) ** _FADING
        ratios = ratios.reshape(-1, len(scores))
        best = ratios[np.sum(np.log1p(ratios) + scores**2 / (1 + ratios), axis=1).argmin()]
        kept = self._modes @ (scores * best / (1 + best))
        return rigid + self.fit.rigid_per_warp @ (kept - warp), kept

    def explains_brightness(self, image: np.ndarray) -> bool:
        """The field piles signal up. Tissue that really moves, as with the pulse, does not."""
        left = image - self.fit.explained(*self.reliable_part(image))
        before, after = (
            np.sum(self.fit.nearby(own) ** 2 / self._variances) for own in (image, left)
        )
        return bool(after < before)


def find_faint_warps(
    residuals: np.ndarray, fits: Sequence[FrameFit], given_axis: int | None
) -> Changes | None:
    """`residuals` is (frame, voxel), and is used up. There is a fit for each axis."""
    variances = _variances_after_drift(residuals, fits[0])
    axes = [_WarpModes(fit, variances) for fit in fits]
    scores = np.hstack([own.smooth_scores(residuals) for own in axes])
    courses = _courses_like_warps(scores, given_axis)
    images = courses.T @ residuals
    noise = _noise_beside(images, variances, len(residuals), fits[0])
    is_warp = np.ones(len(images), bool)
    for _ in range(_N_REWEIGHTINGS):
        if not is_warp.any():
            return None
        axes = _reweighted(axes, images, noise)
        evidence = np.array([np.sum(own.smooth_scores(images) ** 2, axis=1) for own in axes])
        is_warp = evidence.sum(axis=0) > _largest_by_chance(*scores.shape)
        if given_axis is not None:
            is_warp |= evidence[given_axis] > _largest_slow_by_chance(len(scores))
    is_clear = evidence > _AXIS_ADVANTAGE * evidence.min(axis=0)
    for axis, number in np.argwhere(is_clear):
        is_clear[axis, number] = axes[axis].explains_brightness(images[number])
    totals = np.sum(evidence * is_clear * is_warp, axis=1)
    if not totals.any():
        return None
    axis = int(totals.argmax())
    if given_axis is not None and totals[given_axis] > _NEARLY_BEST * totals[axis]:
        axis = given_axis
    rigid, warps = zip(*map(axes[axis].reliable_part, images[is_clear[axis]]), strict=True)
    courses = courses[:, is_clear[axis]]
    return Changes(axis, courses @ rigid, courses @ warps)


def without_responses(residuals: np.ndarray, warps: np.ndarray, fit: FrameFit) -> Changes | None:
    """Takes from warps that were fitted frame by frame what a response has added to them.

    The response is still in the (frame, voxel) `residuals`, which are used up. So the warps are
    fitted anew along the residuals' leading time courses.
    """
    variances = _variances_after_drift(residuals, fit)
    residuals /= np.sqrt(variances)
    courses, sizes, patterns = randomized_svd(residuals, _MOST_COURSES, random_state=0)
    chance = _largest_by_chance(len(residuals), fit.n_voxels / _VOXELS_PER_SAMPLE)
    is_real = sizes**2 > chance * _VOXELS_PER_SAMPLE
    if not is_real.any():
        return None
    courses, left = courses[:, is_real], (sizes[:, None] * patterns)[is_real] * np.sqrt(variances)
    noise = _noise_beside(left, variances, len(residuals), fit)
    before = courses.T @ warps
    images = left + [fit.explained(np.zeros(6), warp) for warp in before]
    axes = [_WarpModes(fit, variances)]
    for _ in range(_N_REWEIGHTINGS):
        axes = _reweighted(axes, images, noise)
    rigid, after = zip(*map(axes[0].reliable_part, images), strict=True)
    return Changes(fit.axis, courses @ rigid, courses @ (after - before))


def _courses_like_warps(scores: np.ndarray, given_axis: int | None) -> np.ndarray:
    """(frame, course), orthonormal.

    Noise has less room in slow courses along one known axis, so a fainter warp shows there.
    """
    courses, sizes, _ = np.linalg.svd(scores, full_matrices=False)
    courses = courses[:, sizes**2 > _largest_by_chance(*scores.shape)][:, :_MOST_COURSES]
    slow = fft.idct(np.eye(len(scores), round(_SLOW_SHARE * len(scores))), axis=0, norm="ortho")
    if given_axis is None or slow.shape[1] <= courses.shape[1]:
        return courses
    slow = slow @ linalg.null_space(courses.T @ slow) if courses.size else slow
    mixes, sizes, _ = np.linalg.svd(slow.T @ np.hsplit(scores, 3)[given_axis])
    is_real = sizes[:1] ** 2 > _largest_slow_by_chance(len(scores))
    return np.hstack([courses, slow @ mixes[:, :1][:, is_real]], dtype=np.float32)


def _largest_slow_by_chance(n_frames: int) -> float:
    return _largest_by_chance(round(_SLOW_SHARE * n_frames), _N_SMOOTH)


def _largest_by_chance(n_frames: int, n_samples: float) -> float:
    """The sum of squares of a time course in standard noise (Marchenko and Pastur, 1967)."""
    return _BEYOND_CHANCE * (n_frames**0.5 + n_samples**0.5) ** 2


def _variances_after_drift(residuals: np.ndarray, fit: FrameFit) -> np.ndarray:
    """Around each voxel. The drift is taken out of the residuals themselves."""
    trends = legendre.legvander(np.linspace(-1, 1, len(residuals)), _DRIFT_DEGREE)
    drift = np.linalg.qr(trends)[0].astype(np.float32)
    levels = drift.T @ residuals
    for frame, weights in zip(residuals, drift, strict=True):
        frame -= weights @ levels
    variances = fit.nearby(np.einsum("fv,fv->v", residuals, residuals) / len(residuals))
    return np.maximum(variances, _LEAST_NOISE * np.median(variances) + 1e-12)


def _noise_beside(
    images: np.ndarray, variances: np.ndarray, n_frames: int, fit: FrameFit
) -> np.ndarray:
    noise = variances - fit.nearby(np.sum(images**2, axis=0)) / n_frames
    return np.maximum(noise, _LEAST_NOISE * np.median(noise) + 1e-4 * variances)


def _reweighted(
    axes: Sequence[_WarpModes], images: np.ndarray, noise: np.ndarray
) -> list[_WarpModes]:
    """Places where no warp explains some image count for less."""
    misfits = [np.min([own.misfit(image) for own in axes], axis=0) for image in images]
    misfit = np.max([noise, *misfits], axis=0)
    variances = misfit * np.maximum(misfit / (_USUAL_MISFIT * noise), 1)
    return [_WarpModes(own.fit, variances) for own in axes]
