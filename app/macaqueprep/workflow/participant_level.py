"""The `participant` analysis level: check the call, then see each participant through.

Nothing here loads a template or an image. That is the worker's part.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

from macaqueprep.derivatives import dataset_files, quality_record
from macaqueprep.derivatives.citation import write_citation
from macaqueprep.derivatives.methods_text import methods_paragraphs
from macaqueprep.errors import UsageError
from macaqueprep.files import is_disk_full, remove_partial_files
from macaqueprep.output_spaces import resolve_spaces
from macaqueprep.progress import Progress
from macaqueprep.settings import Settings, for_site
from macaqueprep.templates.loading import locate_template
from macaqueprep.version import __version__
from macaqueprep.workflow.checks import (
    CheckedCall,
    CheckedParticipant,
    check_call,
    check_participant,
)
from macaqueprep.workflow.conclusion import conclude_unprocessed
from macaqueprep.workflow.log_file import logged_to
from macaqueprep.workflow.orders import Order, ParticipantResult, TemplateSource
from macaqueprep.workflow.resume.keys import InputDigests
from macaqueprep.workflow.resume.locks import locked
from macaqueprep.workflow.resume.receipts import read_receipt, resume_folder
from macaqueprep.workflow.worker import Worker, WorkerDied

logger = logging.getLogger(__name__)

_RECIPE = "macaqueprep.workflow.participant_recipe"


def run_participant_level(settings: Settings) -> list[ParticipantResult]:
    """Process every chosen participant, and return one result for each.

    A result has `label`, `verdict` ("pass", "warn" or "fail"), `reasons`, `report_path` and `site`.
    A participant that fails raises nothing. `MacaqueprepError` means that none could be started,
    and `OSError` that the disk is full.
    """
    return run_with_progress(settings, Progress())


def run_with_progress(settings: Settings, progress: Progress) -> list[ParticipantResult]:
    with progress.step("check the dataset"):
        call = check_call(settings)
        template = TemplateSource.of(
            locate_template(
                settings.template_dir, settings.offline, settings.atlas, settings.surfaces
            )
        )
        resolve_spaces(settings.output_spaces, template.files.space)
    remarks = [*(f"warn: {remark}" for remark in template.files.remarks), *_remarks(call)]
    for remark in remarks:
        progress.say(remark)

    @cache
    def order_for(checked: CheckedParticipant) -> Order:
        # Hours may have passed. Reading again after the digests keeps an old header's result from
        # being stored under a mended file's key.
        digests = InputDigests.of(checked.participant, checked.field_scans_in_use)
        again = check_participant(checked.participant, settings)
        again = replace(again, skipped=(*checked.skipped, *again.skipped))
        plan = call.task_plan and call.task_plan.only(again.runs)
        return Order(for_site(settings, again.participant.site), again, template, plan, digests)

    sites = {c.participant.site: for_site(settings, c.participant.site) for c in call.participants}
    _make_work_folder(settings.work_dir)
    with Worker(progress, settings.work_dir) as worker:
        if any(not c.is_hopeless and not _finished(order_for(c)) for c in call.participants):
            _check_template(worker, template, list(sites.values()), progress)
        with logged_to(dataset_files.log_path(settings.output_dir)):
            logger.info("\n".join([f"macaqueprep {__version__}: {settings}", *remarks]))
            for site in sites.values():
                with locked(site.output_dir, "dataset", progress):
                    dataset_files.write_description(site.output_dir, site.bids_dir)
            results = [_see_through(order_for(c), worker, progress) for c in call.participants]
    for name, site in sites.items():
        _cite(site, template, [result for result in results if result.site == name], progress)
    return results


def _remarks(call: CheckedCall) -> Iterator[str]:
    yield from (f"warn: {remark}" for remark in call.remarks)
    for checked in call.participants:
        for about, finding in checked.findings(call.task_plan):
            if finding.severity != "note":
                yield f"{finding.severity}: {about}: {finding.message}"


def _check_template(
    worker: Worker, template: TemplateSource, sites: list[Settings], progress: Progress
) -> None:
    try:
        with progress.step("load libraries and the template"):
            worker.call(f"{_RECIPE}:check_template", template, sites)
    except WorkerDied as death:
        raise UsageError(f"The libraries or the template could not be loaded. {death}") from death


def _finished(order: Order) -> ParticipantResult | None:
    label, root = order.participant.label, order.settings.output_dir
    if receipt := read_receipt(order.settings, label, order.key):
        report_path = quality_record.report_path(root, label)
        return ParticipantResult(label, *receipt, report_path, order.participant.site)
    return None


def _see_through(order: Order, worker: Worker, progress: Progress) -> ParticipantResult:
    root, participant = order.settings.output_dir, order.participant
    with locked(root, f"sub-{participant.label}", progress):
        if result := _finished(order):
            progress.say(f"{participant.name} is up to date.")
            return result
        if absent := _dropped_sources(order):
            reason = (
                f"{absent[0]} is absent (`datalad get`?), so earlier results are left as they are."
            )
            report_path = quality_record.report_path(root, participant.label)
            return ParticipantResult(
                participant.label, "fail", (reason,), report_path, participant.site
            )
        if dataset_files.group_report_path(root).exists():
            progress.say(f"warn: {participant.name} changes, so run the group level again.")
        with _tidied(order, worker):
            while not order.checked.is_hopeless:
                quality_record.withdraw(root, participant.label)
                try:
                    return worker.call(f"{_RECIPE}:process_participant", order)
                except WorkerDied as death:
                    if death.attempt is None or death.attempt in order.crashes:
                        return conclude_unprocessed(order, str(death), progress)
                    order.crashes[death.attempt] = str(death)  # a new worker does the rest
            quality_record.withdraw(root, participant.label)
            return conclude_unprocessed(order, None, progress)


def _dropped_sources(order: Order) -> list[str]:
    """Raw scans that this call needs, that gave sound results before, and that are now absent."""
    record = quality_record.read_subject_record(order.settings.output_dir, order.participant.label)
    sound = [entry for entry in record.entries if entry.verdict != "fail"] if record else []
    used = {name for entry in sound for name in (entry.source, *entry.details.get("sources", ()))}
    scans = (scan for scan in order.participant.scans if scan.relative_path in used)
    return [scan.path.name for scan in scans if not scan.path.exists()]


@contextmanager
def _tidied(order: Order, worker: Worker) -> Iterator[None]:
    """However the work ends, the worker writes no more once the lock is freed."""
    owner = f"sub-{order.participant.label}"
    try:
        yield
    except BaseException:
        worker.stop()
        raise
    finally:
        for folder in (order.settings.output_dir / owner, resume_folder(order.settings, owner)):
            remove_partial_files(folder)


def _cite(
    site: Settings,
    template: TemplateSource,
    results: Sequence[ParticipantResult],
    progress: Progress,
) -> None:
    records = (quality_record.read_subject_record(site.output_dir, r.label) for r in results)
    entries = [entry for record in records if record for entry in record.entries]
    with locked(site.output_dir, "dataset", progress):
        write_citation(site.output_dir, methods_paragraphs(site, template.files.space, entries))


def _make_work_folder(folder: Path | None) -> None:
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if is_disk_full(error):
            raise
        raise UsageError(f"The work folder {folder} cannot be made: {error.strerror}.") from error
