"""Fitting one frame's rigid motion and phase-encode warp together, by Gauss-Newton.

The model is `frame(rigid(x) + shift(x)) * (1 + slope of shift) = reference(x) * gain(x)`.
The smooth gain is thrown away. Without it, the slope would explain a patch of activation as
compressed tissue, and the correction would erase it. The gain is built from the same functions as
the slope, so that only edges, and never brightness, tell where tissue has gone.

Derivatives come from the reference, so the normal equations are inverted once for all frames.
"""

import copy
import math
from functools import cached_property

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.spatial.transform import Rotation

from macaqueprep.func.motion import binned_grid, choose_bins, smoothed
from macaqueprep.spatial import kernels
from macaqueprep.spatial.compiled import kernel
from macaqueprep.spatial.images import Volume, mask_bounds, mask_centre_mm, without_outermost
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.spline_basis import Factors, SplineBasis, evaluate, gram, project
from macaqueprep.spatial.transforms import affine_about

# Penalties, as shares of what the image says about a typical coefficient.
_BENDING = 0.001
_SIZE = 1e-5  # just enough to hand a uniform shift to the rigid part
_CLIP_SCALE = 6.0  # in mean absolute residuals; a spike counts as no more than this
_LEAST_SEEN = 0.7  # of the voxels that a fit began with
_N_RIGID = 6
_PATCH_VOXELS = 1.5  # the SD of the neighbourhood in which a misfit is judged
_N_SAMPLED_POINTS = 1500  # about twice the number of splines


