"""The step that puts one run on the common mesh."""

from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.derivatives.runs import RunFacts
from macaqueprep.derivatives.surface_series import SurfaceSeriesWriter
from macaqueprep.derivatives.surfaces import StoredSurfaces, read_hemisphere
from macaqueprep.func.clipping import CLIPPED_SHARE
from macaqueprep.func.normalisation import sample_places
from macaqueprep.func.realignment import Realignment
from macaqueprep.pipeline.bold.resampling import FrameSampler, filter_in_time
from macaqueprep.pipeline.bold.stored_run import CortexCoverage
from macaqueprep.records.details import RunDetails
from macaqueprep.resume.steps import Output
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.spatial.images import mask_points_mm
from macaqueprep.spatial.transforms import apply_affine
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.surface.grayordinates import N_DEPTHS, ribbon_points_mm, subcortical_structures
from macaqueprep.templates.model import Template


@dataclass(frozen=True, eq=False)
class SurfaceInputs:
    surfaces: StoredSurfaces
    common: CommonMesh
    template: Template  # with its atlases only if CIFTI needs them
    writes_cifti: bool


def _ribbon_mm(given: SurfaceInputs) -> list[np.ndarray]:
    """For each hemisphere, (vertex of the cortex, depth, axis)."""
    return [
        ribbon_points_mm(read_hemisphere(given.surfaces.files, side))[is_cortex]
        for side, is_cortex in given.common.is_cortex.items()
    ]


def sample_surface(
    out: Output[RunDetails],
    sampler: FrameSampler,
    motion: Realignment,
    given: SurfaceInputs,
    space: SpaceRequest,
    facts: RunFacts,
) -> CortexCoverage:
    """CIFTI's voxels are those of the series in template space, and hold the same values."""
    common = given.common
    grid = sampler.analysis_grid(space).brain.grid
    structures = subcortical_structures(given.template, grid) if given.writes_cifti else {}
    places_mm = _ribbon_mm(given)
    for mask in structures.values():
        centres_mm = sampler.grids.load().warp.fixed_to_moving(mask_points_mm(mask))
        places_mm.append(np.repeat(centres_mm[:, None], N_DEPTHS, axis=1))
    echoes = sampler.frames.load().series
    corrections = replace(sampler.estimate.corrections, realignment=motion)
    with out.progress.step("resample to the surface") as advance:
        points_mm = apply_affine(sampler.estimate.anat_to_epi, np.concatenate(places_mm))
        sampled = sample_places(echoes, corrections, points_mm, out.n_threads, advance)
    series = sampled.series
    if motion.warps is not None:
        filter_in_time(out, series, sampler.filters, motion, sampled.carry)
    with out.progress.step("write the surface series"):
        outputs = SurfaceSeriesWriter(out.writer, facts, given.template.space, common.density)
        frames = series.frames[:, :, 0, 0]
        n_done, is_measured = 0, given.surfaces.measured()
        for side, is_cortex in common.is_cortex.items():
            own = frames[:, n_done : n_done + is_cortex.sum()]
            own[:, ~is_measured[side][is_cortex]] = 0
            n_done += is_cortex.sum()
        outputs.write(frames, common.is_cortex, structures if given.writes_cifti else None)
    out.metrics["cortex_in_view"] = float(sampled.in_view[:n_done].mean())
    out.details.surfaces = given.surfaces.fit
    is_clipped = np.zeros(n_done, bool)
    if corrections.clipped:
        shares = corrections.clipped_share(points_mm[:n_done].reshape(-1, 3))
        is_clipped = shares.reshape(n_done, -1).mean(axis=1) > CLIPPED_SHARE
    return CortexCoverage(common.is_cortex, is_clipped)
