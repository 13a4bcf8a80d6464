"""Fine coregistration, against the image that the animal's tissues predict for a run.

Each tissue's map is blurred as the run is, and the run says how bright each tissue is. The pose
that leaves least unexplained is then free of any assumption about the contrast. The last level
leaves out the brain's outer edge, since a T1w cannot tell the fluid there from bone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Volume, mask_bounds, mask_points_mm, smooth
from macaqueprep.spatial.local_means import LocalMeans
from macaqueprep.spatial.resampling import Resampler, resample
from macaqueprep.spatial.transforms import affine_about

_BLUR_VOXELS = 0.4  # of an EPI with no smoothing. A regressor takes up any difference.
# Coarse to fine: further blur, how far past the brain's edge to look, and the number of points.
_LEVELS = ((1.2, 2.0, 10_000), (0.0, -1.5, 40_000))
_MAP_VOXEL_MM, _BLUR_OF_MAPS_MM = 1.0, 0.4
_SHADING_MM = 5.0
_MARGIN_MM = 4.0
_FAR_MM = 100.0  # is added to depths, so that the 0 past their grid means outside
_LEAST_POINTS = 500
_N_SHADINGS = 4
_MOST_ITERATIONS, _TOLERANCE_MM = 20, 0.005
_ROBUST_SCALE = 3.0  # in median absolute residuals; dropouts and veins past it lose their weight


@dataclass(frozen=True, eq=False)
class PredictedFit:
    upright_to_epi: np.ndarray
    explained: float  # the share of the run's local variance, robustly weighted


def fit_predicted_image(
    epi: Volume, start: np.ndarray, regressors: Sequence[Volume], brain: Volume
) -> PredictedFit | None:
    """`regressors` and `brain` are on one upright grid. None if the run sees too little of it."""
    outside_mm, inside_mm = (
        ndimage.distance_transform_edt(mask, brain.grid.voxel_size_mm)
        for mask in (~brain.data, brain.data)
    )
    depth_mm = resample(
        brain.with_data(inside_mm - outside_mm + _FAR_MM), epi.grid, np.linalg.inv(start)
    )
    regions = [(depth_mm.data - _FAR_MM >= -rim_mm) & (epi.data != 0) for _, rim_mm, _ in _LEVELS]
    if np.count_nonzero(regions[-1]) < _LEAST_POINTS:
        return None
    first, last = mask_bounds(epi.with_data(regions[0]))
    margin = np.ceil(_MARGIN_MM / epi.grid.voxel_size_mm).astype(int)
    near = np.maximum(first - margin, 0)
    box = tuple(map(slice, near, last + margin + 1))
    cropped = Volume(epi.data[box], epi.grid.subgrid(near, np.ones(3)).affine)
    # Along the run's own axes, so that thick slices get their own blur.
    fine = epi.grid.subgrid(first - margin, last - first + 1 + 2 * margin)
    fine = fine.with_voxel_size(min(_MAP_VOXEL_MM, epi.grid.voxel_size_mm.min()))
    resampler = Resampler(brain.grid, fine, np.linalg.inv(start))
    maps = [resampler.cubic(regressor.data) for regressor in regressors]
    step = np.eye(4)
    for (blur_mm, _, n_points), region in zip(_LEVELS, regions, strict=True):
        step, explained = _Level(cropped, region[box], maps, blur_mm, n_points).fit(step)
    return PredictedFit(np.linalg.inv(step) @ start, explained)


class _Level:
    def __init__(
        self,
        epi: Volume,
        inside: np.ndarray,
        maps: Sequence[Volume],
        extra_mm: float,
        n_points: int,
    ) -> None:
        seen = smooth(epi, extra_mm).data
        own_mm2 = (_BLUR_VOXELS * epi.grid.voxel_size_mm) ** 2 - _BLUR_OF_MAPS_MM**2
        blur_mm = np.sqrt(np.maximum(own_mm2, 0) + extra_mm**2)
        self._maps = np.array([smooth(image, blur_mm).data for image in maps])
        self._to_voxel = maps[0].grid.world_to_voxel
        voxels = np.flatnonzero(inside)
        chosen = np.sort(np.random.default_rng(0).permutation(len(voxels))[:n_points])
        self._voxels = voxels[chosen]
        self._points_mm = mask_points_mm(epi.with_data(inside))[chosen]
        self._seen = seen.ravel()[self._voxels] / np.abs(seen[inside]).mean()
        self._centre_mm = self._points_mm.mean(axis=0, dtype=np.float64)
        self._means = LocalMeans(epi.grid)
        self._shape = epi.data.shape

    def fit(self, step: np.ndarray) -> tuple[np.ndarray, float]:
        """`step` takes points of the run to the maps."""
        n_points = len(self._seen)
        gain, weights = np.ones(n_points), np.ones(n_points)
        arms_mm = self._points_mm - self._centre_mm
        radius_mm = np.linalg.norm(arms_mm, axis=1).mean()
        for iteration in range(_MOST_ITERATIONS):
            to_voxel = self._to_voxel @ step
            values = [kernels.sample_linear(data, self._points_mm, to_voxel) for data in self._maps]
            design = np.array([*values, np.ones(n_points)]) * gain
            if iteration in (0, 2):  # the levels hardly change after that
                levels = _solve(design, self._seen, weights)
                predicted = np.tensordot(levels[:-1].astype(np.float32), self._maps, 1)
                coefficients = kernels.spline_coefficients(predicted)
                bend = ndimage.laplace(predicted)
            blur = kernels.sample_linear(bend, self._points_mm, to_voxel) * gain
            slopes = kernels.spline_gradient(coefficients, self._points_mm, to_voxel)
            moves = np.vstack([slopes.T, np.cross(arms_mm, slopes).T / radius_mm]) * gain
            design = np.vstack([moves, design, blur])
            solution = _solve(design, self._seen, weights)
            fitted = solution @ design
            residuals = self._seen - fitted
            scale = _ROBUST_SCALE * np.median(np.abs(residuals)) + 1e-12
            weights = 1 / (1 + (residuals / scale) ** 2)
            if iteration < _N_SHADINGS:
                gain *= self._local_ratio(self._seen, fitted, weights)
            turn = Rotation.from_rotvec(solution[3:6] / radius_mm).as_matrix()
            step = step @ affine_about(turn, self._centre_mm, self._centre_mm + solution[:3])
            if iteration >= _N_SHADINGS and np.abs(solution[:6]).max() < _TOLERANCE_MM:
                break
        flat = self._local_ratio(self._seen, np.ones(n_points), weights)
        explained = 1 - (weights @ residuals**2) / (weights @ (self._seen - flat) ** 2 + 1e-20)
        return step, float(explained)

    def _local_ratio(self, seen: np.ndarray, fitted: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Coil bias, and whatever else varies slowly."""

        def on_grid(values: np.ndarray) -> np.ndarray:
            data = np.zeros(self._shape, np.float32)
            data.ravel()[self._voxels] = values
            return data

        above, below = (
            self._means.around(on_grid(values), on_grid(weights), _SHADING_MM).ravel()[self._voxels]
            for values in (seen, fitted)
        )
        return np.clip(above / np.maximum(below, 1e-3), 0.2, 5)


def _solve(design: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design * weights
    return np.linalg.lstsq(weighted @ design.T, weighted @ values, rcond=1e-10)[0]
