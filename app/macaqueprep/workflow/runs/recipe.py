"""One functional run, from its raw frames to its results, in stages that can each be reused."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from macaqueprep.analysis.duplicates import noise_pattern
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.func.contrast_agent import judge_contrast_agent
from macaqueprep.func.frame_faults import judge_frames
from macaqueprep.func.frame_selection import typical_frame
from macaqueprep.func.normalisation import NormalisedRun, normalise_run
from macaqueprep.func.realignment import Realignment
from macaqueprep.func.series_faults import judge_series
from macaqueprep.records.findings import Finding
from macaqueprep.settings.output_spaces import ANATOMY, RUN, SpaceRequest
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.workflow.anatomy.recipe import FinishedAnatomy
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.failures import failure_warned_of
from macaqueprep.workflow.resume.keys import make_key, options
from macaqueprep.workflow.runs.analysis import AnalysedRun, PreparedRun, analyse_run
from macaqueprep.workflow.runs.estimation import Estimator, RunEstimate
from macaqueprep.workflow.runs.job import RunJob
from macaqueprep.workflow.runs.measures import measure_and_write
from macaqueprep.workflow.runs.on_surface import write_surface_series
from macaqueprep.workflow.runs.placement import Guide
from macaqueprep.workflow.runs.spaces import OutputGrids

_ESTIMATION_OPTIONS = (
    "dummy_scans",
    "dynamic_distortion",
    "use_syn_sdc",
    "censor_motion",  # the reference is the mean of frames that are kept
    "censor_outliers",
    "random_seed",
)


@dataclass(frozen=True, eq=False)
class _Normalised:
    realignment: Realignment  # with its final censoring
    brain_mask: Volume
    has_signal: Volume
    confounds: pd.DataFrame
    noise: np.ndarray


class RunRecipe:
    """Processes the runs of one participant, which share an anatomy."""

    def __init__(self, anatomy: FinishedAnatomy, context: Context) -> None:
        self._finished, self._context, self._step = anatomy, context, context.progress.step
        self._guides: dict[str | None, dict[str, Guide]] = {}  # by session, and by their keys

    @cached_property
    def _anatomy(self) -> Anatomy:
        with self._step("read the anatomy"):
            return self._finished.load()

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._anatomy, self._context)

    @cached_property
    def _grids(self) -> OutputGrids:
        return OutputGrids(self._context.template, self._anatomy)

    def process(self, inputs: RunInputs, record: ScanRecord) -> AnalysedRun | None:
        """A run that fails a check stops there, so it gets no region series."""
        context, stages = self._context, self._context.stages
        job = RunJob(inputs, record, self._finished.record, context)
        guides = self._guides.setdefault(inputs.run.session, {})
        key = self._estimation_key(inputs, list(guides))
        estimate = stages.run(
            "estimation", key, record, lambda: self._estimate(job, [*guides.values()])
        )
        if estimate is None:
            return None
        if estimate.guide:
            guides[key] = estimate.guide
        record.findings += judge_contrast_agent(
            record.metrics["white_to_grey_ratio"], inputs.is_mion
        )

        first, wanted = context.analysis_space, self._wanted_spaces(record)
        key = make_key(key, job.facts, inputs.acquisition.slice_times_s)
        first_key = make_key(key, first, first in wanted)
        fresh: list[Series] = []
        work = partial(self._normalise, job, estimate, first in wanted, fresh)
        normalised = stages.run("resampling", first_key, record, work)
        if normalised is None:
            return None

        def load_series() -> Series:
            if fresh:
                return fresh.pop()
            if first in wanted:
                files = StoredFiles(context.settings.output_dir, record.files)
                return files.series(f"{first.entities}desc-preproc_bold")
            return self._cleaned(job, estimate, normalised.realignment, first).series

        prepared = PreparedRun(
            job,
            first_key,
            load_series,
            normalised.brain_mask,
            normalised.has_signal,
            normalised.confounds,
            normalised.realignment.n_non_steady,
            normalised.noise,
        )
        analysed = analyse_run(prepared, context, record)
        fresh.clear()  # so that two output series are never held at once
        for space in (space for space in wanted if space != first):
            write = partial(self._write_space, job, estimate, normalised.realignment, space)
            stages.run(f"{space.entities}series", make_key(key, first, space), record, write)
        if surfaces := self._finished.record.details.get("surfaces"):
            cifti = context.settings.cifti_output and context.order.template.atlas_key
            write = partial(self._write_surface, job, estimate, normalised.realignment)
            with failure_warned_of(record.findings, "surface series"):
                stages.run("surface series", make_key(key, first, surfaces, cifti), record, write)
        return analysed

    def _estimate(self, job: RunJob, guides: list[Guide]) -> RunEstimate | None:
        """None if the series is no time course of one head, or cannot be placed."""
        series, record = job.echoes[0], job.record
        record.findings += judge_series(series)
        if record.verdict == "fail":
            job.outputs.rejected_reference(typical_frame(series, 0))
            return None
        estimate = self._estimator.estimate(job, guides)
        if estimate:
            realignment = estimate.corrections.realignment
            record.findings += judge_frames(series, realignment.steady, realignment.kept)
        return estimate

    def _estimation_key(self, inputs: RunInputs, guide_keys: list[str]) -> str:
        settings, digests, source = (
            self._context.settings,
            self._context.order.digests,
            inputs.field_source,
        )
        return make_key(
            self._finished.key,
            digests.scans(inputs.run.echoes),
            source and digests.scans([*source.scans, source.magnitude]),
            None if inputs.start is None else inputs.start.tolist(),
            options(settings, *_ESTIMATION_OPTIONS),
            "fieldmaps" in settings.ignore,
            guide_keys,
        )

    def _wanted_spaces(self, record: ScanRecord) -> list[SpaceRequest]:
        wanted = list(self._context.spaces)
        if not self._finished.record.files and SpaceRequest(ANATOMY) in wanted:
            wanted.remove(SpaceRequest(ANATOMY))
            message = "There is no T1w space without a T1w scan."
            record.findings.append(Finding("warn", "dataset", message))
        return wanted

    def _normalise(
        self, job: RunJob, estimate: RunEstimate, keeps_series: bool, fresh: list[Series]
    ) -> _Normalised | None:
        """None if the run fails a check. The series, too large to store, goes into `fresh`."""
        space = self._context.analysis_space
        grid = self._grids.analysis(space, job.inputs.header.grid)
        run = self._resample(job, estimate, estimate.corrections.realignment, space)
        realignment = job.cleaner.recount_outliers(run, estimate.corrections.realignment)
        job.cleaner.after_resampling(run, realignment)
        with self._step("confounds and outputs"):
            confounds = measure_and_write(
                run,
                realignment,
                grid,
                space,
                job.outputs,
                job.record,
                self._context.settings.n_threads,
            )
            if confounds is None:
                return None
            if keeps_series:
                job.outputs.series(run, space)
        fresh.append(run.series)
        noise = noise_pattern(run.series, run.brain_mask)
        return _Normalised(realignment, run.brain_mask, run.has_signal, confounds, noise)

    def _write_space(
        self, job: RunJob, estimate: RunEstimate, realignment: Realignment, space: SpaceRequest
    ) -> None:
        run = self._cleaned(job, estimate, realignment, space)
        with self._step(f"write {space.name}"):
            if space.name != RUN:
                job.outputs.maps(run, space)
            job.outputs.series(run, space)

    def _write_surface(self, job: RunJob, estimate: RunEstimate, realignment: Realignment) -> None:
        context = self._context
        files = StoredFiles(context.settings.output_dir, self._finished.record.files)
        grid = self._grids.analysis(context.analysis_space, job.inputs.header.grid).brain.grid
        write_surface_series(job, estimate, realignment, files, self._anatomy.warp, grid, context)
        job.record.details["surfaces"] = self._finished.record.details["surfaces"]

    def _cleaned(
        self, job: RunJob, estimate: RunEstimate, realignment: Realignment, space: SpaceRequest
    ) -> NormalisedRun:
        run = self._resample(job, estimate, realignment, space)
        job.cleaner.after_resampling(run, realignment)
        return run

    def _resample(
        self, job: RunJob, estimate: RunEstimate, realignment: Realignment, space: SpaceRequest
    ) -> NormalisedRun:
        echoes, grids = job.cleaned_echoes(estimate.corrections.realignment), self._grids
        corrections, n_threads = (
            replace(estimate.corrections, realignment=realignment),
            self._context.settings.n_threads,
        )
        with self._step(f"resample to {space.name}") as advance:
            brain, points_mm = grids.locate(
                space, job.inputs.header.grid, estimate.anat_to_epi, estimate.roll
            )
            return normalise_run(echoes, corrections, brain, points_mm, n_threads, advance)
