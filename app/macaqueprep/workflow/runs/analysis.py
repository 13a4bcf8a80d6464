"""From a preprocessed run to its region series, connectivity and task fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

from macaqueprep.analysis import denoising
from macaqueprep.analysis.connectivity import correlate, judge_matrices
from macaqueprep.analysis.regions import region_means
from macaqueprep.analysis.seeds import CHECK_SEEDS, seed_weights
from macaqueprep.analysis.smoothing import smoothed_signals
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.diagnostics import judge_noise
from macaqueprep.dataset.scans import Run
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.run_analysis import AnalysisWriter
from macaqueprep.derivatives.run_fit import StoredFit, write_run_fit
from macaqueprep.func.drift import legendre_drift
from macaqueprep.records.findings import Finding, Severity, verdict_of
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.masks import unmask
from macaqueprep.spatial.resampling import resample
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.resume.keys import make_key, options
from macaqueprep.workflow.runs.job import RunJob
from macaqueprep.workflow.runs.task_fit import TaskFit, check_design, fit_task


@dataclass(frozen=True, eq=False)
class PreparedRun:
    """A run in template space, with all that analysis needs to know of its preprocessing."""

    job: RunJob
    key: str
    load_series: Callable[[], Series]
    brain_mask: Volume
    has_signal: Volume
    confounds: pd.DataFrame
    n_non_steady: int
    noise: np.ndarray  # by which a copy of the run is known

    @property
    def drift(self) -> np.ndarray:
        n_steady = len(self.confounds) - self.n_non_steady
        return legendre_drift(n_steady, self.job.facts.repetition_time_s)

    @property
    def mask(self) -> Volume:
        return self.brain_mask.with_data(self.brain_mask.data & self.has_signal.data)


@dataclass(frozen=True, eq=False)
class RunConnectivity:
    degrees_of_freedom: int
    matrices: list[np.ndarray]  # r, for each level of each atlas
    seed_maps: dict[str, np.ndarray]  # r, for each voxel of the mask


@dataclass(frozen=True, eq=False)
class AnalysedRun:
    """The little that is kept of a run, to be combined with others."""

    source: Run
    is_mion: bool
    fingerprint: str  # changes with its preprocessing and its events
    mask: Volume
    noise: np.ndarray
    connectivity: RunConnectivity | None  # None if denoising would leave nothing
    connectivity_key: str
    task: TaskFit | None
    task_key: str
    task_findings: list[Finding]


@dataclass(frozen=True, eq=False)
class _Signals:
    """Each is (frame, signal)."""

    regions: np.ndarray
    seeds: np.ndarray
    voxels: np.ndarray  # smoothed; there are none if no result needs them
    coverage: np.ndarray  # of each region


def analyse_run(run: PreparedRun, context: Context, record: ScanRecord) -> AnalysedRun | None:
    """None if the run has too few frames for any result. `record` then says so."""
    settings, source = context.settings, run.job.inputs.run
    model = denoising.nuisance_model(
        run.confounds, run.drift, run.job.facts.repetition_time_s, context.denoising
    )
    record.metrics["degrees_of_freedom"] = model.degrees_of_freedom
    record.details |= {
        "denoising": context.denoising.describe(),
        "motion_regressors": settings.motion_regressors,
        "frames_spent": model.budget(),
    }
    signals = cache(partial(_extract, run, context))
    key = make_key(
        run.key,
        context.order.template.atlas_key,
        options(settings, "smoothing_fwhm", "roi_hemispheres"),
    )
    # The task comes first, because denoising changes the signals in place.
    task, task_key, task_findings = _fit_task(run, signals, key, context)
    doubts = model.judge()
    can_be_denoised = verdict_of(doubts) != "fail"
    if task and not can_be_denoised:
        outcome = "The run has no region series or correlations. Its task maps are not affected."
        doubts = [Finding("warn", doubt.check, f"{doubt.message} {outcome}") for doubt in doubts]
    record.findings += doubts
    if record.verdict == "fail":
        return None
    record.details["is_denoised"] = can_be_denoised
    key = make_key(key, context.denoising, context.seeds, settings.write_denoised)
    connectivity = None
    if can_be_denoised:
        connectivity = context.stages.run(
            "connectivity", key, record, lambda: _connect(run, signals(), model, context)
        )
    fingerprint = make_key(run.key, context.order.digests.events(source.echoes[0]))
    record.details |= {"fingerprint": fingerprint, "analysis_key": context.analysis_key}
    return AnalysedRun(
        source=source,
        is_mion=run.job.inputs.is_mion,
        fingerprint=fingerprint,
        mask=run.mask,
        noise=run.noise,
        connectivity=connectivity,
        connectivity_key=key,
        task=task,
        task_key=task_key,
        task_findings=task_findings,
    )


def _extract(run: PreparedRun, context: Context) -> _Signals:
    settings, grid, series = context.settings, run.mask.grid, run.load_series()
    with context.progress.step("region means and smoothing"):
        weights = context.chosen_regions(grid).overlap_mm3
        regions, coverage = region_means(series, run.has_signal.data, weights)
        brain = resample(context.template.brain_mask, grid, method="mask")
        weights = seed_weights(context.seeds, brain, context.sided_regions(grid))
        seeds, _ = region_means(series, run.has_signal.data, weights)
        voxels = np.empty((len(series), 0), np.float32)
        if context.seeds or settings.glm or settings.write_denoised:
            voxels = smoothed_signals(series, run.mask, settings.smoothing_fwhm, settings.n_threads)
    return _Signals(regions, seeds, voxels, coverage)


def _fit_task(
    run: PreparedRun, signals: Callable[[], _Signals], key: str, context: Context
) -> tuple[TaskFit | None, str, list[Finding]]:
    if context.order.task_plan is None:
        return None, key, []
    job, facts, source = run.job, run.job.facts, run.job.inputs.run
    given = context.order.task_plan.events_of(source)
    timing = RunTiming(len(run.confounds), facts.repetition_time_s, facts.mean_time_s)
    motion_regressors = context.settings.motion_regressors
    is_mion = job.inputs.is_mion
    is_inverted = job.inputs.response.is_negative != is_mion
    design = build_design(
        given.events, timing, is_mion, run.confounds, run.drift, motion_regressors, is_inverted
    )
    can_be_fitted, findings = check_design(source.stem, given, design)
    key = make_key(key, given, motion_regressors)
    if not can_be_fitted:
        return None, key, findings
    if any(finding.check == "contrast-agent" for finding in job.record.findings):
        message = f"If {source.stem} has the wrong contrast agent, its effects have the wrong sign."
        findings.append(Finding("warn", "design", message))

    def fit() -> TaskFit:
        voxels, regions = signals().voxels, signals().regions
        with context.progress.step("task model"):
            task = fit_task(design, voxels, run.mask, regions, context.settings.n_threads)
            write_run_fit(job.writer, StoredFit(run.mask, task.voxels, task.regions))
        return task

    task = context.stages.run("task model", key, job.record, fit)
    return task, key, [*findings, *judge_noise(source.stem, task.noise_peaks)]


def _connect(
    run: PreparedRun, signals: _Signals, model: denoising.NuisanceModel, context: Context
) -> RunConnectivity:
    settings, job, mask = context.settings, run.job, run.mask
    outputs = AnalysisWriter(
        job.writer,
        job.facts,
        context.analysis_space,
        context.denoising,
        model,
        settings.smoothing_fwhm,
    )
    regions, matrices, seed_maps = context.chosen_regions(mask.grid), [], {}
    with context.progress.step("denoising and connectivity"):
        for values in (signals.regions, signals.seeds, signals.voxels):
            denoising.denoise(values, model, settings.n_threads)
        for parcellation, rows in regions.levels():
            means = signals.regions[:, rows]
            matrices.append(correlate(means, means).astype(np.float32))
            table = regions.table[rows].assign(coverage=signals.coverage[rows])
            outputs.regions(parcellation, table, means, matrices[-1])
        job.record.findings += judge_matrices(matrices)
        correlations = correlate(signals.seeds, signals.voxels, settings.n_threads)
        for seed, values in zip(context.seeds, correlations, strict=True):
            if np.isnan(values).all():
                message = f"There is no map of the seed {seed.label}: under half of it has signal."
                severity: Severity = "note" if seed in CHECK_SEEDS else "warn"
                job.record.findings.append(Finding(severity, "coverage", message))
            else:
                seed_maps[seed.label] = values.astype(np.float32)
                outputs.seed_map(seed, unmask(values, mask))
        if settings.write_denoised:
            outputs.denoised_series(signals.voxels, mask)
    return RunConnectivity(model.degrees_of_freedom, matrices, seed_maps)
