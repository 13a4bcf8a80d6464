"""Rigid head motion, by Gauss-Newton alignment of each frame to a reference, and its parameters.

The reference's gradients are computed once, and each step is inverted and composed (the inverse
compositional method), so one iteration costs one pass of interpolation. Only the brain is
compared, because an awake animal's jaw and muscles move while its skull does not. The last
level is blind to changes of brightness, or it would take activation for motion.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.transform import Rotation

from macaqueprep.errors import ProcessingError
from macaqueprep.func.brightness import blind_to_brightness
from macaqueprep.progress import Advance, ignore_advance
from macaqueprep.spatial import kernels
from macaqueprep.spatial.compiled import kernel
from macaqueprep.spatial.images import Grid, Series, Volume, dilate, mask_centre_mm
from macaqueprep.spatial.threads import map_in_threads
from macaqueprep.spatial.transforms import (
    affine_about,
    apply_affine,
    nearest_axis_rotation,
    voxel_frame,
)

# Coarse to fine: voxels binned per axis, points compared, and the step at which to stop.
_LEVELS = ((4, 1500, 0.05), (2, 5000, 0.02), (1, 30_000, 0.002))
_MAX_ITERATIONS = 25
_RIM_VOXELS = 1.5  # the edge of the brain holds most of the information
_ROBUST_SCALE = 4.0  # in mean absolute residuals; spikes and ghosts past it lose their weight
_N_SAMPLED_FRAMES = 64  # enough to see which points are active

_LEAST_BINS = 8  # a thin slab is not binned across its slices

MOTION_COLUMNS = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
HEAD_RADIUS_MM = 27.0  # the human 50 mm would overstate a macaque's rotations


@dataclass(frozen=True, eq=False)
class _Level:
    bins: np.ndarray
    world_to_voxel: np.ndarray
    shape: np.ndarray  # of the binned grid
    points_mm: np.ndarray  # (N, 3)
    values: np.ndarray  # (N,) of the reference
    weights: np.ndarray  # (N,)
    design: np.ndarray  # (8, N): change per mm and per radian, then per gain and per offset
    centre_mm: np.ndarray  # of the turns
    radius_mm: float
    tolerance_mm: float


def estimate_motion(
    series: Series,
    reference: np.ndarray,
    brain_mask: np.ndarray,
    n_threads: int = 1,
    advance: Advance = ignore_advance,
    trusted: np.ndarray | None = None,
) -> np.ndarray:
    """(frame, 4, 4) rigid maps from points of the reference to points of each frame.

    Only the `trusted` frames, by default all, have a say in which points are active.
    """
    grid = series.grid
    mask = dilate(Volume(brain_mask, grid.affine), _RIM_VOXELS * grid.voxel_size_mm.min())
    *coarse, fine = map_in_threads(
        lambda level: _prepare_level(reference, mask, *level), _LEVELS, n_threads
    )

    def align_roughly(index: int) -> np.ndarray:
        # Every frame starts from the identity, so no result depends on the order of the threads.
        matrix = np.eye(4)
        for level in coarse:
            matrix = _align(series.frames[index], level, matrix)
        return matrix

    def compare(index: int) -> tuple[np.ndarray, np.ndarray]:
        matrix = align_roughly(index)
        residuals, weights = _compare(smoothed(series.frames[index], fine.bins), fine, matrix)
        return matrix @ _undo(_step(fine, residuals, weights), fine), residuals * (weights > 0)

    # Frames at even steps could all fall between the blocks of a task.
    candidates = np.arange(len(series)) if trusted is None else np.flatnonzero(trusted)
    sample = np.sort(np.random.default_rng(0).permutation(candidates)[:_N_SAMPLED_FRAMES]).tolist()
    compared = map_in_threads(compare, sample, n_threads)
    starts = {index: matrix for index, (matrix, _) in zip(sample, compared, strict=True)}
    residuals = np.array([residuals for _, residuals in compared])
    design, weights = blind_to_brightness(
        fine.design[:6], fine.values, fine.points_mm, fine.weights, residuals
    )
    blind = replace(fine, design=design, weights=weights)

    def align(index: int) -> np.ndarray:
        start = starts[index] if index in starts else align_roughly(index)
        return _align(series.frames[index], blind, start)

    matrices = np.array(map_in_threads(align, range(len(series)), n_threads, advance))
    if not np.isfinite(matrices).all():
        raise ProcessingError("Motion could not be estimated. Look at the raw run.")
    return matrices


def _prepare_level(
    reference: np.ndarray, mask: Volume, binning: int, n_points: int, tolerance_mm: float
) -> _Level:
    grid = mask.grid
    centre_mm = mask_centre_mm(mask)
    bins = choose_bins(grid, binning)
    binned = binned_grid(grid, bins)
    coefficients = smoothed(reference, bins)

    # Points off the voxel centres make the interpolation error average out.
    random = np.random.default_rng(0)
    voxels = random.choice(np.argwhere(mask.data), 2 * n_points)
    voxels = voxels[np.lexsort(voxels.T[::-1])] + random.uniform(-0.5, 0.5, voxels.shape)
    points_mm = apply_affine(grid.affine, voxels).astype(np.float32)

    gradient = kernels.spline_gradient(coefficients, points_mm, binned.world_to_voxel)
    keep = np.sort(np.argsort(np.linalg.norm(gradient, axis=1))[-n_points:])
    points_mm = points_mm[keep]
    gradient = gradient[keep]
    values = kernels.sample_spline(coefficients, points_mm, binned.world_to_voxel)
    turning = np.cross(points_mm - centre_mm, gradient)
    design = np.vstack([gradient.T, turning.T, values, np.full(len(values), values.mean())])
    shape = np.array(binned.shape)
    return _Level(
        bins=bins,
        world_to_voxel=binned.world_to_voxel,
        shape=shape,
        points_mm=points_mm,
        values=values,
        weights=_edge_weights(points_mm, binned.world_to_voxel, shape),
        design=np.ascontiguousarray(design, np.float32),
        centre_mm=centre_mm,
        radius_mm=float(np.linalg.norm(points_mm - centre_mm, axis=1).mean()),
        tolerance_mm=tolerance_mm,
    )


def _align(frame: np.ndarray, level: _Level, matrix: np.ndarray) -> np.ndarray:
    coefficients = smoothed(frame, level.bins)
    for _ in range(_MAX_ITERATIONS):
        step = _step(level, *_compare(coefficients, level, matrix))
        matrix = matrix @ _undo(step, level)
        if np.abs(step[:3]).max() + level.radius_mm * np.abs(step[3:6]).max() < level.tolerance_mm:
            break
    return matrix


def _compare(
    coefficients: np.ndarray, level: _Level, matrix: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Frame minus reference at one overall gain, and the weight of each point."""
    to_voxel = level.world_to_voxel @ matrix
    values = kernels.sample_spline(coefficients, level.points_mm, to_voxel)
    weights = level.weights * _edge_weights(level.points_mm, to_voxel, level.shape)
    return _residuals(level.values, values, weights), weights


