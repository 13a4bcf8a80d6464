"""The correlations of an animal's runs together, by mixed effects."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from macaqueprep.analysis.connectivity import Correlations, as_matrix, combine_pairs
from macaqueprep.analysis.joint_regions import as_level, joint_rows
from macaqueprep.analysis.mixed_effects import mixed_effects, mixed_effects_words
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.derivatives.connectivity import (
    FISHER_Z_MEANINGS,
    write_matrix,
    write_matrix_test,
    write_seed_test,
)
from macaqueprep.derivatives.statistics import write_masked, write_mesh_test
from macaqueprep.derivatives.writer import Sidecar, atlas_entities
from macaqueprep.pipeline.models.kind import (
    MapMeasure,
    PairMeasure,
    RunSet,
    mesh_neighbours,
)
from macaqueprep.pipeline.models.kinds.connectivity.one_run import RunConnectivity
from macaqueprep.records import names
from macaqueprep.records.details import (
    CONNECTIVITY,
    ConnectivityDetails,
    SeedEntry,
    SurfaceMapEntry,
)
from macaqueprep.records.findings import Finding
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.images import mask_points_mm
from macaqueprep.spatial.large_arrays import listed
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
_LEAST_DIFFERING = 0.01  # of a matrix's connections, for a note. Chance makes a stray one.
_MEAN = "Pearson's r, from the runs' mean Fisher z."


def combine_runs(
    out: Output[ConnectivityDetails], stored: Deferred[RunSet[RunConnectivity]], request: None
) -> None:
    run_set = stored.load()
    analysis, first = run_set.analysis, run_set.runs[0].fit
    freedom = sum(run.fit.model.degrees_of_freedom for run in run_set.runs)
    out.metrics["degrees_of_freedom"] = freedom
    out.details.denoising = first.denoising
    sidecar = {
        "Model": mixed_effects_words([run.counted_session for run in run_set.runs]),
        "Denoising": first.denoising,
        "MotionRegressors": analysis.motion_regressors,
        "DegreesOfFreedom": freedom,
    }
    with out.progress.step(f"{CONNECTIVITY} of all runs"):
        _combine_matrices(out, run_set, sidecar)
        _write_own_series(out, run_set, sidecar)
        out.details.seeds = list(_combine_seeds(out, run_set, {**sidecar, **analysis.sidecar}))
    out.methods += [
        "Unsmoothed region means were denoised by one regression on the kept frames.",
        f"Its regressors were {first.denoising}.",
        *_MOTION_SENTENCES[analysis.motion_regressors],
        "Pearson correlations were combined over runs and sessions as Fisher z, by mixed effects "
        "(after Worsley et al., 2002). Each run's error allowed for its autocorrelation.",
    ]
    if levels := [own.replace(":", " level ") for own in first.joint_levels]:
        out.methods.append(f"One matrix joined the regions of {' and '.join(levels)}.")
    if out.details.seeds:
        out.methods.append(f"For seed maps, voxels were {analysis.smoothing_words}.")


def measures(run_set: RunSet[RunConnectivity], request: None) -> Iterator[MapMeasure | PairMeasure]:
    yield from _seed_measures(run_set)
    yield from _pair_measures(run_set)


def _pair_measures(run_set: RunSet[RunConnectivity]) -> Iterator[PairMeasure]:
    for level, titles, by_run in _matrices(run_set):
        pairs = listed((name, own.of_pairs()) for name, own in by_run.items())
        yield PairMeasure(level, titles, dict(pairs))


def _matrices(
    run_set: RunSet[RunConnectivity],
) -> Iterator[tuple[Parcellation, list[str], dict[str, Correlations]]]:
    """Each level with the names of its regions, and each run's correlations."""
    regions, runs = run_set.analysis.atlases.chosen(run_set.mask.grid), run_set.runs
    for number, (level, rows) in enumerate(regions.levels()):
        titles = regions.table["region"][rows].tolist()
        yield level, titles, {run.name: run.fit.matrices[number] for run in runs}
    if joint := {run.name: run.fit.joint for run in runs if run.fit.joint}:
        titles = list(joint_rows(regions.table, runs[0].fit.joint_levels))
        yield as_level(titles), titles, joint


def _seed_measures(run_set: RunSet[RunConnectivity]) -> Iterator[MapMeasure]:
    for label, what in run_set.runs[0].fit.seeds.items():
        if runs := [run for run in run_set.runs if label in run.fit.seed_maps]:
            voxels = run_set.on_common_mask((r, r.fit.seed_maps[label].fisher_z) for r in runs)
            regions = {run.name: run.fit.seed_regions[label].fisher_z for run in runs}
            words = f"Correlation with {what}"
            yield MapMeasure(label, f"seed-{label}_", words, "Fisher z", voxels, regions)


