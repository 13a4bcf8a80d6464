"""The steps that build on a registered anatomy: atlases, meshes and thickness."""

from pathlib import Path

import numpy as np

from macaqueprep.anat import meshes, thickness
from macaqueprep.anat.atlases import Sides, atlases_in_native
from macaqueprep.anat.stereotaxic import StereotaxicSpace, fit_frame
from macaqueprep.anat.tissues import Tissues
from macaqueprep.dataset.landmarks import read_landmarks
from macaqueprep.derivatives.anatomy import StoredAnatomy
from macaqueprep.pipeline.anatomy.registration import FinishedAnatomy
from macaqueprep.records import names
from macaqueprep.records.details import AnatomyDetails, describe_frame
from macaqueprep.records.findings import Finding, Severity
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.settings.output_spaces import is_nmt
from macaqueprep.spatial.images import mask_points_mm
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.wrap_around import Roll
from macaqueprep.templates.model import Template

_HEAD_MARGIN_MM = 20.0  # takes in skull and scalp, where implants are planned
_SOUND_RESIDUAL_MM = 1.0


def take_landmarks(out: Output[AnatomyDetails], stored: StoredAnatomy, path: Path) -> None:
    mask = stored.files.volume(names.BRAIN_MASK)
    given = read_landmarks(path, mask.grid)
    roll, estimate = Roll.from_details(stored.details), np.array(stored.details.upright_to_native)
    points_mm = roll.unwrap_points(given.points_mm, mask.grid)
    brain_mm = mask_points_mm(roll.unwrap(mask))[::500]
    out.details.frame = frame = fit_frame(points_mm, given.in_frame_mm, estimate, brain_mm)
    severity: Severity = "warn" if frame.residual_mm > _SOUND_RESIDUAL_MM else "note"
    out.findings.append(
        Finding(severity, "atlases", f"Stereotaxic space is {describe_frame(frame)}")
    )
    out.methods.append(f"The stereotaxic frame was set by the animal's {frame.landmarks}.")


def carry_atlases_to_native(
    out: Output[AnatomyDetails], finished: FinishedAnatomy, template: Template
) -> list[np.ndarray]:
    """Returns each level's count of native voxels in each region."""
    anatomy = finished.images.load()
    outputs = finished.stored.writer(out.writer)
    tissues = finished.tissues.load()
    frame = finished.stored.details.frame
    space = StereotaxicSpace(anatomy, _HEAD_MARGIN_MM, frame=frame)
    counts = []
    with out.progress.step("atlases to native space") as advance:
        sides = Sides(anatomy.native.head.grid)
        for done, atlas in enumerate(atlases_in_native(anatomy, tissues, template), start=1):
            outputs.native_atlas(atlas)
            counts.append(atlas.n_voxels)
            sides.add(atlas.labels, atlas.is_left)
            advance(done, len(template.parcellations))
        outputs.sides(sides.volume, is_stereotaxic=False)
    if not (frame or is_nmt(template.space)):
        message = f"Stereotaxic space has the frame of {template.space}, which may not be NMT's."
        out.findings.append(Finding("note", "atlases", message))
    with out.progress.step("stereotaxic space"):
        head = space.carry(anatomy.native.head, "cubic")
        mask = space.carry(anatomy.native.brain_mask, "mask")
        outputs.stereotaxic(head, mask, space.to_native)
        sides = Sides(space.grid)
        for parcellation, labels, is_left in space.atlases(template, tissues):
            outputs.stereotaxic_atlas(parcellation, labels)
            sides.add(labels, is_left)
        outputs.sides(sides.volume, is_stereotaxic=True)
    return counts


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
        outputs.brain_mesh(
            meshes.brain_mesh(anatomy, tissues.load(), finished.stored.details.frame)
        )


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
