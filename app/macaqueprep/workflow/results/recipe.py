"""All results that draw on several runs. Each fails alone."""

from collections.abc import Sequence

from macaqueprep.derivatives.quality_record import CONNECTIVITY, TASK_MAPS, ScanRecord
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.failures import failure_recorded
from macaqueprep.workflow.results.connectivity import combine_connectivity
from macaqueprep.workflow.results.run_sets import sort_into_sets
from macaqueprep.workflow.results.task_maps import make_task_maps
from macaqueprep.workflow.runs.analysis import AnalysedRun


def combine_runs(subject: str, runs: Sequence[AnalysedRun], context: Context) -> list[ScanRecord]:
    records, progress = [], context.progress
    for run_set in sort_into_sets(subject, runs, context.settings):
        progress.scope = run_set.stem
        if context.task_plan:
            records.append(record := run_set.new_record(TASK_MAPS))
            with failure_recorded(record.findings), progress.step(TASK_MAPS):
                make_task_maps(run_set, context.task_plan, context, record)
        records.append(record := run_set.new_record(CONNECTIVITY))
        with failure_recorded(record.findings), progress.step("connectivity of all runs"):
            combine_connectivity(run_set, context, record)
    return records