def _combine_matrices(
    out: Output[ConnectivityDetails], run_set: RunSet[RunConnectivity], sidecar: Sidecar
) -> None:
    writer, runs, inference = run_set.writer(out), run_set.runs, run_set.inference
    differing = {}
    for level, titles, by_run in _matrices(run_set):
        atlas, pairs = atlas_entities(level), listed(own.of_pairs() for own in by_run.values())
        combined = combine_pairs(pairs, [run.counted_session for run in runs])
        diagonals = [np.diag(own.r) for own in by_run.values()]
        is_present = np.isfinite(diagonals).any(axis=0)
        r = as_matrix(np.tanh(combined.estimate.effect), np.where(is_present, 1, np.nan))
        name = names.matrix(atlas, desc=names.COMBINED)
        write_matrix(writer, name, r, titles, {"Description": _MEAN, **sidecar})
        write = partial(write_matrix_test, writer, atlas, titles, inference, sidecar)
        write(names.COMBINED, combined.estimate)
        if combined.sessions_differ:
            passes = write(names.SESSIONS_DIFFER, combined.sessions_differ)
            if passes.sum() > max(_LEAST_DIFFERING * len(passes), 1):
                differing[level.title] = passes
    if differing:
        title = max(differing, key=lambda title: differing[title].mean())
        message = (
            f"The sessions disagree about {differing[title].sum()} of the {len(differing[title])} "
            f"connections of {title}. The matrices are their mean."
        )
        out.findings.append(Finding("note", "runs", message))


def _write_own_series(
    out: Output[ConnectivityDetails], run_set: RunSet[RunConnectivity], common: Sidecar
) -> None:
    if own := run_set.analysis.atlases.own:
        tables = {r.name: pd.DataFrame(r.fit.own_signals, columns=own.names) for r in run_set.runs}
        table = pd.concat(tables, names=["run", "frame"]).reset_index(allow_duplicates=True)
        description = "Denoised means of the animal's own regions. Censored frames are n/a."
        name = f"{atlas_entities(own.parcellation)}_stat-mean_timeseries"
        run_set.writer(out).table(name, table, {"Description": description, **common})


def _combine_seeds(
    out: Output[ConnectivityDetails], run_set: RunSet[RunConnectivity], common: Sidecar
) -> Iterator[SeedEntry]:
    writer, mask, space = run_set.writer(out), run_set.mask, run_set.analysis.space.entities
    neighbourhoods = Neighbourhoods.around(mask_points_mm(mask))
    for measure in _seed_measures(run_set):
        label, what = measure.label, run_set.runs[0].fit.seeds[measure.label]
        sessions = [run.counted_session for run in run_set.runs if run.name in measure.voxels]
        combined = mixed_effects(list(measure.voxels.values()), neighbourhoods, sessions)
        sidecar = {**common, "Seed": what}
        name = names.seed_map(space, label, names.COMBINED)
        r = np.tanh(combined.estimate.effect)
        write_masked(writer, name, r, mask, {"Description": _MEAN, **sidecar})
        write = partial(write_seed_test, writer, space, label, mask, run_set.inference, sidecar)
        write(names.COMBINED, combined.estimate, combined.flips)
        if combined.sessions_differ:
            write(names.SESSIONS_DIFFER, combined.sessions_differ)
        yield SeedEntry(label, what, name)


def combine_on_cortex(
    out: Output[ConnectivityDetails],
    stored: Deferred[RunSet[RunConnectivity]],
    request: None,
    stored_mesh: Deferred[CommonMesh],
) -> None:
    run_set, mesh = stored.load(), stored_mesh.load()
    fitted, outputs, entities = run_set.on_cortex(out, mesh)
    neighbourhoods = Neighbourhoods.around(mesh.cortex_points_mm)
    entries = []
    for label, what in run_set.runs[0].fit.seeds.items():
        if not (runs := [run for run in fitted if label in run.on_cortex]):
            continue
        sessions = [run.counted_session for run in runs]
        combined = mixed_effects([r.on_cortex[label] for r in runs], neighbourhoods, sessions)
        estimate = combined.estimate
        sidecar = {"Seed": what, "Model": mixed_effects_words(sessions), **run_set.analysis.sidecar}
        name = names.seed_map("", label, names.COMBINED)
        described = {"Description": f"{_MEAN} NaN where it is unknown.", **sidecar}
        for side, values in mesh.split(np.tanh(estimate.effect)).items():
            outputs.statistic(side, name, values, described)
        given = (estimate.z, True, combined.flips, partial(mesh_neighbours, mesh), "vertices")
        threshold = run_set.inference.threshold(*given)
        prefix = f"seed-{label}_"
        write_mesh_test(
            outputs, prefix, estimate, threshold, mesh.split, sidecar, meanings=FISHER_Z_MEANINGS
        )
        entries.append(
            SurfaceMapEntry(label, f"From {what}.", entities + name, "Pearson's r", None)
        )
    out.details.surface_maps = entries
    out.methods.append(f"Seed maps were also made {run_set.cortex_words}.")
