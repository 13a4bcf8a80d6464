"""The steps that put one run on the common mesh, and analyse it there."""

from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.analysis.connectivity import correlate
from macaqueprep.analysis.denoising import denoise
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.fitting import fit_run
from macaqueprep.analysis.task.noise import POOLING_FWHM_MM
from macaqueprep.derivatives.runs import RunFacts
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surface_series import SurfaceSeriesWriter, read_cortex_series
from macaqueprep.derivatives.surfaces import StoredSurfaces, read_hemisphere
from macaqueprep.func.clipping import CLIPPED_SHARE
from macaqueprep.func.normalisation import LEAST_SIGNAL
from macaqueprep.func.places import sample_places
from macaqueprep.func.realignment import Realignment
from macaqueprep.pipeline.bold.analysis import RunConnectivity, RunOnMesh
from macaqueprep.pipeline.bold.coregistration import RunEstimate
from macaqueprep.pipeline.bold.resampling import FrameSampler, filter_in_time
from macaqueprep.pipeline.bold.target import RunTarget
from macaqueprep.records.details import RunDetails
from macaqueprep.resume.steps import Output
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import mask_points_mm
from macaqueprep.spatial.transforms import apply_affine
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.surface.grayordinates import N_DEPTHS, ribbon_points_mm, subcortical_structures
from macaqueprep.surface.smoothing import Diffusion
from macaqueprep.templates.model import Template


@dataclass(frozen=True, eq=False)
class SurfaceInputs:
    surfaces: StoredSurfaces
    common: CommonMesh
    template: Template  # with its atlases only if CIFTI needs them
    writes_cifti: bool

    @classmethod
    def of(cls, anatomy: RunTarget, writes_cifti: bool) -> "SurfaceInputs":
        assert anatomy.surfaces
        template = anatomy.template.whole if writes_cifti else anatomy.template.images
        return cls(anatomy.surfaces, anatomy.template.mesh, template, writes_cifti)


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
) -> StoredFiles:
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
    if motion.warps is not None:
        filter_in_time(out, sampled.series, sampler.filters, motion, sampled.carry)
    with out.progress.step("write the surface series"):
        outputs = SurfaceSeriesWriter(out.writer, facts, given.template.space, common.density)
        frames = sampled.series.frames[:, :, 0, 0]
        n_done = 0
        for side, is_cortex in common.is_cortex.items():
            outputs.gifti(side, frames[:, n_done : n_done + is_cortex.sum()], is_cortex)
            n_done += is_cortex.sum()
        if given.writes_cifti:
            outputs.cifti(frames, common.is_cortex, structures)
    out.metrics["cortex_in_view"] = float(sampled.in_view[:n_done].mean())
    out.details.surfaces = given.surfaces.fit
    return out.files


def fit_on_mesh(
    out: Output[RunDetails],
    series: StoredFiles,
    n_frames: int,
    given: SurfaceInputs,
    estimate: RunEstimate,
    design: Design | None,
    connectivity: RunConnectivity | None,
    fwhm_mm: float,
) -> RunOnMesh | None:
    """With the models and the seeds of the volume. Smoothing follows the animal's own cortex."""
    seeds = connectivity.seed_signals if connectivity else {}
    if not (design or seeds):
        return None
    fit = None
    seed_maps = {}
    with out.progress.step("task model and seeds on the surface"):
        is_cortex = given.common.is_cortex
        space = given.template.space
        frames = read_cortex_series(series, space, given.common.density, is_cortex, n_frames)
        levels = np.median(frames[:: len(frames) // 9 + 1], axis=0)
        has_signal = levels > LEAST_SIGNAL * np.median(levels[levels > 0])
        if estimate.corrections.clipped:
            ribbon_mm = apply_affine(estimate.anat_to_epi, np.concatenate(_ribbon_mm(given)))
            shares = estimate.corrections.clipped_share(ribbon_mm.reshape(-1, 3))
            has_signal &= shares.reshape(len(levels), -1).mean(axis=1) <= CLIPPED_SHARE
        meshes = [read_hemisphere(given.surfaces.files, side).middle for side in is_cortex]
        vertices = np.flatnonzero(np.concatenate(list(is_cortex.values())))[has_signal]
        diffusion = Diffusion(meshes, vertices)
        signals = large_arrays.take_columns(frames, np.flatnonzero(has_signal))
        del frames
        diffusion.smooth_series(signals, fwhm_mm, out.n_threads)
        places = np.where(has_signal, np.cumsum(has_signal) - 1, -1)
        if design:
            pool = diffusion.smoother(POOLING_FWHM_MM)
            fit = fit_run(signals, design, pool, out.n_threads)[0].take(places)
        if connectivity and seeds:
            denoise(signals, connectivity.model, out.n_threads)
            correlations = correlate(np.column_stack(list(seeds.values())), signals, out.n_threads)
            known = np.where(has_signal, correlations[:, places], np.nan).astype(np.float32)
            seed_maps = dict(zip(seeds, known, strict=True))
    return RunOnMesh(fit, seed_maps)
