"""How well a placed run matches its anatomy, and whether another brain would fit it better."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.func.coregistration import AnatomicalTarget, Coregistration
from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Volume, dilate, mask_centre_mm, mask_points_mm, smooth
from macaqueprep.spatial.resampling import antialias
from macaqueprep.spatial.similarity import (
    best_step_mm,
    block_numbers,
    lead_z,
    movement,
    size_of_step,
    step_of_size,
    unit_vector,
)
from macaqueprep.spatial.transforms import Warp, affine_about, apply_affine

_RIM_MM = 2.0
_NEIGHBOURHOOD_MM = 2.5  # keeps sulci and nuclei, in which the two sides differ
_MOST_POINTS, _FITTED_EVERY = 30_000, 4
_STARTING_SIZES = (0.85, 0.92, 1.0, 1.08, 1.16)


@dataclass(frozen=True, eq=False)
class AverageBrain:
    """The template. A run of another animal is more like it than like any one animal."""

    target: AnatomicalTarget
    warp: Warp  # its moving space is the anatomy


@dataclass(frozen=True, eq=False)
class RunDetail:
    points_mm: np.ndarray  # upright
    values: np.ndarray
    centre_mm: np.ndarray

    def agreement(
        self, features: Sequence[np.ndarray], to_voxel: np.ndarray, every: int = 1
    ) -> np.ndarray:
        """Each point's part in the correlation of the run with the best mix of the features."""
        points = np.ascontiguousarray(self.points_mm[::every])
        run = unit_vector(self.values[::every])
        own = np.array([unit_vector(kernels.sample_linear(f, points, to_voxel)) for f in features])
        weights = np.linalg.lstsq(own @ own.T, own @ run, rcond=1e-6)[0]
        return run * unit_vector(weights @ own)

    def best_fit(
        self, features: Sequence[np.ndarray], to_voxel: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best step, and the agreement after it."""

        def fitted(step_mm: np.ndarray, every: int = _FITTED_EVERY) -> np.ndarray:
            return self.agreement(features, to_voxel @ movement(step_mm, self.centre_mm), every)

        start_mm = max(map(step_of_size, _STARTING_SIZES), key=lambda own: fitted(own).sum())
        step_mm = best_step_mm(fitted, start_mm)
        return step_mm, fitted(step_mm, 1)


@dataclass(frozen=True, eq=False)
class RunFolds:
    """All that it takes to try a run on other animals' anatomies later."""

    detail: RunDetail
    voxel_size_mm: float
    own_agreement: np.ndarray
    template_match: float  # the correlation with the template, which has no animal's own folds

    def lead_z(self, other: AnatomicalTarget) -> float:
        """By how many standard errors that brain fits the run better than its own anatomy does.

        A brain that fits no better than the template has no lead.
        """
        to_voxel = other.head.grid.world_to_voxel.copy()
        to_voxel[:3, 3] += to_voxel[:3, :3] @ (
            mask_centre_mm(other.brain_mask) - self.detail.centre_mm
        )
        _, theirs = self.detail.best_fit(anatomy_details(other, self.voxel_size_mm), to_voxel)
        z = lead_z(theirs - self.own_agreement, block_numbers(self.detail.points_mm))
        return z if theirs.sum() > self.template_match else min(z, 0)


@dataclass(frozen=True)
class AnatomyMatch:
    anatomy_match: float  # correlation of fine detail, where the run was placed
    mirror_z: float  # the mirrored anatomy's lead over the true one, in standard errors
    apparent_size: float  # the run's brain over the anatomy's, in length
    template_z: float  # the lead of the template's folds over the animal's own, likewise
    folds: RunFolds | None = None  # if it was compared with the template

    @property
    def metrics(self) -> dict[str, float]:
        return {name: value for name, value in vars(self).items() if name != "folds"}


def match_anatomy(
    placed: Coregistration, target: AnatomicalTarget, average: AverageBrain | None = None
) -> AnatomyMatch:
    region = dilate(placed.brain_mask(target), _RIM_MM)
    chosen = np.random.default_rng(0).permutation(np.count_nonzero(region.data))[:_MOST_POINTS]
    chosen.sort()
    run = RunDetail(
        apply_affine(np.linalg.inv(placed.upright_to_epi), mask_points_mm(region)[chosen]),
        evened_detail(placed.flat_reference, region.data)[region.data][chosen],
        mask_centre_mm(target.brain_mask),
    )
    voxel_size_mm = float(region.grid.voxel_size_mm.max())
    features, to_voxel = anatomy_details(target, voxel_size_mm), target.head.grid.world_to_voxel
    mirror = affine_about(np.diag([-1.0, 1, 1]), run.centre_mm, run.centre_mm)
    step_mm, true = run.best_fit(features, to_voxel)
    _, mirrored = run.best_fit(features, to_voxel @ mirror)
    blocks = block_numbers(run.points_mm)
    template_z, folds = 0.0, None
    if average:
        usual = anatomy_details(average.target, voxel_size_mm)
        to_usual = average.target.head.grid.world_to_voxel
        to_template = np.linalg.inv(average.warp.affine) @ target.upright_to_anat
        _, unwarped = run.best_fit(usual, to_usual @ to_template)
        # Warped, the template has the animal's folds without the flaws of its anatomical scan.
        to_anatomy = target.upright_to_anat @ movement(step_mm, run.centre_mm)
        in_anatomy_mm = apply_affine(to_anatomy, run.points_mm)
        in_template = replace(run, points_mm=average.warp.moving_to_fixed(in_anatomy_mm))
        own = max(true, mirrored, in_template.agreement(usual, to_usual), key=np.sum)
        template_z = lead_z(unwarped - own, blocks)
        folds = RunFolds(run, voxel_size_mm, own, float(unwarped.sum()))
    return AnatomyMatch(
        anatomy_match=float(run.agreement(features, to_voxel).sum()),
        mirror_z=lead_z(mirrored - true, blocks),
        apparent_size=size_of_step(step_mm),
        template_z=template_z,
        folds=folds,
    )


def anatomy_details(target: AnatomicalTarget, voxel_size_mm: float) -> list[np.ndarray]:
    """Images on the target's grid, some mix of which is a run's detail in any contrast."""
    head, brain = target.head, target.brain_mask.data
    parts = (*target.tissue_shares.values(), head.data * brain, head.data * ~brain)
    return [_detail(antialias(head.with_data(part), voxel_size_mm)) for part in parts]


def _detail(image: Volume) -> np.ndarray:
    return image.data - smooth(image, _NEIGHBOURHOOD_MM).data


def evened_detail(image: Volume, region: np.ndarray) -> np.ndarray:
    """Fine detail over its local size, so that bright vessels or a dropout's edge do not decide."""
    detail = _detail(image)
    spread = np.sqrt(smooth(image.with_data(detail**2), 2 * _NEIGHBOURHOOD_MM).data)
    return detail / (spread + 0.5 * np.median(spread[region]) + 1e-20)
