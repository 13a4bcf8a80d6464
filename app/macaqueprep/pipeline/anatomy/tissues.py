"""The steps that find an anatomy's tissues, and measure its regions by them."""

from dataclasses import asdict
from pathlib import Path

import numpy as np

from macaqueprep.anat.myelin import region_medians
from macaqueprep.anat.partial_volume import segment_tissues
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.quality import measure_tissues
from macaqueprep.anat.thickness import is_fine_enough
from macaqueprep.anat.tissues import Tissues, part_shares, tissues_of_template
from macaqueprep.anat.volumes import local_scale, modulated_grey, region_volumes
from macaqueprep.dataset.manual_masks import read_edits
from macaqueprep.derivatives.anatomy import StoredAnatomy
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surfaces import StoredSurfaces
from macaqueprep.pipeline.anatomy.registration import FinishedAnatomy
from macaqueprep.progress import Work
from macaqueprep.records import names
from macaqueprep.records.details import AnatomyDetails
from macaqueprep.records.findings import Finding
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.transforms import apply_affine
from macaqueprep.spatial.wrap_around import Roll
from macaqueprep.surface.raster import draw_ribbon
from macaqueprep.templates.model import PARTS, Edit, Template

_MOST_REGIONS_NAMED = 12


def classify_tissues(work: Work, images: Deferred[Anatomy], template: Template) -> Tissues:
    """From the image alone. Runs use these, so that neither surfaces nor edits redo a run."""
    anatomy = images.load()
    if not anatomy.is_own:
        return tissues_of_template(template)
    with work.progress.step("tissues"):
        given = (anatomy.native.head, anatomy.sound_brain, template, anatomy.warp)
        return segment_tissues(*given, work.n_threads, anatomy.t2w)


def take_edits(out: Output[AnatomyDetails], stored: StoredAnatomy, path: Path) -> StoredFiles:
    mask = stored.files.volume(names.BRAIN_MASK)
    edits = read_edits(path, mask.grid, stored.details.voxel_scale)
    n_outside = np.isin(edits.data[mask.data == 0], [Edit.WHITE, Edit.GREY]).sum()
    if n_outside:
        message = (
            f"{n_outside} voxels of {path.name} are painted as tissue outside the brain mask. "
            "They move the surfaces, but add to no volume. Give --brain-mask to take them in."
        )
        out.findings.append(Finding("warn", "edits", message))
    stored.writer(out.writer).edits(Roll.from_details(stored.details).unwrap(edits))
    out.details.tissue_edits = path.name
    out.metrics["edited_mm3"] = np.count_nonzero(edits.data) * edits.grid.voxel_volume_mm3
    out.methods.append("Voxels that had been painted by hand took the tissue of their paint.")
    return out.files


def stored_edits(stored: StoredAnatomy, edits: StoredFiles | None) -> Volume | None:
    if edits is None:
        return None
    return Roll.from_details(stored.details).unwrap(edits.volume(names.TISSUE_EDITS))


def refine_tissues(
    work: Work,
    finished: FinishedAnatomy,
    surfaces: StoredSurfaces | None,
    edits: StoredFiles | None,
) -> Tissues:
    """With any paint, and with the cortex of the surfaces if the scan is fine enough for them."""
    tissues = finished.tissues.load()
    if surfaces and is_fine_enough(tissues.grid):
        ribbon = draw_ribbon(surfaces.hemispheres(), surfaces.measured(), tissues.box_grid)
        tissues = tissues.with_ribbon(ribbon.in_white, ribbon.in_pial, ribbon.trust)
    painted = stored_edits(finished.stored, edits)
    return tissues.edited(painted) if painted else tissues


def write_tissues(
    out: Output[AnatomyDetails],
    finished: FinishedAnatomy,
    refined: Deferred[Tissues],
    template: Template,
    has_surfaces: bool,
) -> StoredFiles:
    anatomy = finished.images.load()
    tissues = refined.load()
    outputs = finished.stored.writer(out.writer)
    with out.progress.step("tissue maps"):
        out.metrics |= asdict(measure_tissues(anatomy.native.head, tissues))
        in_template = tissues.carried(anatomy.in_template.brain_mask, anatomy.warp.fixed_to_moving)
        grey = modulated_grey(anatomy, tissues, local_scale(anatomy, template))
        outputs.tissues(tissues, in_template, grey)
        for name, share in part_shares(tissues, template, anatomy.warp).items():
            outputs.part(name, share.with_data(share.data > 0.5))
            volume_mm3 = float(share.data.sum()) * share.grid.voxel_volume_mm3
            out.metrics[f"{name}_volume_ml"] = volume_mm3 / 1000
    if lacking := [name for name in PARTS if name not in template.parts]:
        message = f"The template has no mask of the {' or the '.join(lacking)}, so none is written."
        out.findings.append(Finding("note", "tissues", message))
    out.methods.append(
        "The share of each tissue in each voxel was estimated with a partial-volume model, whose "
        "tissue intensities varied locally and which started from the template's segmentation."
    )
    if anatomy.t2w:
        out.methods.append("The T2-weighted image told dura, veins and fluid from cortex.")
    if has_surfaces and is_fine_enough(tissues.grid):
        out.methods.append("The borders of the cortex were then taken from the surfaces.")
    return out.files


def measure_regions(
    out: Output[AnatomyDetails],
    finished: FinishedAnatomy,
    tissue_maps: StoredFiles,
    native_counts: list[np.ndarray],
    template: Template,
) -> None:
    anatomy = finished.images.load()
    outputs = finished.stored.writer(out.writer)
    to_frame = np.linalg.inv(finished.stored.stereotaxic_to_native)
    lost, myelin = set(), finished.stored.myelin(in_template=True)
    with out.progress.step("region volumes"):
        grey = tissue_maps.volume(names.in_space(template.space, names.MODULATED_GREY))
        for volumes in region_volumes(
            anatomy, grey, finished.tissues.load(), template, native_counts
        ):
            level = volumes.parcellation
            volumes.table["myelin"] = (
                region_medians(myelin, level, template.is_left) if myelin else np.nan
            )
            outputs.volumes(volumes, apply_affine(to_frame, volumes.centres_mm))
            lost |= {*volumes.table["region"][volumes.table["lost"] == 1]}
    out.metrics["n_regions_lost"] = len(lost)
    if lost:
        named = sorted(lost)
        if len(named) > _MOST_REGIONS_NAMED:
            named[_MOST_REGIONS_NAMED:] = ["..."]
        message = f"No native voxel is left for {', '.join(named)}."
        out.findings.append(Finding("note", "atlases", message))
