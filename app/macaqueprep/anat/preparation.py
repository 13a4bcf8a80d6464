"""From a raw T1w or T2w to an animal's anatomy, registered to the template."""

from dataclasses import dataclass

import numpy as np

from macaqueprep.anat.contrasts import template_in
from macaqueprep.anat.tissues import Tissues, segment_tissues, tissues_of_template
from macaqueprep.progress import Progress
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.images import Grid, Volume, mask_centre_mm
from macaqueprep.spatial.pose import Pose, find_pose
from macaqueprep.spatial.registration import register_affine, register_deformable
from macaqueprep.spatial.registration_inputs import Effort
from macaqueprep.spatial.resampling import Resampler, resample
from macaqueprep.spatial.transforms import Warp, rigid_part
from macaqueprep.templates.model import Template


@dataclass(frozen=True, eq=False)
class AnatomyImages:
    """One animal's anatomy on one grid."""

    head: Volume
    brain_mask: Volume
    tissues: Tissues


@dataclass(frozen=True, eq=False)
class Anatomy:
    native: AnatomyImages  # on the raw scan's grid
    in_template: AnatomyImages
    warp: Warp  # fixed space is the template, moving space is the scan
    upright_to_native: np.ndarray  # rigid; from the template's axes to the scan
    is_own: bool = True  # False when the template stands in


def find_anatomical_pose(
    scan: Volume, template: Template, effort: Effort, contrast: str = "T1w"
) -> Pose:
    targets = {contrast: template_in(contrast, template)}
    return find_pose(scan, targets, template.brain_mask, fit_scale=True, n_threads=effort.n_threads)


def prepare_anatomy(
    scan: Volume, pose: Pose, template: Template, effort: Effort, progress: Progress
) -> Anatomy:
    with progress.step("bias field (N4)"):
        head = correct_bias(scan, template.brain_mask, pose.target_to_scan, effort)
    with progress.step(f"affine and warp to {template.space} ({effort.engine})"):
        warp = register_to_template(head, pose, template, effort)
    with progress.step("brain mask and tissues"):
        brain_mask = resample(template.brain_mask, head.grid, warp.moving_to_fixed, "mask")
        tissues = segment_tissues(head, brain_mask, template, warp)
        native = AnatomyImages(head, brain_mask, tissues)
        in_template = _carry(native, Resampler(head.grid, template.grid, warp.fixed_to_moving))
    upright_to_native = rigid_part(warp.affine, mask_centre_mm(template.brain_mask))
    return Anatomy(native, in_template, warp, upright_to_native)


def register_to_template(head: Volume, pose: Pose, template: Template, effort: Effort) -> Warp:
    fixed = template_in(pose.contrast, template)
    affine = register_affine(fixed, template.brain_mask, head, pose.target_to_scan, effort)
    return register_deformable(fixed, template.brain_mask, head, affine, effort)


def _carry(images: AnatomyImages, resampler: Resampler) -> AnatomyImages:
    brain_mask = resampler.mask(images.brain_mask.data)
    maps = np.stack([resampler.linear(p).data for p in images.tissues.probabilities])
    maps *= brain_mask.data / np.maximum(maps.sum(axis=0), 1e-6)
    tissues = Tissues(np.clip(maps, 0, 1), brain_mask.affine)
    return AnatomyImages(resampler.cubic(images.head.data), brain_mask, tissues)


def template_as_anatomy(template: Template) -> Anatomy:
    """For an animal with no T1w: its runs go straight to the template, through no warp."""
    tissues = tissues_of_template(template)
    images = AnatomyImages(template.head, template.brain_mask, tissues)
    no_field = np.zeros((3, 2, 2, 2), np.float32)
    warp = Warp(np.eye(4), Grid((2, 2, 2), np.eye(4)), no_field, no_field)
    return Anatomy(images, images, warp, np.eye(4), is_own=False)
