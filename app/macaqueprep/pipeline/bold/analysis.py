"""The steps from a preprocessed run to its task fit, region series and correlations."""

import hashlib
from dataclasses import dataclass

import numpy as np

from macaqueprep.analysis.connectivity import correlate, judge_matrices
from macaqueprep.analysis.denoising import Denoising, NuisanceModel, denoise, nuisance_model
from macaqueprep.analysis.regions import Atlases, region_means
from macaqueprep.analysis.seeds import CHECK_SEEDS, Seed, resolve_seeds, seed_weights
from macaqueprep.analysis.smoothing import smoothed_signals
from macaqueprep.analysis.task import diagnostics
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.task.model_options import DEFAULT_MODEL, ModelOptions
from macaqueprep.analysis.task.run_model import TaskFit, fit_task, weigh_timing, why_unfit
from macaqueprep.analysis.task.timing_scores import MOST_SIGNALS
from macaqueprep.analysis.task.timing_verdicts import TimingEvidence, known_shifts
from macaqueprep.dataset.behaviour import BehaviourRules
from macaqueprep.dataset.scans import Run
from macaqueprep.dataset.task_plan import RunEvents, TaskPlan, left_out
from macaqueprep.derivatives.run_analysis import AnalysisWriter
from macaqueprep.derivatives.run_fit import StoredFit, write_run_fit
from macaqueprep.derivatives.runs import template_space_fields
from macaqueprep.derivatives.task_courses import write_single_trials
from macaqueprep.pipeline.bold.measures import Coverage
from macaqueprep.pipeline.bold.preprocessed import RunFrames
from macaqueprep.records.details import RunDetails
from macaqueprep.records.findings import Finding, Severity, verdict_of
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output, Work
from macaqueprep.settings.flags import MotionRegressors, Settings
from macaqueprep.settings.output_spaces import SpaceRequest, resolve_spaces
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.masks import unmask
from macaqueprep.spatial.resampling import resample
from macaqueprep.templates.model import Template


@dataclass(frozen=True, eq=False)
class AnalysisOptions:
    """What the results of all runs share."""

    space: SpaceRequest
    atlases: Atlases
    seeds: tuple[Seed, ...]
    smoothing_fwhm_mm: float
    motion_regressors: MotionRegressors
    confounds: tuple[str, ...]
    model: ModelOptions
    event_roles: tuple[tuple[str, ...], ...]  # the baseline, nuisance events and modulators

    @classmethod
    def of(cls, settings: Settings, template: Template, plan: TaskPlan | None) -> "AnalysisOptions":
        """Results come from the first template space, even if none is asked for."""
        spaces = resolve_spaces(settings.output_spaces, template.space)
        return cls(
            next(
                (space for space in spaces if space.is_template and not space.is_other),
                SpaceRequest(template.space),
            ),
            Atlases(template, settings.roi_hemispheres),
            resolve_seeds(settings.seed, template),
            settings.smoothing_fwhm,
            settings.motion_regressors,
            BehaviourRules.of(settings).confounds,
            plan.model if plan else DEFAULT_MODEL,
            (plan.baseline, plan.nuisance_events, plan.modulators) if plan else ((), (), ()),
        )

    @property
    def key(self) -> str:
        """Runs' own results can be combined only if they share it."""
        shared = (
            self.atlases.hemispheres,
            self.seeds,
            self.smoothing_fwhm_mm,
            self.motion_regressors,
            self.confounds,
            self.model,
            self.event_roles,
        )
        return hashlib.sha256(repr(shared).encode()).hexdigest()[:24]

    @property
    def smoothing_words(self) -> str:
        if not self.smoothing_fwhm_mm:
            return "not smoothed"
        return f"smoothed within the brain by {self.smoothing_fwhm_mm:g} mm FWHM"


