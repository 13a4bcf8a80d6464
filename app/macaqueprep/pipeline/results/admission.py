"""Which analysed runs of an animal enter its statistics, by the checks that need several runs."""

from collections.abc import Mapping, Sequence

from macaqueprep.analysis.duplicates import share_noise
from macaqueprep.dataset.task_plan import TaskPlan
from macaqueprep.pipeline.bold.analysis import AnalysedRun
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.results.responses import judge_responses
from macaqueprep.pipeline.results.run_sets import separating_entities
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import RunRecord, SubjectRecord
from macaqueprep.records.reviews import mark_left_out


def admit_runs(
    analysed: Sequence[AnalysedRun], animal: SubjectRecord, job: Job
) -> list[AnalysedRun]:
    """The records of the others say why they are left out."""
    records = {record.name: record for record in animal.runs}

    def not_left_out(runs: Sequence[AnalysedRun]) -> list[AnalysedRun]:
        mark_left_out(animal.anatomies, animal.runs, job.review)
        return [run for run in runs if not records[run.source.stem].is_left_out]

    distinct = not_left_out(without_duplicates(not_left_out(analysed), records, job.task_plan))
    for name, finding in judge_responses(distinct, records):
        records[name].findings.append(finding)
    return not_left_out(distinct)


def without_duplicates(
    runs: Sequence[AnalysedRun], records: Mapping[str, RunRecord], plan: TaskPlan | None
) -> list[AnalysedRun]:
    """A copy counts once. If it has another name or other events, one of the two is wrong."""
    kept: list[AnalysedRun] = []

    def hold_both(run: AnalysedRun, other: AnalysedRun, difference: str) -> None:
        for own, twin in ((run, other), (other, run)):
            message = (
                f"This is the same acquisition as {twin.source.stem}: the two have the same "
                f"noise, but {difference}. Remove or reject the wrong one."
            )
            records[own.source.stem].findings.append(
                Finding("warn", "duplicate", message, holds=True)
            )

    for run in runs:
        record = records[run.source.stem]
        originals = [
            other for other in kept if share_noise(other.coverage.noise, run.coverage.noise)
        ]
        rivals = [o for o in originals if separating_entities(o) == separating_entities(run)]
        if rivals:
            record.details.duplicate_of = rivals[0].source.stem
            message = (
                f"This is the same acquisition as {rivals[0].source.stem}: the two have the same "
                "noise. Only that one counts in the combined results. Remove the copy."
            )
            record.findings.append(Finding("warn", "duplicate", message))
            events = [plan.events_of(own.source).events for own in (run, rivals[0]) if plan]
            if events and all(events) and set(events[0]) != set(events[1]):
                hold_both(run, rivals[0], "other events")
            continue
        kept.append(run)
        # BIDS keeps two reconstructions of one scan apart by rec-, and so do we.
        if strangers := [o for o in originals if _reconstruction(o) == _reconstruction(run)]:
            hold_both(run, strangers[0], "the names of different scans")
    return kept


def _reconstruction(run: AnalysedRun) -> str | None:
    return run.source.echoes[0].entities.get("rec")


def withdraw_statistics(record: RunRecord, files: Sequence[str]) -> None:
    """Of a run that was found to be held only after its analysis. `files` are what that wrote."""
    record.files = {name: path for name, path in record.files.items() if name not in files}
    record.metrics.pop("degrees_of_freedom", None)
    details = record.details
    details.fingerprint = details.analysis_key = details.motion_regressors = None
    details.is_denoised = details.n_single_trials = None
    details.denoising, details.frames_spent = "", {}
