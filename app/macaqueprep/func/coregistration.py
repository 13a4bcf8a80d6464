"""Placing a run on the animal's own anatomy, or on the template where there is none."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.func.motion import estimate_motion
from macaqueprep.func.predicted_image import fit_predicted_image
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.images import (
    Grid,
    Series,
    Volume,
    grid_around,
    mask_centre_mm,
    mask_points_mm,
    smooth,
    without_outermost,
)
from macaqueprep.spatial.pose import Pose, find_pose, invert_contrast, refine_pose
from macaqueprep.spatial.registration import register_linear
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import Resampler, antialias, points_inside, resample
from macaqueprep.spatial.similarity import local_correlation
from macaqueprep.spatial.transforms import mean_apart_mm, rigid_part

_TARGET_VOXEL_MM = 1.0
_TARGET_MARGIN_MM = 12.0
_SHELL_MM = 1.0
_LEAST_EXPLAINED = 0.2  # of the run's detail within the brain
_SLAB_SHARE = 0.6  # of the brain
_MOST_TRIES, _RUN_OFF_MM = 3, 4.0
# Another run may guide this one if it sees this much of the same brain, and agrees this well.
_LEAST_SHARED, _MOST_APART_MM = 0.8, 1.5
_LEAST_LIKENESS = 0.8  # local correlation; runs that are distorted differently fall under it


@dataclass(frozen=True, eq=False)
class AnatomicalTarget:
    """The anatomy, cut down to what coregistration needs and turned upright."""

    head: Volume
    brain_mask: Volume
    tissue_shares: dict[str, np.ndarray]
    upright_to_anat: np.ndarray
    is_own: bool  # False for the template, which differs from the animal in size and shape
    nuclei: np.ndarray | None = None  # the share of grey matter that is not cortex

    def anat_to_epi(self, upright_to_epi: np.ndarray) -> np.ndarray:
        return upright_to_epi @ np.linalg.inv(self.upright_to_anat)

    def brain_on(self, grid: Grid, upright_to_epi: np.ndarray) -> Volume:
        return resample(self.brain_mask, grid, np.linalg.inv(upright_to_epi), "mask")

    def points_in_view(
        self, grid: Grid, upright_to_epi: np.ndarray, every: int = 101
    ) -> np.ndarray:
        """A sample of the brain's upright points, as far as the grid holds them."""
        points_mm = mask_points_mm(self.brain_mask)[::every]
        return points_mm[points_inside(grid, points_mm, upright_to_epi)]


@dataclass(frozen=True, eq=False)
class Coregistration:
    upright_to_epi: np.ndarray
    flat_reference: Volume  # the run's reference with its coil bias removed
    is_by_tissues: bool = False  # or else by mutual information

    def brain_mask(self, target: AnatomicalTarget) -> Volume:
        return target.brain_on(self.flat_reference.grid, self.upright_to_epi)


def make_target(
    head: Volume,
    tissues: Mapping[str, Volume],
    upright_to_anat: np.ndarray,
    template_mask: Volume,
    is_own: bool,
    nuclei: Volume | None = None,
) -> AnatomicalTarget:
    grid = grid_around(template_mask, _TARGET_MARGIN_MM, _TARGET_VOXEL_MM)

    def coarsened(image: Volume) -> Volume:
        return resample(antialias(image, _TARGET_VOXEL_MM), grid, upright_to_anat)

    small, shares = coarsened(head), {name: coarsened(own).data for name, own in tissues.items()}
    brain_mask = small.with_data(np.sum(list(shares.values()), axis=0) >= 0.5)
    deep = coarsened(nuclei).data if nuclei else None
    return AnatomicalTarget(small, brain_mask, shares, upright_to_anat, is_own, deep)


def epi_weightings(target: AnatomicalTarget) -> dict[str, Volume]:
    """BOLD contrast is the inverse of a T1w's. With MION, white matter is bright, as in a T1w."""
    return {"inverted": invert_contrast(target.head, target.brain_mask), "alike": target.head}


def find_epi_pose(
    epi: Volume,
    target: AnatomicalTarget,
    options: RegistrationOptions,
    start: np.ndarray | None = None,
) -> Pose:
    """Searches everywhere, or only near `start`, which maps the anatomy's points to the run."""
    weightings, fit_scale = epi_weightings(target), not target.is_own
    if start is not None:
        start = start @ target.upright_to_anat
        if target.is_own:  # no later step could take out a scale or a shear
            start = rigid_part(start, mask_centre_mm(target.brain_mask))
        return refine_pose(epi, weightings, target.brain_mask, start, fit_scale)
    return find_pose(
        epi, weightings, target.brain_mask, fit_scale=fit_scale, n_threads=options.n_threads
    )


