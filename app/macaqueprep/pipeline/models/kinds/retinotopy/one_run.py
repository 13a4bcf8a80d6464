"""One run's fit to the stimulus's positions, and the checks that hold a mirrored run."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from macaqueprep.analysis.retinotopy import plausibility
from macaqueprep.analysis.retinotopy.onsets import shift_gains, why_shifted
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
from macaqueprep.dataset.response_sign import GIVE_THE_SIGN, SIGN_UNKNOWN
from macaqueprep.dataset.scans import entities_of
from macaqueprep.dataset.stimulus_positions import NO_POSITIONS, read_positions
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.errors import InputError
from macaqueprep.func.contrast_agent import contradicts, describe_contrast
from macaqueprep.pipeline.bold.stored_run import store_arrays
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.models.kind import CortexSignals, Fitted, StoredRun
from macaqueprep.records import names
from macaqueprep.records.details import RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import RunRecord, digest_of
from macaqueprep.resume import archive
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output, Steps
from macaqueprep.settings.output_spaces import is_nmt

_PHASES = f"desc-phase{names.EVIDENCE}"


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
        events = own.events(measure, np.ones(len(own.onsets_s)))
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
    store_arrays(out.writer, _PHASES.removesuffix(".npz"), (phases, shifts), description)
    return fits, findings


def fit_on_cortex(
    out: Output[RunDetails], stored: Deferred[CortexSignals], fits: Fits
) -> dict[str, RunFit]:
    with out.progress.step("retinotopy on the surface"):
        return {
            m: stored.load().fit(own.harmonics.design, out.n_threads) for m, own in fits.items()
        }


def judge_runs(root: Path, runs: Sequence[RunRecord]) -> Iterator[tuple[str, Finding]]:
    """Each run by itself, then each day's together, and then all days'."""
    records = {run.name: run for run in runs if (root / run.files.get(_PHASES, "")).is_file()}
    alike: dict[Axis, dict[str, Phases]] = {}
    shifts: dict[str, list[np.ndarray]] = {}
    for name, run in records.items():
        of_measures, shifts[name] = archive.read(StoredFiles(root, run.files), _PHASES)
        for own in filter(None, of_measures.values()):
            alike.setdefault(own.axis, {})[name] = own
    days = {name: entities_of(name).get("ses") for name in records}
    spaces = {n: entities_of(run.details.analysis_space)["space"] for n, run in records.items()}
    faults: dict[str, str] = {}
    for day in dict.fromkeys(days.values()):
        members = [name for name in records if days[name] == day]
        scores = [own for name in members for own in shifts[name]]
        if why := why_shifted(scores) if scores else None:
            faults |= dict.fromkeys(members, why)
    wedges = {n for axis, own in alike.items() if axis.offset_deg is None for n in own}
    confirmed = set()
    for axis, phases in alike.items():
        if axis.offset_deg is None:
            mirrored = {
                n: why for n, own in phases.items() if (why := plausibility.why_mirrored(own))
            }
            faults = mirrored | faults
            of_days = [
                [n for n in phases if days[n] == day] for day in dict.fromkeys(days.values())
            ]
            for members in (*of_days, list(phases)):
                if members := [name for name in members if name not in faults]:
                    together = plausibility.pooled([phases[name] for name in members])
                    why = plausibility.why_mirrored(together) or plausibility.why_turned(together)
                    if not why and is_nmt(spaces[members[0]]):
                        why = plausibility.why_upside_down(together)
                    faults |= dict.fromkeys(members, why) if why else {}
                    if together.side() > 0 and len({days[name] for name in members}) == 1:
                        confirmed.add(days[members[0]])
        if len(sound := {n: own for n, own in phases.items() if n not in faults}) > 1:
            faults |= dict(plausibility.conflicts(sound))
    for name, run in records.items():
        of_day = [other for other in wedges if days[other] == days[name]]
        ratio, is_mion = run.metrics["white_to_grey_ratio"], run.details.contrast_agent == "MION"
        why = faults.get(name)
        if not why and days[name] not in confirmed:
            if of_day and all(other in faults for other in of_day):
                why = "All wedges of its day are held, and the cause may be in its image too."
            elif contradicts(ratio, is_mion) and not run.details.is_sign_given:
                why = (
                    f"{describe_contrast(ratio, is_mion)} No wedge tells its sign. {GIVE_THE_SIGN}"
                )
        if why:
            yield name, Finding("warn", "retinotopy", why, holds=True)