class FrameFit:
    """The fit at one resolution, along one axis, against one reference."""

    def __init__(
        self,
        reference: np.ndarray,
        mask: Volume,
        basis: SplineBasis,
        axis: int,
        binning: int,
        awaits_weights: bool = False,
    ) -> None:
        """One that `awaits_weights` can measure, but only what `weighted` gives can fit."""
        self.axis, grid = axis, mask.grid
        self._bins = choose_bins(grid, binning)
        coarse = binned_grid(grid, self._bins)
        self._to_voxel, self._axis_mm = coarse.world_to_voxel, grid.affine[:3, axis]
        self._centre_mm = mask_centre_mm(mask)
        region = resample(mask, coarse, method="mask")
        # The outermost voxels are mirrored by the spline, which would pass for anatomy.
        region = region.with_data(without_outermost(region.data))
        first, last = mask_bounds(region)
        box = coarse.subgrid(first, last - first + 1)
        self._box_shape = box.shape
        self._voxels = np.flatnonzero(resample(region, box, method="labels").data)
        self.n_voxels = len(self._voxels)
        self._points_mm = box.points_mm()[self._voxels]
        positions = [
            (np.arange(a, b + 1) + 0.5) * n - 0.5
            for a, b, n in zip(first, last, self._bins, strict=True)
        ]
        self._values, self._slopes = basis.factors(positions), basis.factors(positions, axis)

        coefficients = smoothed(reference, self._bins)
        self._reference = kernels.sample_spline(coefficients, self._points_mm, self._to_voxel)
        gradient = kernels.spline_gradient(coefficients, self._points_mm, self._to_voxel)
        self._along = (gradient @ self._axis_mm).astype(np.float32)
        turning = np.cross(self._points_mm - self._centre_mm, gradient)
        self._rigid = np.ascontiguousarray(np.hstack([gradient, turning]).T, np.float32)
        self._frame_shape = reference.shape
        self._bending = _BENDING * basis.roughness(2) + _SIZE * np.eye(math.prod(basis.shape))
        if not awaits_weights:
            self._prepare_solver(np.float32(1))

    def refine(
        self,
        frame: np.ndarray,
        rigid: np.ndarray,
        warp: np.ndarray,
        max_steps: int,
        tolerance_voxels: float,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A better rigid matrix and warp, and the residuals before any last small step."""
        coefficients = smoothed(frame, self._bins)
        gain = np.zeros_like(warp)
        tried: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        for _ in range(max_steps + 1):
            values, in_view = self._sampled(coefficients, rigid, warp)
            plain = _clipped_residuals(self._reference, values, in_view)
            residuals = self._levelled(values, in_view, gain) if gain.any() else plain
            if tried and _is_lost(tried[0][2], plain, residuals):
                break
            tried.append((rigid, warp, plain))
            slope = self._slope(residuals)
            slope[_N_RIGID:] -= np.hstack([self._warp_bending @ warp, self._gain_bending @ gain])
            step = self._solver @ slope
            warp_step, gain_step = np.split(step[_N_RIGID:], 2)
            rigid, warp, gain = self.moved(rigid, step), warp + warp_step, gain + gain_step
            if np.sqrt(warp_step**2 @ self._shares) < tolerance_voxels:
                return rigid, warp, plain
        # The steps never settle on a frame that is no image of the head, and may run away.
        return min(tried, key=lambda fit: self.misfit(fit[2]))

    def residuals(self, frame: np.ndarray, rigid: np.ndarray, warp: np.ndarray) -> np.ndarray:
        sampled = self._sampled(smoothed(frame, self._bins), rigid, warp)
        return _clipped_residuals(self._reference, *sampled)

    def weighted(self, weights: np.ndarray) -> "FrameFit":
        """A fit in which each voxel counts by its weight: 1 over the variance of its residuals."""
        other = copy.copy(self)
        other._prepare_solver(weights.astype(np.float32))
        return other

    def linear_fit(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For small residuals: the rigid step, the warp, and what they and a gain leave."""
        step = self._solver @ self._slope(residuals)
        warp = np.split(step[_N_RIGID:], 2)[0]
        return step[:_N_RIGID], warp, residuals - self._explained(step)

    def explained(self, rigid_step: np.ndarray, warp: np.ndarray) -> np.ndarray:
        """The residuals that so small a correction takes away."""
        return self._explained(np.concatenate([rigid_step, warp, 0 * warp], dtype=np.float32))

    def readers(self, mixes: np.ndarray) -> np.ndarray:
        """(mix, voxel): what gives each mix of the warp's coefficients from small residuals."""
        steps = mixes.astype(np.float32) @ self._solver[_N_RIGID : _N_RIGID + mixes.shape[1]]
        return np.array([self._weights * self._explained(step) for step in steps])

    def nearby(self, values: np.ndarray) -> np.ndarray:
        """The mean around each voxel."""
        sums, shares = (
            ndimage.gaussian_filter(self._boxed(own), _PATCH_VOXELS, truncate=2).ravel()
            for own in (values, np.ones_like(values))
        )
        return sums[self._voxels] / shares[self._voxels]

    def misfit(self, residuals: np.ndarray) -> float:
        """The residuals' sum of squares, less what a smooth gain explains."""
        by_gain = project(self._boxed(residuals * self._reference), self._slopes).astype(float)
        return float(residuals @ residuals - by_gain @ self._gain_inverse @ by_gain)

    def effect(self, warp: np.ndarray) -> float:
        """The sum of squares by which a small warp changes the image."""
        return float(warp @ self._warp_warp @ warp)

    def size_voxels(self, warp: np.ndarray) -> float:
        """The root mean square shift."""
        return float(np.sqrt(np.mean(self._at_voxels(warp, self._values) ** 2)))

    def shift_and_stretch(self, warp: np.ndarray) -> np.ndarray:
        """(2, point): the shift in millimetres and its slope, at a sample of points."""
        sample = self._voxels[:: len(self._voxels) // _N_SAMPLED_POINTS + 1]
        shift, slope = (evaluate(warp, f).ravel()[sample] for f in (self._values, self._slopes))
        return np.array([shift * np.float32(np.linalg.norm(self._axis_mm)), slope])

    def noise_modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Warps, as columns, whose amounts are estimated independently of one another; and the
        variance of each amount when the weighted residuals are noise with a mean square of 1."""
        held_back, modes = linalg.eigh(self._warp_penalty, np.linalg.inv(self._covariance))
        to_warp = self._solver[_N_RIGID : _N_RIGID + len(modes)]
        warps = np.array([to_warp @ self._slope(n / np.sqrt(self._weights)) for n in self._noise])
        shares = np.clip(1 - held_back, 1e-6, 1)
        return modes, shares * np.mean(np.linalg.solve(modes, warps.T) ** 2) / shares.mean()

    @cached_property
    def _noise(self) -> list[np.ndarray]:
        """Smoothing makes neighbouring residuals alike. How much that adds is measured on these."""
        white = np.random.default_rng(0).standard_normal((4, *self._frame_shape), np.float32)
        noise = [
            kernels.sample_spline(smoothed(w, self._bins), self._points_mm, self._to_voxel)
            for w in white
        ]
        return [own / own.std() for own in noise]

    @property
    def rigid_per_warp(self) -> np.ndarray:
        """Gives the rigid step that fits best once the warp has been changed a little."""
        return np.linalg.solve(self._covariance, self._rigid_with_warp.T).T

    def moved(self, rigid: np.ndarray, step: np.ndarray) -> np.ndarray:
        turn = Rotation.from_rotvec(step[3:_N_RIGID].astype(float)).as_matrix()
        return rigid @ affine_about(turn, self._centre_mm, self._centre_mm + step[:3])

    def _explained(self, step: np.ndarray) -> np.ndarray:
        warp, gain = np.split(step[_N_RIGID:], 2)
        by_edges = self._along * self._at_voxels(warp, self._values)
        by_level = self._reference * self._at_voxels(warp + gain, self._slopes)
        return step[:_N_RIGID] @ self._rigid + by_edges + by_level

    def _at_voxels(self, coefficients: np.ndarray, factors: Factors) -> np.ndarray:
        return evaluate(coefficients, factors).ravel()[self._voxels]

    def _sampled(
        self, coefficients: np.ndarray, rigid: np.ndarray, warp: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The corrected frame at the reference's voxels, and which of them it has in view."""
        shift = self._at_voxels(warp, self._values)
        stretch = self._at_voxels(warp, self._slopes)
        direction_mm = (rigid[:3, :3].T @ self._axis_mm).astype(np.float32)
        points_mm = kernels.shift_points(self._points_mm, shift, direction_mm)
        to_voxel = self._to_voxel @ rigid
        values = kernels.sample_spline(coefficients, points_mm, to_voxel) * (1 + stretch)
        in_view = kernels.inside_grid(np.array(coefficients.shape) - 3, points_mm, to_voxel)
        return values, in_view

    def _levelled(self, values: np.ndarray, in_view: np.ndarray, gain: np.ndarray) -> np.ndarray:
        """Left in the residuals, a gain would be clipped, and the cut would pass for an edge."""
        levelled = values * (1 + self._at_voxels(gain, self._slopes))
        return _clipped_residuals(self._reference, levelled, in_view)

    def _slope(self, residuals: np.ndarray) -> np.ndarray:
        residuals = residuals * self._weights
        by_edges, by_level = (
            self._boxed(residuals * self._along),
            self._boxed(residuals * self._reference),
        )
        gain = project(by_level, self._slopes)
        return np.concatenate(
            [self._rigid @ residuals, project(by_edges, self._values) + gain, gain]
        )

    def _boxed(self, values: np.ndarray) -> np.ndarray:
        box = np.zeros(self._box_shape, values.dtype)
        box.ravel()[self._voxels] = values
        return box

    def _prepare_solver(self, weights: np.ndarray | np.float32) -> None:
        self._weights = weights
        level, along = (
            self._boxed(own.astype(float) * np.sqrt(weights))
            for own in (self._reference, self._along)
        )
        warp, gain = [(along, self._values), (level, self._slopes)], [(level, self._slopes)]
        warp_warp, warp_gain, gain_gain = (
            np.sum([gram(a * b, p, q) for a, p in rows for b, q in columns], axis=0)
            for rows, columns in ((warp, warp), (warp, gain), (gain, gain))
        )
        rigid_all = np.array([self._slope(column.astype(float)) for column in self._rigid])
        fields = np.block([[warp_warp, warp_gain], [warp_gain.T, gain_gain]])
        hessian = np.vstack([rigid_all, np.hstack([rigid_all[:, _N_RIGID:].T, fields])])

        count = len(warp_warp)
        self._shares = (
            project(self._boxed(np.ones(len(self._voxels))), self._values) / len(self._voxels)
        ).astype(np.float32)
        warp_penalty, gain_penalty = (
            np.diag(block) @ self._shares * self._bending for block in (warp_warp, gain_gain)
        )
        hessian += linalg.block_diag(np.zeros((_N_RIGID, _N_RIGID)), warp_penalty, gain_penalty)
        hessian += 1e-9 * np.diag(np.diag(hessian)) + 1e-20 * np.eye(len(hessian))
        solver = _inverse(hessian)
        of_warp = solver[: _N_RIGID + count, _N_RIGID : _N_RIGID + count]
        self._solver = np.ascontiguousarray(solver, np.float32)
        self._warp_penalty, self._covariance = warp_penalty, of_warp[_N_RIGID:]
        self._rigid_with_warp = of_warp[:_N_RIGID]
        self._warp_bending = sparse.csr_array(warp_penalty, dtype=np.float32)
        self._gain_bending = sparse.csr_array(gain_penalty, dtype=np.float32)
        self._warp_warp, self._gain_inverse = warp_warp, _inverse(gain_gain + gain_penalty)


def _is_lost(first: np.ndarray, *residuals: np.ndarray) -> bool:
    """A frame that has been turned negative or pushed out of view leaves no misfit to see."""
    return bool(min(map(np.count_nonzero, residuals)) < _LEAST_SEEN * np.count_nonzero(first))


def _inverse(positive_definite: np.ndarray) -> np.ndarray:
    factor = linalg.cholesky(positive_definite, lower=True, check_finite=False)
    lower = linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    whole = lower + lower.T
    np.fill_diagonal(whole, lower.diagonal())
    return whole


@kernel
def _clipped_residuals(
    reference: np.ndarray, values: np.ndarray, in_view: np.ndarray
) -> np.ndarray:
    """Reference minus frame at one overall gain. All zero for a blank frame."""
    frame_level, reference_level = np.sum(values * in_view), np.sum(reference * in_view)
    if frame_level * reference_level <= 0:
        return np.zeros_like(values)
    residuals = (reference - values * np.float32(reference_level / frame_level)) * in_view
    limit = np.float32(_CLIP_SCALE * np.mean(np.abs(residuals)))
    return np.minimum(np.maximum(residuals, -limit), limit)
