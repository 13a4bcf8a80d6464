"""From a raw T1w or T2w to an animal's anatomy, registered to the template."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from macaqueprep.anat.brain_mask import refine_brain_mask
from macaqueprep.anat.lesions import changed_part, find_lesions
from macaqueprep.anat.weighting import template_in
from macaqueprep.progress import Progress
from macaqueprep.spatial import ants_engine
from macaqueprep.spatial.bias import estimate_bias, without_bias
from macaqueprep.spatial.images import Volume, dilate, mask_centre_mm, mask_points_mm
from macaqueprep.spatial.pose import Pose, find_pose, refine_pose
from macaqueprep.spatial.registration import register_affine, register_deformable
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import Resampler, resample
from macaqueprep.spatial.threads import call_in_threads
from macaqueprep.spatial.transforms import Warp, fit_rigid, no_warp, rigid_part
from macaqueprep.spatial.wrap_around import Roll
from macaqueprep.templates.model import Template

LesionSearch = Literal["none", "dark", "all"]

_RIM_MM, _DENOISED_RIM_MM = 1.5, 5.0
_MOST_CHANGED = 0.9  # of a marked lesion, or a second fit would gain too little


@dataclass(frozen=True, eq=False)
class AnatomyImages:
    """One animal's anatomy on one grid."""

    head: Volume
    brain_mask: Volume


@dataclass(frozen=True, eq=False)
class Anatomy:
    native: AnatomyImages  # on the raw scan's grid, after any wrap-around is rolled back
    in_template: AnatomyImages
    warp: Warp  # fixed space is the template, moving space is the scan
    upright_to_native: np.ndarray  # rigid; from stereotaxic space to the scan
    is_own: bool = True  # False when the template stands in
    lesion: Volume | None = None  # found or marked, on the native grid
    t2w: Volume | None = None  # on the native grid, if it is fine enough to help
    bias: Volume | None = None  # the field that was divided out; not read back from files

    @property
    def sound_brain(self) -> Volume:
        """The native brain mask, without any lesion."""
        mask = self.native.brain_mask
        return mask.with_data(mask.data & ~self.lesion.data) if self.lesion else mask


@dataclass(frozen=True, eq=False)
class ManualInputs:
    """What the user knows. Masks are on the scan's grid."""

    brain_mask: Volume | None = None
    lesion: Volume | None = None
    start: np.ndarray | None = None  # from points of the template to the scan

    @property
    def is_given(self) -> bool:
        return any(part is not None for part in (self.brain_mask, self.lesion, self.start))

    def unwrapped(self, roll: Roll) -> "ManualInputs":
        brain_mask = self.brain_mask and roll.unwrap(self.brain_mask)
        return ManualInputs(brain_mask, self.lesion and roll.unwrap(self.lesion), self.start)


_NO_MANUAL_INPUTS = ManualInputs()


def find_anatomical_pose(
    scan: Volume,
    template: Template,
    options: RegistrationOptions,
    weighting: str = "T1w",
    manual: ManualInputs = _NO_MANUAL_INPUTS,
) -> Pose:
    targets, mask = {weighting: template_in(weighting, template)}, template.brain_mask
    scan = _within(scan, manual.brain_mask)
    if manual.lesion:
        around = dilate(manual.lesion, _RIM_MM).data & ~manual.lesion.data
        scan = scan.with_data(np.where(manual.lesion.data, np.median(scan.data[around]), scan.data))
    if manual.start is not None:
        start = rigid_part(manual.start, mask_centre_mm(mask))
        return refine_pose(scan, targets, mask, start, fit_scale=True)
    return find_pose(scan, targets, mask, fit_scale=True, n_threads=options.n_threads)


