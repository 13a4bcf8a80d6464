"""One participant: anatomy, runs, their results together, verdict and report."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from macaqueprep.anat.preparation import Anatomy
from macaqueprep.dataset.records import Participant
from macaqueprep.derivatives import quality_record
from macaqueprep.derivatives.methods_text import methods_paragraphs
from macaqueprep.derivatives.quality_record import ScanRecord, SubjectRecord
from macaqueprep.derivatives.writer import atlas_entities
from macaqueprep.files import write_text
from macaqueprep.findings import Finding, Verdict
from macaqueprep.workflow.anatomy_recipe import process_anatomy
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.earlier_calls import reconcile
from macaqueprep.workflow.failures import failure_recorded
from macaqueprep.workflow.results.recipe import combine_runs
from macaqueprep.workflow.runs.analysis import AnalysedRun
from macaqueprep.workflow.runs.recipe import RunRecipe
from macaqueprep_reports import render_subject_report


@dataclass(frozen=True)
class ParticipantResult:
    """The outcome of what this call processed for one participant."""

    label: str
    verdict: Verdict
    reasons: tuple[str, ...]
    report_path: Path | None  # None only if the report itself could not be written


def process_participant(participant: Participant, context: Context) -> ParticipantResult:
    label, progress = participant.label, context.progress
    progress.scope = f"sub-{label}"
    anatomy, anatomy_record = None, ScanRecord("anatomy")
    with failure_recorded(anatomy_record.findings):
        anatomy = process_anatomy(participant, context, anatomy_record)
    runs, analysed = _process_runs(participant, anatomy, anatomy_record, context)
    results = combine_runs(label, analysed, context)

    progress.scope = f"sub-{label}"
    findings, report_path = list(participant.findings), None
    record = SubjectRecord(
        label, anatomy_record, runs, findings, results, _describe_template(context)
    )
    with failure_recorded(findings), progress.step("report"):
        with_earlier, warnings = reconcile(record, context.settings)
        findings += warnings
        report_path = _write_report(with_earlier, context)
    progress.scope = ""
    return ParticipantResult(label, record.verdict, record.reasons, report_path)


def _process_runs(
    participant: Participant, anatomy: Anatomy | None, anatomy_record: ScanRecord, context: Context
) -> tuple[list[ScanRecord], list[AnalysedRun]]:
    records, recipe = [], None
    analysed: list[AnalysedRun] = []
    for run in participant.runs:
        record = ScanRecord(run.stem, run.echoes[0].relative_path)
        records.append(record)
        if anatomy is None:
            message = "Not processed, because the anatomy failed."
            record.findings.append(Finding("fail", "error", message))
            continue
        context.progress.scope = run.stem
        record.details["anatomy_fingerprint"] = anatomy_record.details.get("fingerprint")
        with failure_recorded(record.findings):
            recipe = recipe or RunRecipe(
                participant, anatomy, anatomy_record.details.get("space_code", 0), context
            )
            analysed += filter(None, [recipe.process(run, record)])
    return records, analysed


def _write_report(record: SubjectRecord, context: Context) -> Path:
    root = context.settings.output_dir
    record_path = quality_record.write_subject_record(root, record, _describe_call(record, context))
    report_path = quality_record.report_path(root, record.label)
    write_text(report_path, render_subject_report(root, record_path))
    return report_path


def _describe_call(record: SubjectRecord, context: Context) -> dict[str, Any]:
    settings, template = context.settings, context.template
    options = {
        name: str(value) if isinstance(value, Path) else value
        for name, value in asdict(settings).items()
    }
    return {
        "settings": {**options, "n_threads": settings.n_threads},
        "methods": methods_paragraphs(settings, template.space, record.entries),
    }


def _describe_template(context: Context) -> dict[str, Any]:
    atlases = [
        {"atlas": p.atlas, "scale": p.level, "entities": atlas_entities(p)}
        for p in context.template.parcellations
    ]
    return {"space": context.template.space, "atlases": atlases, "files": context.template_files}
