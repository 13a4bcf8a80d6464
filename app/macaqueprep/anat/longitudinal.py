"""An animal's sessions, measured through one unbiased template of that animal.

Each session's own warp and tissues have errors of their own, which look like change. Here the
sessions share one warp to the standard template, and one estimate of each tissue's brightness. All
are treated alike, so their order does not matter (Reuter et al., 2012).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from macaqueprep.anat.partial_volume import segment_together
from macaqueprep.anat.preparation import (
    Anatomy,
    ManualInputs,
    find_anatomical_pose,
    prepare_anatomy,
)
from macaqueprep.anat.study_template import Member, affine_mean
from macaqueprep.anat.tissues import Tissues
from macaqueprep.anat.volumes import local_scale
from macaqueprep.progress import Progress
from macaqueprep.spatial.images import Grid, Volume, dilate, grid_around, smooth
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import Resampler, antialias, downsample, resample
from macaqueprep.spatial.similarity import local_correlation
from macaqueprep.spatial.small_warps import register_small_warp
from macaqueprep.spatial.transforms import Warp, sampled_warp
from macaqueprep.templates.model import Template, Tissue

_RIM_MM = 1.5  # around the brain and around a lesion
_FINEST_VOXEL_MM, _MARGIN_MM = 0.5, 3.0
_LIGHT_VOXEL_MM, _LIGHT_MM = 1.5, 5.0  # the second is an SD
_MOST_LIGHT = 0.25  # of the brightness
_CONTRAST_MM, _SHARPNESS_MM = 3.5, 0.7


@dataclass(frozen=True, eq=False)
class AnimalTemplate:
    anatomy: Anatomy  # the mean of the sessions, registered like any scan
    to_sessions: list[Warp]  # from its points
    heads: list[Volume]  # each session's, with the same bias left in all


@dataclass(frozen=True, eq=False)
class MeasuredSession:
    anatomy: Anatomy  # with its warp by way of the animal's template
    tissues: Tissues  # on its scan's grid
    scale: Volume  # its volume for each unit of the standard template's
    grey: Volume  # modulated, in the standard template
    likeness: float  # its local correlation with the mean


def build_animal_template(
    sessions: Sequence[Anatomy],
    weighting: str,
    template: Template,
    options: RegistrationOptions,
    progress: Progress,
) -> AnimalTemplate:
    """A place that has a lesion in any session has no say in any warp."""
    with progress.step("mean of the sessions"):
        members = [Member(own.native.head, own.warp.affine) for own in sessions]
        mean, affines = affine_mean(members, template.brain_mask, options)
        members = [
            Member(_lit_like(mean.head, own.head, affine), affine)
            for own, affine in zip(members, affines, strict=True)
        ]
        mean, affines = affine_mean(members, template.brain_mask, options)
        damaged = mean.head.with_data(np.zeros(mean.head.data.shape, bool))
        for own, affine in zip(sessions, affines, strict=True):
            if own.lesion:
                damaged.data[resample(own.lesion, damaged.grid, affine).data > 0] = True
    manual = ManualInputs(lesion=damaged if damaged.data.any() else None)
    pose = find_anatomical_pose(mean.head, template, options, weighting, manual)
    anatomy = prepare_anatomy(mean.head, pose, template, options, progress, manual)
    with progress.step("warps between the sessions"):
        brain = dilate(anatomy.native.brain_mask, _RIM_MM)
        compared = brain.with_data(brain.data & ~dilate(damaged, _RIM_MM).data)
        warps = [
            register_small_warp(mean.head, compared, member.head, affine)
            for member, affine in zip(members, affines, strict=True)
        ]
    return AnimalTemplate(anatomy, warps, [member.head for member in members])


def _lit_like(mean: Volume, head: Volume, mean_to_head: np.ndarray) -> Volume:
    """What a correction leaves of the coil's bias differs by day, most at the edge of the brain.

    The ratio of two days shows it, in the scalp too (after Lewis and Fox, 2004).
    """
    wanted = downsample(mean, _LIGHT_VOXEL_MM)
    resampler = Resampler(head.grid, wanted.grid, mean_to_head)
    found = resampler.linear(antialias(head, _LIGHT_VOXEL_MM).data).data
    is_seen = ndimage.binary_erosion(resampler.field_of_view().data & (wanted.data > 0))
    found = found * (wanted.data[is_seen].sum() / found[is_seen].sum())
    is_seen &= (
        np.abs(found - wanted.data) < _MOST_LIGHT * wanted.data
    )  # or it is a lesion or an implant
    target = smooth(wanted.with_data(wanted.data * is_seen), _LIGHT_MM).data
    gain = np.ones_like(target)
    for _ in range(3):  # each pass leaves less of a slope at the edge
        seen = smooth(wanted.with_data(found * gain * is_seen), _LIGHT_MM).data
        gain *= (target + 1e-3 * target.max()) / (seen + 1e-3 * seen.max())
    places = wanted.grid.world_to_voxel @ np.linalg.inv(mean_to_head) @ head.affine
    field = ndimage.affine_transform(
        gain, places, output_shape=head.data.shape, order=1, mode="nearest"
    )
    return head.with_data(head.data * field)


def measure_sessions(
    sessions: Sequence[Anatomy], animal: AnimalTemplate, template: Template, n_threads: int
) -> Iterator[MeasuredSession]:
    size_mm = max(float(template.grid.voxel_size_mm.min()), _FINEST_VOXEL_MM)
    grid = grid_around(template.brain_mask, _MARGIN_MM, size_mm)
    brain = resample(template.brain_mask, grid, method="mask")
    warps = [_chained(animal.anatomy.warp, own) for own in animal.to_sessions]
    images, masks = [], []
    for own, head, warp in zip(sessions, animal.heads, warps, strict=True):
        image = resample(head, grid, warp.fixed_to_moving, "cubic").data
        images.append(image / np.median(image[brain.data]))
        lesion = own.lesion and resample(own.lesion, grid, warp.fixed_to_moving, "mask")
        masks.append(brain.data & ~lesion.data if lesion else brain.data)
    weights = [mask + np.float32(1e-3) for mask in masks]  # a lesion is left out of the mean
    mean = brain.with_data(np.average(images, axis=0, weights=weights).astype(np.float32))
    alike = (_like_the_mean(image, mean, mask) for image, mask in zip(images, masks, strict=True))
    found = segment_together(
        mean, alike, brain.with_data(np.any(masks, axis=0)), template, n_threads
    )
    for own, warp, image, mask, tissues in zip(sessions, warps, images, masks, found, strict=True):
        anatomy, tissues = replace(own, warp=warp), replace(tissues, shares=tissues.shares * mask)
        scale = local_scale(anatomy, template)
        grey = resample(tissues.in_box(Tissue.CORTEX, Tissue.SUBCORTEX), template.grid)
        yield MeasuredSession(
            anatomy,
            tissues.carried(own.native.brain_mask, warp.moving_to_fixed),
            scale,
            grey.with_data(grey.data * np.maximum(scale.data, 0)),
            local_correlation(mean.data, image, mask),
        )


def between_sessions(first: Warp, second: Warp, grid: Grid) -> Warp:
    """From points of the first session to the second. Both warps start at the animal's template."""
    return sampled_warp(
        second.affine @ np.linalg.inv(first.affine),
        grid,
        lambda points: second.fixed_to_moving(first.moving_to_fixed(points)),
        lambda points: first.fixed_to_moving(second.moving_to_fixed(points)),
    )


