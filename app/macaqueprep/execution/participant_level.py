"""The `participant` analysis level: check the call, then supervise each participant.

Nothing here loads a template or an image. That is the worker's part.
"""

import logging
import math
from collections.abc import Container, Generator, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from macaqueprep.derivatives import dataset_files
from macaqueprep.derivatives.citation import methods_paragraphs, write_citation
from macaqueprep.derivatives.provenance import (
    equivalent_command,
    settings_as_json,
    shareable_command,
)
from macaqueprep.derivatives.quality_record import read_subject_record
from macaqueprep.derivatives.site_tables import UNFINISHED, status_row, update_status
from macaqueprep.errors import UsageError, is_disk_full
from macaqueprep.execution.locks import locked
from macaqueprep.execution.log_file import logged_to
from macaqueprep.execution.pool import LocalPool
from macaqueprep.execution.reports_only import mark_group_outdated, rebuild_subject_reports
from macaqueprep.execution.scheduler import Flow, Pool, Scheduler
from macaqueprep.execution.sizing import (
    Layout,
    Room,
    has_room_for_two,
    lay_out,
    local_cores,
    scan_needs_mb,
)
from macaqueprep.execution.supervision import supervise
from macaqueprep.execution.worker import RUN_RECIPE, Worker, WorkerDied
from macaqueprep.files.writing import remove_partial_files
from macaqueprep.pipeline.checks import check_call
from macaqueprep.pipeline.job import Job, ParticipantResult, TemplateSource
from macaqueprep.pipeline.tasks import run_in_turn
from macaqueprep.progress import Progress, Work
from macaqueprep.records.quality import TemplateCopy
from macaqueprep.resume.corrections import recall_corrections
from macaqueprep.resume.currency import awaits_comparison
from macaqueprep.resume.digests import Digests
from macaqueprep.resume.receipts import digests_path, resume_folder
from macaqueprep.resume.same_animal import check_same_animal
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.fmriprep_notes import flag_notes
from macaqueprep.settings.output_spaces import check_spaces
from macaqueprep.templates.loading import locate_template
from macaqueprep.version import __version__

logger = logging.getLogger(__name__)

_TEMPLATE = "macaqueprep.pipeline.template"  # only the worker imports it


def run_participant_level(settings: Settings) -> list[ParticipantResult]:
    """Process every chosen participant, and return one result for each.

    A result has `label`, `verdict` ("pass", "warn" or "fail"), `reasons`, `report_path` and `site`.
    A participant that fails raises nothing. `MacaqueprepError` means that none could be started,
    and `OSError` that the disk is full.
    """
    settings = read_config(settings.config).applied_to(settings)
    return run_with_progress(settings, Progress(), equivalent_command(settings, "participant"))


def run_with_progress(
    settings: Settings, progress: Progress, command: str, worker: Worker | None = None
) -> list[ParticipantResult]:
    """`worker` is one that has had a head start."""
    if settings.reports_only:
        return rebuild_subject_reports(settings, progress)
    with progress.step("check the dataset"):
        call = check_call(settings)
        files = locate_template(
            settings.template_dir,
            settings.offline,
            settings.atlas,
            settings.surfaces,
            settings.other_template,
        )
        for site in call.sites.values():
            check_spaces(site.output_spaces, files.space, [other.space for other in files.others])
        digests = Digests(digests_path(resume_folder(settings, "dataset")))
        template = TemplateSource.of(files, digests)
        jobs = call.jobs(template, shareable_command(command, settings))
        done = {job.name: result for job in jobs if (result := job.earlier_result())}
        waiting = [job for job in jobs if job.name not in done]
        for job in waiting:
            check_same_animal(job.participant, job.settings)
        recalled = [recall_corrections(job.checked, job.settings) for job in jobs]
        heavy = [job for job in waiting if job.checked.has_usable_scans]
        layout = lay_out(settings, heavy)
    remarks = [f"warn: {remark}" for remark in files.remarks]
    remarks += [*call.warnings(), *layout.remarks, *flag_notes(settings)]
    remarks += [line for corrections in recalled for line in corrections.lines()]
    for remark in remarks:
        progress.say(remark)

    _make_work_folder(settings.work_dir)
    refused = [ParticipantResult(n, "fail", (why,), None, site) for site, n, why in call.unread]
    work = Work(progress, layout.n_threads)
    with worker or Worker(settings.work_dir) as worker:
        if heavy:
            with progress.step("load libraries and the template"):
                _call_on_template(
                    worker, work, "check_template", template, list(call.sites.values())
                )
        with logged_to(dataset_files.log_path(settings.output_dir)):
            heading = f"macaqueprep {__version__}: {settings_as_json(settings)}"
            logger.info("\n".join([heading, *remarks]))
            digests.save()
            copies = _prepare_folders(
                call.sites, {job.site for job in heavy}, template, worker, work
            )
            waiting = [replace(job, template_copy=copies.get(job.site)) for job in waiting]
            _update_status(settings, [*done.values(), *refused], progress, waiting)
            for name, result in done.items():
                fails = ", and fails until its files or flags change" * (result.verdict == "fail")
                progress.say(f"{name} is up to date{fails}.")

            def work_through(some: Sequence[Job], layout: Layout) -> None:
                with closing(_work_through(some, settings, layout, worker, progress)) as outcomes:
                    for name, result in outcomes:
                        done[name] = result
                        _update_status(settings, [result], progress)

            work_through(waiting, layout)
            if waiting and (again := _in_doubt(jobs)):
                progress.say("Some runs are now compared with the animals that came after them.")
                work_through(again, lay_out(settings, again))
                waiting += again
    results = [*(done[job.name] for job in jobs), *refused]
    for folder, own in call.sites.items():
        _cite(own, files.space, [result for result in results if result.site == folder], progress)
        if labels := [job.label for job in waiting if job.site == folder]:
            mark_group_outdated(own, labels, progress)
    if any(job.site for job in waiting):
        mark_group_outdated(settings, [], progress)
    return results


