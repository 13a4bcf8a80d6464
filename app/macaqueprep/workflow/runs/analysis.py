"""From a preprocessed run to its region series, connectivity and task fit."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from macaqueprep.analysis import denoising
from macaqueprep.analysis.connectivity import correlate
from macaqueprep.analysis.regions import region_means
from macaqueprep.analysis.seeds import CHECK_SEEDS, seed_weights
from macaqueprep.analysis.smoothing import smoothed_signals
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.dataset.records import Run
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.run_analysis import AnalysisWriter
from macaqueprep.derivatives.runs import RunFacts, run_writer
from macaqueprep.findings import Finding, Severity
from macaqueprep.func.drift import legendre_drift
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.masks import unmask
from macaqueprep.spatial.resampling import resample
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.runs.task_fit import TaskFit, check_design, fit_task


@dataclass(frozen=True, eq=False)
class PreparedRun:
    """A run in template space, with all that analysis needs to know of its preprocessing."""

    source: Run
    facts: RunFacts
    series: Series
    brain_mask: Volume
    has_signal: Volume
    confounds: pd.DataFrame
    n_non_steady: int

    @property
    def drift(self) -> np.ndarray:
        return legendre_drift(len(self.series) - self.n_non_steady, self.facts.repetition_time_s)


@dataclass(frozen=True, eq=False)
class AnalysedRun:
    """The little that is kept of a run, to be combined with others."""

    source: Run
    is_mion: bool
    fingerprint: str  # changes with any step of the preprocessing
    mask: Volume
    degrees_of_freedom: int
    matrices: list[np.ndarray]  # r, for each level of each atlas
    seed_maps: dict[str, np.ndarray]  # r, for each voxel of the mask
    task: TaskFit | None
    task_findings: list[Finding]
    has_task: bool  # whether it has events, usable or not


def analyse_run(run: PreparedRun, context: Context, record: ScanRecord) -> AnalysedRun | None:
    """None if the denoising model leaves no degrees of freedom. `record` then says so."""
    settings, step, n_threads = context.settings, context.progress.step, context.settings.n_threads
    model = denoising.nuisance_model(
        run.confounds, run.drift, run.facts.repetition_time_s, context.denoising
    )
    record.metrics["degrees_of_freedom"] = model.degrees_of_freedom
    record.details |= {"denoising": context.denoising.describe(), "frames_spent": model.budget()}
    record.findings += model.judge()
    if record.verdict == "fail":
        return None
    sources = [scan.relative_path for scan in run.source.echoes]
    writer = run_writer(settings.output_dir, run.source.stem, sources, record.files)
    outputs = AnalysisWriter(
        writer, run.facts, context.analysis_space, context.denoising, model, settings.smoothing_fwhm
    )

    mask = run.brain_mask.with_data(run.brain_mask.data & run.has_signal.data)
    regions = context.chosen_regions(run.series.grid)
    with step("region means and smoothing"):
        means, coverage = region_means(run.series, run.has_signal.data, regions.overlap_mm3)
        voxels = np.empty((len(run.series), 0), np.float32)
        if context.seeds or settings.glm or settings.write_denoised:
            voxels = smoothed_signals(run.series, mask, settings.smoothing_fwhm, n_threads)
    task, task_findings, has_task = _fit_task(run, voxels, mask, means, context)
    if task and any(finding.check == "contrast-agent" for finding in record.findings):
        message = (
            f"If {run.source.stem} has the wrong contrast agent, its effects have the wrong sign."
        )
        task_findings.append(Finding("warn", "design", message))

    with step("denoising and connectivity"):
        denoising.denoise(means, model)
        matrices = []
        for parcellation, rows in regions.levels():
            matrices.append(correlate(means[:, rows], means[:, rows]).astype(np.float32))
            table = regions.table[rows].assign(coverage=coverage[rows])
            outputs.regions(parcellation, table, means[:, rows], matrices[-1])
        denoising.denoise(voxels, model, n_threads)
        seed_maps = _map_seeds(run, voxels, model, context, record)
        for seed in context.seeds:
            if seed.label in seed_maps:
                outputs.seed_map(seed, unmask(seed_maps[seed.label], mask))
        if settings.write_denoised:
            outputs.denoised_series(voxels, mask)
    values = np.ascontiguousarray(run.confounds.to_numpy(float))
    record.details["fingerprint"] = hashlib.sha256(values.data).hexdigest()[:16]
    return AnalysedRun(
        source=run.source,
        is_mion=run.facts.contrast_agent == "MION",
        fingerprint=record.details["fingerprint"],
        mask=mask,
        degrees_of_freedom=model.degrees_of_freedom,
        matrices=matrices,
        seed_maps=seed_maps,
        task=task,
        task_findings=task_findings,
        has_task=has_task,
    )


def _fit_task(
    run: PreparedRun, voxels: np.ndarray, mask: Volume, means: np.ndarray, context: Context
) -> tuple[TaskFit | None, list[Finding], bool]:
    if context.task_plan is None:
        return None, [], False
    given, facts = context.task_plan.runs[run.source.stem], run.facts
    timing = RunTiming(len(run.series), facts.repetition_time_s, facts.mean_time_s)
    is_mion = facts.contrast_agent == "MION"
    design = build_design(given.events, timing, is_mion, run.confounds, run.drift)
    can_be_fitted, findings = check_design(run.source.stem, given, design)
    if not can_be_fitted:
        return None, findings, bool(given.events) or given.is_unreadable
    with context.progress.step("task model"):
        return fit_task(design, voxels, mask, means, context.settings.n_threads), findings, True


def _map_seeds(
    run: PreparedRun,
    denoised_voxels: np.ndarray,
    model: denoising.NuisanceModel,
    context: Context,
    record: ScanRecord,
) -> dict[str, np.ndarray]:
    if not context.seeds:
        return {}
    grid = run.series.grid
    brain = resample(context.template.brain_mask, grid, method="mask")
    weights = seed_weights(context.seeds, brain, context.sided_regions(grid))
    courses, _ = region_means(run.series, run.has_signal.data, weights)
    denoising.denoise(courses, model)
    correlations = correlate(courses, denoised_voxels, context.settings.n_threads)
    maps = {}
    for seed, values in zip(context.seeds, correlations, strict=True):
        if np.isnan(values).all():
            message = f"There is no map of the seed {seed.label}: under half of it has signal."
            severity: Severity = "note" if seed in CHECK_SEEDS else "warn"
            record.findings.append(Finding(severity, "coverage", message))
        else:
            maps[seed.label] = values.astype(np.float32)
    return maps
