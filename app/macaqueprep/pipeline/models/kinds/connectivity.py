"""Correlations between regions, and with seeds: of a run, of runs together, and of the group."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from macaqueprep.analysis.connectivity import (
    as_fisher_z,
    correlate,
    judge_matrices,
    mean_correlation_map,
    mean_fisher_z,
    to_correlation,
)
from macaqueprep.analysis.denoising import Denoising, NuisanceModel, denoise, nuisance_model
from macaqueprep.analysis.regions import Atlases, region_means
from macaqueprep.analysis.seeds import CHECK_SEEDS, Seed, resolve_seeds, seed_weights
from macaqueprep.derivatives.connectivity import AnalysisWriter, write_matrix, write_seed_map
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Sidecar, atlas_entities
from macaqueprep.pipeline.bold.stored_run import ModelInputs
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.models.animal_results import mean_seed_map, read_matrix, read_seed_map
from macaqueprep.pipeline.models.cohort import agreeing
from macaqueprep.pipeline.models.group_model import ModelTests
from macaqueprep.pipeline.models.kind import (
    AnimalSet,
    CortexSignals,
    Fitted,
    ModelKind,
    RunSet,
    StoredRun,
)
from macaqueprep.records import names
from macaqueprep.records.details import (
    CONNECTIVITY,
    ConnectivityDetails,
    RunDetails,
    SeedEntry,
    SurfaceMapEntry,
)
from macaqueprep.records.findings import Finding, Severity, verdict_of
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output, Steps
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.masks import carry_values, union_on_finest_grid, unmask
from macaqueprep.spatial.resampling import resample
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.templates.model import Parcellation

_WARP_MODES = "Motion included the leading modes of any per-frame warps."
_MOTION_SENTENCES = {
    "auto": [
        _WARP_MODES,
        "Its components under 0.005 mm RMS were left out, and those under 0.03 mm could take at "
        "most 20% of the signal per millimetre.",
    ],
    "all": [_WARP_MODES],
    "none": [],
}


@dataclass(frozen=True, eq=False)
class RunConnectivity:
    denoising: str  # in words
    model: NuisanceModel
    matrices: list[np.ndarray]  # r, for each level of each atlas
    seeds: dict[str, str]  # what each that was asked for is, in words
    seed_maps: dict[str, np.ndarray]  # r, for each voxel of the mask
    seed_signals: dict[str, np.ndarray]  # denoised


def fit_run(run: StoredRun, job: Job, step: Steps[RunDetails]) -> Fitted:
    settings, analysis = job.settings, run.analysis
    denoising = Denoising(
        settings.denoise_strategy,
        settings.band_pass,
        analysis.motion_regressors,
        analysis.confounds,
    )
    seeds = resolve_seeds(settings.seed, analysis.atlases.template)
    has_other_fit = any(entry.digest for entry in step.details.fits.values())
    model = step(plan_denoising, run.inputs, denoising, has_other_fit)
    fit = model and step(correlate_regions, run, seeds, model, denoising, settings.write_denoised)
    options = {f"--seed {seed.label}: {seed.describe()}": True for seed in seeds}
    return Fitted(fit, {"denoising": denoising.describe(), **options})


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
) -> RunConnectivity:
    analysis, coverage = run.analysis, run.inputs.coverage
    mask, atlases = coverage.mask, analysis.atlases
    outputs = AnalysisWriter(
        out.writer, run.inputs.facts, analysis.space, denoising, model, analysis.smoothing_fwhm_mm
    )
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
            matrices.append(correlate(means[:, rows], means[:, rows]).astype(np.float32))
            table = regions.table[rows].assign(coverage=shares[rows])
            outputs.regions(parcellation, table, means[:, rows], matrices[-1])
        out.findings += judge_matrices(matrices)
        for seed, values in zip(seeds, correlate(of_seeds, voxels, out.n_threads), strict=True):
            if np.isnan(values).all():
                message = f"There is no map of the seed {seed.label}: under half of it has signal."
                severity: Severity = "note" if seed in CHECK_SEEDS else "warn"
                out.findings.append(Finding(severity, "coverage", message))
            else:
                seed_maps[seed.label] = values.astype(np.float32)
                outputs.seed_map(seed, unmask(values, mask))
        if write_denoised:
            outputs.denoised_series(voxels, mask)
    signals = {s.label: of_seeds[:, n] for n, s in enumerate(seeds) if s.label in seed_maps}
    described = {seed.label: seed.describe() for seed in seeds}
    return RunConnectivity(denoising.describe(), model, matrices, described, seed_maps, signals)


def correlate_on_cortex(
    out: Output[RunDetails], stored: Deferred[CortexSignals], fit: RunConnectivity
) -> dict[str, np.ndarray] | None:
    """With the seeds and the denoising of the volume."""
    if not fit.seed_signals:
        return None
    cortex = stored.load()
    with out.progress.step("seeds on the surface"):
        signals = large_arrays.copy(cortex.signals)
        denoise(signals, fit.model, out.n_threads)
        seeds = np.column_stack(list(fit.seed_signals.values()))
        correlations = correlate(seeds, signals, out.n_threads)[:, cortex.places]
        known = np.where(cortex.places >= 0, correlations, np.nan).astype(np.float32)
    return dict(zip(fit.seed_signals, known, strict=True))


def average_runs(
    out: Output[ConnectivityDetails], stored: Deferred[RunSet[RunConnectivity]], request: None
) -> None:
    """Each run weighs as much as it has degrees of freedom."""
    run_set = stored.load()
    analysis, first = run_set.analysis, run_set.runs[0].fit
    freedoms = {run: run.fit.model.degrees_of_freedom for run in run_set.runs}
    writer = run_set.writer(out)
    out.metrics["degrees_of_freedom"] = sum(freedoms.values())
    out.details.denoising = first.denoising
    sidecar = {
        "Description": "Pearson's r: the runs' mean Fisher z, weighted by degrees of freedom.",
        "Denoising": first.denoising,
        "MotionRegressors": analysis.motion_regressors,
        "DegreesOfFreedom": sum(freedoms.values()),
    }
    seeds = []
    with out.progress.step(f"{CONNECTIVITY} of all runs"):
        regions = analysis.atlases.chosen(run_set.mask.grid)
        for level, (parcellation, rows) in enumerate(regions.levels()):
            fisher_z, _ = mean_fisher_z((run.fit.matrices[level], n) for run, n in freedoms.items())
            name = names.matrix(atlas_entities(parcellation), desc=names.COMBINED)
            titles = regions.table["region"][rows].tolist()
            write_matrix(writer, name, to_correlation(fisher_z), titles, sidecar)
        for label, what in first.seeds.items():
            if having := [
                (run.fit.seed_maps[label], run.mask, freedom)
                for run, freedom in freedoms.items()
                if label in run.fit.seed_maps
            ]:
                name = names.seed_map(analysis.space.entities, label, names.COMBINED)
                correlations = mean_correlation_map(having, run_set.mask)
                write_seed_map(
                    writer, name, correlations, {**sidecar, **analysis.sidecar, "Seed": what}
                )
                seeds.append(SeedEntry(label, what, name))
    out.details.seeds = seeds
    out.methods += [
        "Unsmoothed region means were denoised by one regression on the kept frames.",
        f"Its regressors were {first.denoising}.",
        *_MOTION_SENTENCES[analysis.motion_regressors],
        "Pearson correlations were averaged over runs as Fisher z, weighted by degrees of freedom.",
    ]
    if seeds:
        out.methods.append(f"For seed maps, voxels were {analysis.smoothing_words}.")


def average_on_cortex(
    out: Output[ConnectivityDetails],
    stored: Deferred[RunSet[RunConnectivity]],
    request: None,
    mesh: Deferred[CommonMesh],
) -> None:
    run_set = stored.load()
    runs, outputs, entities = run_set.on_cortex(out, mesh.load())
    entries = []
    for label, what in run_set.runs[0].fit.seeds.items():
        if having := [
            (run.on_cortex[label], run.fit.model.degrees_of_freedom)
            for run in runs
            if label in run.on_cortex
        ]:
            name = names.seed_map("", label, names.COMBINED)
            description = "Pearson's r: the runs' mean Fisher z. NaN where it is unknown."
            sidecar = {"Description": description, "Seed": what, **run_set.analysis.sidecar}
            for side, values in mesh.load().split(to_correlation(mean_fisher_z(having)[0])).items():
                outputs.statistic(side, name, values, sidecar)
            entry = SurfaceMapEntry(label, f"From {what}.", entities + name, "Pearson's r", None)
            entries.append(entry)
    out.details.surface_maps = entries
    out.methods.append(f"Seed maps were also made {run_set.cortex_words}.")


def average_animals(group: AnimalSet) -> None:
    """Every animal weighs the same, however long it was scanned."""
    members, writer, tests, root = group.members, group.writer, group.tests, group.writer.root
    template = group.atlases.template
    first = next(iter(members.values()))
    details = group.record.details
    assert isinstance(details, ConnectivityDetails)
    details.denoising = first.details.options["denoising"]
    group.record.methods.append(
        "Correlations were averaged as Fisher z, each animal weighing the same."
    )
    common = {"Subjects": list(members), "Denoising": details.denoising}
    for parcellation in template.parcellations:
        atlas = atlas_entities(parcellation)
        name = names.matrix(atlas, desc=names.COMBINED)
        regions = StoredFiles(root, first.files).table(name)["region"].astype(str).tolist()
        matrices = {animal: read_matrix(root, result, atlas) for animal, result in members.items()}
        fisher_z, counts = mean_fisher_z((matrix, 1.0) for matrix in matrices.values())
        if tests and len(regions) > 1:
            _test_connections(tests, parcellation, regions, matrices)
        off_diagonal = np.where(np.eye(len(regions), dtype=bool), np.nan, fisher_z)
        for statistic, values, description in (
            ("fisherz", off_diagonal, "The animals' mean Fisher z."),
            ("pearsoncorrelation", to_correlation(fisher_z), "The mean Fisher z, as Pearson's r."),
            ("count", counts, "The number of animals that have both regions."),
        ):
            name = names.matrix(atlas, statistic, names.COMBINED)
            write_matrix(writer, name, values, regions, {"Description": description, **common})
    common["SpatialReference"] = template_reference(template.space)
    seeds: dict[str, dict[str, SeedEntry]] = {}
    for animal, result in members.items():
        for seed in (own for own in result.details.volume_maps if isinstance(own, SeedEntry)):
            seeds.setdefault(seed.label, {})[animal] = seed
    details.seeds = [_average_seed_map(label, own, group, common) for label, own in seeds.items()]


def _test_connections(
    tests: ModelTests, level: Parcellation, regions: list[str], matrices: Mapping[str, np.ndarray]
) -> None:
    rows, columns = np.triu_indices(len(regions), 1)
    pairs = {"region": np.array(regions)[rows], "other_region": np.array(regions)[columns]}
    heads = pd.DataFrame({"atlas": level.atlas, "scale": level.level, **pairs})
    values = {animal: as_fisher_z(matrix[rows, columns]) for animal, matrix in matrices.items()}
    title = f"Connections of {level.atlas}" + (f" level {level.level}" if level.level else "")
    tests.of_table(
        title, f"{atlas_entities(level)}_desc-model_connections", heads, values, "Fisher z"
    )


def _test_seed_maps(
    tests: ModelTests,
    seed: SeedEntry,
    maps: Mapping[str, Volume],
    atlases: Atlases,
    common: Sidecar,
) -> None:
    """A region's value is the mean of its voxels' Fisher z."""
    masks = {animal: image.with_data(image.data != 0) for animal, image in maps.items()}
    union = union_on_finest_grid(list(masks.values()))
    weights = atlases.chosen(union.grid).overlap_mm3
    values = {}
    for animal, mask in masks.items():
        voxels = carry_values(as_fisher_z(maps[animal].data[mask.data]), mask, union)
        image = unmask(voxels, union).data
        regions, _ = region_means(Series(image[None], union.affine), ~np.isnan(image), weights)
        values[animal] = (voxels, regions[0])
    prefix = f"{tests.record.details.space}seed-{seed.label}_"
    sidecar = {**common, "Contrast": f"Correlation with {seed.what}"}
    tests.of_maps(seed.label, prefix, values, union, atlases, "Fisher z", sidecar)


def _average_seed_map(
    label: str, seeds: dict[str, SeedEntry], group: AnimalSet, common: Sidecar
) -> SeedEntry:
    members, record, writer = group.members, group.record, group.writer
    if lacking := [f"sub-{animal}" for animal in members if animal not in seeds]:
        message = f"These have no map of {label}, and are left out of it: {', '.join(lacking)}."
        record.findings.append(Finding("warn", "maps", message))
    seeds = agreeing(seeds, lambda seed: seed.what, f"seed named {label}", record.findings)
    maps = [read_seed_map(writer.root, members[animal], seed) for animal, seed in seeds.items()]
    seed = next(iter(seeds.values()))
    name = names.seed_map(record.details.space, label, names.COMBINED)
    sidecar = {
        "Description": "The animals' mean Fisher z, as Pearson's r.",
        "Seed": seed.what,
        **common,
        "Subjects": list(seeds),
    }
    write_seed_map(writer, name, mean_seed_map(maps, [1.0] * len(maps)), sidecar)
    if group.tests:
        by_animal = dict(zip(seeds, maps, strict=True))
        _test_seed_maps(group.tests, seed, by_animal, group.atlases, common)
    return SeedEntry(label, seed.what, name)


MODEL = ModelKind(
    CONNECTIVITY,
    "connectivity",
    fit_run,
    average_runs,
    average_animals,
    fit_on_cortex=correlate_on_cortex,
    combine_on_cortex=average_on_cortex,
    rank=20,
)
