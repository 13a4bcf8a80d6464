"""Distortion that changes from frame to frame, as an awake animal's body moves in the field."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from macaqueprep.func.distortion.frame_fit import FrameFit
from macaqueprep.func.distortion.pooled import Changes, find_faint_warps, without_responses
from macaqueprep.func.distortion.shifts import FrameWarps
from macaqueprep.func.frame_selection import spread_evenly
from macaqueprep.func.resampling import aligned_mean
from macaqueprep.progress import Advance, ignore_advance
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Series, Volume, dilate, mask_bounds, without_outermost
from macaqueprep.spatial.resampling import Resampler
from macaqueprep.spatial.spline_basis import SplineBasis
from macaqueprep.spatial.threads import map_in_threads

_KNOT_SPACING_MM = 11.0  # the sources are far from the brain, so their field is smooth in it
_MOST_CELLS = 260  # bounds the size of the normal equations for a large brain
_FAINT_SPACING = 1.45  # times that of the knots, since a faint warp shows less of its shape
_MOST_LINEAR_VOXELS = 0.02  # RMS. After a larger change, what is left is fitted again.
_MOST_PASSES = 3
_RIM_VOXELS = 2.0
_N_SAMPLED_FRAMES = 32
_FRAMES_PER_BATCH = 64  # between batches, the caller may change the number of threads
_LEAST_CALM_FRAMES = 12  # fewer would make a noisy reference
# Noise and physiology fit about as well along any axis. Distortion fits along one.
_CLEAR_ADVANTAGE = 1.15
_LEAST_CLEAR_FRAMES = 2
_WORST_MISFIT = 3.0  # of the median frame's mean square residual, after both were fitted
_LEAST_MENDED = 0.6  # of a frame's excess misfit. A frame that no warp mends so far is spoiled.


@dataclass(frozen=True, eq=False)
class DynamicFit:
    reference_to_frame: np.ndarray  # the rigid part, fitted together with the warps
    warps: FrameWarps
    size_mm: np.ndarray  # root mean square shift of each frame
    shift_and_stretch: np.ndarray  # (frame, 2, point), all over the brain


class DynamicDistortion:
    """Starts from a run's rigid motion against one of its frames."""

    def __init__(
        self,
        series: Series,
        motion: np.ndarray,
        reference: np.ndarray,
        brain_mask: np.ndarray,
        n_threads: int = 1,
        is_outlier: np.ndarray | None = None,
    ) -> None:
        """Only an outlier can be spoiled: a wide response too is a misfit that no warp mends."""
        self._is_outlier = np.ones(len(series), bool) if is_outlier is None else is_outlier
        self._series, self._motion, self._reference = series, motion, reference
        self.n_threads = n_threads
        sizes_mm = series.grid.voxel_size_mm
        self._mask = dilate(Volume(brain_mask, series.affine), _RIM_VOXELS * sizes_mm.min())
        first, last = mask_bounds(self._mask)
        spacing_mm = max(
            _KNOT_SPACING_MM, np.cbrt(np.prod((last - first) * sizes_mm) / _MOST_CELLS)
        )
        self._basis = SplineBasis.over(first, last, spacing_mm / sizes_mm)
        self._faint_basis = SplineBasis.over(first, last, _FAINT_SPACING * spacing_mm / sizes_mm)
        self._no_warp = np.zeros(np.prod(self._basis.shape), np.float32)

    def distorted_axis(self, suspicion: np.ndarray) -> int | None:
        """The voxel axis along which frames are warped, if the data clearly show one.

        `suspicion` ranks the frames, so that a few bad ones in a calm run are looked at. NaN
        leaves a frame out.
        """
        usable = np.flatnonzero(~np.isnan(suspicion))
        worst = usable[np.argsort(-suspicion[usable], kind="stable")[: _N_SAMPLED_FRAMES // 2]]
        frames = np.union1d(worst, spread_evenly(usable, _N_SAMPLED_FRAMES // 2))
        misfits = self._misfits(frames)
        best, second, _ = np.sort(misfits, axis=0)
        is_voting = (second > _CLEAR_ADVANTAGE * best) & ~_is_spoiled(best, second)
        axes = misfits.argmin(axis=0)[is_voting]
        votes = np.bincount(axes, np.log(second / best)[is_voting], minlength=3)
        n_agreeing = np.sum(axes == votes.argmax())
        is_clear = n_agreeing >= _LEAST_CLEAR_FRAMES and votes.max() >= 0.75 * votes.sum()
        return int(votes.argmax()) if is_clear else None

    def estimate(
        self,
        axis: int,
        steady: np.ndarray,
        advance: Advance = ignore_advance,
        find_jolted: Callable[[np.ndarray], np.ndarray] | None = None,
    ) -> DynamicFit:
        """Warps relative to the run's usual state, which is what a field map also sees.

        `find_jolted` tells from rigid motion which frames will be censored, and so have no say.
        """

        def calm(frames: np.ndarray, motion: np.ndarray) -> np.ndarray:
            chosen = frames & ~find_jolted(motion) if find_jolted else frames
            return chosen if chosen.sum() >= _LEAST_CALM_FRAMES else frames

        sample = spread_evenly(np.flatnonzero(calm(steady, self._motion)), _N_SAMPLED_FRAMES)
        rigid, warps, _, is_sound = self._fit(
            self._levels(self._reference, axis), sample, ignore_advance
        )
        sample, rigid, warps = (part[is_sound] for part in (sample, rigid, warps))
        usual = FrameWarps(self._basis, axis, warps - np.median(warps, axis=0))
        some = Series(self._series.frames[sample], self._series.affine)
        reference = aligned_mean(some, rigid, np.ones(len(sample), bool), self.n_threads, usual)

        levels = self._levels(reference.data, axis)
        rigid, fitted, noise, is_sound = self._fit(levels, np.arange(len(self._series)), advance)
        # Other frames get no warp: their contrast differs, or they are no image of the head.
        is_warped = steady & is_sound if (steady & is_sound).any() else steady
        warps = np.zeros_like(fitted)
        modes, variances = levels[1].noise_modes()
        kept = calm(is_warped, np.where(is_warped[:, None, None], rigid, self._motion))
        variances *= np.median(noise[kept])
        self._improve(levels[1:], kept, rigid, fitted, partial(without_responses, fit=levels[1]))
        warps[is_warped] = without_noise(fitted[is_warped], modes, variances, kept[is_warped])
        steps = (warps - fitted) @ levels[1].rigid_per_warp.T
        rigid = np.array([levels[1].moved(*pair) for pair in zip(rigid, steps, strict=True)])
        rigid[~is_warped] = self._motion[~is_warped]
        return self._measured(rigid, FrameWarps(self._basis, axis, warps), levels[0])

    def estimate_faint(self, usable: np.ndarray, given_axis: int | None) -> DynamicFit | None:
        """For a run in which no single frame shows a warp. Only the `usable` frames get one."""
        basis = self._faint_basis
        if usable.sum() < _LEAST_CALM_FRAMES:
            return None
        some = np.isin(
            np.arange(len(usable)), spread_evenly(np.flatnonzero(usable), _N_SAMPLED_FRAMES // 2)
        )
        reference = aligned_mean(self._series, self._motion, some, self.n_threads).data
        prepare = partial(FrameFit, reference, self._mask, basis, binning=1, awaits_weights=True)
        fits = map_in_threads(prepare, range(3), self.n_threads)
        rigid = self._motion.copy()
        warps = np.zeros((len(rigid), np.prod(basis.shape)), np.float32)
        axis = self._improve(
            fits, usable, rigid, warps, lambda left, _: find_faint_warps(left, fits, given_axis)
        )
        if axis is None:
            return None
        return self._measured(rigid, FrameWarps(basis, axis, warps), fits[axis])

    def _improve(
        self,
        fits: Sequence[FrameFit],
        chosen: np.ndarray,
        rigid: np.ndarray,
        warps: np.ndarray,
        find_changes: Callable[[np.ndarray, np.ndarray], Changes | None],
    ) -> int | None:
        """Changes the `chosen` frames' corrections in place, and gives the axis if it did."""
        frames, fit, axis = np.flatnonzero(chosen), fits[0], None
        residuals = np.empty((len(frames), fit.n_voxels), np.float32)

        def fill(row: int) -> None:
            index = frames[row]
            residuals[row] = fit.residuals(self._series.frames[index], rigid[index], warps[index])

        for _ in range(_MOST_PASSES if len(frames) >= _LEAST_CALM_FRAMES else 0):
            map_in_threads(fill, range(len(frames)), self.n_threads)
            changes = find_changes(residuals, warps[frames])
            if changes is None or axis not in (None, changes.axis):
                break
            axis = changes.axis
            fit = next(own for own in fits if own.axis == axis)
            rigid[frames] = list(map(fit.moved, rigid[frames], changes.rigid_steps))
            warps[frames] += changes.coefficients
            if max(map(fit.size_voxels, changes.coefficients)) < _MOST_LINEAR_VOXELS:
                break
        return axis

    def _measured(self, rigid: np.ndarray, warps: FrameWarps, fit: FrameFit) -> DynamicFit:
        size_voxels = np.array([fit.size_voxels(warp) for warp in warps.coefficients])
        size_mm = size_voxels * self._series.grid.voxel_size_mm[warps.axis]
        sampled = np.array([fit.shift_and_stretch(warp) for warp in warps.coefficients])
        return DynamicFit(rigid, warps, size_mm, sampled)

    def _levels(self, reference: np.ndarray, axis: int) -> list[FrameFit]:
        def prepare(binning: int) -> FrameFit:
            return FrameFit(reference, self._mask, self._basis, axis, binning)

        return map_in_threads(prepare, (2, 1), self.n_threads)

    def _fit(
        self, levels: list[FrameFit], frames: np.ndarray, advance: Advance
    ) -> list[np.ndarray]:
        """Each frame's matrix, warp and mean square residual, and whether the fit is sound."""
        coarse, fine = levels

        def fit(index: int) -> tuple[np.ndarray, ...]:
            frame = self._series.frames[index]
            rigid, warp, _ = coarse.refine(frame, self._motion[index], self._no_warp, 15, 0.015)
            rigid, warp, left = fine.refine(frame, rigid, warp, 6, 0.01)
            return rigid, warp, np.mean(left**2)

        results = []
        for first in range(0, len(frames), _FRAMES_PER_BATCH):
            batch = frames[first : first + _FRAMES_PER_BATCH].tolist()
            results += map_in_threads(fit, batch, self.n_threads)
            advance(len(results), len(frames))
        rigid, warps, after = (np.array(part) for part in zip(*results, strict=True))
        before = after.copy()
        for place in np.flatnonzero(after > _WORST_MISFIT * np.median(after)):
            frame, motion = self._series.frames[frames[place]], self._motion[frames[place]]
            before[place] = np.mean(fine.residuals(frame, motion, self._no_warp) ** 2)
        return [rigid, warps, after, ~(_is_spoiled(after, before) & self._is_outlier[frames])]

    def _misfits(self, frames: np.ndarray) -> np.ndarray:
        """(axis, frame): what is left after a warp along each axis."""

        def prepare(axis: int) -> FrameFit:
            return FrameFit(self._reference, self._mask, self._basis, axis, binning=2)

        levels = map_in_threads(prepare, range(3), self.n_threads)

        def misfit(level: FrameFit, frame: np.ndarray) -> float:
            rigid, warp, _ = level.refine(frame, np.eye(4), self._no_warp, 5, 0.015)
            # This makes the reference frame, which fits itself exactly, vote for no axis.
            floor = level.effect(self._no_warp + 1e-3)
            return level.misfit(level.residuals(frame, rigid, warp)) + floor

        def along_each_axis(index: int) -> list[float]:
            frame = self._realigned(index)
            return [misfit(level, frame) for level in levels]

        return np.array(map_in_threads(along_each_axis, frames.tolist(), self.n_threads)).T

    def _realigned(self, index: int) -> np.ndarray:
        """Bins alias a head that has moved, and that would pass for a warp along the movement."""
        grid = self._series.grid
        resampler = Resampler(grid, grid, self._motion[index])
        frame = resampler.cubic(self._series.frames[index]).data
        # The outermost voxels interpolate badly. They, and what has left the view, are made to
        # look as they should, so that they have no say.
        inner = without_outermost(np.ones(grid.shape, bool))
        in_view = inner & (resampler.linear(inner).data > 0.9)
        seen = in_view & self._mask.data
        gain = frame[seen].sum() / max(self._reference[seen].sum(), 1e-20)
        return np.where(in_view, frame, gain * self._reference)


def _is_spoiled(misfits: np.ndarray, unmended: np.ndarray) -> np.ndarray:
    """For each frame, from its misfit with the best warp and that without it."""
    usual = np.median(misfits)
    is_mended = misfits - usual < (1 - _LEAST_MENDED) * (unmended - usual)
    return (misfits > _WORST_MISFIT * usual) & ~is_mended


def without_noise(
    warps: np.ndarray, modes: np.ndarray, noise_variances: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """A Wiener filter: each mode of each frame is kept as far as it stands out from noise.

    `warps` is (frame, coefficient). A calm frame is left nearly alone, even in a run with violent
    ones. So is a patch of activation, whose edge looks only faintly like a shift. The filter of the
    `kept` frames comes from them alone.
    """
    amounts = np.linalg.solve(modes, warps.T).T
    excess = amounts**2 / np.maximum(noise_variances, 1e-30) - 1
    ratio = _signal_to_noise(excess)
    ratio[kept] = _signal_to_noise(excess[kept])
    return (amounts * ratio / (1 + ratio)) @ modes.T


def _signal_to_noise(excess: np.ndarray) -> np.ndarray:
    """(frame, mode), as the product of each frame's level and each mode's."""
    n_frames, n_modes = excess.shape
    # Chance alone lifts a mean of squares by about this much.
    of_mode = np.maximum(excess.mean(axis=0) - np.sqrt(2 / n_frames), 0)
    of_frame = np.maximum(excess.mean(axis=1) - np.sqrt(2 / n_modes), 0)
    return np.outer(of_frame / (of_frame.mean() + 1e-30), of_mode)


def judge_axis(given: int | None, seen: int) -> list[Finding]:
    """What the user should know of the axis along which single frames are clearly warped."""
    if given is None:
        message = (
            "No sidecar gives PhaseEncodingDirection. The frames are warped along "
            f"{'ijk'[seen]}, so that axis was taken."
        )
        return [Finding("note", "distortion", message)]
    if given != seen:
        message = (
            f"The frames are warped along {'ijk'[seen]}, but PhaseEncodingDirection says "
            f"{'ijk'[given]}. They were corrected along {'ijk'[seen]}. Was the image reoriented "
            "without its sidecar? Then correct PhaseEncodingDirection, which a field map needs."
        )
        return [Finding("warn", "distortion", message)]
    return []