def _work_through(
    waiting: Sequence[Job], settings: Settings, layout: Layout, worker: Worker, progress: Progress
) -> Generator[tuple[str, ParticipantResult], None, None]:
    """Each participant's name and result."""
    jobs = [job for job in waiting if job.checked.has_usable_scans]
    for job in (job for job in waiting if not job.checked.has_usable_scans):
        yield job.name, run_in_turn(supervise(job, progress), Work(progress))
    if not jobs:
        return
    with ExitStack() as stack:
        if settings.scheduler or settings.cluster:
            from macaqueprep.execution.cluster.dask_pool import dask_pool  # Dask is slow to load

            worker.stop()
            where = settings.scheduler or f"{layout.n_workers} {settings.cluster} job(s)"
            pool: Pool = stack.enter_context(dask_pool(settings, layout, jobs))
            most_threads = layout.n_threads
        else:
            where = f"{layout.n_workers} local workers" if layout.n_workers > 1 else ""
            room = Room(local_cores(settings), layout.memory_mb, layout.n_workers)
            started = [worker]
            if jobs[0].checked.runs and settings.n_threads > 1 and has_room_for_two(jobs[0], room):
                started.append(stack.enter_context(Worker(settings.work_dir)))
                started[-1].preload(RUN_RECIPE)  # while the first registers the anatomy
            pool = LocalPool(room, settings.work_dir, started)
            most_threads = settings.n_threads
        if where:
            progress.say(
                f"{len(jobs)} participant(s) go to {where}, with {layout.n_threads} thread(s) each."
            )
        memory_mb = math.inf if settings.cluster else layout.memory_mb
        scheduler = Scheduler[ParticipantResult](pool, most_threads, progress, memory_mb)
        outcomes = scheduler.run([_flow(job, bool(where), progress) for job in jobs])
        stack.callback(outcomes.close)  # so that the workers stop, however the call ends
        for n_done, (name, result) in enumerate(outcomes, start=1):
            if where:
                progress.say(f"{name}: {result.verdict} ({n_done} of {len(jobs)})")
            yield name, result


def _in_doubt(jobs: Sequence[Job]) -> list[Job]:
    """Those with a run that has not yet been tried on each other animal's anatomy."""
    records = ((job, read_subject_record(job.settings.output_dir, job.label)) for job in jobs)
    return [
        replace(job, template_copy=record.template)
        for job, record in records
        if record and awaits_comparison(record, job.settings.output_dir)
    ]


def _flow(job: Job, has_own_log: bool, progress: Progress) -> Flow[ParticipantResult]:
    log = dataset_files.log_path(job.settings.output_dir, job.owner) if has_own_log else None
    return Flow(job.name, supervise(job, progress), scan_needs_mb(job), log)


def _prepare_folders(
    sites: Mapping[str | None, Settings],
    busy_sites: Container[str | None],
    template: TemplateSource,
    worker: Worker,
    work: Work,
) -> dict[str | None, TemplateCopy]:
    """Describes each site's output folder, and copies the template where there is work to do."""
    copies = {}
    for name, site in sites.items():
        with locked(site.output_dir, "dataset", work.progress):
            dataset_files.write_description(site.output_dir, site.bids_dir)
            for folder in (*site.output_dir.glob("tpl-*"), resume_folder(site, "dataset")):
                remove_partial_files(folder)
            if name in busy_sites:
                copies[name] = _call_on_template(worker, work, "copy_template", template, site)
    return copies


def _call_on_template(worker: Worker, work: Work, function: str, *arguments: object) -> Any:
    try:
        return worker.call(f"{_TEMPLATE}:{function}", *arguments, work=work)
    except WorkerDied as death:
        raise UsageError(f"The libraries or the template could not be loaded. {death}") from death


def _update_status(
    settings: Settings,
    results: Iterable[ParticipantResult],
    progress: Progress,
    waiting: Iterable[Job] = (),
) -> None:
    """A plain dataset has no table."""
    rows = [
        status_row(r.site, r.label, r.verdict, r.report_path, r.reasons) for r in results if r.site
    ]
    rows += [status_row(job.site, job.label, UNFINISHED) for job in waiting if job.site]
    if rows:
        with locked(settings.output_dir, "dataset", progress):
            update_status(settings.output_dir, rows)


def _cite(
    site: Settings, space: str, results: Sequence[ParticipantResult], progress: Progress
) -> None:
    records = (read_subject_record(site.output_dir, result.label) for result in results)
    current = [record for record in records if record and record.macaqueprep_version == __version__]
    if paragraphs := methods_paragraphs(space, current):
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
