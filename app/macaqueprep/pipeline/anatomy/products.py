"""The steps that build on a registered anatomy: atlases, the T2w, meshes and thickness."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.anat import meshes, thickness
from macaqueprep.anat.atlases import Sides, atlases_in_native
from macaqueprep.anat.averaging import Aligner, intensity_ratio
from macaqueprep.anat.repeats import average_repeats, judge_t2w
from macaqueprep.anat.stereotaxic import StereotaxicSpace
from macaqueprep.anat.tissues import Tissues
from macaqueprep.dataset.scans import Scan
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.errors import InputError
from macaqueprep.pipeline.anatomy.registration import NO_MANUAL_FILES, FinishedAnatomy, find_poses
from macaqueprep.records.details import AnatomyDetails
from macaqueprep.records.findings import Finding, verdict_of
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.settings.output_spaces import is_nmt
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.templates.model import Template

_HEAD_MARGIN_MM = 20.0  # takes in skull and scalp, where implants are planned
_LEAST_T2W_LIKENESS = 0.25


@dataclass(frozen=True, eq=False)
class StoredT2w:
    files: StoredFiles
    voxel_size_mm: Sequence[float]  # as it was acquired


def carry_atlases_to_native(
    out: Output[AnatomyDetails], finished: FinishedAnatomy, template: Template
) -> list[np.ndarray]:
    """Returns each level's count of native voxels in each region."""
    anatomy = finished.images.load()
    outputs = finished.stored.writer(out.writer)
    tissues = finished.tissues.load()
    space = StereotaxicSpace(anatomy, _HEAD_MARGIN_MM)
    counts = []
    with out.progress.step("atlases to native space") as advance:
        sides = Sides(anatomy.native.head.grid)
        for done, atlas in enumerate(atlases_in_native(anatomy, tissues, template), start=1):
            outputs.native_atlas(atlas)
            counts.append(atlas.n_voxels)
            sides.add(atlas.labels, atlas.is_left)
            advance(done, len(template.parcellations))
        outputs.sides(sides.volume, is_stereotaxic=False)
    if not is_nmt(template.space):
        message = f"Stereotaxic space has the frame of {template.space}, which may not be NMT's."
        out.findings.append(Finding("note", "atlases", message))
    with out.progress.step("stereotaxic space"):
        head = space.carry(anatomy.native.head, "cubic")
        mask = space.carry(anatomy.native.brain_mask, "mask")
        outputs.stereotaxic(head, mask, anatomy.upright_to_native)
        sides = Sides(space.grid)
        for parcellation, labels, is_left in space.atlases(template, tissues):
            outputs.stereotaxic_atlas(parcellation, labels)
            sides.add(labels, is_left)
        outputs.sides(sides.volume, is_stereotaxic=True)
    return counts


def align_t2w(
    out: Output[AnatomyDetails],
    finished: FinishedAnatomy,
    scans: Sequence[Scan],
    template: Template,
    options: RegistrationOptions,
) -> StoredT2w | None:
    """A T2w that cannot be used is a warning, since nothing else rests on it."""
    try:
        return _align_t2w(out, finished, scans, template, options)
    except InputError as error:
        if error.may_pass:
            raise
        out.findings.append(Finding("warn", "t2w", f"The T2w is not used. {error}"))
        return None


def _align_t2w(
    out: Output[AnatomyDetails],
    finished: FinishedAnatomy,
    scans: Sequence[Scan],
    template: Template,
    options: RegistrationOptions,
) -> StoredT2w | None:
    anatomy = finished.images.load()
    posed = find_poses(out, scans, NO_MANUAL_FILES, False, template, options)
    first = posed.candidates[0]
    if verdict_of(first.doubts) == "fail":
        raise InputError(first.doubts[0].message)
    t2w = average_repeats(posed.candidates, template, options, out.progress)
    first = t2w.first
    own = [f for f in first.scan.findings if f not in first.doubts or first.is_folded_over]
    # The T1w settles what the T2w's header or repeats leave in doubt.
    out.findings += [replace(f, holds=False) for f in (*posed.findings, *t2w.findings, *own)]
    if first.is_folded_over:
        raise InputError("It is folded over, so it would darken or brighten the wrong tissue.")
    with out.progress.step("T2w to T1w"):
        native = anatomy.native
        aligner = Aligner(native.head, anatomy.warp.affine, template.brain_mask, options)
        aligned = aligner.align(t2w.volume, first.pose, is_same_weighting=False)
        out.metrics["t2w_likeness"] = aligned.likeness
        sources = finished.stored.details.sources
        if dispute := judge_t2w(first, aligned.match, anatomy.warp.affine, sources):
            out.findings.append(dispute)
            return None
        if aligned.likeness < _LEAST_T2W_LIKENESS:
            raise InputError(
                f"It correlates only {aligned.likeness:.2f} with the T1w. Is it this animal's?"
            )
        ratio = intensity_ratio(native.head, aligned.image, native.brain_mask)
        images = {"T2w": aligned.image, "ratio": ratio}
        to_native = anatomy.warp.fixed_to_moving
        warped = {name: resample(image, template.grid, to_native) for name, image in images.items()}
        outputs = finished.stored.writer(out.writer)
        outputs.t2w(images, warped, aligned.reference_to_scan, t2w.sources)
    out.details.t1w_to_t2w = aligned.reference_to_scan.round(9).tolist()
    out.details.t2w_voxel_size_mm = t2w.volume.grid.voxel_size_mm.round(3).tolist()
    out.methods.append("The T2-weighted image was aligned rigidly to it.")
    return StoredT2w(out.files, out.details.t2w_voxel_size_mm)


def make_region_meshes(
    out: Output[AnatomyDetails],
    finished: FinishedAnatomy,
    tissues: Deferred[Tissues],
    template: Template,
) -> None:
    anatomy = finished.images.load()
    outputs = finished.stored.writer(out.writer)
    with out.progress.step("meshes of regions and brain"):
        outputs.region_meshes(meshes.region_meshes(anatomy, template))
        outputs.brain_mesh(meshes.brain_mesh(anatomy, tissues.load()))


def measure_volume_thickness(
    out: Output[AnatomyDetails],
    finished: FinishedAnatomy,
    tissues: Deferred[Tissues],
    template: Template,
    options: RegistrationOptions,
) -> None:
    anatomy = finished.images.load()
    space = StereotaxicSpace(anatomy, thickness.MARGIN_MM, thickness.VOXEL_MM)
    with out.progress.step("cortical thickness (DiReCT)"):
        upright = thickness.cortical_thickness(tissues.load(), space, template, options)
        to_upright = np.linalg.inv(anatomy.upright_to_native)
        native = resample(upright, anatomy.native.head.grid, to_upright, "labels")
        tables = thickness.thickness_tables(upright, tissues.load(), space, template)
        finished.stored.writer(out.writer).thickness(native, tables)
    out.metrics["thickness_median_mm"] = float(np.median(upright.data[upright.data > 0]))
    out.findings += thickness.judge_voxel_size(native.grid, "thickness")
    out.methods.append("Cortical thickness was measured by DiReCT, using ANTs.")
