"""The end of one participant: its record, its report and its receipt."""

import json
from dataclasses import asdict, replace
from pathlib import Path

from macaqueprep.derivatives import journal, quality_record
from macaqueprep.derivatives.methods_text import methods_paragraphs
from macaqueprep.derivatives.provenance import provenance
from macaqueprep.derivatives.quality_record import ScanRecord, SubjectRecord
from macaqueprep.files.writing import write_text
from macaqueprep.progress import Progress
from macaqueprep.records.findings import Finding
from macaqueprep.workflow.checks import NO_ANATOMY
from macaqueprep.workflow.earlier_calls import reconcile
from macaqueprep.workflow.failures import BAD_INPUT, ERROR, failure_recorded, lacking_figures
from macaqueprep.workflow.orders import Order, ParticipantResult
from macaqueprep.workflow.resume.receipts import write_receipt
from macaqueprep.workflow.resume.stamps import Stamps

NOT_PROCESSED = Finding("fail", "anatomy", "Not processed, because the anatomy failed.")


def conclude(
    order: Order, own: SubjectRecord, stamps: Stamps, progress: Progress
) -> ParticipantResult:
    # Imported here, so that a call with nothing to do loads no plotting library.
    from macaqueprep_reports import render_subject_report

    settings, participant, root = order.settings, order.participant, order.settings.output_dir
    findings, report_path = list(own.dataset_findings), None
    own = replace(own, dataset_findings=findings)
    progress.scope = participant.name
    with failure_recorded(findings), progress.step("report"):
        merged = reconcile(own, order.checked.skipped, settings, order.review)
        whole, stale = merged.whole, merged.stale_files
        findings += merged.findings
        # After a passing fault, the next call can still use what this one did not reach.
        will_be_retried = any(finding.check == ERROR for _, finding in own.findings())
        if stale and not will_be_retried:
            journal.set_aside(root, stale)
            progress.say(f"{len(stale)} earlier files no longer hold, and are in logs/superseded.")
        options = {n: str(v) if isinstance(v, Path) else v for n, v in asdict(settings).items()}
        methods = methods_paragraphs(settings, own.template["space"], whole.entries)
        call = {
            "settings": {**options, "n_threads": settings.n_threads},
            **provenance(order.command, methods),
        }
        record_path = quality_record.write_subject_record(root, whole, call)
        journal.start_afresh(root, f"sub-{own.label}", stale if will_be_retried else ())
        page = render_subject_report(root, json.loads(record_path.read_bytes()), order.review)
        html = page.html
        if page.lacking:
            findings.append(lacking_figures(page.lacking))
            quality_record.write_subject_record(root, whole, call)
            html = page.html_for(json.loads(record_path.read_bytes()))
        write_text(quality_record.report_path(root, own.label), html)
        report_path = quality_record.report_path(root, own.label)
        if not (will_be_retried or page.lacking):
            write_receipt(settings, order.key, own, whole, stamps)
    progress.scope = ""
    return ParticipantResult(own.label, own.verdict, own.reasons, report_path, participant.site)


def conclude_unprocessed(order: Order, crash: str | None, progress: Progress) -> ParticipantResult:
    """For a participant with no usable scan, or whose worker died outside any one scan's work."""
    checked, anatomy = order.checked, ScanRecord("anatomy")
    if crash:
        anatomy.findings.append(Finding("fail", ERROR, crash))
    elif not (checked.anatomies or checked.runs):
        anatomy.findings.append(Finding("fail", BAD_INPUT, NO_ANATOMY))
    anatomy.findings += [f for f in checked.anatomies.values() if isinstance(f, Finding)]
    runs = [
        ScanRecord(
            run.stem, run.echoes[0].relative_path, [f if isinstance(f, Finding) else NOT_PROCESSED]
        )
        for run, f in checked.runs.items()
    ]
    template = {"space": order.template.files.space, "atlases": [], "files": {}}
    stamps = Stamps(order.settings.output_dir)
    return conclude(
        order,
        SubjectRecord(
            order.participant.label, [anatomy], runs, order.participant.findings, [], template
        ),
        stamps,
        progress,
    )
