"""One run on the common mesh."""

from dataclasses import replace

import numpy as np

from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surface_series import SurfaceSeriesWriter
from macaqueprep.derivatives.surfaces import read_hemisphere
from macaqueprep.func.places import sample_places
from macaqueprep.func.realignment import Realignment
from macaqueprep.spatial.images import Grid, mask_points_mm
from macaqueprep.spatial.transforms import Warp, apply_affine
from macaqueprep.surface.grayordinates import N_DEPTHS, ribbon_points_mm, subcortical_structures
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.runs.estimation import RunEstimate
from macaqueprep.workflow.runs.job import RunJob


def write_surface_series(
    job: RunJob,
    estimate: RunEstimate,
    realignment: Realignment,
    anatomy_files: StoredFiles,
    warp: Warp,
    template_grid: Grid,
    context: Context,
) -> None:
    """CIFTI's voxels are those of the series in template space, and hold the same values."""
    settings, common, step = context.settings, context.common_mesh, context.progress.step
    structures = (
        subcortical_structures(context.template, template_grid) if settings.cifti_output else {}
    )
    places_mm = [
        ribbon_points_mm(read_hemisphere(anatomy_files, side))[is_cortex]
        for side, is_cortex in common.is_cortex.items()
    ]
    for mask in structures.values():
        centres_mm = warp.fixed_to_moving(mask_points_mm(mask))
        places_mm.append(np.repeat(centres_mm[:, None], N_DEPTHS, axis=1))
    echoes = job.cleaned_echoes(estimate.corrections.realignment)
    corrections = replace(estimate.corrections, realignment=realignment)
    with step("resample to the surface") as advance:
        points_mm = apply_affine(estimate.anat_to_epi, np.concatenate(places_mm))
        sampled = sample_places(echoes, corrections, points_mm, settings.n_threads, advance)
    job.cleaner.after_resampling(sampled, realignment)
    with step("write the surface series"):
        outputs = SurfaceSeriesWriter(job.writer, job.facts, context.template.space, common.density)
        frames, end = sampled.series.frames[:, :, 0, 0], 0
        for side, is_cortex in common.is_cortex.items():
            outputs.gifti(side, frames[:, end : (end := end + is_cortex.sum())], is_cortex)
        if settings.cifti_output:
            outputs.cifti(frames, common.is_cortex, structures)
    job.record.metrics["cortex_in_view"] = float(sampled.in_view[:end].mean())
