"""All results that draw on several runs. Each fails alone."""

from collections.abc import Callable, Sequence
from functools import partial

from macaqueprep.derivatives.quality_record import CONNECTIVITY, TASK_MAPS, ScanRecord
from macaqueprep.version import __version__
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.outdated import MADE_BY
from macaqueprep.workflow.results.connectivity import combine_connectivity
from macaqueprep.workflow.results.run_sets import RunSet, sort_into_sets
from macaqueprep.workflow.results.task_maps import make_task_maps
from macaqueprep.workflow.resume.keys import make_key, options
from macaqueprep.workflow.runs.analysis import AnalysedRun


def combine_runs(subject: str, runs: Sequence[AnalysedRun], context: Context) -> list[ScanRecord]:
    records, plan = [], context.order.task_plan
    for run_set in sort_into_sets(subject, runs, context.settings):
        context.progress.scope = run_set.stem
        if plan:
            key = make_key(
                [(run.task_key, run.fingerprint, run.task_findings) for run in run_set.runs],
                plan.contrasts,
                plan.labels,
                options(context.settings, "correction", "alpha"),
            )
            records.append(
                _combine(TASK_MAPS, partial(make_task_maps, plan), key, run_set, context)
            )
        if any(run.connectivity for run in run_set.runs):
            key = make_key([(run.connectivity_key, run.fingerprint) for run in run_set.runs])
            records.append(_combine(CONNECTIVITY, combine_connectivity, key, run_set, context))
    return records


def _combine(
    kind: str,
    make: Callable[[RunSet, Context, ScanRecord], None],
    key: str,
    run_set: RunSet,
    context: Context,
) -> ScanRecord:
    record = run_set.new_record(kind)
    record.details |= {
        MADE_BY: __version__,
        "analysis_key": context.analysis_key,
        "motion_regressors": context.settings.motion_regressors,
    }

    def work() -> None:
        with context.progress.step(f"{kind} of all runs"):
            make(run_set, context, record)

    context.attempt(record, partial(context.stages.run, "of all runs", key, record, work))
    return record