def prepare_anatomy(
    scan: Volume,
    pose: Pose,
    template: Template,
    options: RegistrationOptions,
    progress: Progress,
    manual: ManualInputs = _NO_MANUAL_INPUTS,
    denoise: bool = False,
    search: LesionSearch = "none",
) -> Anatomy:
    """A lesion that the user has marked takes the place of any `search`."""
    if denoise:
        with progress.step("denoise"):
            to_template = np.linalg.inv(pose.target_to_scan)
            near = resample(
                dilate(template.brain_mask, _DENOISED_RIM_MM), scan.grid, to_template, "mask"
            )
            scan = ants_engine.denoise(scan, near.data, options)

    def fit(ignored: Volume | None) -> tuple[Volume, Volume, Warp]:
        with progress.step("bias field (N4)"):
            bias = estimate_bias(scan, template.brain_mask, pose.target_to_scan, ignored)
            head = without_bias(scan, bias)
        with progress.step(f"affine and warp to {template.space} ({options.engine})"):
            given = replace(manual, lesion=ignored)
            return bias, head, register_to_template(head, pose, template, options, given)

    bias, head, warp = fit(lesion := manual.lesion)
    if lesion:
        usual = template_in(pose.weighting, template)
        changed = changed_part(lesion, head, warp, usual, template.brain_mask)
        if np.count_nonzero(changed.data) < _MOST_CHANGED * np.count_nonzero(lesion.data):
            bias, head, warp = fit(changed if changed.data.any() else None)
    elif search != "none":
        with progress.step("look for lesions"):
            found = find_lesions(head, warp, template, search == "all")
        if found:
            bias, head, warp = fit(found.ignored)
            lesion = (find_lesions(head, warp, template, search == "all", found) or found).mask
    with progress.step("brain mask"):
        native, (resampler, warped), upright_to_native = call_in_threads(
            options.n_threads,
            lambda: AnatomyImages(head, manual.brain_mask or _brain_mask(head, warp, template)),
            lambda: _warped(head, warp, template),
            lambda: _upright_to_native(warp, template),
        )
        in_template = AnatomyImages(warped, resampler.mask(native.brain_mask.data))
    return Anatomy(native, in_template, warp, upright_to_native, lesion=lesion, bias=bias)


def with_refined_mask(anatomy: Anatomy, template: Template) -> Anatomy:
    """For an anatomy of T1w scans, whose mask is still the template's."""
    head, mask, warp = anatomy.native.head, anatomy.native.brain_mask, anatomy.warp
    classes = resample(template.tissues, head.grid, warp.moving_to_fixed, "labels").data
    refined = refine_brain_mask(mask, head, anatomy.t2w, classes, anatomy.lesion)
    warped = resample(refined, template.grid, warp.fixed_to_moving, "mask")
    return replace(
        anatomy,
        native=AnatomyImages(head, refined),
        in_template=AnatomyImages(anatomy.in_template.head, warped),
    )


def _brain_mask(head: Volume, warp: Warp, template: Template) -> Volume:
    return resample(template.brain_mask, head.grid, warp.moving_to_fixed, "mask")


def _warped(head: Volume, warp: Warp, template: Template) -> tuple[Resampler, Volume]:
    resampler = Resampler(head.grid, template.grid, warp.fixed_to_moving)
    return resampler, resampler.cubic(head.data)


def _upright_to_native(warp: Warp, template: Template) -> np.ndarray:
    points_mm = mask_points_mm(template.brain_mask)[::17]
    return fit_rigid(points_mm, warp.fixed_to_moving(points_mm))


def register_to_template(
    head: Volume,
    pose: Pose,
    template: Template,
    options: RegistrationOptions,
    manual: ManualInputs = _NO_MANUAL_INPUTS,
) -> Warp:
    fixed, mask = template_in(pose.weighting, template), template.brain_mask
    if manual.brain_mask:
        fixed, head = _within(fixed, mask), _within(head, manual.brain_mask)
    affine = register_affine(fixed, mask, head, pose.target_to_scan, options, manual.lesion)
    return register_deformable(fixed, mask, head, affine, options, manual.lesion)


def _within(image: Volume, mask: Volume | None) -> Volume:
    """The cut lies in the dark skull, so that a mask's own edge draws nothing towards it."""
    return image.with_data(image.data * dilate(mask, _RIM_MM).data) if mask else image


def template_as_anatomy(template: Template) -> Anatomy:
    """For an animal with no T1w: its runs go straight to the template, through no warp."""
    images = AnatomyImages(template.head, template.brain_mask)
    return Anatomy(images, images, no_warp(np.eye(4)), np.eye(4), is_own=False)
