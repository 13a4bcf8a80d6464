"""One run's denoising, and its correlations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from macaqueprep.analysis.connectivity import (
    Correlations,
    correlations_with_errors,
    judge_matrices,
)
from macaqueprep.analysis.denoising import Denoising, NuisanceModel, denoise, nuisance_model
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.joint_regions import joint_levels, joint_rows
from macaqueprep.analysis.regions import OwnLevel, region_means
from macaqueprep.analysis.seeds import CHECK_SEEDS, OWN_SEED, Seed, resolve_seeds, seed_weights
from macaqueprep.derivatives.connectivity import AnalysisWriter
from macaqueprep.pipeline.bold.stored_run import ModelInputs
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.models.kind import (
    CortexSignals,
    Fitted,
    StoredRun,
)
from macaqueprep.records.details import (
    RunDetails,
)
from macaqueprep.records.findings import Finding, Severity, verdict_of
from macaqueprep.records.names import distinct_labels
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output, Steps
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.masks import nearest_places
from macaqueprep.spatial.resampling import resample
from macaqueprep.surface.grayordinates import subcortical_structures


@dataclass(frozen=True, eq=False)
class RunConnectivity:
    denoising: str  # in words
    model: NuisanceModel
    matrices: list[Correlations]  # for each level of each atlas
    seeds: dict[str, str]  # what each that was asked for is, in words
    seed_maps: dict[str, Correlations]  # for each voxel of the mask
    seed_regions: dict[str, Correlations]  # for each region
    seed_signals: dict[str, np.ndarray]  # denoised
    own_signals: np.ndarray | None = None  # (frame, region) of the animal's own, denoised
    joint_levels: Sequence[str] = ()
    joint: Correlations | None = None  # of their regions, and of the animal's own


@dataclass(frozen=True, eq=False)
class SeriesRequest:
    """For the denoised series on the mesh."""

    run: StoredRun
    denoising: Denoising
    has_cifti: bool


def fit_run(run: StoredRun, job: Job, step: Steps[RunDetails]) -> Fitted:
    settings, analysis = job.settings, run.analysis
    denoising = Denoising.of(settings, analysis.confounds)
    seeds = resolve_seeds(settings.seed, analysis.atlases.template)
    has_other_fit = any(entry.digest for entry in step.details.fits.values())
    model = step(plan_denoising, run.inputs, denoising, has_other_fit)
    levels = joint_levels(settings.joint_matrix, analysis.atlases.template)
    choices = (denoising, settings.write_denoised, levels)
    fit = model and step(correlate_regions, run, seeds, model, *choices)
    options = {f"--seed {seed.label}: {seed.describe()}": True for seed in seeds}
    options |= {f"--joint-matrix {' '.join(levels)}": True} if levels else {}
    written = SeriesRequest(run, denoising, bool(settings.cifti_output))
    return Fitted(
        fit,
        {"denoising": denoising.describe(), **options},
        for_cortex=(written if settings.write_denoised else None,),
    )


def plan_denoising(
    out: Output[RunDetails], run: ModelInputs, denoising: Denoising, has_other_fit: bool
) -> NuisanceModel | None:
    """None if it would leave too few degrees of freedom. That fails a run with no other result."""
    tr_s = run.facts.repetition_time_s
    model = nuisance_model(run.confounds, run.drift, tr_s, denoising, run.pass_band_hz)
    out.metrics["degrees_of_freedom"] = model.degrees_of_freedom
    out.details.denoising = denoising.describe()
    out.details.motion_regressors = denoising.motion_regressors
    out.details.frames_spent = model.budget()
    doubts = model.judge()
    is_possible = verdict_of(doubts) != "fail"
    if has_other_fit and not is_possible:
        outcome = "The run has no region series or correlations. Its task maps are not affected."
        doubts = [Finding("warn", doubt.check, f"{doubt.message} {outcome}") for doubt in doubts]
    out.findings += doubts
    out.details.is_denoised = is_possible
    return model if is_possible else None


def correlate_regions(
    out: Output[RunDetails],
    run: StoredRun,
    seeds: Sequence[Seed],
    model: NuisanceModel,
    denoising: Denoising,
    write_denoised: bool,
    levels: Sequence[str],
) -> RunConnectivity:
    analysis, coverage = run.analysis, run.inputs.coverage
    mask, atlases = coverage.mask, analysis.atlases
    outputs = _writer(out, run, denoising, model)
    regions = atlases.chosen(mask.grid)
    means, shares = run.regions.load()
    voxels = run.voxels.load() if seeds or write_denoised else np.empty((len(means), 0))
    matrices = []
    seed_maps = {}
    with out.progress.step("denoising and connectivity"):
        brain = resample(atlases.template.brain_mask, mask.grid, method="mask")
        weights = seed_weights(seeds, brain, atlases.sided(mask.grid))
        of_seeds, _ = region_means(run.series.load(), coverage.has_signal.data, weights)
        means, voxels = means.copy(order="K"), large_arrays.copy(voxels)
        for values in (means, of_seeds, voxels):
            denoise(values, model, out.n_threads)
        for parcellation, rows in regions.levels():
            matrices.append(correlations_with_errors(means[:, rows], means[:, rows], model))
            table = regions.table[rows].assign(coverage=shares[rows])
            outputs.regions(parcellation, table, means[:, rows], matrices[-1].r)
        out.findings += judge_matrices([own.r for own in matrices])
        found = correlations_with_errors(of_seeds, voxels, model, out.n_threads)
        for seed, own in zip(seeds, found.rows(), strict=True):
            if np.isnan(own.r).all():
                message = f"There is no map of the seed {seed.label}: under half of it has signal."
                severity: Severity = "note" if seed in CHECK_SEEDS else "warn"
                out.findings.append(Finding(severity, "coverage", message))
            else:
                seed_maps[seed.label] = own
                outputs.seed_map(seed, own.r, mask)
        if write_denoised:
            outputs.denoised_series(voxels, mask)
    signals = {s.label: of_seeds[:, n] for n, s in enumerate(seeds) if s.label in seed_maps}
    described = {seed.label: seed.describe() for seed in seeds}
    with_regions = correlations_with_errors(of_seeds, means, model).rows()
    of_regions = {seed.label: row for seed, row in zip(seeds, with_regions, strict=True)}
    found_by_seed = (described, seed_maps, of_regions, signals)
    joint = _joint_matrix(means, regions.table, levels, model)
    return RunConnectivity(
        denoising.describe(), model, matrices, *found_by_seed, None, levels, joint
    )


def _writer(
    out: Output[RunDetails], run: StoredRun, denoising: Denoising, model: NuisanceModel
) -> AnalysisWriter:
    space, fwhm_mm = run.analysis.space, run.analysis.smoothing_fwhm_mm
    return AnalysisWriter(out.writer, run.inputs.facts, space, denoising, model, fwhm_mm)


def _joint_matrix(
    means: np.ndarray, regions: pd.DataFrame, levels: Sequence[str], model: NuisanceModel
) -> Correlations | None:
    chosen = means[:, list(joint_rows(regions, levels).values())]
    return correlations_with_errors(chosen, chosen, model) if levels else None


def correlate_own_regions(
    run: StoredRun, fit: RunConnectivity, level: OwnLevel, seeds: Sequence[str], n_threads: int
) -> dict[str, object]:
    model, own = fit.model, run.means_of(level)
    means = np.hstack([run.regions.load()[0], own])
    voxels = large_arrays.copy(run.voxels.load()) if seeds else np.empty((len(own), 0))
    for values in (own, means, voxels):
        denoise(values, model, n_threads)
    labels = distinct_labels(seeds, reserved=fit.seeds)
    signals = {label: own[:, level.names.index(name)] for name, label in labels.items()}
    signals = {label: signal for label, signal in signals.items() if not np.isnan(signal).all()}

    def correlated(first: dict[str, np.ndarray], second: np.ndarray) -> dict[str, Correlations]:
        columns = np.reshape(list(first.values()), (len(first), len(own))).T
        return dict(
            zip(
                first,
                correlations_with_errors(columns, second, model, n_threads).rows(),
                strict=True,
            )
        )

    grid = run.inputs.coverage.mask.grid
    regions = replace(run.analysis.atlases, own=level).chosen(grid).table
    return {
        "joint": _joint_matrix(means, regions, fit.joint_levels, model),
        "matrices": [*fit.matrices, correlations_with_errors(own, own, model)],
        "seeds": fit.seeds | {label: f"{OWN_SEED} {name}" for name, label in labels.items()},
        "seed_maps": fit.seed_maps | correlated(signals, voxels),
        "seed_regions": correlated(fit.seed_signals | signals, means),
        "own_signals": own,
    }


def correlate_on_cortex(
    out: Output[RunDetails],
    stored: Deferred[CortexSignals],
    fit: RunConnectivity,
    written: SeriesRequest | None,
) -> dict[str, Estimate] | None:
    """Fisher z, with the seeds and the denoising of the volume."""
    if not (fit.seed_signals or written):
        return None
    cortex = stored.load()
    with out.progress.step("denoising and seeds on the surface"):
        signals = large_arrays.copy(cortex.signals)
        denoise(signals, fit.model, out.n_threads)
        if written:
            _write_on_mesh(out, written, fit.model, cortex, signals)
        if not fit.seed_signals:
            return None
        seeds = np.column_stack(list(fit.seed_signals.values()))
        found = correlations_with_errors(seeds, signals, fit.model, out.n_threads)
    estimates = (own.fisher_z.take(cortex.places) for own in found.rows())
    return dict(zip(fit.seed_signals, estimates, strict=True))


def _write_on_mesh(
    out: Output[RunDetails],
    request: SeriesRequest,
    model: NuisanceModel,
    cortex: CortexSignals,
    denoised: np.ndarray,
) -> None:
    run, parts = request.run, [(denoised, cortex.places)]
    mask, template = run.inputs.coverage.mask, run.analysis.atlases.template
    structures = subcortical_structures(template, mask.grid) if request.has_cifti else None
    if structures:
        places = np.concatenate([nearest_places(mask, own) for own in structures.values()])
        voxels = large_arrays.take_columns(run.voxels.load(), places.clip(0))
        denoise(voxels, model, out.n_threads)
        parts.append((voxels, np.where(places >= 0, np.arange(len(places)), -1)))
    frames = large_arrays.zeros((len(denoised), sum(len(places) for _, places in parts)))
    for frame in np.flatnonzero(model.kept):
        frames[frame] = np.concatenate([np.append(own[frame], 0)[places] for own, places in parts])
    _writer(out, run, request.denoising, model).denoised_on_mesh(frames, cortex.mesh, structures)
