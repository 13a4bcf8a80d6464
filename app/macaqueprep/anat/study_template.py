"""An unbiased template of several animals: register all, average, and undo the mean warp."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.anat.atlases import carry_atlases
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.progress import Progress
from macaqueprep.spatial.images import Grid, Volume, mask_points_mm, upright_grid
from macaqueprep.spatial.registration import register_affine, register_deformable
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import Resampler, downsample, resample, sample_at
from macaqueprep.spatial.transforms import Warp, apply_affine, fit_rigid, no_warp
from macaqueprep.templates.model import Template

_VOXEL_MM, _COARSE_VOXEL_MM, _MARGIN_MM = 0.5, 1.0, 12.0
_TRIMMED_SHARE, _LEAST_TO_TRIM = 0.1, 5  # at each end; fewer images have none to spare
_N_INVERSION_STEPS, _N_AFFINE_ROUNDS = 12, 2


@dataclass(frozen=True, eq=False)
class Member:
    head: Volume  # corrected for coil bias
    affine: np.ndarray  # from points of the starting template


@dataclass(frozen=True, eq=False)
class StudyMean:
    head: Volume
    brain_mask: Volume  # the starting template's, carried along
    positional_difference_mm: Volume


def build_study_mean(
    members: Sequence[Member],
    start_mask: Volume,
    n_iterations: int,
    is_symmetric: bool,
    options: RegistrationOptions,
    progress: Progress,
) -> StudyMean:
    """The starting template gives the frame and a rough mask, but no shape and no intensity.

    With no iteration, the result is the animals' affine mean.
    """
    grid = _grid_for(start_mask, is_symmetric)
    warps = [no_warp(member.affine) for member in members]
    with progress.step("affine mean"):
        mean = _average(members, warps, start_mask, grid, is_symmetric)
    for iteration in range(1, n_iterations + 1):
        is_coarse = iteration < n_iterations and 2 * iteration <= n_iterations + 1
        fixed = downsample(mean.head, _COARSE_VOXEL_MM) if is_coarse else mean.head
        with progress.step(f"iteration {iteration} of {n_iterations}") as advance:
            for n, member in enumerate(members):
                affine = register_affine(
                    fixed, mean.brain_mask, member.head, warps[n].affine, options
                )
                warps[n] = register_deformable(fixed, mean.brain_mask, member.head, affine, options)
                advance(n + 1, len(members))
            mean = _average(members, warps, mean.brain_mask, grid, is_symmetric)
    return mean


def affine_mean(
    members: Sequence[Member], start_mask: Volume, options: RegistrationOptions
) -> tuple[StudyMean, list[np.ndarray]]:
    """Of scans of one head, with the affine from its points to each."""
    grid, mask = _grid_for(start_mask, False), start_mask
    affines = [member.affine for member in members]
    for _ in range(_N_AFFINE_ROUNDS):
        mean = _average(members, list(map(no_warp, affines)), mask, grid, False)
        mask = mean.brain_mask
        pairs = zip(members, affines, strict=True)
        affines = [register_affine(mean.head, mask, own.head, a, options) for own, a in pairs]
    return mean, affines


def _grid_for(mask: Volume, is_symmetric: bool) -> Grid:
    points_mm = mask_points_mm(mask)
    size_mm = max(_VOXEL_MM, round(float(mask.grid.voxel_size_mm.min()), 2))
    both_sides_mm = np.vstack([points_mm, points_mm * [-1, 1, 1]])
    return upright_grid(both_sides_mm if is_symmetric else points_mm, _MARGIN_MM, size_mm)


def trimmed_mean(images: np.ndarray) -> np.ndarray:
    """Over the first axis, without NaN and the highest and lowest values. Sorts in place."""
    images.sort(axis=0)
    counts = np.sum(~np.isnan(images), axis=0)
    n_cut = np.where(counts >= _LEAST_TO_TRIM, np.ceil(_TRIMMED_SHARE * counts), 0)
    total = sum(
        np.where((n_cut <= rank) & (rank < counts - n_cut), image, 0)
        for rank, image in enumerate(images)
    )
    return (total / np.maximum(counts - 2 * n_cut, 1)).astype(np.float32)


def _average(
    members: Sequence[Member], warps: Sequence[Warp], mask: Volume, grid: Grid, is_symmetric: bool
) -> StudyMean:
    """Each animal is sampled once, through its warp and the inverse of the mean of all warps."""
    old_mm = _undo_mean_shape(warps, mask, grid, is_symmetric)
    brain = resample(mask, grid, lambda _: old_mm)
    images, difference_mm = [], np.zeros(grid.shape, np.float32)
    fields_mm = [warp.displacement_mm(old_mm).astype(np.float16) for warp in warps]
    mean_field_mm = sum(field.astype(np.float32) for field in fields_mm) / len(warps)
    for member, warp, field_mm in zip(members, warps, fields_mm, strict=True):
        resampler = Resampler.at(member.head.grid, grid, warp.fixed_to_moving(old_mm))
        image = np.where(
            resampler.field_of_view().data, resampler.cubic(member.head.data).data, np.nan
        )
        images.append(1000 * image / np.nanmedian(image[brain.data > 0.5]))
        difference_mm += np.abs(field_mm - mean_field_mm).mean(axis=1).reshape(grid.shape) / len(
            warps
        )
    share = brain.data
    if is_symmetric:
        images += [image[::-1] for image in images]
        share, difference_mm = ((data + data[::-1]) / 2 for data in (share, difference_mm))
    return StudyMean(
        brain.with_data(trimmed_mean(np.array(images))),
        brain.with_data(share > 0.5),
        brain.with_data(difference_mm * (share > 0.5)),
    )


def _undo_mean_shape(
    warps: Sequence[Warp], mask: Volume, grid: Grid, is_symmetric: bool
) -> np.ndarray:
    """For each voxel, the point of the present template that the animals on average put there."""
    points_mm, brain_mm = grid.points_mm(), mask_points_mm(mask)[::17]
    shift_mm = -points_mm
    for warp in warps:  # how each animal lay is no part of its shape
        pose = fit_rigid(brain_mm, warp.fixed_to_moving(brain_mm))
        shift_mm += apply_affine(np.linalg.inv(pose), warp.fixed_to_moving(points_mm)) / len(warps)
    field_mm = shift_mm.T.reshape(3, *grid.shape)
    if is_symmetric:
        field_mm = (field_mm + field_mm[:, ::-1] * np.reshape([-1, 1, 1], (3, 1, 1, 1))) / 2
    components = [Volume(np.ascontiguousarray(part, np.float32), grid.affine) for part in field_mm]
    old_mm = points_mm.copy()
    for _ in range(_N_INVERSION_STEPS):  # half steps converge even where the field is steep
        old_mm += (
            points_mm - old_mm - np.column_stack([sample_at(c, old_mm) for c in components])
        ) / 2
    return old_mm


def label_study_mean(
    name: str, head: Volume, anatomy: Anatomy, standard: Template, is_symmetric: bool
) -> Template:
    """`anatomy` is the mean `head`, registered to the `standard` like any animal."""
    warp = anatomy.warp
    mask = anatomy.native.brain_mask.data
    resampler = Resampler(standard.grid, head.grid, warp.moving_to_fixed)
    tissues = resampler.labels(standard.tissues.data).data
    is_left = resampler.labels(standard.is_left).data
    carried = carry_atlases(standard, head.grid, np.eye(4), warp, None)
    levels = [replace(level, labels=labels.data) for level, labels, _ in carried]
    parts = {part: resampler.mask(data).data for part, data in standard.parts.items()}
    if is_symmetric:
        mask = _mirror_left(mask)
        parts = {part: _mirror_left(data) for part, data in parts.items()}
        tissues = _mirror_left(tissues)
        levels = [replace(level, labels=_mirror_left(level.labels)) for level in levels]
        is_left = head.grid.points_mm()[:, 0].reshape(head.grid.shape) < 0
    return Template(
        name, head, head.with_data(mask), head.with_data(tissues), is_left, tuple(levels), parts
    )


def _mirror_left(data: np.ndarray) -> np.ndarray:
    half = data[: len(data) // 2]
    return np.concatenate([half, half[::-1]])
