"""The end of a participant or a group: its record and its page, made anew or again."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import msgspec

from macaqueprep.dataset.checks import NO_ANATOMY
from macaqueprep.dataset.scans import Run, entities_of, natural_order
from macaqueprep.dataset.study_table import Row
from macaqueprep.derivatives import journal
from macaqueprep.derivatives.citation import methods_paragraphs
from macaqueprep.derivatives.provenance import record_provenance, settings_as_json
from macaqueprep.derivatives.quality_record import (
    read_withdrawn_record,
    withdraw,
    write_group_record,
    write_subject_record,
)
from macaqueprep.errors import InputError
from macaqueprep.files import ledger
from macaqueprep.files.writing import write_text
from macaqueprep.pipeline.job import Animal, Job, ParticipantResult
from macaqueprep.progress import Work
from macaqueprep.records import names
from macaqueprep.records.details import RESULT_CHOICES, Review, RunDetails, result_details
from macaqueprep.records.findings import (
    BAD_INPUT,
    Finding,
    PassingFault,
    Verdict,
    failure_recorded,
    some_of,
)
from macaqueprep.records.quality import (
    AnatomyRecord,
    GroupRecord,
    ResultRecord,
    RunRecord,
    ScanRecord,
    SubjectRecord,
)
from macaqueprep.records.versions import flawed_version
from macaqueprep.resume.currency import awaits_review, judged, uncovered
from macaqueprep.resume.receipts import write_receipt
from macaqueprep.resume.steps import Store
from macaqueprep.settings.flags import chooses_run
from macaqueprep.version import __version__

if TYPE_CHECKING:
    from macaqueprep_reports import Page

_NOT_PROCESSED = Finding("fail", "anatomy", "Not processed, because the anatomy failed.")


@dataclass(frozen=True)
class GroupResult:
    verdict: Verdict
    reasons: tuple[str, ...]
    included: tuple[str, ...]
    left_out: dict[str, str]
    report_path: Path
    held: dict[str, str] = field(default_factory=dict)  # the reason for each held scan


def with_earlier_entries(job: Job, own: SubjectRecord) -> SubjectRecord:
    """The scans that this call has processed, beside what earlier calls made of the others."""
    settings = job.settings
    root = settings.output_dir
    record = copy.deepcopy(own)
    if earlier := read_withdrawn_record(root, job.label):
        earlier = job.checked_against(job.table, earlier)
        # A killed call may have rewritten some files of a scan that the earlier record still lists.
        disturbed = journal.begun_files(root, job.owner) - set(own.files)
        renewed = {*(scan.name for scan in own.scans), *job.checked.skipped}

        def stays(entry: ScanRecord) -> bool:
            are_there = [(root / name).is_file() for name in entry.files.values()]
            is_whole = all(are_there) if isinstance(entry, ResultRecord) else any(are_there or [1])
            return (
                is_whole and entry.name not in renewed and not disturbed & {*entry.files.values()}
            )

        is_partial = bool(settings.session_label or settings.bids_filter_file)
        keeps_sessions = is_partial and settings.subject_anatomical_reference == "sessionwise"
        others = [
            scan
            for scan in filter(stays, earlier.anatomies)
            if earlier.template.space == own.template.space
            and (
                scan.details.is_unchecked
                or (keeps_sessions and scan.details.session not in (None, *settings.session_label))
            )
        ]
        runs = list(filter(stays, earlier.runs))
        for scan in (*others, *runs):
            scan.details.earlier_command = scan.details.earlier_command or earlier.command
        record.anatomies += others
        record.anatomies.sort(key=lambda scan: natural_order(Path(scan.details.session or "")))
        record.runs = sorted(
            [*runs, *record.runs], key=lambda r: natural_order(Path(str(r.source)))
        )
        record.results = list(filter(stays, earlier.results))
        record.template = own.template if own.template.files else earlier.template
        record.skipped = earlier.skipped
        record.rejected_images = earlier.rejected_images
    made = {scans.session for scans in job.participant.anatomies if not scans.is_stored}

    def was_chosen(row: Row) -> bool:
        if row.is_run:
            return chooses_run(settings, {**entities_of(row.name), "ses": row.session})
        return bool(made & {None, row.session})

    unlisted = uncovered(record, job.table)
    record.skipped = [n for n in unlisted if n in record.skipped or was_chosen(job.table.rows[n])]
    return job.checked_against(job.table, record)


def conclude(job: Job, whole: SubjectRecord, own: Collection[str], work: Work) -> ParticipantResult:
    """The last task. The call's verdict is that of the entries that it made, which `own` names."""
    record = copy.deepcopy(whole)
    store = job.store(work, job.name)
    with failure_recorded(record.dataset_findings), work.progress.step("report"):
        record.settings = settings_as_json(job.settings)
        record.command = job.command
        record = store_record(job, record, read_withdrawn_record(store.root, job.label), own, store)
        part = _part(record, own)
        if not (_may_pass(record) or record.lacking_figures):
            write_receipt(job.settings, job.key, part, record, store.stamps)
    part = _part(record, own)
    return job.result(part.verdict, part.reasons)


def _part(record: SubjectRecord, names: Collection[str]) -> SubjectRecord:
    return msgspec.structs.replace(
        record,
        anatomies=[scan for scan in record.anatomies if scan.name in names],
        runs=[run for run in record.runs if run.name in names],
        results=[
            own
            for own in record.results
            if own.name in names or own.details.lacks or own.details.is_withdrawn
        ],
    )


def _may_pass(record: SubjectRecord) -> bool:
    """Whether a fault of this call is worth another try."""
    findings = (finding for entry in record.entries for finding in entry.findings)
    return any(isinstance(own, PassingFault) for own in (*record.dataset_findings, *findings))


