"""The `participant` analysis level: check the call, then see each participant through.

Nothing here loads a template or an image. That is the worker's part.
"""

import logging
from collections.abc import Iterator, Sequence
from pathlib import Path

from macaqueprep.derivatives import dataset_files, quality_record
from macaqueprep.derivatives.citation import write_citation
from macaqueprep.derivatives.methods_text import methods_paragraphs
from macaqueprep.derivatives.provenance import equivalent_command
from macaqueprep.errors import UsageError, is_disk_full
from macaqueprep.progress import Progress
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.fmriprep_notes import flag_notes
from macaqueprep.settings.output_spaces import resolve_spaces
from macaqueprep.templates.loading import locate_template
from macaqueprep.version import __version__
from macaqueprep.workflow.checks import CheckedCall, check_call
from macaqueprep.workflow.cluster.sizing import Layout, lay_out
from macaqueprep.workflow.log_file import logged_to
from macaqueprep.workflow.orders import ParticipantResult, TemplateSource
from macaqueprep.workflow.resume.locks import locked
from macaqueprep.workflow.status import Status
from macaqueprep.workflow.supervision import RECIPE, Assignment, supervise
from macaqueprep.workflow.worker import Worker, WorkerDied

logger = logging.getLogger(__name__)


def run_participant_level(settings: Settings) -> list[ParticipantResult]:
    """Process every chosen participant, and return one result for each.

    A result has `label`, `verdict` ("pass", "warn" or "fail"), `reasons`, `report_path` and `site`.
    A participant that fails raises nothing. `MacaqueprepError` means that none could be started,
    and `OSError` that the disk is full.
    """
    settings = read_config(settings.config).applied_to(settings)
    return run_with_progress(settings, Progress(), equivalent_command(settings, "participant"))


def run_with_progress(
    settings: Settings, progress: Progress, command: str
) -> list[ParticipantResult]:
    if settings.reports_only:
        from macaqueprep.workflow.reports_only import rebuild_subject_reports  # loads the plotting

        return rebuild_subject_reports(settings, progress)
    with progress.step("check the dataset"):
        call = check_call(settings)
        files = locate_template(
            settings.template_dir, settings.offline, settings.atlas, settings.surfaces
        )
        template = TemplateSource.of(files)
        for site in call.sites.values():
            resolve_spaces(site.output_spaces, files.space)
        assignments = [
            Assignment(
                call.sites[c.participant.site],
                c,
                template,
                call.task_plan and call.task_plan.only(c.runs),
                call.reviews[c.participant.site].get(c.participant.label, {}),
                command,
            )
            for c in call.participants
        ]
        earlier = {a: result for a in assignments if (result := a.earlier_result())}
        heavy = [a for a in assignments if a not in earlier and not a.checked.is_hopeless]
        layout = lay_out(settings, heavy)
    remarks = [*(f"warn: {remark}" for remark in files.remarks), *_remarks(call), *layout.remarks]
    remarks += flag_notes(settings)
    for remark in remarks:
        progress.say(remark)

    _make_work_folder(settings.work_dir)
    with Worker(progress, settings.work_dir, layout.n_threads) as worker:
        if heavy:
            _check_template(worker, template, list(call.sites.values()), progress)
        with logged_to(dataset_files.log_path(settings.output_dir)):
            logger.info("\n".join([f"macaqueprep {__version__}: {settings}", *remarks]))
            for site in call.sites.values():
                with locked(site.output_dir, "dataset", progress):
                    dataset_files.write_description(site.output_dir, site.bids_dir)
            status = Status(settings.output_dir)
            status.expect([a.checked.participant for a in assignments if a not in earlier])
            refused = [
                ParticipantResult(n, "fail", (why,), None, site) for site, n, why in call.unread
            ]
            status.update([*earlier.values(), *refused])
            done = dict(earlier)
            for assignment, result in earlier.items():
                ending = ", and fails until its files or flags change" * (result.verdict == "fail")
                progress.say(f"{assignment.name} is up to date{ending}.")
            waiting = [a for a in assignments if a not in earlier]
            for assignment, result in _work_through(waiting, settings, layout, worker, progress):
                done[assignment] = result
                status.update([result])
    results = [*(done[assignment] for assignment in assignments), *refused]
    for name, site in call.sites.items():
        _cite(site, template, [result for result in results if result.site == name], progress)
    return results


def _work_through(
    waiting: Sequence[Assignment],
    settings: Settings,
    layout: Layout,
    worker: Worker,
    progress: Progress,
) -> Iterator[tuple[Assignment, ParticipantResult]]:
    sent = [a for a in waiting if layout.uses_dask and not a.checked.is_hopeless]
    for assignment in waiting:
        if not layout.uses_dask or assignment.checked.is_hopeless:
            yield assignment, supervise(layout.fitted(assignment), worker, progress)
    if sent:
        from macaqueprep.workflow.cluster.dispatch import dispatch  # Dask is slow to load

        worker.stop()
        yield from dispatch(sent, settings, layout, progress)


def _remarks(call: CheckedCall) -> Iterator[str]:
    yield from (f"warn: {remark}" for remark in call.remarks)
    for checked in call.participants:
        name, site = checked.participant.name, checked.participant.site
        for about, finding in checked.findings(call.task_plan):
            if finding.severity != "note":
                place = f"{site}/" if site and about != name else ""
                yield f"{finding.severity}: {place}{about}: {finding.message}"


def _check_template(
    worker: Worker, template: TemplateSource, sites: list[Settings], progress: Progress
) -> None:
    try:
        with progress.step("load libraries and the template"):
            worker.call(f"{RECIPE}:check_template", template, sites)
    except WorkerDied as death:
        raise UsageError(f"The libraries or the template could not be loaded. {death}") from death


def _cite(
    site: Settings,
    template: TemplateSource,
    results: Sequence[ParticipantResult],
    progress: Progress,
) -> None:
    records = (quality_record.read_subject_record(site.output_dir, r.label) for r in results)
    entries = [entry for record in records if record for entry in record.entries]
    if paragraphs := methods_paragraphs(site, template.files.space, entries):
        with locked(site.output_dir, "dataset", progress):
            write_citation(site.output_dir, paragraphs)


def _make_work_folder(folder: Path | None) -> None:
    try:
        if folder:
            folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if is_disk_full(error):
            raise
        raise UsageError(f"The work folder {folder} cannot be made: {error.strerror}.") from error