def coregister(
    epi: Volume, start: np.ndarray, target: AnatomicalTarget, options: RegistrationOptions
) -> Coregistration:
    """By the animal's tissues. Where they explain the run too poorly, by mutual information."""
    flat = correct_bias(epi, target.brain_mask, start)
    if (matrix := _by_tissues(flat, start, target)) is not None:
        return Coregistration(matrix, flat, is_by_tissues=True)
    rough = _by_information(flat, start, target, options)
    matrix = _by_tissues(flat, rough, target)
    return Coregistration(rough if matrix is None else matrix, flat, matrix is not None)


def _by_tissues(epi: Volume, start: np.ndarray, target: AnatomicalTarget) -> np.ndarray | None:
    if not target.is_own:
        return None
    brain = target.head.with_data(np.sum(list(target.tissue_shares.values()), axis=0))
    head = np.minimum(target.head.data / np.median(target.head.data[target.brain_mask.data]), 2)
    outside = np.maximum(1 - brain.data, 0)
    shell = smooth(brain, _SHELL_MM).data * outside
    parts = [*target.tissue_shares.values(), head * brain.data, head * outside, shell]
    parts += [] if target.nuclei is None else [target.nuclei]
    fit = fit_predicted_image(epi, start, [*map(brain.with_data, parts)], target.brain_mask)
    if fit is None or not fit.explained >= _LEAST_EXPLAINED:
        return None
    points_mm = target.points_in_view(epi.grid, start)
    is_near = mean_apart_mm(fit.upright_to_epi, start, points_mm) <= _MOST_APART_MM
    return fit.upright_to_epi if is_near else None


def _by_information(
    flat: Volume, start: np.ndarray, target: AnatomicalTarget, options: RegistrationOptions
) -> np.ndarray:
    points_mm, tries = mask_points_mm(target.brain_mask)[::101], {}
    # Now and then the search runs off by centimetres, and with another seed it does not.
    for attempt in range(_MOST_TRIES):
        seeded = replace(options, random_seed=(options.random_seed + attempt) % (2**31 - 1))
        matrix = register_linear(
            target.head, target.brain_mask, flat, start, seeded, "information", rigid=target.is_own
        )
        moved_mm = mean_apart_mm(matrix, start, points_mm)
        tries[moved_mm] = matrix
        if moved_mm < _RUN_OFF_MM:
            break
    matrix = tries[min(tries)]
    if target.is_own and points_inside(flat.grid, points_mm, matrix).mean() < _SLAB_SHARE:
        matrix = _with_second_opinion(flat, matrix, target, options)
    return matrix


def _with_second_opinion(
    slab: Volume, matrix: np.ndarray, target: AnatomicalTarget, options: RegistrationOptions
) -> np.ndarray:
    """Half way to where local correlation puts a slab.

    Mutual information takes the fluid around the brain for part of it. Over a whole brain that
    cancels, but it draws a slab outward. Correlation has errors of its own where contrasts differ.
    """
    start = target.anat_to_epi(matrix)
    alike = epi_weightings(target)[find_epi_pose(slab, target, options, start).weighting]
    other = register_linear(alike, target.brain_mask, slab, matrix, options, "correlation")
    points_mm = target.points_in_view(slab.grid, matrix)
    if mean_apart_mm(other, matrix, points_mm) > _MOST_APART_MM:
        return matrix
    return rigid_part((matrix + other) / 2, points_mm.mean(axis=0))


def follow_other_run(
    placed: Coregistration, other: Coregistration, target: AnatomicalTarget
) -> Coregistration | None:
    """Place a run through another of the same contrast. None if that one cannot guide it.

    Two EPIs match far more exactly than either matches a T1w, so they then land on one another.
    """
    mask = placed.brain_mask(target)
    # One head differs only rigidly between runs, even where each met the template by an affine.
    to_other = other.upright_to_epi @ np.linalg.inv(placed.upright_to_epi)
    to_other = rigid_part(to_other, mask_centre_mm(mask))
    points_mm = mask_points_mm(mask)
    if points_inside(other.flat_reference.grid, points_mm, to_other).mean() < _LEAST_SHARED:
        return None
    resampler = Resampler(other.flat_reference.grid, mask.grid, to_other)
    inner = without_outermost(np.ones(other.flat_reference.data.shape, bool))
    shared = mask.data & (resampler.linear(inner).data > 0.99)
    if not shared.any():
        return None
    guide, own = resampler.cubic(other.flat_reference.data).data, placed.flat_reference.data
    (step,) = estimate_motion(Series(own.astype(np.float32)[None], mask.affine), guide, shared)
    if mean_apart_mm(step, np.eye(4), points_mm) > _MOST_APART_MM:
        return None
    aligned = resample(placed.flat_reference, mask.grid, step).data
    if local_correlation(guide, aligned, shared, window=5) < _LEAST_LIKENESS:
        return None
    return replace(placed, upright_to_epi=step @ np.linalg.inv(to_other) @ other.upright_to_epi)
