"""What is made from a registered anatomy: atlases, the T2w, meshes and thickness."""

from collections.abc import Sequence

import numpy as np

from macaqueprep.anat import meshes, thickness
from macaqueprep.anat.atlases import atlases_in_native
from macaqueprep.anat.averaging import Aligner, intensity_ratio
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.stereotaxic import StereotaxicSpace
from macaqueprep.dataset.scans import Scan
from macaqueprep.derivatives.anatomy import AnatomyWriter
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding, verdict_of
from macaqueprep.settings.output_spaces import is_nmt
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.resampling import resample
from macaqueprep.workflow.anatomy.choice import FOLD_OVER, Examiner
from macaqueprep.workflow.anatomy.repeats import average_repeats
from macaqueprep.workflow.context import Context

_HEAD_MARGIN_MM = 20.0  # takes in skull and scalp, where implants are planned
_LEAST_T2W_LIKENESS = 0.25


class _Sides:
    """Labels are the same in both hemispheres, so this tells them apart: 1 right, 2 left."""

    def __init__(self, grid: Grid) -> None:
        self.volume = Volume(np.zeros(grid.shape, np.uint8), grid.affine)

    def add(self, labels: Volume, is_left: np.ndarray) -> None:
        is_new = (labels.data > 0) & (self.volume.data == 0)
        self.volume.data[is_new] = 1 + is_left[is_new]


def write_atlases(
    anatomy: Anatomy, outputs: AnatomyWriter, context: Context, record: ScanRecord
) -> None:
    template, space, lost = context.template, StereotaxicSpace(anatomy, _HEAD_MARGIN_MM), set()
    with context.progress.step("atlases to native space") as advance:
        sides = _Sides(anatomy.native.head.grid)
        for done, atlas in enumerate(atlases_in_native(anatomy, template), start=1):
            outputs.native_atlas(atlas, space.from_native(atlas.centres_mm))
            lost |= {*atlas.volumes["region"][atlas.volumes["lost"] == 1]}
            sides.add(atlas.labels, atlas.is_left)
            advance(done, len(template.parcellations))
        outputs.sides(sides.volume, is_stereotaxic=False)
    record.metrics["n_regions_lost"] = len(lost)
    if lost:
        names = ", ".join(sorted(lost)[:12]) + ", ..." * (len(lost) > 12)
        message = f"No native voxel is left for {names}."
        record.findings.append(Finding("note", "atlases", message))
    if not is_nmt(template.space):
        message = f"Stereotaxic space has the frame of {template.space}, which may not be NMT's."
        record.findings.append(Finding("note", "atlases", message))
    with context.progress.step("stereotaxic space"):
        head, mask = anatomy.native.head, anatomy.native.brain_mask
        outputs.stereotaxic(
            space.carry(head, "cubic"), space.carry(mask, "mask"), anatomy.upright_to_native
        )
        sides = _Sides(space.grid)
        for parcellation, labels, is_left in space.atlases(template):
            outputs.stereotaxic_atlas(parcellation, labels)
            sides.add(labels, is_left)
        outputs.sides(sides.volume, is_stereotaxic=True)


def write_t2w(
    scans: Sequence[Scan],
    anatomy: Anatomy,
    outputs: AnatomyWriter,
    context: Context,
    record: ScanRecord,
) -> None:
    """A T2w that cannot be used is a warning, since nothing else rests on it."""

    def unused(reason: str) -> None:
        record.findings.append(Finding("warn", "t2w", f"The T2w is not used. {reason}"))

    template, native = context.template, anatomy.native
    examiner = Examiner(template, context.options, context.progress)
    try:
        candidates, findings = examiner.sound_scans(scans)
    except InputError as error:
        if error.may_pass:
            raise
        return unused(str(error))
    first = candidates[0]
    if verdict_of(first.doubts) == "fail":
        return unused(first.doubts[0].message)
    scan, used, remarks = average_repeats(candidates, examiner)
    own = [f for f in first.findings if f not in first.doubts or f.check == FOLD_OVER]
    record.findings += [*findings, *remarks, *own]
    with context.progress.step("T2w to T1w"):
        aligner = Aligner(native.head, anatomy.warp.affine, template.brain_mask, context.options)
        aligned = aligner.align(scan, first.pose, is_same_weighting=False)
        record.metrics["t2w_likeness"] = aligned.likeness
        if aligned.likeness < _LEAST_T2W_LIKENESS:
            return unused(
                f"It correlates only {aligned.likeness:.2f} with the T1w. Is it this animal's?"
            )
        images = {
            "T2w": aligned.image,
            "ratio": intensity_ratio(native.head, aligned.image, native.brain_mask),
        }
        warped = {
            n: resample(i, template.grid, anatomy.warp.fixed_to_moving) for n, i in images.items()
        }
        outputs.t2w(images, warped, aligned.reference_to_scan, [c.scan.relative_path for c in used])
    record.details["t1w_to_t2w"] = aligned.reference_to_scan.round(9).tolist()
    record.details["t2w_voxel_size_mm"] = scan.grid.voxel_size_mm.round(3).tolist()
    return None


def write_meshes(anatomy: Anatomy, outputs: AnatomyWriter, context: Context, _: ScanRecord) -> None:
    with context.progress.step("meshes of regions and brain"):
        outputs.region_meshes(meshes.region_meshes(anatomy, context.template))
        outputs.brain_mesh(meshes.brain_mesh(anatomy))


def write_thickness(
    anatomy: Anatomy, outputs: AnatomyWriter, context: Context, record: ScanRecord
) -> None:
    template, space = (
        context.template,
        StereotaxicSpace(anatomy, thickness.MARGIN_MM, thickness.VOXEL_MM),
    )
    with context.progress.step("cortical thickness (DiReCT)"):
        upright = thickness.cortical_thickness(anatomy, space, template, context.options)
        to_upright = np.linalg.inv(anatomy.upright_to_native)
        native = resample(upright, anatomy.native.head.grid, to_upright, "labels")
        outputs.thickness(native, thickness.thickness_tables(upright, space, template))
    record.metrics["thickness_median_mm"] = float(np.median(upright.data[upright.data > 0]))
    record.findings += thickness.judge_voxel_size(native.grid, "thickness")
