"""The resting maps of runs together, and of a group."""

import statistics
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import msgspec
import numpy as np

from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import mixed_effects, mixed_effects_words, plain_mean
from macaqueprep.analysis.regions import Atlases
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.statistics import LEVEL_COLUMNS
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.pipeline.models.cohort import site_of
from macaqueprep.pipeline.models.kind import (
    AnimalSet,
    FittedRun,
    MapMeasure,
    RunSet,
)
from macaqueprep.pipeline.models.kinds.resting.one_run import BAND_WORDS, MEASURES, Maps, write_map
from macaqueprep.records import names
from macaqueprep.records.details import AmountEntry, ResultDetails, SurfaceMapEntry
from macaqueprep.records.findings import Finding, some_of
from macaqueprep.records.names import animal_name
from macaqueprep.records.quality import ResultRecord
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.images import Volume, mask_points_mm
from macaqueprep.spatial.masks import carry_values, union_on_finest_grid
from macaqueprep.surface.common_mesh import CommonMesh


def _acquisition(run: FittedRun[Maps], label: str) -> str:
    """What sets the noise's share of a measure, whatever the brain does."""
    voxels = f"voxels of {run.mask.grid.voxel_size_mm.min():.1f} mm"
    return "" if label == "vmhc" else f"{voxels} and a TR of {run.repetition_time_s:.1f} s"


def _commonest(acquisitions: Mapping[str, str]) -> list[str]:
    """The names of those that share it."""
    usual = statistics.mode(acquisitions.values()) if acquisitions else ""
    return [name for name, own in acquisitions.items() if own == usual]


def _judge_unlike(acquisitions: Mapping[str, str], label: str) -> Iterator[Finding]:
    alike = _commonest(acquisitions)
    if odd := [name for name in acquisitions if name not in alike]:
        message = (
            f"{MEASURES[label][0].partition(':')[0]} depends on the TR and the voxel size. It "
            f"is left out for {some_of(odd)}, since the others have {acquisitions[alike[0]]}."
        )
        yield Finding("warn", "connectivity", message)


def _alike_runs(runs: Sequence[FittedRun[Maps]], label: str) -> dict[str, FittedRun[Maps]]:
    having = {run.name: run for run in runs if label in run.fit}
    names = _commonest({name: _acquisition(run, label) for name, run in having.items()})
    return {name: having[name] for name in names}


def measures(run_set: RunSet[Maps], request: None) -> Iterator[MapMeasure]:
    mask, atlases = run_set.mask, run_set.analysis.atlases
    for label, (what, units) in MEASURES.items():
        runs = _alike_runs(run_set.runs, label).values()
        voxels = run_set.on_common_mask((run, run.fit[label]) for run in runs)
        regions = {
            name: Estimate(
                atlases.means(own.effect, mask),
                atlases.means(own.variance, mask),  # as if its voxels shared all their noise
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
            label = measure.label
            entry = _write_result(run_set.writer(out, runs), label, *given)
            entries.append(msgspec.structs.replace(entry, acquisition=_acquisition(runs[0], label)))
            having = {r.name: _acquisition(r, label) for r in run_set.runs if label in r.fit}
            out.findings += _judge_unlike(having, label)
    out.details.amounts = entries
    out.methods.append(
        f"ALFF and fALFF ({BAND_WORDS}), ReHo over 27 voxels and voxel-mirrored homotopic "
        "connectivity were measured on the kept frames after denoising. Except for ReHo, voxels "
        f"were {analysis.smoothing_words}, in each hemisphere by itself."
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
    for label, (what, units) in MEASURES.items():
        alike = _alike_runs(run_set.runs, label)
        if runs := [run for run in fitted if label in run.on_cortex and run.name in alike]:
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
    for label, (what, units) in MEASURES.items():

        def image(result: ResultRecord, label: str = label) -> Volume | None:
            own = (entry.file for entry in result.details.amounts if entry.label == label)
            return next(map(StoredFiles(group.writer.root, result.files).volume, own), None)

        alike = _alike_animals(group, label)
        images = {name: own for name in alike if (own := image(group.members[name]))}
        if not images:
            continue
        mask = union_on_finest_grid([own.with_data(own.data != 0) for own in images.values()])
        means = np.ma.masked_invalid([_at(own, mask) for own in images.values()]).mean(axis=0)
        sidecar = {**common, "Subjects": list(images), "Model": "The mean of the animals"}
        given = (details.space, means.filled(np.nan), mask, atlases, sidecar)
        entries.append(_write_result(group.writer, label, *given))
        if group.tests and group.tests.model.terms:
            voxels = {
                visit: _at(own, mask)
                for visit, result in group.visits.items()
                if visit.animal in alike
                and _acquisition_of(result, label) == alike[visit.animal]
                and (own := image(result))
            }
            regions = {visit: atlases.means(own, mask) for visit, own in voxels.items()}
            prefix, sidecar = f"{details.space}contrast-{label}_", {**common, "Contrast": what}
            group.tests.of_maps(label, prefix, voxels, regions, mask, atlases, units, sidecar)
    details.amounts = entries
    group.record.methods.append("The animals' resting maps were averaged, each weighing the same.")


def _acquisition_of(result: ResultRecord, label: str) -> str | None:
    return next((own.acquisition for own in result.details.amounts if own.label == label), None)


def _alike_animals(group: AnimalSet, label: str) -> dict[str, str]:
    """With their acquisitions. Sites may differ in them, since every model allows for the site."""
    sites: dict[str, dict[str, str]] = {}
    for animal, result in group.members.items():
        if (own := _acquisition_of(result, label)) is not None:
            sites.setdefault(site_of(animal), {})[animal] = own
    for of_site in sites.values():
        named = {animal_name(animal): own for animal, own in of_site.items()}
        group.record.findings += _judge_unlike(named, label)
    return {animal: own[animal] for own in sites.values() for animal in _commonest(own)}


def _at(image: Volume, mask: Volume) -> np.ndarray:
    known = image.with_data(image.data != 0)
    return carry_values(image.data[known.data], known, mask)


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
    what, units = MEASURES[label]
    name = write_map(writer, label, space, names.COMBINED, values, mask, common)
    table = atlases.chosen(mask.grid).table.assign(mean=atlases.means(values, mask))
    described = {**common, **LEVEL_COLUMNS, "mean": {"Description": what, "Units": units}}
    writer.table(f"{space}stat-{label}_{names.COMBINED}regions", table, described)
    return AmountEntry(label, what, units, name)