def store_record(
    animal: Animal,
    given: SubjectRecord,
    earlier: SubjectRecord | None,
    own: Collection[str],
    store: Store,
) -> SubjectRecord:
    """Withdraws the results that do not hold, and writes the record and its page.

    A withdrawn result keeps its entry until one call has processed all its runs, as `own` says.
    """
    root, progress = store.root, store.work.progress
    record = judged(given, animal.review)
    known = {run.name for run in record.runs}
    if removed := [run.name for run in (earlier.runs if earlier else ()) if run.name not in known]:
        progress.say(f"warn: {some_of(removed)} left the dataset, and now the results too.")
    others = {run.name for run in record.runs if not run.is_rejected} - set(own)
    results = []
    for result in record.results:
        # One of an earlier release could not be made again from its runs, so it is only marked.
        stays = flawed_version(result) and others >= set(result.details.inputs)
        if not (why := result.details.why_outdated) or stays:
            results.append(result)
            continue
        if result.files:
            progress.say(f"{result.name}: withdrawn, since {why}.")
        may_return = others & set(result.details.inputs) or awaits_review(result, record)
        if may_return and not (flawed_version(result) or result.details.is_brief):
            results.append(_withdrawn(result))
    record.results = results
    record = judged(record, animal.review)
    stale = journal.stale_files(root, animal.owner, earlier.files if earlier else [], record.files)
    # After a passing fault, the next call can still use the scans' files that this one missed.
    of_results = journal.with_sidecars(
        n for r in (earlier or record).results for n in r.files.values()
    )
    undecided = sorted(set(stale) - set(of_results)) if _may_pass(record) else []
    if gone := sorted(set(stale) - set(undecided)):
        journal.set_aside(root, gone)
        progress.say(f"{len(gone)} files, outdated or of held runs, went to logs/superseded.")
    record.lacking_figures = []
    record_provenance(record, record.command, methods_paragraphs(record.template.space, [record]))
    stored = write_subject_record(root, record)
    journal.start_afresh(root, animal.owner, undecided)
    page = _render(root, stored, animal.review, store)
    record.lacking_figures = list(page.lacking)
    html = page.html_for(write_subject_record(root, record)) if page.lacking else page.html
    write_text(names.report_path(root, animal.label), html)
    return record


def _withdrawn(result: ResultRecord) -> ResultRecord:
    """With just what it takes to make it again."""
    asked = ("entities", "agent", "inputs", "options", *RESULT_CHOICES)
    values = {name: getattr(result.details, name) for name in asked}
    details = result_details(result.details.kind, is_withdrawn=True, **values)
    details.macaqueprep_version = __version__
    return ResultRecord(name=result.name, details=details)


def conclude_unprocessed(job: Job, crash: str | None, work: Work) -> ParticipantResult:
    """For an animal with no usable scan, or whose worker died outside any one scan's work."""
    checked = job.checked
    withdraw(job.settings.output_dir, job.label)
    anatomy = AnatomyRecord(name="anatomy")
    if crash:
        anatomy.findings.append(PassingFault(message=crash))
    elif not (checked.anatomies or checked.runs):
        anatomy.findings.append(Finding("fail", BAD_INPUT, NO_ANATOMY))
    anatomy.findings += [f for f in checked.anatomies.values() if isinstance(f, Finding)]
    own = job.record([anatomy], [unprocessed_run(run, job) for run in checked.runs])
    own.dataset_findings = list(job.participant.findings)
    return conclude(job, with_earlier_entries(job, own), [scan.name for scan in own.scans], work)


def unprocessed_run(run: Run, job: Job, anatomy: str | None = None) -> RunRecord:
    """Its own files are at fault, or else its anatomy is."""
    inputs = job.checked.runs[run]
    sources = [scan.relative_path for scan in run.echoes]
    return RunRecord(
        name=run.stem,
        source=sources[0],
        findings=[inputs if isinstance(inputs, Finding) else _NOT_PROCESSED],
        details=RunDetails(anatomy=anatomy, sources=sources, inputs=job.inputs.get(run.stem, {})),
    )


def conclude_group(root: Path, record: GroupRecord) -> GroupResult:
    page = _render(root, write_group_record(root, record), {})
    record.lacking_figures = list(page.lacking)
    html = page.html_for(write_group_record(root, record)) if page.lacking else page.html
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
    """It changes no file but pages. A page is never replaced by one that lacks figures."""
    page = _render(root, record, review)
    if not (is_kept := page.lacking and path.exists()):
        write_text(path, page.html)
    if page.lacking:
        raise InputError(
            f"{path.name} {'is left as it was' if is_kept else 'is incomplete'}, since "
            f"{len(page.lacking)} figure(s) cannot be drawn, such as {page.lacking[0]!r}. Are "
            "its files all there? The log file in logs/ names the first that is not."
        )


def _render(
    root: Path, record: SubjectRecord | GroupRecord, review: Review, store: Store | None = None
) -> "Page":
    # Imported here, so that a call with nothing to do loads no plotting library.
    from macaqueprep.pipeline.stored_panels import stored_panels
    from macaqueprep_reports import render_group_report, render_subject_report

    if isinstance(record, GroupRecord):
        return render_group_report(root, record)
    pattern = names.run_page_path(root, record.label, "*")
    earlier = set(pattern.parent.glob(pattern.name))

    def store_page(path: Path, html: str, is_whole: bool) -> None:
        if is_whole or store or path not in earlier:
            write_text(path, html)
        earlier.discard(path)

    if store is None:
        return render_subject_report(root, record, review, store_page=store_page)
    store.recall_stamps(entry.name for entry in record.entries)
    page = render_subject_report(root, record, review, partial(stored_panels, store), store_page)
    for path in earlier:
        ledger.discard(root, path)
    return page
