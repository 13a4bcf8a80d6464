"""The retinotopic maps of runs together, in the volume and on the mesh."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from macaqueprep.analysis.retinotopy.plausibility import doubt_of_eccentricity
from macaqueprep.analysis.retinotopy.tuning import (
    LAG_SD_S,
    Preference,
    Tuning,
    tuning_test,
)
from macaqueprep.analysis.statistic_maps import MapMaker
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.derivatives.statistics import (
    SIGNIFICANT,
    write_masked,
    write_mesh_test,
    write_statistic_map,
)
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.pipeline.models.kind import FittedRun, RunSet
from macaqueprep.pipeline.models.kinds.retinotopy.one_run import Fits
from macaqueprep.records import names
from macaqueprep.records.details import PositionEntry, RetinotopyDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.names import ECCENTRICITY, FIELD_SIGN, POLAR_ANGLE
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.images import Volume, mask_points_mm
from macaqueprep.spatial.masks import nearest_places
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.surface.field_sign import FIELD_SIGN_FWHM_MM, field_sign
from macaqueprep.templates.layouts import is_nmt

_MEANINGS = {
    POLAR_ANGLE: "The preferred polar angle, up to 360. 90 is up, 180 the animal's left, 270 down "
    "and 360 its right. Do not interpolate it.",
    ECCENTRICITY: "The preferred eccentricity, within the range that was shown.",
}
_NOTABLE_BIAS = {POLAR_ANGLE: 5.0, ECCENTRICITY: 0.05}


def _by_measure(runs: Sequence[FittedRun[Fits]]) -> Iterator[tuple[str, list[FittedRun[Fits]]]]:
    for measure in _MEANINGS:
        if own := [run for run in runs if measure in run.fit]:
            yield measure, own


def _top_deg(measure: str, runs: Sequence[FittedRun[Fits]]) -> float:
    return max(float(run.fit[measure].imprints.positions_deg.max()) for run in runs)


def _test_words(measure: str, n_runs: int) -> dict[str, object]:
    return {
        "Contrast": f"F test of whether the response depends on {names.in_words(measure)}",
        "Model": f"{n_runs} run(s), weighted by their precision. It speaks of these runs",
    }


def _described(measure: str, found: Preference) -> Iterator[tuple[str, np.ndarray, Sidecar]]:
    """Each statistic, with its values and its sidecar."""
    error = f"The standard error of {measure}, with what is left unknown about the lag."
    for statistic, values, words in (
        (measure, found.position_deg, f"{_MEANINGS[measure]} It is noise where its test fails."),
        (f"{measure}Error", found.error_deg, error),
    ):
        yield statistic, values, {"Description": words, "Units": "deg"}


def write_volumes(
    writer: Writer, space: str, measure: str, found: Preference, mask: Volume, common: Sidecar
) -> None:
    for statistic, values, sidecar in _described(measure, found):
        sidecar = {**sidecar, "Description": f"{sidecar['Description']} 0 if unknown.", **common}
        write_masked(writer, names.statistic_map(space, statistic), values, mask, sidecar)


def combine_runs(
    out: Output[RetinotopyDetails], stored: Deferred[RunSet[Fits]], request: None
) -> None:
    run_set = stored.load()
    mask, analysis, details = run_set.mask, run_set.analysis, out.details
    space, atlases = analysis.space.entities, analysis.atlases
    maker = MapMaker(mask, atlases.sided(mask.grid), atlases.chosen(mask.grid), run_set.inference)
    neighbourhoods = Neighbourhoods.around(mask_points_mm(mask))
    for measure, runs in _by_measure(run_set.runs):
        with out.progress.step(f"{names.in_words(measure)} of all runs"):
            fits, writer = [run.fit[measure] for run in runs], run_set.writer(out, runs)
            voxels = [
                fit.harmonics.voxels.take(nearest_places(run.mask, mask))
                for fit, run in zip(fits, runs, strict=True)
            ]
            regions = [fit.harmonics.regions for fit in fits]
            of_regions = tuning_test(regions, maker.tested_regions.neighbourhoods)
            test = maker.f_test(tuning_test(voxels, neighbourhoods), of_regions)
            prefix, words = f"{space}contrast-{measure}_", _test_words(measure, len(runs))
            entry = write_statistic_map(
                writer, measure, prefix, test, {**words, **analysis.sidecar}
            )
            details.maps = [*details.maps, replace(entry, model_words=str(words["Model"]))]
            tuning = Tuning(measure, voxels, [fit.imprints for fit in fits])
            found = tuning.preference(out.n_threads)
            write_volumes(writer, space, measure, found, mask, analysis.sidecar)
        given = names.statistic_map(space, measure), names.statistic_map(prefix, "cluster")
        details.positions = [
            *details.positions,
            PositionEntry(measure, *given, _top_deg(measure, runs)),
        ]
        out.metrics[f"{measure}_lag_bias"] = bias = round(tuning.lag_bias(), 3)
        passes = test.clusters.numbers.data[mask.data] > 0
        lag_s = tuning.usual_lag_s(np.flatnonzero(passes)) if passes.any() else 0
        out.findings += _judge_lag(measure, bias, lag_s)
        tuned = (mask_points_mm(mask)[passes], found.position_deg[passes])
        if not passes.any():
            message = (
                f"No voxel is tuned to {names.in_words(measure)}. Check the events and the TR."
            )
            out.findings.append(Finding("warn", "retinotopy", message))
        elif measure == ECCENTRICITY and is_nmt(atlases.template.space):
            doubt = doubt_of_eccentricity(*tuned)
            out.findings += [Finding("warn", "retinotopy", doubt)] if doubt else []
    out.methods.append(
        f"For retinotopy, voxels were {analysis.smoothing_words}. Each run was fitted by "
        "generalised least squares with up to three harmonics of the stimulus's position, and the "
        "first was tested over all runs. The preferred position was the posterior mean over "
        f"bell-shaped tuning curves and over lags, whose prior had an SD of {LAG_SD_S:g} s."
    )


def _judge_lag(measure: str, bias: float, lag_s: float) -> Iterator[Finding]:
    if bias > _NOTABLE_BIAS[measure]:
        size = f"{bias:.0f} degrees" if measure == POLAR_ANGLE else f"{bias:.0%}"
        message = (
            f"These runs cannot tell the response's lag from its {names.in_words(measure)}. If it "
            f"is {LAG_SD_S:g} s later or earlier than its model, the whole map is off by {size}. "
            "The error map includes that. Add runs in the opposite direction, which cancel it."
        )
        yield Finding("warn", "retinotopy", message)
    elif abs(lag_s) >= 2 * LAG_SD_S:
        message = (
            f"The responses are {abs(lag_s):g} s or more from their model. If the onsets are off "
            f"by over a quarter of a cycle, the map of {names.in_words(measure)} is half a cycle "
            "off. Check that they count from the first frame in the file."
        )
        yield Finding("warn", "retinotopy", message)


def combine_on_cortex(
    out: Output[RetinotopyDetails],
    stored: Deferred[RunSet[Fits]],
    request: None,
    stored_mesh: Deferred[CommonMesh],
) -> None:
    run_set, mesh = stored.load(), stored_mesh.load()
    fitted, outputs, entities = run_set.on_cortex(out, mesh)
    common, tuned, entries = run_set.analysis.sidecar, {}, []
    neighbourhoods = Neighbourhoods.around(mesh.cortex_points_mm)
    with out.progress.step("retinotopy on the surface"):
        for measure, runs in _by_measure(fitted):
            fits = [run.on_cortex[measure] for run in runs]
            test, prefix = tuning_test(fits, neighbourhoods), f"contrast-{measure}_"
            threshold = run_set.inference.threshold(test.z, False, signals="vertices")
            sidecar = {**_test_words(measure, len(runs)), **common}
            write_mesh_test(outputs, prefix, test, threshold, mesh.split, sidecar)
            tuning = Tuning(measure, fits, [run.fit[measure].imprints for run in runs])
            found = tuning.preference(out.n_threads)
            for statistic, values, words in _described(measure, found):
                for side, own in mesh.split(values).items():
                    outputs.statistic(
                        side, names.statistic_map("", statistic), own, {**words, **common}
                    )
            tuned[measure] = mesh.split(
                np.where(threshold.passes(test.z), found.position_deg, np.nan)
            )
            name = names.statistic_map(entities, measure)
            passing = names.statistic_map(entities + prefix, SIGNIFICANT)
            entries.append(PositionEntry(measure, name, passing, _top_deg(measure, runs)))
        if len(tuned) == len(_MEANINGS):
            sidecar = {
                "Description": "-1 for a mirror image of the visual field, as in V1, and 1 for a "
                "true image, as in V2. NaN unless both tests pass. Both maps were first smoothed "
                f"by a further {FIELD_SIGN_FWHM_MM:g} mm.",
                **common,
            }
            for side, pair in mesh.hemispheres.items():
                signs = field_sign(pair.middle, tuned[POLAR_ANGLE][side], tuned[ECCENTRICITY][side])
                outputs.statistic(side, names.statistic_map("", FIELD_SIGN), signs, sidecar)
            entries.append(PositionEntry(FIELD_SIGN, names.statistic_map(entities, FIELD_SIGN)))
    out.details.flat_maps = entries
    out.methods.append(f"Retinotopy was also mapped {run_set.cortex_words}.")