def _chained(outer: Warp, inner: Warp) -> Warp:
    return sampled_warp(
        inner.affine @ outer.affine,
        outer.grid,
        lambda points: inner.fixed_to_moving(outer.fixed_to_moving(points)),
        lambda points: outer.moving_to_fixed(inner.moving_to_fixed(points)),
    )


def _like_the_mean(image: np.ndarray, mean: Volume, within: np.ndarray) -> Volume:
    """Without what differs locally in brightness, contrast and sharpness, as coils and days do."""
    parts = [np.ones_like(image), mean.data - 1, smooth(mean, _SHARPNESS_MM).data - mean.data]
    coarse = mean.grid.with_voxel_size(_CONTRAST_MM / 2)

    def around(values: np.ndarray) -> np.ndarray:
        return resample(smooth(mean.with_data(values * within), _CONTRAST_MM), coarse).data

    normal = np.stack([np.stack([around(a * b) for a in parts], axis=-1) for b in parts], axis=-1)
    pulls = np.stack([around((image - mean.data) * own) for own in parts], axis=-1)
    sizes = np.linalg.solve(normal + 1e-7 * np.eye(len(parts)), pulls[..., None])[..., 0]
    fields = (resample(Volume(own, coarse.affine), mean.grid) for own in np.moveaxis(sizes, -1, 0))
    return mean.with_data(image - sum(f.data * own for f, own in zip(fields, parts, strict=True)))