def _step(level: _Level, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    hessian, slope = _normal_equations(level.design, residuals, weights)
    return np.linalg.lstsq(hessian, slope, rcond=1e-10)[0]


def _undo(step: np.ndarray, level: _Level) -> np.ndarray:
    rotation = Rotation.from_rotvec(-step[3:6]).as_matrix()
    return affine_about(rotation, level.centre_mm + step[:3], level.centre_mm)


@kernel
def _edge_weights(points: np.ndarray, to_voxel: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Fade to 0 as a point nears the edge of the image, where a slab cuts through the brain."""
    weights = np.ones(len(points), np.float32)
    for axis in range(3):
        a, b, c, d = to_voxel[axis, 0], to_voxel[axis, 1], to_voxel[axis, 2], to_voxel[axis, 3]
        for n in range(len(points)):
            position = a * points[n, 0] + b * points[n, 1] + c * points[n, 2] + d
            depth = min(position, shape[axis] - 1 - position) - 0.25
            weights[n] = min(weights[n], max(depth, 0.0))
    return weights


@kernel
def _residuals(reference: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """All 0 for a blank frame, which then stays where it is."""
    frame_level = reference_level = 0.0
    for n in range(len(values)):
        frame_level += weights[n] * values[n]
        reference_level += weights[n] * reference[n]
    if frame_level * reference_level <= 0:
        return np.zeros_like(values)
    return values * np.float32(reference_level / frame_level) - reference


@kernel
def _normal_equations(
    design: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Least squares for the step, with Cauchy weights on outliers."""
    total_size = total_weight = 1e-20
    for n in range(len(residuals)):
        total_size += weights[n] * abs(residuals[n])
        total_weight += weights[n]
    scale = np.float32(_ROBUST_SCALE * total_size / total_weight + 1e-15)
    robust = weights / (np.float32(1) + (residuals / scale) ** 2)
    hessian, slope = np.zeros((len(design), len(design))), np.zeros(len(design))
    for row in range(len(design)):
        terms = robust * design[row]
        slope[row] = _dot(terms, residuals)
        for column in range(row + 1):
            hessian[row, column] = hessian[column, row] = _dot(terms, design[column])
    return hessian, slope


@kernel
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total


def choose_bins(grid: Grid, binning: int) -> np.ndarray:
    """Voxels to bin along each axis, for bins about `binning` times the finest voxel size."""
    bins = np.round(binning * grid.voxel_size_mm.min() / grid.voxel_size_mm)
    return np.maximum(np.minimum(bins, np.array(grid.shape) // _LEAST_BINS), 1).astype(np.int64)


def binned_grid(grid: Grid, bins: np.ndarray) -> Grid:
    return grid.subgrid((bins - 1) / 2, np.array(grid.shape) // bins, bins)


def smoothed(frame: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """The binned frame as spline coefficients. With no prefilter, they blur it evenly."""
    return kernels.pad_for_spline(_bin(frame, bins) if bins.max() > 1 else frame)


@kernel
def _bin(frame: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Sums over blocks of voxels. A remainder at the far edges is dropped."""
    ni, nj, nk = frame.shape[0] // bins[0], frame.shape[1] // bins[1], frame.shape[2] // bins[2]
    sums = np.zeros((ni, nj, nk), np.float32)
    for i in range(ni * bins[0]):
        for j in range(nj * bins[1]):
            row, target = frame[i, j], sums[i // bins[0], j // bins[1]]
            for offset in range(bins[2]):
                for k in range(nk):
                    target[k] += row[k * bins[2] + offset]
    return sums


def anatomical_axes(grid: Grid, upright_to_epi: np.ndarray) -> np.ndarray:
    """The run's voxel axes, as the columns nearest to the animal's right, front and top."""
    frame = voxel_frame(grid)
    return frame @ nearest_axis_rotation(frame.T @ upright_to_epi[:3, :3])


def motion_parameters(matrices: np.ndarray, centre_mm: np.ndarray, axes: np.ndarray) -> np.ndarray:
    """(frame, 6): the shift of `centre_mm` in mm and the turn about it in radians, along `axes`."""
    rotations = matrices[:, :3, :3]
    shifts_mm = rotations @ centre_mm + matrices[:, :3, 3] - centre_mm
    return np.hstack([shifts_mm @ axes, Rotation.from_matrix(rotations).as_rotvec() @ axes])


def enorm(parameters: np.ndarray) -> np.ndarray:
    """AFNI's norm of the change since the frame before, in mm and degrees. 0 for the first."""
    change = np.diff(parameters, axis=0, prepend=parameters[:1])
    return np.linalg.norm(np.hstack([change[:, :3], np.degrees(change[:, 3:])]), axis=1)


def framewise_displacement_mm(parameters: np.ndarray) -> np.ndarray:
    """NaN for the first frame."""
    change = np.abs(np.diff(parameters, axis=0, prepend=np.nan))
    return change[:, :3].sum(axis=1) + HEAD_RADIUS_MM * change[:, 3:].sum(axis=1)
