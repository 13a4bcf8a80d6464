"""The small and smooth warp between two scans of one head.

A registration engine keeps stepping where the images already agree, which between such scans adds
more error than there is change. This is a least-squares fit, which stays at rest without evidence.
"""

from itertools import combinations_with_replacement

import numpy as np

from macaqueprep.spatial.images import Volume, grid_around, smooth
from macaqueprep.spatial.resampling import Resampler, antialias, resample, sample_at
from macaqueprep.spatial.transforms import Warp, apply_affine

_VOXEL_SIZES_MM, _MARGIN_MM = (0.6, 1.0), 5.0
# Coarse to fine, in voxels: the SD by which the images are blurred, and that of each fit's window.
_LEVELS = ((2.5, 4.5), (1.2, 3.0), (0.5, 1.2))
_N_STEPS = 3
_CONTRAST_MM = 5.0  # over which the scans may differ in brightness and contrast
_DAMPING = 0.03  # of the mean square slope
_N_INVERSION_STEPS = 5


def register_small_warp(fixed: Volume, mask: Volume, moving: Volume, affine: np.ndarray) -> Warp:
    """It follows up to about 2 mm beyond the `affine`. Only the `mask`, on `fixed`, is compared."""
    size_mm = float(np.clip(moving.grid.voxel_size_mm.max(), *_VOXEL_SIZES_MM))
    grid = grid_around(mask, _MARGIN_MM, size_mm)
    points_mm, target = grid.points_mm(), resample(antialias(fixed, size_mm), grid)
    source, inside = antialias(moving, size_mm), resample(mask, grid).data
    shift_mm = np.zeros((3, *grid.shape), np.float32)

    def blurred(data: np.ndarray, sigma_mm: float) -> np.ndarray:
        return smooth(target.with_data(data.astype(np.float32)), sigma_mm).data

    def like(image: np.ndarray, model: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """With the model's local mean and spread."""
        total = blurred(weights, _CONTRAST_MM) + 1e-6
        parts = [own - blurred(weights * own, _CONTRAST_MM) / total for own in (image, model)]
        own, wanted = (blurred(weights * part**2, _CONTRAST_MM) + 1e-12 for part in parts)
        return model - parts[1] + parts[0] * np.sqrt(wanted / own)

    for blur_mm, window_mm in size_mm * np.array(_LEVELS):
        first, soft = blurred(target.data, blur_mm), smooth(source, blur_mm)
        for _ in range(_N_STEPS):
            moved_mm = apply_affine(affine, points_mm + shift_mm.reshape(3, -1).T)
            resampler = Resampler.at(soft.grid, grid, moved_mm)
            weights = inside * resampler.field_of_view().data
            second = like(resampler.linear(soft.data).data, first, weights)
            slopes = np.tensordot(grid.world_to_voxel[:3, :3].T, np.gradient(first + second), 1) / 2
            normal = np.empty((*grid.shape, 3, 3), np.float32)
            for a, b in combinations_with_replacement(range(3), 2):
                normal[..., a, b] = normal[..., b, a] = blurred(
                    weights * slopes[a] * slopes[b], window_mm
                )
            normal += _DAMPING * np.average(slopes**2, weights=[weights] * 3) * np.eye(3)
            # The whole shift is fitted anew, so that noise cannot add up from step to step.
            wanted = weights * (first - second + np.sum(slopes * shift_mm, axis=0))
            pulls = np.stack([blurred(wanted * own, window_mm) for own in slopes], axis=-1)
            solved = np.moveaxis(np.linalg.solve(normal, pulls[..., None])[..., 0], -1, 0)
            shift_mm = np.array([blurred(own, window_mm / 2) for own in solved])
    back_mm = np.zeros_like(points_mm)
    for _ in range(_N_INVERSION_STEPS):
        back_mm = -np.column_stack(
            [sample_at(target.with_data(own), points_mm + back_mm) for own in shift_mm]
        )
    return Warp(affine, grid, shift_mm, np.ascontiguousarray(back_mm.T).reshape(shift_mm.shape))