@dataclass(frozen=True, eq=False)
class Signals:
    """Each is (frame, signal)."""

    regions: np.ndarray
    seeds: np.ndarray
    voxels: np.ndarray  # smoothed; there are none if no result needs them
    region_coverage: np.ndarray
    mask: Volume  # of the voxels
    parts: list[Volume]  # of that mask

    def sample_of_brain(self) -> np.ndarray:
        """(frame, voxel), evenly spread over the first part."""
        places = np.flatnonzero(self.parts[0].data[self.mask.data])
        return self.voxels[:, places[:: len(places) // MOST_SIGNALS + 1]]


@dataclass(frozen=True, eq=False)
class RunTask:
    fit: TaskFit | None  # None if the run is left out
    findings: list[Finding]  # for the task maps, which is where they matter
    has_events: bool  # or a file of them that cannot be read
    timing: TimingEvidence | None = None  # which is judged over all runs of the task


@dataclass(frozen=True, eq=False)
class RunConnectivity:
    degrees_of_freedom: int
    matrices: list[np.ndarray]  # r, for each level of each atlas
    seed_maps: dict[str, np.ndarray]  # r, for each voxel of the mask
    seed_signals: dict[str, np.ndarray]  # denoised
    model: NuisanceModel


@dataclass(frozen=True, eq=False)
class RunOnMesh:
    """Its values are those of the cortex's vertices: the left, and then the right."""

    fit: RunFit | None
    seed_maps: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class AnalysedRun:
    """The little that is kept of a run, to be combined with others."""

    source: Run
    is_mion: bool
    fingerprint: str  # changes with its preprocessing and its events
    coverage: Coverage
    connectivity: RunConnectivity | None  # None if denoising would leave nothing
    task: RunTask | None
    on_mesh: RunOnMesh | None = None


def extract_signals(
    work: Work,
    frames: Deferred[Series],
    coverage: Coverage,
    options: AnalysisOptions,
    needs_voxels: bool,
) -> Signals:
    series = frames.take()
    mask = coverage.mask
    has_signal = coverage.has_signal.data
    with work.progress.step("region means and smoothing"):
        overlap_mm3 = options.atlases.chosen(mask.grid).overlap_mm3
        regions, region_coverage = region_means(series, has_signal, overlap_mm3)
        brain = resample(options.atlases.template.brain_mask, mask.grid, method="mask")
        weights = seed_weights(options.seeds, brain, options.atlases.sided(mask.grid))
        seeds, _ = region_means(series, has_signal, weights)
        voxels = np.empty((len(series), 0), np.float32)
        if needs_voxels:
            voxels = smoothed_signals(
                series, coverage.parts, options.smoothing_fwhm_mm, work.n_threads
            )
    return Signals(regions, seeds, voxels, region_coverage, mask, coverage.parts)


def fit_task_model(
    out: Output[RunDetails],
    extracted: Deferred[Signals],
    run: RunFrames,
    given: RunEvents,
    options: AnalysisOptions,
) -> RunTask:
    findings = list(given.findings)
    if not given.events:
        return RunTask(None, findings, given.is_unreadable)
    facts = run.facts
    timing = RunTiming(
        len(run.confounds), facts.repetition_time_s, facts.mean_time_s, run.header_repetition_time_s
    )
    is_mion = facts.contrast_agent == "MION"
    is_inverted = facts.is_negative_contrast != is_mion
    design = build_design(
        given.events,
        timing,
        is_mion,
        run.confounds,
        run.drift,
        options.motion_regressors,
        is_inverted,
        options.model,
        given.nuisance,
        options.confounds,
    )
    signals = extracted.load()
    with out.progress.step("timing of the events"):
        likely = known_shifts(timing.repetition_time_s, run.n_non_steady, dict(given.discarded))
        evidence = weigh_timing(design, given.events, signals.sample_of_brain(), likely)
    if reason := why_unfit(design):
        return RunTask(None, [*findings, left_out(run.stem, reason)], True, evidence)
    listed = [event for event in given.events if not event.is_modulator]
    findings += diagnostics.judge_onsets(run.stem, listed, timing.length_s)
    with out.progress.step("task model"):
        fit, trials = fit_task(
            design, signals.voxels, signals.parts, signals.regions, out.n_threads
        )
        write_run_fit(out.writer, StoredFit(signals.mask, fit.voxels, fit.regions))
        if trials:
            regions = options.atlases.chosen(signals.mask.grid)
            sidecar = {
                "SmoothingFWHM": options.smoothing_fwhm_mm,
                **template_space_fields(options.space),
            }
            write_single_trials(
                out.writer, options.space.entities, trials, signals.mask, regions, sidecar
            )
            out.details.n_single_trials = len(trials.events)
    findings += diagnostics.judge_noise(run.stem, fit.noise_peaks)
    return RunTask(fit, findings, True, evidence)


def plan_denoising(
    out: Output[RunDetails], run: RunFrames, denoising: Denoising, has_task_fit: bool
) -> NuisanceModel | None:
    """None if it would leave too few degrees of freedom. That fails a run with no other result."""
    model = nuisance_model(run.confounds, run.drift, run.facts.repetition_time_s, denoising)
    out.metrics["degrees_of_freedom"] = model.degrees_of_freedom
    out.details.denoising = denoising.describe()
    out.details.motion_regressors = denoising.motion_regressors
    out.details.frames_spent = model.budget()
    doubts = model.judge()
    is_possible = verdict_of(doubts) != "fail"
    if has_task_fit and not is_possible:
        outcome = "The run has no region series or correlations. Its task maps are not affected."
        doubts = [Finding("warn", doubt.check, f"{doubt.message} {outcome}") for doubt in doubts]
    out.findings += doubts
    out.details.is_denoised = is_possible
    return model if is_possible else None


def correlate_regions(
    out: Output[RunDetails],
    extracted: Deferred[Signals],
    run: RunFrames,
    model: NuisanceModel,
    denoising: Denoising,
    options: AnalysisOptions,
    write_denoised: bool,
) -> RunConnectivity:
    signals = extracted.take()
    outputs = AnalysisWriter(
        out.writer, run.facts, options.space, denoising, model, options.smoothing_fwhm_mm
    )
    regions = options.atlases.chosen(signals.mask.grid)
    matrices = []
    seed_maps = {}
    with out.progress.step("denoising and connectivity"):
        for values in (signals.regions, signals.seeds, signals.voxels):
            denoise(values, model, out.n_threads)
        for parcellation, rows in regions.levels():
            means = signals.regions[:, rows]
            matrices.append(correlate(means, means).astype(np.float32))
            table = regions.table[rows].assign(coverage=signals.region_coverage[rows])
            outputs.regions(parcellation, table, means, matrices[-1])
        out.findings += judge_matrices(matrices)
        correlations = correlate(signals.seeds, signals.voxels, out.n_threads)
        for seed, values in zip(options.seeds, correlations, strict=True):
            if np.isnan(values).all():
                message = f"There is no map of the seed {seed.label}: under half of it has signal."
                severity: Severity = "note" if seed in CHECK_SEEDS else "warn"
                out.findings.append(Finding(severity, "coverage", message))
            else:
                seed_maps[seed.label] = values.astype(np.float32)
                outputs.seed_map(seed, unmask(values, signals.mask))
        if write_denoised:
            outputs.denoised_series(signals.voxels, signals.mask)
    seeds = {
        s.label: signals.seeds[:, n] for n, s in enumerate(options.seeds) if s.label in seed_maps
    }
    return RunConnectivity(model.degrees_of_freedom, matrices, seed_maps, seeds, model)


def mark_analysed(out: Output[RunDetails], fingerprint: str, analysis_key: str) -> None:
    """By these, a later call tells whether a combined result still holds."""
    out.details.fingerprint = fingerprint
    out.details.analysis_key = analysis_key
