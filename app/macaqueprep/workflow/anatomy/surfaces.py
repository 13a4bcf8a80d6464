"""An anatomy's cortical surfaces, and what is measured on them."""

import hashlib

import numpy as np
import pandas as pd

from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.thickness import judge_voxel_size
from macaqueprep.derivatives.anatomy import AnatomyWriter
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surfaces import read_hemisphere, read_map
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.rolls import Roll
from macaqueprep.surface import morphometry
from macaqueprep.surface.quality import judge_fit, judge_thickness, measure_fit
from macaqueprep.surface.reconstruction import Scans, reconstruct
from macaqueprep.surface.smoothing import inflated, smooth_along
from macaqueprep.workflow.context import Context

NEEDS_T1W = Finding("warn", "surfaces", "No surfaces: they need a T1w scan.")
_COARSEST_T2W = 1.5  # in voxel lengths of the T1w; a coarser one mixes skull into the cortex


def write_surfaces(
    anatomy: Anatomy, outputs: AnatomyWriter, context: Context, record: ScanRecord
) -> None:
    if record.details["contrast"] != "T1w":
        record.findings.append(NEEDS_T1W)
        return
    files, t1w = StoredFiles(context.settings.output_dir, record.files), anatomy.native.head
    lesion = None
    if "desc-lesion_mask.nii.gz" in files.files:
        lesion = Roll.from_details(record.details).unwrap(files.volume("desc-lesion_mask"))
    scans, common = Scans(t1w, _sharp_t2w(files, t1w, record), lesion), context.common_mesh
    try:
        result = reconstruct(
            scans,
            anatomy.warp,
            context.template,
            common,
            context.settings.n_threads,
            context.progress,
        )
    except InputError as error:
        record.findings.append(Finding("warn", "surfaces", f"No surfaces. {error}"))
        return
    with context.progress.step("check and write the surfaces"):
        metrics, digest = measure_fit(result, common, t1w), hashlib.sha256()
        for side, pair in result.fitted.items():
            description = "The template's mesh, fitted to the T1w, in the raw scan's coordinates."
            outputs.surfaces.meshes(side, pair, inflated(pair.middle), description)
            outputs.surfaces.cortex_mask(side, result.is_measured[side])
            digest.update(pair.white.vertices_mm.tobytes() + pair.pial.vertices_mm.tobytes())
    record.metrics |= metrics
    record.findings += [*judge_voxel_size(t1w.grid, "surfaces"), *judge_fit(metrics)]
    record.details["surfaces"] = {
        "fingerprint": digest.hexdigest()[:16],
        "mesh": context.order.template.mesh_digest,
        "used_t2w": scans.t2w is not None,
    }


def write_morphometry(
    _: Anatomy, outputs: AnatomyWriter, context: Context, record: ScanRecord
) -> None:
    files, fwhm_mm = (
        StoredFiles(context.settings.output_dir, record.files),
        context.settings.surface_fwhm,
    )
    measures, indices, thicknesses = {}, [], list(morphometry.THICKNESSES)
    with context.progress.step("thickness, area and folding"):
        for side in "LR":
            pair = read_hemisphere(files, side)
            measures[side] = table = morphometry.measure_vertices(pair)
            table[read_map(files, side, "desc-cortex_mask.label.gii") == 0] = np.nan
            smoothed = smooth_along(pair.middle, table[thicknesses].to_numpy(), fwhm_mm)
            outputs.surfaces.measures(side, table)
            outputs.surfaces.smoothed(side, pd.DataFrame(smoothed, columns=thicknesses), fwhm_mm)
            indices.append(morphometry.gyrification_index(pair.pial))
        for atlas in context.common_mesh.atlases(context.template):
            outputs.surfaces.atlas(atlas, morphometry.region_table(measures, atlas))
    cortex = pd.concat(measures.values()).dropna()
    mean_mm = float(np.average(cortex["thickness_mm"], weights=cortex["area_mm2"]))
    record.metrics |= {"thickness_mean_mm": mean_mm, "gyrification_index": float(np.mean(indices))}
    record.details["surface_fwhm_mm"] = fwhm_mm
    record.findings += judge_thickness(mean_mm)


def _sharp_t2w(files: StoredFiles, t1w: Volume, record: ScanRecord) -> Volume | None:
    if (sizes_mm := record.details.get("t2w_voxel_size_mm")) is None:
        return None
    if max(sizes_mm) > _COARSEST_T2W * t1w.grid.voxel_size_mm.max():
        message = "The T2w is too coarse to keep dura and vessels out of the pial surface."
        record.findings.append(Finding("note", "surfaces", message))
        return None
    return Roll.from_details(record.details).unwrap(files.volume("desc-preproc_T2w"))
