"""Aligning a T2w to the T1w beside it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import numpy as np

from macaqueprep.anat.averaging import Aligner
from macaqueprep.anat.candidates import Candidate
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.repeats import AveragedScans, judge_t2w
from macaqueprep.errors import InputError, ProcessingError
from macaqueprep.progress import Work
from macaqueprep.records.details import AnatomyDetails
from macaqueprep.records.findings import Finding, verdict_of
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.templates.model import Template

_LEAST_LIKENESS = 0.25
_COARSEST = 1.5  # in voxel lengths of the T1w; a coarser one mixes skull into the cortex


@dataclass(frozen=True, eq=False)
class AlignedT2w:
    """Both images are on the T1w's grid."""

    flat: Volume  # corrected for coil bias
    raw: Volume
    from_t1w: np.ndarray
    sources: Sequence[str]


def with_masks_of_t2w(
    work: Work,
    t1w_scans: Deferred[AveragedScans],
    t2w_scans: Deferred[AveragedScans],
    template: Template,
    options: RegistrationOptions,
) -> AveragedScans:
    """The T1w scans, to which the masks that were drawn on a T2w are carried."""
    t1w, t2w = t1w_scans.load(), t2w_scans.load()
    pose, own, drawn = t1w.first.pose.target_to_scan, t1w.first.manual, t2w.first.manual
    with work.progress.step("masks from the T2w"):
        head = correct_bias(t1w.volume, template.brain_mask, pose)
        aligned = Aligner(head, pose, template.brain_mask, options).align(
            t2w.volume, t2w.first.pose, False
        )
    if aligned.likeness < _LEAST_LIKENESS or aligned.match.is_mirrored:
        raise InputError(
            f"A mask was drawn on {t2w.first.scan.name}, which does not fit the T1w. Check that "
            "it is this animal's and not mirrored, or draw the mask on the T1w."
        )
    brain, lesion = (
        mask and resample(mask, head.grid, aligned.reference_to_scan, "mask")
        for mask in (drawn.brain_mask, drawn.lesion)
    )
    if lesion and own.lesion:
        lesion = lesion.with_data(lesion.data | own.lesion.data)
    manual = replace(own, brain_mask=brain or own.brain_mask, lesion=lesion or own.lesion)
    return replace(t1w, first=replace(t1w.first, manual=manual))


def myelin_pair(t1w: AveragedScans, t2w: AlignedT2w) -> tuple[Volume, Volume]:
    """A T1w and a T2w that have the same bias of the coil, as far as there are such."""
    return _of_one_session(t1w), t2w.flat if _lacks_coil_bias(t1w.first) else t2w.raw


def _of_one_session(scans: AveragedScans) -> Volume:
    folders = {PurePosixPath(source).parent for source in scans.sources}
    return scans.volume if len(folders) == 1 else scans.first.scan.volume


def _lacks_coil_bias(t1w: Candidate) -> bool:
    """As the uniform image of an MP2RAGE does."""
    return t1w.scan.is_quieted or bool(
        re.search("_UNIT1|acq-[^_]*(uni|mp2rage)", t1w.scan.name, re.I)
    )


def align_t2w(
    out: Output[AnatomyDetails],
    anatomy: Anatomy,
    t1w: Candidate,
    scans: Deferred[AveragedScans],
    template: Template,
    options: RegistrationOptions,
) -> AlignedT2w | None:
    """A T2w that cannot be used is a warning, since the T1w alone will do."""
    try:
        return _align(out, anatomy, t1w, scans.load(), template, options)
    except (InputError, ProcessingError) as error:
        if isinstance(error, InputError) and error.may_pass:
            raise
        out.findings.append(Finding("warn", "t2w", f"The T2w is not used. {error}"))
        return None


def _align(
    out: Output[AnatomyDetails],
    anatomy: Anatomy,
    t1w: Candidate,
    t2w: AveragedScans,
    template: Template,
    options: RegistrationOptions,
) -> AlignedT2w | None:
    first, head, details = t2w.first, anatomy.native.head, out.details
    if verdict_of(first.doubts) == "fail":
        raise InputError(first.doubts[0].message)
    own = [f for f in first.scan.findings if f not in first.doubts or first.is_folded_over]
    # The T1w settles what the T2w's header or repeats leave in doubt.
    out.findings += [replace(f, holds=False) for f in (*t2w.findings, *own)]
    if first.is_folded_over:
        raise InputError("It is folded over, so it would darken or brighten the wrong tissue.")
    with out.progress.step("T2w to T1w"):
        aligner = Aligner(head, anatomy.warp.affine, template.brain_mask, options)
        aligned = aligner.align(t2w.volume, first.pose, is_same_weighting=False)
        raw = resample(_of_one_session(t2w), head.grid, aligned.reference_to_scan, "cubic")
    out.metrics["t2w_likeness"] = aligned.likeness
    if dispute := judge_t2w(first, aligned.match, anatomy.warp.affine, details.sources):
        out.findings.append(dispute)
        return None
    if aligned.likeness < _LEAST_LIKENESS:
        raise InputError(
            f"It correlates only {aligned.likeness:.2f} with the T1w. Is it this animal's?"
        )
    sizes_mm = t2w.volume.grid.voxel_size_mm
    details.t1w_to_t2w = aligned.reference_to_scan.round(9).tolist()
    details.t2w_voxel_size_mm = sizes_mm.round(3).tolist()
    details.is_t2w_fine = bool(sizes_mm.max() <= _COARSEST * head.grid.voxel_size_mm.max())
    if not details.is_t2w_fine:
        message = "The T2w is too coarse to tell dura and vessels from the cortex."
        out.findings.append(Finding("note", "t2w", message))
    if _lacks_coil_bias(t1w):
        message = (
            "An MP2RAGE has no coil bias that could cancel the T2w's. So the T2w is corrected for "
            "the myelin map, whose gradients are then flatter than the true ones."
        )
        out.findings.append(Finding("note", "t2w", message))
    elif PurePosixPath(t2w.sources[0]).parent != PurePosixPath(details.sources[0]).parent:
        message = (
            "The T2w is from another session than the T1w, so the coil's bias does not cancel in "
            "the myelin map. Choose one session's pair with --bids-filter-file."
        )
        out.findings.append(Finding("warn", "t2w", message))
    return AlignedT2w(aligned.image, raw, aligned.reference_to_scan, t2w.sources)
