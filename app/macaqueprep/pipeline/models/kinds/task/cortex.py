"""The task model on the common mesh: of one run, and of runs together."""

from contextlib import suppress
from functools import partial

import numpy as np

from macaqueprep.analysis.estimates import Estimate, FTest
from macaqueprep.analysis.mixed_effects import mixed_effects_words
from macaqueprep.analysis.task.contrasts import OMNIBUS
from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.task.hypotheses import RunDesigns
from macaqueprep.analysis.task.over_runs import Contrasted, TaskRuns, UnrepeatedSessions
from macaqueprep.analysis.task.run_model import TaskFit
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.derivatives.statistics import (
    SIGNIFICANT,
    SLOPE_UNITS,
    effect_meanings,
    write_mesh_test,
)
from macaqueprep.pipeline.models.kind import CortexSignals, RunSet, mesh_neighbours
from macaqueprep.pipeline.models.kinds.task.runs import RANDOM_NAME_RUNS, task_model_for
from macaqueprep.records import names
from macaqueprep.records.details import ResultDetails, RunDetails, SurfaceMapEntry
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.surface.common_mesh import CommonMesh


def fit_on_cortex(out: Output[RunDetails], stored: Deferred[CortexSignals], fit: TaskFit) -> RunFit:
    """With the design of the volume."""
    cortex = stored.load()
    with out.progress.step("task model on the surface"):
        return cortex.fit(fit.design, out.n_threads)


def combine_on_cortex(
    out: Output[ResultDetails],
    stored: Deferred[RunSet[TaskFit]],
    request: object,
    stored_mesh: Deferred[CommonMesh],
) -> None:
    run_set, mesh = stored.load(), stored_mesh.load()
    inference, common = run_set.inference, run_set.analysis.sidecar
    fitted, outputs, entities = run_set.on_cortex(out, mesh)
    runs = TaskRuns(
        [run.on_cortex for run in fitted],
        [run.counted_session for run in fitted],
        Neighbourhoods.around(mesh.cortex_points_mm),
    )
    designs = RunDesigns([run.fit.design for run in fitted])
    plan = task_model_for(request, designs)
    scaled = [designs.scaled(contrast) for contrast in plan.contrasts_for(designs.conditions)[0]]
    f_contrasts = plan.f_contrasts_for(designs.conditions)[0]
    entries: list[SurfaceMapEntry] = []

    def write(
        label: str,
        what: str,
        result: Estimate | FTest | None,
        found: Contrasted | None = None,
        units: str = "%",
    ) -> None:
        if result is None or np.isnan(result.z).all():
            return
        has_sign = isinstance(result, Estimate)
        flips = found.flips if found else None
        threshold = inference.threshold(
            result.z, has_sign, flips, partial(mesh_neighbours, mesh), "vertices"
        )
        sessions = [runs.sessions[n] for n in found.runs] if found else runs.sessions
        sidecar = {"Contrast": what, "Model": mixed_effects_words(sessions), **common}
        meanings = effect_meanings(units, designs.is_fir)
        prefix = f"contrast-{label}_"
        has_copy = found and len(sessions) >= RANDOM_NAME_RUNS
        for name in (prefix, f"{prefix}model-random_") if has_copy else (prefix,):
            write_mesh_test(outputs, name, result, threshold, mesh.split, sidecar, None, meanings)
        entry = SurfaceMapEntry(
            label,
            f"{what}. Coloured where it passes {threshold.method}.",
            names.statistic_map(entities + prefix, "effect" if has_sign else "z"),
            f"effect ({units})" if has_sign else "z",
            names.statistic_map(entities + prefix, SIGNIFICANT),
        )
        entries.append(entry)

    with out.progress.step("task maps on the surface"):
        for own in scaled:
            units = SLOPE_UNITS if designs.is_slope(own.contrast) else "%"
            with suppress(UnrepeatedSessions):  # the volume's result has said so
                if found := runs.contrast(own.weights):
                    what = designs.describe(own.contrast)
                    write(own.contrast.label, what, found.estimate, found, units)
        for contrast in f_contrasts:
            with suppress(UnrepeatedSessions):
                write(contrast.label, contrast.describe(), runs.f_test(designs.f_rows(contrast)))
        write(OMNIBUS, "F test of all conditions", runs.omnibus())
    out.details.surface_maps = entries
    out.methods.append(f"The model was also fitted {run_set.cortex_words}.")
