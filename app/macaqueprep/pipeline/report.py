"""The end of a participant or a group: its record and its page, made anew or again."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from macaqueprep.dataset.checks import NO_ANATOMY
from macaqueprep.dataset.scans import Run
from macaqueprep.derivatives import journal
from macaqueprep.derivatives.methods_text import methods_paragraphs
from macaqueprep.derivatives.provenance import record_provenance, settings_as_json
from macaqueprep.derivatives.quality_record import write_group_record, write_subject_record
from macaqueprep.errors import InputError
from macaqueprep.files.writing import write_text
from macaqueprep.pipeline.job import Job, ParticipantResult
from macaqueprep.progress import Progress
from macaqueprep.records import names
from macaqueprep.records.details import Review, RunDetails
from macaqueprep.records.failures import BAD_INPUT, ERROR, FIGURE, failure_recorded, lacking_figures
from macaqueprep.records.findings import Finding, Verdict
from macaqueprep.records.quality import (
    AnatomyRecord,
    GroupRecord,
    RunRecord,
    SubjectRecord,
    TemplateCopy,
)
from macaqueprep.records.versions import judge_versions
from macaqueprep.resume.earlier_calls import reconcile
from macaqueprep.resume.receipts import write_receipt
from macaqueprep.resume.stamps import Stamps

if TYPE_CHECKING:
    from macaqueprep_reports import Page
    from macaqueprep_reports.sections import Drawer

_NOT_PROCESSED = Finding("fail", "anatomy", "Not processed, because the anatomy failed.")


@dataclass(frozen=True)
class GroupResult:
    verdict: Verdict
    reasons: tuple[str, ...]
    included: tuple[str, ...]
    left_out: dict[str, str]
    report_path: Path
    held: dict[str, str] = field(default_factory=dict)  # the reason for each held scan


def conclude(
    job: Job, own: SubjectRecord, stamps: Stamps, progress: Progress, drawer: "Drawer | None" = None
) -> ParticipantResult:
    """`own` is what this call processed. The stored record also has what earlier calls left."""
    root = job.settings.output_dir
    progress.scope = job.name
    with failure_recorded(own.dataset_findings), progress.step("report"):
        merged = reconcile(own, job.checked.skipped, job.settings, job.review)
        own.dataset_findings += merged.findings  # the two records share this list
        whole = merged.whole
        stale = merged.stale_files
        # After a passing fault, the next call can still use what this one did not reach.
        will_be_retried = any(finding.check == ERROR for finding in own.findings())
        if stale and not will_be_retried:
            journal.set_aside(root, stale)
            progress.say(f"{len(stale)} files, outdated or of held runs, went to logs/superseded.")
        whole.settings = settings_as_json(job.settings)
        record_provenance(whole, job.command, methods_paragraphs(own.template.space, [whole]))
        stored = write_subject_record(root, whole)
        journal.start_afresh(root, job.owner, stale if will_be_retried else ())
        page = _render(root, stored, job.review, drawer)
        html = page.html
        if page.lacking:
            own.dataset_findings.append(lacking_figures(page.lacking))
            html = page.html_for(write_subject_record(root, whole))
        write_text(names.report_path(root, own.label), html)
        if not (will_be_retried or page.lacking):
            write_receipt(job.settings, job.key, own, whole, stamps)
    progress.scope = ""
    return job.result(own.verdict, own.reasons)


def conclude_unprocessed(job: Job, crash: str | None, progress: Progress) -> ParticipantResult:
    """For a participant with no usable scan, or whose worker died outside any one scan's work."""
    checked = job.checked
    anatomy = AnatomyRecord(name="anatomy")
    if crash:
        anatomy.findings.append(Finding("fail", ERROR, crash))
    elif not (checked.anatomies or checked.runs):
        anatomy.findings.append(Finding("fail", BAD_INPUT, NO_ANATOMY))
    anatomy.findings += [f for f in checked.anatomies.values() if isinstance(f, Finding)]
    record = SubjectRecord(
        label=job.participant.label,
        dataset_findings=list(job.participant.findings),
        anatomies=[anatomy],
        template=TemplateCopy(job.template.files.space),
    )
    record.runs += [unprocessed_run(run, job) for run in checked.runs]
    return conclude(job, record, Stamps(job.settings.output_dir), progress)


def unprocessed_run(run: Run, job: Job, anatomy: str | None = None) -> RunRecord:
    """Its own files are at fault, or else its anatomy is."""
    inputs = job.checked.runs[run]
    return RunRecord(
        name=run.stem,
        source=run.echoes[0].relative_path,
        findings=[inputs if isinstance(inputs, Finding) else _NOT_PROCESSED],
        details=RunDetails(anatomy=anatomy),
    )


def conclude_group(root: Path, record: GroupRecord) -> GroupResult:
    page = _render(root, write_group_record(root, record), {})
    html = page.html
    if page.lacking:
        record.own_findings.append(lacking_figures(page.lacking))
        html = page.html_for(write_group_record(root, record))
    write_text(names.group_report_path(root), html)
    return group_result(root, record)


def group_result(root: Path, record: GroupRecord) -> GroupResult:
    page = names.group_report_path(root)
    return GroupResult(
        record.verdict, record.reasons, tuple(record.included), record.left_out, page, record.held
    )


def rebuild_page(
    root: Path, record: SubjectRecord | GroupRecord, review: Review, path: Path
) -> None:
    """`--reports-only`. It brings the warnings of `record` up to date, but not its stored form.

    A page is never replaced by one that lacks figures.
    """
    findings = record.own_findings
    if not any(finding.check == "version" for finding in findings):
        findings += judge_versions(record.entries)
    page = _render(root, record, review)
    if not page.lacking:
        findings[:] = [finding for finding in findings if finding.check != FIGURE]
        write_text(path, page.html_for(record))
        return
    is_kept = path.exists()
    if not is_kept:
        write_text(path, page.html)
    raise InputError(
        f"{path.name} {'is left as it was' if is_kept else 'is incomplete'}, since "
        f"{len(page.lacking)} figure(s) cannot be drawn, such as {page.lacking[0]!r}. Are "
        "its files all there? The log file in logs/ names the first that is not."
    )


def _render(
    root: Path, record: SubjectRecord | GroupRecord, review: Review, drawer: "Drawer | None" = None
) -> "Page":
    # Imported here, so that a call with nothing to do loads no plotting library.
    from macaqueprep_reports import render_group_report, render_subject_report
    from macaqueprep_reports.sections import draw_in_turn

    if isinstance(record, GroupRecord):
        return render_group_report(root, record)
    return render_subject_report(root, record, review, drawer or draw_in_turn)
