"""The one interpolation that takes each raw frame to an output grid."""

import numpy as np

from macaqueprep.func.distortion.shifts import FrameWarps
from macaqueprep.func.frame_selection import spread_evenly
from macaqueprep.progress import Advance, ignore_advance
from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Grid, Series, Volume, mask_bounds
from macaqueprep.spatial.resampling import points_inside
from macaqueprep.spatial.spline_basis import evaluate
from macaqueprep.spatial.threads import map_in_threads
from macaqueprep.spatial.transforms import apply_affine

_MARGIN_MM = 2.0  # leaves room for later smoothing
_WIDE_MARGIN_MM = 20.0  # takes in the eyes and the muscles of the jaw
_N_AVERAGED_FRAMES = 40  # cuts the noise sixfold; more changes no registration


def series_grid(template_mask: Volume, voxel_size_mm: float, is_wide: bool = False) -> Grid:
    """A grid over the template's brain that depends on the voxel size alone.

    Voxel faces pass through the origin, so no voxel of a symmetric template spans the midline.
    """
    template = template_mask.grid
    step = round(voxel_size_mm, 2) / template.voxel_size_mm
    origin = template.world_to_voxel[:3, 3]
    first, last = mask_bounds(template_mask)
    margin = 0.5 + (_WIDE_MARGIN_MM if is_wide else _MARGIN_MM) / template.voxel_size_mm
    low = np.floor((first - margin - origin) / step + 1e-6)
    high = np.ceil((last + margin - origin) / step - 1e-6)
    return template.subgrid(origin + (low + 0.5) * step, high - low, step)


def resample_series(
    series: Series,
    motion: np.ndarray,
    output: Grid,
    points_mm: np.ndarray,
    n_threads: int = 1,
    advance: Advance = ignore_advance,
    *,
    warps: FrameWarps | None = None,
    gain: np.ndarray | None = None,
    add_to: Series | None = None,
) -> Series:
    """Cubic B-spline values at `points_mm`: where each output voxel lies in the run's reference.

    `gain` scales each point. `add_to` lets the echoes of a run share one output. Given
    several points for each voxel, one voxel after another, it takes their mean.
    """
    grid, n_voxels = series.grid, int(np.prod(output.shape))
    n_each = len(points_mm) // n_voxels
    inside = np.flatnonzero(points_inside(grid, points_mm))
    points_mm = np.ascontiguousarray(points_mm[inside], np.float32)
    owners = inside // n_each
    weights = np.float32(1) if gain is None else gain[inside].astype(np.float32)
    to_voxel, factors = grid.world_to_voxel, warps.factors(grid) if warps else ()
    frames = add_to.frames if add_to else np.zeros((len(series), *output.shape), np.float32)

    def resample_frame(index: int) -> None:
        points, scale = points_mm, weights
        if warps:
            fields = (evaluate(warps.coefficients[index], of_field) for of_field in factors)
            shift, slope = (kernels.sample_linear(field, points, to_voxel) for field in fields)
            # The axis belongs to the scanner, so it does not turn with the head.
            direction_mm = motion[index, :3, :3].T @ grid.affine[:3, warps.axis]
            points = kernels.shift_points(points, shift, direction_mm.astype(np.float32))
            scale = weights * (1 + slope)
        coefficients = kernels.spline_coefficients(series.frames[index])
        values = kernels.sample_spline(coefficients, points, to_voxel @ motion[index])
        frame = frames[index].ravel()
        if n_each == 1 and len(inside) == n_voxels:
            frame += values * scale
        elif n_each == 1:
            frame[inside] += values * scale
        else:
            frame += np.bincount(owners, values * scale, n_voxels) / n_each

    map_in_threads(resample_frame, range(len(series)), n_threads, advance)
    return Series(frames, output.affine)


def aligned_mean(
    series: Series,
    motion: np.ndarray,
    usable: np.ndarray,
    n_threads: int,
    warps: FrameWarps | None = None,
) -> Volume:
    """The corrected mean of usable frames from all over the run, on the run's own grid."""
    frames = spread_evenly(np.flatnonzero(usable), _N_AVERAGED_FRAMES)
    some, grid = Series(series.frames[frames], series.affine), series.grid
    warps = warps.of_frames(frames) if warps else None
    aligned = resample_series(some, motion[frames], grid, grid.points_mm(), n_threads, warps=warps)
    return Volume(aligned.frames.mean(axis=0), series.affine)


def always_in_view(grid: Grid, motion: np.ndarray, points_mm: np.ndarray) -> np.ndarray:
    """Whether each point of the reference stays inside the field of view in every frame."""
    inside = points_inside(grid, points_mm)
    # Only points that the largest movement could carry past an edge need a test for each frame.
    corners = apply_affine(
        grid.affine, np.indices((2, 2, 2)).reshape(3, -1).T * np.array(grid.shape) - 0.5
    )
    reach_mm = max(np.linalg.norm(apply_affine(m, corners) - corners, axis=1).max() for m in motion)
    voxels = apply_affine(grid.world_to_voxel, points_mm)
    depth_mm = np.minimum(voxels + 0.5, np.array(grid.shape) - 0.5 - voxels) * grid.voxel_size_mm
    at_risk = np.flatnonzero(inside & (depth_mm.min(axis=1) <= reach_mm))
    risky_points_mm = points_mm[at_risk]
    for matrix in motion:
        inside[at_risk] &= points_inside(grid, risky_points_mm, matrix)
    return inside
