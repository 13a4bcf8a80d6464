"""The steps that take the frames to an output space, with despiking and slice timing.

Those two compare a voxel across frames, so they need frames that are nearly aligned. They come
before the resampling, as in AFNI, unless each frame has a warp of its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.dataset.timing import FrameTiming
from macaqueprep.derivatives.runs import RunFacts, RunWriter, SpaceCodes
from macaqueprep.derivatives.template_links import TemplateLink
from macaqueprep.func.despiking import despike
from macaqueprep.func.frame_selection import find_outliers
from macaqueprep.func.motion import HEAD_RADIUS_MM
from macaqueprep.func.normalisation import NormalisedRun, normalise_run
from macaqueprep.func.output_grids import AnalysisGrid, OutputGrids
from macaqueprep.func.realignment import Realignment
from macaqueprep.func.slice_timing import correct_slice_timing, voxel_delays
from macaqueprep.pipeline.bold.coregistration import RunEstimate
from macaqueprep.pipeline.bold.frames import Echoes
from macaqueprep.pipeline.bold.physiology import Physiology
from macaqueprep.progress import Work
from macaqueprep.records.details import RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Grid, Series, Volume


@dataclass(frozen=True, eq=False)
class TimeFilters:
    despikes: bool
    slice_delays: Volume | None  # in frames, on the raw grid
    physiology: Physiology | None = None


@dataclass(frozen=True, eq=False)
class FrameSampler:
    """All that any space needs, so that each is one interpolation away from the raw frames."""

    frames: Deferred[Echoes]
    filters: TimeFilters
    estimate: RunEstimate
    raw_grid: Grid
    grids: Deferred[OutputGrids]

    def analysis_grid(self, space: SpaceRequest) -> AnalysisGrid:
        return self.grids.load().analysis(space, self.raw_grid)


def choose_despiking(out: Output[RunDetails], is_ignored: bool) -> bool:
    out.details.despiked = not is_ignored
    if out.details.despiked:
        out.methods.append("Spikes were squeezed by the rule of AFNI (Cox, 1996).")
    return out.details.despiked


def choose_slice_timing(out: Output[RunDetails], timing: FrameTiming, grid: Grid) -> Volume | None:
    out.details.slice_timing_corrected = timing.slice_times_s is not None
    out.details.slice_timing_why = timing.slice_timing_why
    if timing.slice_times_s is None:
        return None
    out.methods.append("Slice timing was corrected.")
    return voxel_delays(
        grid,
        timing.slice_times_s,
        timing.slice_axis,
        timing.middle_time_s,
        timing.repetition_time_s,
    )


def filter_raw_frames(
    work: Work, raw: Deferred[Echoes], filters: TimeFilters, motion: Realignment
) -> Echoes:
    echoes = raw.load()
    if motion.warps is not None and not filters.physiology:
        return echoes
    series = list(map(_copy, echoes.series))
    for own in series:
        if filters.physiology:
            with work.progress.step("heartbeat and breathing"):
                filters.physiology.remove_from(own, motion, work.n_threads)
        if motion.warps is None:
            filter_in_time(work, own, filters, motion, lambda raw: raw.data)
    return replace(echoes, series=series)


def _copy(series: Series) -> Series:
    return Series(large_arrays.copy(series.frames), series.affine)


def resample_run(
    work: Work,
    sampler: FrameSampler,
    motion: Realignment,
    space: SpaceRequest,
    link: TemplateLink | None = None,
) -> NormalisedRun:
    echoes = sampler.frames.load().series
    grids = sampler.grids.load()
    estimate = sampler.estimate
    corrections = replace(estimate.corrections, realignment=motion)
    with work.progress.step(f"resample to {space.name}") as advance:
        request = (space, sampler.raw_grid, estimate.anat_to_epi)
        if link:
            brain, points_mm = grids.locate_in_other(
                *request, link.brain_mask(), link.point_maps()[0]
            )
        else:
            brain, points_mm = grids.locate(*request, estimate.roll)
        return normalise_run(echoes, corrections, brain, points_mm, work.n_threads, advance)


def censor_frames(
    out: Output[RunDetails],
    resampled: Deferred[NormalisedRun],
    motion: Realignment,
    repetition_time_s: float,
) -> Realignment:
    """Outliers are counted anew where warps were undone, which should not censor their frames."""
    if motion.warps is not None:
        run = resampled.load()
        found = find_outliers(
            run.series, run.brain_mask.data, motion.n_non_steady, repetition_time_s, out.n_threads
        )
        motion = replace(motion, outlier_fraction=found.fractions, is_response=found.is_response)
    limits = motion.limits
    out.methods += [
        "All transforms were composed, and each frame was interpolated once with cubic B-splines.",
        f"Framewise displacement assumed a head radius of {HEAD_RADIUS_MM:g} mm.",
        "Following Jung et al., 2021, frames were censored on both sides of a motion (enorm) over "
        f"{limits.enorm:g}, or where the outlier fraction exceeded {limits.outlier_fraction:g}; "
        "non-steady-state frames were left out too.",
    ]
    return motion


def filter_resampled(
    work: Work, resampled: Deferred[NormalisedRun], filters: TimeFilters, motion: Realignment
) -> NormalisedRun:
    run = resampled.load()
    if motion.warps is None:
        return run
    series = _copy(run.series)
    filter_in_time(work, series, filters, motion, run.carry)
    return replace(run, series=series)


def filter_in_time(
    work: Work,
    series: Series,
    filters: TimeFilters,
    motion: Realignment,
    carry: Callable[[Volume], np.ndarray],
) -> None:
    """In place. `carry` takes a map from the raw grid to the voxels of the series."""
    if filters.despikes:
        with work.progress.step("despike"):
            given_frames = (motion.best_available, motion.is_response)
            despike(series, motion.n_non_steady, work.n_threads, *given_frames)
    if filters.slice_delays:
        with work.progress.step("slice timing"):
            # A voxel mixed from two slices has, to first order, the same mix of their times.
            delays = carry(filters.slice_delays)
            correct_slice_timing(series, delays, motion.best_available, work.n_threads)


def write_reference(
    out: Output[RunDetails], run: Deferred[NormalisedRun], space: SpaceRequest, codes: SpaceCodes
) -> None:
    RunWriter(out.writer, codes).maps(run.load(), space)


def write_run_series(
    out: Output[RunDetails],
    resampled: Deferred[NormalisedRun],
    space: SpaceRequest,
    codes: SpaceCodes,
    facts: RunFacts,
) -> None:
    run = resampled.load()
    with out.progress.step(f"write {space.name}"):
        RunWriter(out.writer, codes).series(run, space, facts)


def note_missing_t1w_space(out: Output[RunDetails]) -> None:
    out.findings.append(Finding("warn", "dataset", "There is no T1w space without a T1w scan."))
