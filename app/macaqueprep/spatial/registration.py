"""Refining a pose into a rigid, affine or diffeomorphic registration.

The moving image is first resampled through the transform known so far. The engines then always
start from the identity, which avoids greedy's NaN results near half turns.
"""

import numpy as np

from macaqueprep.errors import ProcessingError
from macaqueprep.spatial import ants_engine, greedy_engine
from macaqueprep.spatial.images import Grid, Volume, dilate, grid_around
from macaqueprep.spatial.registration_inputs import ImagePair, RegistrationOptions
from macaqueprep.spatial.resampling import Resampler, antialias, resample
from macaqueprep.spatial.threads import call_in_threads
from macaqueprep.spatial.transforms import Warp

_LINEAR_VOXEL_MM = 1.0  # twelve numbers need no finer grid
_FINEST_WARP_VOXEL_MM = 0.5  # scans are rarely finer, and cost grows with the cube
_RIM_MM = 2.0  # around the brain, so that its outer edge is matched too
_IGNORED_RIM_MM = 1.0  # the reach of the local correlation
# Room for the field to fall to zero. With 4 mm, a brain of an odd shape gets a false lesion.
_MARGIN_MM = 5.0


def register_linear(
    fixed: Volume,
    fixed_mask: Volume,
    moving: Volume,
    start: np.ndarray,
    options: RegistrationOptions,
    metric: greedy_engine.Metric,
    rigid: bool = True,
) -> np.ndarray:
    """Fixed to moving points: by correlation in one contrast, or across two by information."""
    pair = _make_pair(fixed, fixed_mask, moving, start, _LINEAR_VOXEL_MM, options)
    step = greedy_engine.register_linear(pair, 6 if rigid else 12, metric, "60x40")
    return start @ _matrix_to_world(step, pair.grid)


def register_affine(
    fixed: Volume,
    fixed_mask: Volume,
    moving: Volume,
    start: np.ndarray,
    options: RegistrationOptions,
    ignored: Volume | None = None,
) -> np.ndarray:
    """Fixed to moving points, for two heads in one contrast. `ignored` is on the moving one."""
    pair = _make_pair(fixed, fixed_mask, moving, start, _LINEAR_VOXEL_MM, options, ignored)
    if options.engine == "ants":
        step = ants_engine.register_affine(pair)
    else:
        step = greedy_engine.register_linear(pair, 12, "correlation", "60x30")
    return start @ _matrix_to_world(step, pair.grid)


def register_deformable(
    fixed: Volume,
    fixed_mask: Volume,
    moving: Volume,
    affine: np.ndarray,
    options: RegistrationOptions,
    ignored: Volume | None = None,
) -> Warp:
    voxel_size_mm = max(float(fixed.grid.voxel_size_mm.min()), _FINEST_WARP_VOXEL_MM)
    pair = _make_pair(fixed, fixed_mask, moving, affine, voxel_size_mm, options, ignored)
    engine = ants_engine if options.engine == "ants" else greedy_engine
    axes = _lattice_to_world(pair.grid)[:3, :3].astype(np.float32)
    forward_mm, inverse_mm = (
        np.ascontiguousarray(np.tensordot(axes, field, axes=1), np.float32)
        for field in engine.register_deformable(pair)
    )
    if not (np.isfinite(forward_mm).all() and np.isfinite(inverse_mm).all()):
        raise ProcessingError("The warp holds invalid numbers. Try another --registration-engine.")
    return Warp(affine, pair.grid, forward_mm, inverse_mm)


def _make_pair(
    fixed: Volume,
    fixed_mask: Volume,
    moving: Volume,
    fixed_to_moving: np.ndarray,
    voxel_size_mm: float,
    options: RegistrationOptions,
    ignored: Volume | None = None,
) -> ImagePair:
    grid = grid_around(fixed_mask, _MARGIN_MM, voxel_size_mm)

    def carry(image: Volume, transform: np.ndarray | None) -> tuple[Resampler, np.ndarray]:
        resampler = Resampler(image.grid, grid, transform)
        return resampler, resampler.cubic(antialias(image, voxel_size_mm).data).data

    region, (from_fixed, first), (from_moving, second) = call_in_threads(
        options.n_threads,
        lambda: dilate(resample(fixed_mask, grid, method="mask"), _RIM_MM).data,
        lambda: carry(fixed, None),
        lambda: carry(moving, fixed_to_moving),
    )
    # The edge of a field of view is no anatomy, so nothing may be matched to it.
    region &= from_fixed.field_of_view().data & from_moving.field_of_view().data
    if not region.any():
        raise ProcessingError("The brain lies outside the scan, so it cannot be registered.")
    hidden = from_moving.linear(ignored.data).data > 0 if ignored else np.zeros(grid.shape, bool)
    region &= ~dilate(Volume(hidden, grid.affine), _IGNORED_RIM_MM).data
    first, second = _standardise(first, region), _standardise(second, region)
    # Coarse levels see past the mask, so what it hides is made to look as it should.
    second[hidden] = first[hidden] * (np.median(second[region]) / max(np.median(first[region]), 1))
    return ImagePair(first, second, region, grid, options)


def _standardise(data: np.ndarray, region: np.ndarray) -> np.ndarray:
    """Cap vessels and fat, which would use up the histogram, and fix the scale."""
    bright = max(float(np.percentile(data[region], 99.8)), 1e-20)
    return np.clip(data / bright, 0, 1) * 1000


def _lattice_to_world(grid: Grid) -> np.ndarray:
    return grid.affine @ np.diag([*(1 / grid.voxel_size_mm), 1])


def _matrix_to_world(matrix: np.ndarray, grid: Grid) -> np.ndarray:
    if not np.isfinite(matrix).all() or np.linalg.det(matrix) <= 0:
        raise ProcessingError("Linear registration gave no valid transform. Look at the raw scan.")
    to_world = _lattice_to_world(grid)
    return to_world @ matrix @ np.linalg.inv(to_world)
