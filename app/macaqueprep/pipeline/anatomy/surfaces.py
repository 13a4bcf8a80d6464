"""The steps that fit an anatomy's cortical surfaces, and measure on them."""

import numpy as np
import pandas as pd

from macaqueprep.anat.thickness import judge_voxel_size
from macaqueprep.derivatives.anatomy import StoredAnatomy
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surfaces import StoredSurfaces, read_hemisphere, read_map
from macaqueprep.errors import InputError
from macaqueprep.pipeline.anatomy.registration import NEEDS_T1W, FinishedAnatomy
from macaqueprep.pipeline.anatomy.tissues import stored_edits
from macaqueprep.records.details import AnatomyDetails, SurfaceFit
from macaqueprep.records.findings import Finding, verdict_of
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.images import array_digest
from macaqueprep.surface import morphometry
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.surface.evidence import Scans
from macaqueprep.surface.mismatch import doubt_table
from macaqueprep.surface.quality import judge_fit, judge_thickness, measure_fit
from macaqueprep.surface.reconstruction import reconstruct
from macaqueprep.surface.smoothing import inflated
from macaqueprep.templates.model import Template, Tissue

_SPHERE = "The template's sphere. The meshes are registered to it, so it is alike in all animals."
_UNREGISTERED = "Where the warp alone had put each vertex, before the registration by folding."


def reconstruct_surfaces(
    out: Output[AnatomyDetails],
    finished: FinishedAnatomy,
    edits: StoredFiles | None,
    template: Template,
    common: CommonMesh,
    mesh_digest: str,
) -> StoredSurfaces | None:
    stored = finished.stored
    if stored.details.weighting != "T1w":
        out.findings.append(NEEDS_T1W)
        return None
    anatomy = finished.images.load()
    t1w = anatomy.native.head
    t2w = anatomy.t2w
    scans = Scans(t1w, t2w, anatomy.lesion, stored_edits(stored, edits))
    tissues = {tissue: finished.tissues.load().in_box(tissue) for tissue in Tissue}
    try:
        result = reconstruct(
            scans, tissues, anatomy.warp, template, common, out.n_threads, out.progress
        )
    except InputError as error:
        out.findings.append(Finding("warn", "surfaces", f"No surfaces. {error}"))
        return None
    outputs = stored.writer(out.writer).surfaces
    with out.progress.step("check and write the surfaces"):
        metrics = measure_fit(result, common, t1w)
        for side, pair in result.fitted.items():
            description = "The template's mesh, fitted to the T1w, in the raw scan's coordinates."
            outputs.meshes(side, pair, inflated(pair.middle), description)
            outputs.cortex_mask(side, result.is_measured[side])
            outputs.doubts(side, result.doubts[side])
            outputs.mesh(side, "sphere", common.spheres[side], _SPHERE)
            outputs.mesh(side, "desc-unregistered_sphere", result.slid[side], _UNREGISTERED)
    meshes = [mesh for pair in result.fitted.values() for mesh in (pair.white, pair.pial)]
    digest = array_digest(*(mesh.vertices_mm for mesh in meshes))
    out.metrics |= metrics
    out.findings += [*judge_voxel_size(t1w.grid, "surfaces"), *judge_fit(metrics)]
    out.details.has_surface_doubts = verdict_of(out.findings) != "pass"
    out.details.surfaces = SurfaceFit(digest[:16], mesh_digest, t2w is not None)
    out.methods.append(
        "The template's white and pial meshes were warped to the animal and fitted to the "
        "T1-weighted image with a partial-volume model. They were then registered to the "
        "template on a sphere, by sulcal depth and curvature."
    )
    if t2w:
        out.methods.append("The T2-weighted image kept dura and vessels out of the pial surface.")
    return StoredSurfaces(out.files, out.details.surfaces)


def measure_surfaces(
    out: Output[AnatomyDetails],
    stored: StoredAnatomy,
    surfaces: StoredSurfaces,
    template: Template,
    common: CommonMesh,
    fwhm_mm: float,
) -> StoredFiles:
    outputs = stored.writer(out.writer).surfaces
    measures, smoothed, ratio = {}, {}, stored.myelin(in_template=False)
    indices = []
    with out.progress.step("thickness, area and folding"):
        for side in "LR":
            pair = read_hemisphere(surfaces.files, side)
            measures[side] = table = morphometry.measure_vertices(pair)
            if ratio:
                table["myelin"] = morphometry.in_ribbon(ratio, pair)
            table[read_map(surfaces.files, side, "desc-cortex_mask.label.gii") == 0] = np.nan
            outputs.measures(side, table)
            smoothed[side] = morphometry.smoothed_measures(pair.middle, table, fwhm_mm)
            outputs.smoothed(side, smoothed[side], fwhm_mm)
            indices.append(morphometry.gyrification_index(pair.pial))
        middles = {side: pair.middle for side, pair in common.hemispheres.items()}
        outputs.asymmetries(morphometry.asymmetries(smoothed, middles, fwhm_mm), fwhm_mm)
        atlases = common.atlases(template)
        for atlas in atlases:
            outputs.atlas(atlas, morphometry.region_table(measures, atlas))
        doubts = {s: read_map(surfaces.files, s, "desc-doubt_dseg.label.gii") for s in "LR"}
        of_first = [atlas for atlas in atlases if atlas["L"].atlas == atlases[0]["L"].atlas]
        finest = of_first[-1] if of_first else None
        outputs.doubt_table(doubt_table(surfaces.hemispheres(), doubts, finest))
    cortex = pd.concat(measures.values()).dropna(subset="thickness_mm")
    mean_mm = float(np.average(cortex["thickness_mm"], weights=cortex["area_mm2"]))
    out.metrics |= {"thickness_mean_mm": mean_mm, "gyrification_index": float(np.mean(indices))}
    out.details.surface_fwhm_mm = fwhm_mm
    out.findings += judge_thickness(mean_mm)
    out.details.has_surface_doubts = verdict_of(out.findings) != "pass"
    out.methods.append(
        "As in CIVET-macaque (Lepage et al., 2021), thickness was measured along the field lines "
        "of Laplace's equation."
    )
    return out.files
