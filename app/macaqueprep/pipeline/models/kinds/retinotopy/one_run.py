"""One run's fit to the stimulus's positions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.analysis.retinotopy.onsets import shift_gains
from macaqueprep.analysis.retinotopy.plausibility import Phases
from macaqueprep.analysis.retinotopy.tuning import (
    Axis,
    Imprints,
    Shown,
    is_told_apart,
    with_untuned_responses,
)
from macaqueprep.analysis.task import diagnostics
from macaqueprep.analysis.task.event_clock import doubt_clock
from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.task.model_options import ModelOptions
from macaqueprep.analysis.task.responses import AUTO, Event, Shape
from macaqueprep.analysis.task.run_model import TaskFit, fit_task, why_unfit
from macaqueprep.dataset.response_sign import SIGN_UNKNOWN
from macaqueprep.dataset.stimulus_positions import NO_POSITIONS, read_positions
from macaqueprep.errors import InputError
from macaqueprep.pipeline.bold.stored_run import store_arrays
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.models.kind import CortexSignals, Fitted, StoredRun
from macaqueprep.records import names
from macaqueprep.records.details import RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import digest_of
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output, Steps

EVIDENCE = f"desc-phase{names.EVIDENCE}"


@dataclass(frozen=True, eq=False)
class PositionFit:
    harmonics: TaskFit
    imprints: Imprints


Fits = dict[str, PositionFit]  # by measure


def fit_run(run: StoredRun, job: Job, step: Steps[RunDetails]) -> Fitted | None:
    if not job.settings.retinotopy:
        return None
    (raw,), plan, stem = job.checked.runs, job.task_plan, run.inputs.stem
    shape = plan.model.shape if plan and not plan.model.is_fir else AUTO
    options = {"response": digest_of([shape.name, shape.lags_s, shape.values])}
    try:
        shown = read_positions(raw.echoes[0].events)
    except InputError as error:
        return Fitted(None, options, [_left_out(stem, str(error))], has_failed=True)
    if not shown:
        return Fitted(None, options, [_left_out(stem, f"Its events have {NO_POSITIONS}.")])
    rows = [[own.onsets_s.tolist(), own.positions_deg.tolist()] for own in shown.values()]
    step.details.events_digest = digest_of(rows)
    if step.details.is_sign_unknown:
        return Fitted(None, options, [_left_out(stem, SIGN_UNKNOWN)], has_failed=True)
    nuisance = plan.events_of(raw).nuisance if plan else ()
    fits, findings = step(fit_positions, run, shown, shape, nuisance)
    return Fitted(fits or None, options, findings, has_failed=not fits)


def _left_out(stem: str, reason: str, what: str = "the retinotopy") -> Finding:
    return Finding("warn", "retinotopy", f"{stem} is left out of {what}. {reason}")


def fit_positions(
    out: Output[RunDetails],
    run: StoredRun,
    shown: Mapping[str, Shown],
    shape: Shape,
    nuisance: Sequence[Event],
) -> tuple[Fits, list[Finding]]:
    coverage, stem = run.inputs.coverage, run.inputs.stem
    fits, phases, shifts, findings = {}, {}, [], []
    for measure, own in shown.items():
        axis = Axis.of(measure, own.positions_deg)
        plain = run.design(own.harmonics(axis), ModelOptions(shape), nuisance)
        design = with_untuned_responses(plain, shown, measure)
        events = own.events(measure)
        doubt = doubt_clock(events, design.timing)
        reason = doubt.cause if doubt and doubt.is_certain else why_unfit(design)
        if not reason and not is_told_apart(design):
            reason = (
                "Its kept frames cannot tell one position from another. Opposite wedges must not "
                "be shown together, and a wedge and a ring need different periods."
            )
        if reason:
            findings.append(_left_out(stem, reason, f"the map of {names.in_words(measure)}"))
            continue
        of_clock = [Finding("warn", "events", f"{stem}: {doubt.cause}")] if doubt else []
        findings += list(diagnostics.judge_onsets(stem, events, design.timing.length_s)) or of_clock
        voxels, (regions, _) = run.voxels.load(), run.regions.load()
        with out.progress.step(names.in_words(measure)):
            fit, _ = fit_task(design, voxels, coverage.parts, regions, out.n_threads)
            fits[measure] = PositionFit(fit, Imprints.of(design, own))
            in_brain = fit.voxels.take(np.flatnonzero(fit.is_brain))
            phases[measure] = found = Phases.of(in_brain, axis, coverage.parts[0])
            if found and len(tuned := np.flatnonzero(fit.is_brain)[found.clear_voxels()]):
                shifts.append(shift_gains(plain, own, voxels, tuned))
    description = "Each voxel's phase, and the sweep's timing, by which a faulty run is known."
    store_arrays(out.writer, EVIDENCE.removesuffix(".npz"), (phases, shifts), description)
    return fits, findings


def fit_on_cortex(
    out: Output[RunDetails], stored: Deferred[CortexSignals], fits: Fits
) -> dict[str, RunFit]:
    with out.progress.step("retinotopy on the surface"):
        return {
            m: stored.load().fit(own.harmonics.design, out.n_threads) for m, own in fits.items()
        }
