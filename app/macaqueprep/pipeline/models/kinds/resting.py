"""`--resting-maps`: ALFF, fALFF, ReHo and homotopic connectivity, from a run's to the group's."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from macaqueprep.analysis import resting
from macaqueprep.analysis.denoising import Denoising, NuisanceModel, denoise, nuisance_model
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import mixed_effects, mixed_effects_words, plain_mean
from macaqueprep.analysis.regions import Atlases, region_means
from macaqueprep.analysis.smoothing import smoothed_signals
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.statistics import LEVEL_COLUMNS
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.pipeline.bold.stored_run import ModelInputs
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.models.kind import (
    AnimalSet,
    CortexSignals,
    Fitted,
    MapMeasure,
    ModelKind,
    RunSet,
    StoredRun,
)
from macaqueprep.records import names
from macaqueprep.records.details import AmountEntry, ResultDetails, RunDetails, SurfaceMapEntry
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import ResultRecord
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output, Steps
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Series, Volume, mask_points_mm
from macaqueprep.spatial.masks import carry_values, nearest_places, union_on_finest_grid, unmask
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE
from macaqueprep.surface.common_mesh import CommonMesh

Maps = dict[str, Estimate]  # by the measure's label, for each voxel of the run's mask

_LEAST_FREEDOM = 20
_BAND = "from {:g} to {:g} Hz".format(*resting.BAND_HZ)
# By label: its meaning, and its units.
_MEASURES = {
    "alff": (f"ALFF: the mean amplitude {_BAND}", "%/sqrt(Hz)"),
    "falff": (f"fALFF: the share of all amplitudes that lies {_BAND}", "1"),
    "reho": ("ReHo: Kendall's W of each voxel and its 26 neighbours", "1"),
    "vmhc": ("VMHC: the correlation of each voxel with its mirror image", "Fisher z"),
}


def fit_run(run: StoredRun, job: Job, step: Steps[RunDetails]) -> Fitted | None:
    if not job.settings.resting_maps:
        return None
    denoising = Denoising.of(job.settings, run.analysis.confounds)
    maps = step(measure_run, run, denoising)
    return Fitted(maps, {"denoising": denoising.describe()}, for_cortex=(run.inputs, denoising))


def _nuisance(inputs: ModelInputs, denoising: Denoising) -> NuisanceModel:
    tr_s = inputs.facts.repetition_time_s
    return nuisance_model(inputs.confounds, inputs.drift, tr_s, denoising, inputs.pass_band_hz)


def _amplitudes(
    signals: np.ndarray, inputs: ModelInputs, denoising: Denoising, n_threads: int
) -> Maps:
    """It denoises the signals in place, without any band-pass."""
    model, steady = _nuisance(inputs, replace(denoising, band_hz=None)), inputs.n_non_steady
    denoise(signals, model, n_threads)
    tr_s = inputs.facts.repetition_time_s
    if inputs.pass_band_hz or 2 * tr_s * resting.BAND_HZ[1] >= 1:
        return {}
    given = (signals[steady:], model.kept[steady:], tr_s, model.degrees_of_freedom)
    return dict(zip(("alff", "falff"), resting.slow_amplitudes(*given, n_threads), strict=True))


def measure_run(out: Output[RunDetails], run: StoredRun, denoising: Denoising) -> Maps | None:
    """Amplitudes are measured before any band-pass, and ReHo before any smoothing."""
    inputs, analysis, model = run.inputs, run.analysis, _nuisance(run.inputs, denoising)
    kept, freedom = model.kept, model.degrees_of_freedom
    if freedom < _LEAST_FREEDOM:
        unfiltered = _nuisance(inputs, replace(denoising, band_hz=None))
        is_lost = unfiltered.degrees_of_freedom < _LEAST_FREEDOM
        what = "resting maps" if is_lost else "ReHo or VMHC"
        message = f"The run has no {what}, since it has only {freedom} degrees of freedom."
        out.findings.append(Finding("warn", "censoring", message))
        if is_lost:
            return None
    brain, template, maps = inputs.coverage.parts[0], analysis.atlases.template, {}
    with out.progress.step("resting maps"):
        signals = smoothed_signals(run.series.load(), [brain], 0, out.n_threads)
        denoise(signals, model, out.n_threads)
        maps["reho"] = resting.regional_homogeneity(signals, kept, brain, freedom)
        # Each side by itself, or the midline would correlate with its mirror image.
        sides = [side for side in resting.hemispheres(brain) if side.data.any()]
        signals = smoothed_signals(
            run.series.load(), sides, analysis.smoothing_fwhm_mm, out.n_threads
        )
        maps |= _amplitudes(signals, inputs, denoising, out.n_threads)
        if "alff" not in maps:
            message = "The run has no ALFF or fALFF, since it was filtered or its TR is too long."
            out.findings.append(Finding("note", "connectivity", message))
        if denoising.band_hz:
            denoise(signals, model, out.n_threads)
        if resting.is_symmetric(template.head, template.brain_mask):
            maps["vmhc"] = resting.homotopic_connectivity(signals, kept, brain, freedom)
        else:
            message = f"There is no homotopic map, since {template.space} is not symmetric."
            out.findings.append(Finding("note", "connectivity", message))
        maps = {n: own for n, own in maps.items() if own.degrees_of_freedom >= _LEAST_FREEDOM}
        sidecar = {**analysis.sidecar, "Denoising": denoising.describe()}
        for label, own in maps.items():
            _write_map(out.writer, label, analysis.space.entities, "", own.effect, brain, sidecar)
    places = nearest_places(brain, inputs.coverage.mask)
    return {label: own.take(places) for label, own in maps.items()}


def measure_on_cortex(
    out: Output[RunDetails],
    stored: Deferred[CortexSignals],
    maps: Maps,
    inputs: ModelInputs,
    denoising: Denoising,
) -> Maps:
    """ALFF and fALFF. The other two are defined by voxels."""
    cortex = stored.load()
    with out.progress.step("resting maps on the surface"):
        found = _amplitudes(large_arrays.copy(cortex.signals), inputs, denoising, out.n_threads)
    return {label: own.take(cortex.places) for label, own in found.items()}


def measures(run_set: RunSet[Maps], request: None) -> Iterator[MapMeasure]:
    mask, atlases = run_set.mask, run_set.analysis.atlases
    for label, (what, units) in _MEASURES.items():
        voxels = {
            run.name: run.fit[label].take(nearest_places(run.mask, mask))
            for run in run_set.runs
            if label in run.fit
        }
        regions = {
            name: Estimate(
                _in_regions(own.effect, mask, atlases),
                _in_regions(own.variance, mask, atlases),  # as if its voxels shared all their noise
                float(np.nanmax(own.degrees_of_freedom)),
            )
            for name, own in voxels.items()
        }
        if voxels:
            yield MapMeasure(label, f"contrast-{label}_", what, units, voxels, regions)


def combine_runs(out: Output[ResultDetails], stored: Deferred[RunSet[Maps]], request: None) -> None:
    run_set = stored.load()
    mask, analysis = run_set.mask, run_set.analysis
    neighbourhoods, entries = Neighbourhoods.around(mask_points_mm(mask)), []
    with out.progress.step("resting maps of all runs"):
        for measure in measures(run_set, request):
            runs = [run for run in run_set.runs if run.name in measure.voxels]
            sessions = [run.counted_session for run in runs]
            values = _mean(list(measure.voxels.values()), neighbourhoods, sessions)
            sidecar = {**analysis.sidecar, "Model": mixed_effects_words(sessions)}
            given = (analysis.space.entities, values, mask, analysis.atlases, sidecar)
            entries.append(_write_result(run_set.writer(out, runs), measure.label, *given))
    out.details.amounts = entries
    out.methods.append(
        f"ALFF and fALFF ({_BAND}), ReHo over 27 voxels and voxel-mirrored homotopic connectivity "
        "were measured on the kept frames after denoising. Except for ReHo, voxels were "
        f"{analysis.smoothing_words}, in each hemisphere by itself."
    )


def _mean(
    runs: Sequence[Estimate], neighbourhoods: Neighbourhoods, sessions: Sequence[str | None]
) -> np.ndarray:
    """An amount's error grows with it, so weights from each run's own would favour the low runs."""
    usual = plain_mean(runs).variance
    units = [
        replace(run, variance=np.nanmedian(run.variance / usual) * usual + 0 * run.effect)
        for run in runs
    ]
    return mixed_effects(units, neighbourhoods, sessions).estimate.effect


def combine_on_cortex(
    out: Output[ResultDetails],
    stored: Deferred[RunSet[Maps]],
    request: None,
    stored_mesh: Deferred[CommonMesh],
) -> None:
    run_set, mesh = stored.load(), stored_mesh.load()
    fitted, outputs, entities = run_set.on_cortex(out, mesh)
    neighbourhoods, entries = Neighbourhoods.around(mesh.cortex_points_mm), []
    for label, (what, units) in _MEASURES.items():
        if runs := [run for run in fitted if label in run.on_cortex]:
            sessions = [run.counted_session for run in runs]
            values = _mean([run.on_cortex[label] for run in runs], neighbourhoods, sessions)
            name = f"stat-{label}_{names.COMBINED}boldmap"
            sidecar = {"Description": f"{what}; NaN if unknown.", "Units": units}
            for side, own in mesh.split(values).items():
                outputs.statistic(side, name, own, {**sidecar, **run_set.analysis.sidecar})
            title = what.partition(":")[0]
            entries.append(SurfaceMapEntry(title, f"{what}.", entities + name, units, None, True))
    out.details.surface_maps = entries
    out.methods.append(f"ALFF and fALFF were also measured {run_set.cortex_words}.")


def combine_animals(group: AnimalSet) -> None:
    details, atlases = group.record.details, group.atlases
    common = {"SpatialReference": template_reference(atlases.template.space)}
    entries = []
    for label, (what, units) in _MEASURES.items():

        def image(result: ResultRecord, label: str = label) -> Volume | None:
            own = (entry.file for entry in result.details.amounts if entry.label == label)
            return next(map(StoredFiles(group.writer.root, result.files).volume, own), None)

        images = {name: own for name, result in group.members.items() if (own := image(result))}
        if not images:
            continue
        mask = union_on_finest_grid([own.with_data(own.data != 0) for own in images.values()])
        means = np.ma.masked_invalid([_at(own, mask) for own in images.values()]).mean(axis=0)
        sidecar = {**common, "Subjects": list(images), "Model": "The mean of the animals"}
        given = (details.space, means.filled(np.nan), mask, atlases, sidecar)
        entries.append(_write_result(group.writer, label, *given))
        if group.tests and group.tests.model.terms:
            voxels = {
                v: _at(own, mask) for v, result in group.visits.items() if (own := image(result))
            }
            regions = {visit: _in_regions(own, mask, atlases) for visit, own in voxels.items()}
            prefix, sidecar = f"{details.space}contrast-{label}_", {**common, "Contrast": what}
            group.tests.of_maps(label, prefix, voxels, regions, mask, atlases, units, sidecar)
    details.amounts = entries
    group.record.methods.append("The animals' resting maps were averaged, each weighing the same.")


def _at(image: Volume, mask: Volume) -> np.ndarray:
    known = image.with_data(image.data != 0)
    return carry_values(image.data[known.data], known, mask)


def _in_regions(values: np.ndarray, mask: Volume, atlases: Atlases) -> np.ndarray:
    image, weights = unmask(values, mask).data, atlases.chosen(mask.grid).overlap_mm3
    return region_means(Series(image[None], mask.affine), ~np.isnan(image), weights)[0][0]


def _write_map(
    writer: Writer,
    label: str,
    space: str,
    desc: str,
    values: np.ndarray,
    mask: Volume,
    common: Sidecar,
) -> str:
    what, units = _MEASURES[label]
    name, image = f"{space}stat-{label}_{desc}boldmap", unmask(values, mask)
    sidecar = {"Description": f"{what}; 0 where it is unknown.", "Units": units, **common}
    writer.volume(name, image.with_data(np.nan_to_num(image.data)), TEMPLATE_SPACE_CODE, sidecar)
    return name


def _write_result(
    writer: Writer,
    label: str,
    space: str,
    values: np.ndarray,
    mask: Volume,
    atlases: Atlases,
    common: Sidecar,
) -> AmountEntry:
    """The map, and a table of its regions' means."""
    what, units = _MEASURES[label]
    name = _write_map(writer, label, space, names.COMBINED, values, mask, common)
    table = atlases.chosen(mask.grid).table.assign(mean=_in_regions(values, mask, atlases))
    described = {**common, **LEVEL_COLUMNS, "mean": {"Description": what, "Units": units}}
    writer.table(f"{space}stat-{label}_{names.COMBINED}regions", table, described)
    return AmountEntry(label, what, units, name)


MODEL = ModelKind(
    "resting maps",
    "resting",
    fit_run,
    combine_runs,
    combine_animals,
    fit_on_cortex=measure_on_cortex,
    combine_on_cortex=combine_on_cortex,
    measures=measures,
    rank=30,
)
