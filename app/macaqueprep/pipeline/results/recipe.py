"""All results that draw on several runs. Each fails alone."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

from macaqueprep.derivatives.runs import combined_writer
from macaqueprep.pipeline.bold.analysis import AnalysedRun, AnalysisOptions
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.results.connectivity import average_correlations
from macaqueprep.pipeline.results.run_sets import RunSet, sort_into_sets, without_duplicates
from macaqueprep.pipeline.results.task_maps import make_task_maps
from macaqueprep.records.details import CONNECTIVITY, TASK_MAPS, ResultDetails
from macaqueprep.records.quality import ResultRecord, RunRecord
from macaqueprep.resume.steps import Steps, Store
from macaqueprep.version import __version__


def combine_runs(
    analysed: Sequence[AnalysedRun],
    records: Sequence[RunRecord],
    job: Job,
    options: AnalysisOptions,
    store: Store,
) -> list[ResultRecord]:
    settings = job.settings
    plan = job.task_plan
    by_name = {record.name: record for record in records}
    accepted = [run for run in analysed if not by_name[run.source.stem].is_rejected]
    distinct = without_duplicates(accepted, by_name)
    results: list[ResultRecord] = []
    for run_set in sort_into_sets(job.participant.label, distinct, settings.session_label):
        if plan:
            with _attempt(TASK_MAPS, run_set, options, store, results) as step:
                contrasts = replace(plan, runs={})
                threshold = (settings.correction, settings.alpha)
                step(make_task_maps, run_set.only_tasks(), contrasts, options, *threshold)
        if any(run.connectivity for run in run_set.runs):
            with _attempt(CONNECTIVITY, run_set, options, store, results) as step:
                denoising = by_name[run_set.runs[0].source.stem].details.denoising
                step(average_correlations, run_set.only_connectivity(), denoising, options)
    return results


def _attempt(
    kind: str, run_set: RunSet, options: AnalysisOptions, store: Store, results: list[ResultRecord]
) -> AbstractContextManager[Steps[ResultDetails]]:
    details = ResultDetails(
        macaqueprep_version=__version__,
        kind=kind,
        entities=run_set.entities,
        agent=run_set.agent,
        analysis_key=options.key,
        motion_regressors=options.motion_regressors,
    )
    results.append(ResultRecord(name=f"{run_set.stem} {kind}", details=details))
    store.work.progress.scope = run_set.stem
    writer = combined_writer(store.root, {"sub": run_set.subject, **run_set.entities})
    return store.attempt(results[-1], details, writer)
