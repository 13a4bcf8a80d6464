"""The task model on the common mesh: of one run, and of runs together."""

from functools import partial

import numpy as np
from scipy import sparse

from macaqueprep.analysis.estimates import Estimate, FTest
from macaqueprep.analysis.permutation import LinearTest, linked
from macaqueprep.analysis.task import pooling
from macaqueprep.analysis.task.contrasts import OMNIBUS
from macaqueprep.analysis.task.fitting import RunFit, fit_run
from macaqueprep.analysis.task.hypotheses import RunDesigns
from macaqueprep.analysis.task.noise import POOLING_FWHM_MM
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.run_model import TaskFit
from macaqueprep.derivatives.statistics import (
    SIGNIFICANT,
    SLOPE_UNITS,
    effect_meanings,
    write_mesh_test,
)
from macaqueprep.pipeline.models.kind import CortexSignals, RunSet
from macaqueprep.pipeline.models.kinds.task.runs import task_model_for
from macaqueprep.pipeline.models.kinds.task.words import FIXED_EFFECTS, random_effects_words
from macaqueprep.records import names
from macaqueprep.records.details import ResultDetails, RunDetails, SurfaceMapEntry
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.surface.geometry import edges_among


def fit_on_cortex(out: Output[RunDetails], stored: Deferred[CortexSignals], fit: TaskFit) -> RunFit:
    """With the design of the volume."""
    cortex = stored.load()
    with out.progress.step("task model on the surface"):
        pool = cortex.diffusion.smoother(POOLING_FWHM_MM)
        return fit_run(cortex.signals, fit.design, pool, out.n_threads)[0].take(cortex.places)


def combine_on_cortex(
    out: Output[ResultDetails],
    stored: Deferred[RunSet[TaskFit]],
    request: object,
    stored_mesh: Deferred[CommonMesh],
) -> None:
    run_set, mesh = stored.load(), stored_mesh.load()
    inference, common = run_set.inference, run_set.analysis.sidecar
    fitted, outputs, entities = run_set.on_cortex(out, mesh)
    fits = [run.on_cortex for run in fitted]
    designs = RunDesigns([run.fit.design for run in fitted])
    plan = task_model_for(request, designs)
    scaled = [designs.scaled(contrast) for contrast in plan.contrasts_for(designs.conditions)[0]]
    f_contrasts = plan.f_contrasts_for(designs.conditions)[0]
    entries: list[SurfaceMapEntry] = []

    def write(
        label: str,
        what: str,
        result: Estimate | FTest,
        test: LinearTest | None = None,
        units: str = "%",
    ) -> None:
        if np.isnan(result.z).all():
            return
        has_sign = isinstance(result, Estimate)
        threshold = inference.threshold(
            result.z, has_sign, test, partial(_neighbours, mesh), "vertices"
        )
        prefix = f"contrast-{label}_model-random_" if test else f"contrast-{label}_"
        model = random_effects_words(len(test.values)) if test else FIXED_EFFECTS
        sidecar = {"Contrast": what, "Model": model, **common}
        meanings = effect_meanings(units, designs.is_fir)
        write_mesh_test(outputs, prefix, result, threshold, mesh.split, sidecar, None, meanings)
        shown = names.statistic_map(entities + prefix, "effect" if has_sign else "z")
        entry = SurfaceMapEntry(
            f"{label} (random effects)" if test else label,
            f"{what}. Coloured where it passes {threshold.method}.",
            shown,
            f"effect ({units})" if has_sign else "z",
            names.statistic_map(entities + prefix, SIGNIFICANT),
        )
        leads = inference.permutes(test) or (test and len(test.values) >= pooling.RUNS_TO_LEAD)
        entries.insert(sum("random" in e.values for e in entries) if leads else len(entries), entry)

    with out.progress.step("task maps on the surface"):
        weights = designs.matrix([own.weights for own in scaled])
        f_weights = [designs.matrix(designs.f_rows(contrast)) for contrast in f_contrasts]
        pooled = pool_runs(fits, designs.columns, weights, f_weights)
        for own, estimate in zip(scaled, pooled.contrasts, strict=True):
            what = designs.describe(own.contrast)
            units = SLOPE_UNITS if designs.is_slope(own.contrast) else "%"
            write(own.contrast.label, what, estimate, None, units)
            runs = pooling.run_estimates(fits, own.weights)
            if len(runs) >= pooling.LEAST_RUNS:
                test = pooling.over_runs(runs)
                write(own.contrast.label, what, test.estimate, test, units)
        for contrast, f_test in zip(f_contrasts, pooled.f_tests, strict=True):
            write(contrast.label, contrast.describe(), f_test)
        write(OMNIBUS, "F test of all conditions", pooled.omnibus)
    out.details.surface_maps = entries
    out.methods.append(f"The model was also fitted {run_set.cortex_words}.")


def _neighbours(mesh: CommonMesh) -> sparse.csr_array:
    is_cortex = np.concatenate(list(mesh.is_cortex.values()))
    meshes = [pair.middle for pair in mesh.hemispheres.values()]
    return linked(edges_among(meshes, is_cortex), int(is_cortex.sum()))
