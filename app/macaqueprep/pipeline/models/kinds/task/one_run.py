"""One run's task fit, and the tests of its stated timing and sign against its responses."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from macaqueprep.analysis.regions import OwnLevel
from macaqueprep.analysis.task import diagnostics, fitting
from macaqueprep.analysis.task.model_options import ModelOptions
from macaqueprep.analysis.task.run_model import TaskFit, fit_task, weigh_timing, why_unfit
from macaqueprep.analysis.task.timing_scores import MOST_SIGNALS
from macaqueprep.analysis.task.timing_verdicts import (
    TimingEvidence,
    compare,
    judge_timing,
    known_shifts,
)
from macaqueprep.dataset.response_sign import GIVE_THE_SIGN, SIGN_UNKNOWN
from macaqueprep.dataset.scans import entities_of
from macaqueprep.dataset.task_plan import RunEvents, TaskPlan, left_out
from macaqueprep.derivatives.runs import template_space_fields
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.task_courses import write_single_trials
from macaqueprep.func.contrast_agent import confirms, contradicts, describe_contrast
from macaqueprep.pipeline.bold.stored_run import store_arrays
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.models.kind import Fitted, StoredRun, by_session
from macaqueprep.records import names
from macaqueprep.records.details import Options, RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import RunRecord, digest_of
from macaqueprep.resume import archive
from macaqueprep.resume.steps import Output, Steps

_TIMING = f"desc-timing{names.EVIDENCE}"


def fit_run(run: StoredRun, job: Job, step: Steps[RunDetails]) -> Fitted | None:
    if not (plan := job.task_plan):
        return None
    (given,) = plan.runs.values()
    options = _options(plan, run.analysis.confounds)
    if given.implied_baseline:
        options[f"implied baseline {given.implied_baseline}"] = True
    events = sorted((event.onset_s, event.duration_s, event.condition) for event in given.events)
    step.details.events_digest = digest_of(events) if events else ""
    if not given.events:
        return Fitted(None, options, given.findings, given.is_unreadable)
    if step.details.is_sign_unknown:
        return Fitted(None, options, [left_out(run.inputs.stem, SIGN_UNKNOWN)])
    fit, findings = step(fit_task_model, run, given, plan.model)
    return Fitted(fit, options, [*given.findings, *findings], has_failed=fit is None)


def _options(plan: TaskPlan, confounds: tuple[str, ...]) -> Options:
    """Modulators are centred and so, like the number of lags, change no other map's meaning."""
    facts = plan.model_facts(confounds)
    own = {
        f"{topic} {facts.pop(topic)}": True for topic in ("Lags", "Modulators") if topic in facts
    }
    shape = plan.model.shape
    table = {"--hrf table": digest_of([shape.lags_s, shape.values])} if shape.values else {}
    return {"task model": facts, **table, **own}


def fit_task_model(
    out: Output[RunDetails], run: StoredRun, given: RunEvents, model: ModelOptions
) -> tuple[TaskFit | None, list[Finding]]:
    inputs, analysis = run.inputs, run.analysis
    design = run.design(given.events, model, given.nuisance)
    coverage, timing = inputs.coverage, design.timing
    voxels = run.voxels.load()
    with out.progress.step("timing of the events"):
        likely = known_shifts(timing.repetition_time_s, inputs.n_non_steady, dict(given.discarded))
        brain = np.flatnonzero(coverage.parts[0].data[coverage.mask.data])
        sample = voxels[:, brain[:: len(brain) // MOST_SIGNALS + 1]]
        evidence = weigh_timing(design, given.events, sample, likely)
        description = "How well the run's responses fit its events at other times."
        store_arrays(out.writer, _TIMING.removesuffix(".npz"), evidence, description)
    if reason := why_unfit(design):
        return None, [left_out(inputs.stem, reason)]
    listed = [event for event in given.events if not event.is_modulator]
    findings = list(diagnostics.judge_onsets(inputs.stem, listed, timing.length_s))
    findings += diagnostics.judge_filter(inputs.stem, design)
    means, _ = run.regions.load()
    with out.progress.step("task model"):
        fit, trials = fit_task(design, voxels, coverage.parts, means, out.n_threads)
        if trials:
            space = analysis.space
            regions = analysis.atlases.chosen(coverage.mask.grid)
            sidecar = {"SmoothingFWHM": analysis.smoothing_fwhm_mm, **template_space_fields(space)}
            write_single_trials(out.writer, space.entities, trials, coverage.mask, regions, sidecar)
            out.details.n_single_trials = len(trials.events)
    return fit, [*findings, *diagnostics.judge_noise(inputs.stem, fit.noise_peaks)]


def fit_own_regions(
    run: StoredRun, fit: TaskFit, level: OwnLevel, seeds: Sequence[str], n_threads: int
) -> dict[str, object]:
    """Beside the atlases' regions, since a few signals cannot tell their noise."""
    means = np.hstack([run.regions.load()[0], run.means_of(level)])
    both, _ = fitting.fit_run(means, fit.design, None, n_threads)
    own = both.take(np.arange(len(fit.regions.effects), means.shape[1]))
    return {"regions": fitting.joined_fits([fit.regions, own])}


def judge_responses(root: Path, runs: Sequence[RunRecord]) -> Iterator[tuple[str, Finding]]:
    records = {run.name: run for run in runs}
    tasks: dict[tuple[str | None, str], dict[str, TimingEvidence]] = {}
    for run in (run for run in runs if (root / run.files.get(_TIMING, "")).is_file()):
        task = (entities_of(run.name).get("task"), run.details.contrast_agent)
        if own := archive.read(StoredFiles(root, run.files), _TIMING):
            tasks.setdefault(task, {})[run.name] = own
    for evidence in tasks.values():
        sessions = by_session(evidence)
        mistimed = judge_timing(evidence, sessions if len(sessions) > 1 else ())
        yield from mistimed.items()
        for session in sessions:  # a dose is given for a day
            timely = {name: evidence[name] for name in session if name not in mistimed}
            yield from judge_signs(timely, records)


def judge_signs(
    evidence: Mapping[str, TimingEvidence], records: Mapping[str, RunRecord]
) -> Iterator[tuple[str, Finding]]:
    """Where a run's image does not bear out its contrast agent, its responses decide."""
    ratios = {name: records[name].metrics["white_to_grey_ratio"] for name in evidence}
    doubted = {n: run for n, run in evidence.items() if not confirms(ratios[n], run.is_mion)}

    def sign_of(runs: Sequence[TimingEvidence]) -> int:
        scored = [run for run in runs if run.scores]
        return compare(scored).response_sign() if scored else 0

    for name, run in doubted.items():
        is_contradicted = contradicts(ratios[name], run.is_mion)
        alike = [
            other
            for n, other in doubted.items()
            if contradicts(ratios[n], other.is_mion) == is_contradicted
        ]
        sign = sign_of([run]) or sign_of(alike)
        is_given = records[name].details.is_sign_given
        if sign < 0 and (is_contradicted or not is_given):
            cause = f"It responds as {'BOLD' if run.is_mion else 'MION'} does, with the other sign."
        elif sign == 0 and is_contradicted and not is_given:
            cause = "No clear response tells its sign."
        else:
            continue
        message = f"{describe_contrast(ratios[name], run.is_mion)} {cause} {GIVE_THE_SIGN}"
        yield name, Finding("warn", "contrast-agent", message, holds=True)
