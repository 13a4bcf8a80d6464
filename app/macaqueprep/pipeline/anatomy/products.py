"""The steps that build on a registered anatomy: atlases, meshes and thickness."""

import numpy as np

from macaqueprep.anat import meshes, thickness
from macaqueprep.anat.atlases import Sides, atlases_in_native
from macaqueprep.anat.stereotaxic import StereotaxicSpace
from macaqueprep.anat.tissues import Tissues
from macaqueprep.pipeline.anatomy.registration import FinishedAnatomy
from macaqueprep.records.details import AnatomyDetails
from macaqueprep.records.findings import Finding
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.settings.output_spaces import is_nmt
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from macaqueprep.templates.model import Template

_HEAD_MARGIN_MM = 20.0  # takes in skull and scalp, where implants are planned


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
