"""Supervising one participant: its lock, its worker, and what follows if that dies."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from macaqueprep.derivatives import dataset_files
from macaqueprep.derivatives.kept_corrections import corrections_folder
from macaqueprep.derivatives.quality_record import read_subject_record, withdraw
from macaqueprep.errors import UsageError, is_disk_full
from macaqueprep.execution.locks import locked
from macaqueprep.execution.log_file import logged_to
from macaqueprep.execution.sizing import lanes_for
from macaqueprep.execution.worker import Worker, WorkerDied
from macaqueprep.files.writing import remove_partial_files
from macaqueprep.pipeline.job import Job, ParticipantResult
from macaqueprep.pipeline.report import conclude_unprocessed
from macaqueprep.pipeline.team import Team
from macaqueprep.progress import Progress
from macaqueprep.records import names
from macaqueprep.records.failures import failure
from macaqueprep.resume.receipts import resume_folder
from macaqueprep.resume.same_animal import check_same_animal, note_origin

logger = logging.getLogger(__name__)

RECIPE = "macaqueprep.pipeline.participant:process_participant"  # only the worker imports it


class RelayedProgress(Progress):
    """Of one participant among several. `send` takes what `show_relayed` is to show."""

    def __init__(self, site: str | None, send: Callable[[tuple[object, ...]], object]) -> None:
        super().__init__()
        self._site = site
        self._send = send

    def ended(self, label: str, elapsed_s: float, succeeded: bool) -> None:
        self._send(("ended", self._placed(label), elapsed_s, succeeded))

    def say(self, message: str) -> None:
        super().say(message)
        self._send(("say", self._placed(message)))

    def _placed(self, text: str) -> str:
        """A run's name does not tell its site."""
        return f"{self._site}/{text}" if self._site and text.startswith("sub-") else text


def show_relayed(event: Sequence[Any], progress: Progress) -> None:
    kind, *values = event
    getattr(progress, kind)(*values)


def supervise_among_others(
    job: Job, worker: Worker, send: Callable[[tuple[object, ...]], object]
) -> ParticipantResult:
    """In a thread of its own, and with a log file of its own."""
    worker.progress = RelayedProgress(job.participant.site, send)
    with logged_to(dataset_files.log_path(job.settings.output_dir, job.owner)):
        return supervise(job, worker, worker.progress)


def supervise(
    job: Job, worker: Worker, progress: Progress, lost: str | None = None
) -> ParticipantResult:
    """`lost` says why it is given up, with only its report to write."""
    try:
        with locked(job.settings.output_dir, job.owner, progress):
            check_same_animal(job.participant, job.settings)  # a call may have come between
            return _attend(job.begun(), worker, progress, lost)
    except Exception as error:
        # These would stop every other participant too.
        if is_disk_full(error) or isinstance(error, UsageError | BrokenPipeError):
            raise
        logger.exception("%s could not be supervised", job.name)
        return replace(job.result("fail", [failure(error).message]), report_path=None)


def _attend(job: Job, worker: Worker, progress: Progress, lost: str | None) -> ParticipantResult:
    root = job.settings.output_dir
    if result := job.earlier_result():
        progress.say(f"{job.name} is up to date.")
        return result
    if absent := _dropped_sources(job):
        reason = f"{absent[0]} is absent (`datalad get`?), so earlier results are left as they are."
        return job.result("fail", [reason])
    if names.group_report_path(root).exists():
        progress.say(f"warn: {job.name} changes, so run the group level again.")
    note_origin(job.participant, job.settings)
    try:
        withdraw(root, job.participant.label)
        if lost or job.checked.is_hopeless:
            return conclude_unprocessed(job, lost, progress)
        return _process(job, worker, progress)
    except BaseException:
        worker.stop()  # so that it writes no more once the lock is freed
        raise
    finally:
        corrections = corrections_folder(root, job.participant.label)
        for folder in (root / job.owner, corrections, resume_folder(job.settings, job.owner)):
            remove_partial_files(folder)


def _process(job: Job, worker: Worker, progress: Progress) -> ParticipantResult:
    may_retry = True
    team: Team = lanes_for(job)
    while True:
        try:
            return worker.call(RECIPE, job, team)
        except WorkerDied as death:
            withdraw(job.settings.output_dir, job.participant.label)
            if death.was_killed and may_retry:  # the memory may have been another job's doing
                progress.say(f"warn: {job.name} lost its worker, and is tried again.")
                may_retry = False
                team = Team()  # one run at a time needs least memory
            elif death.attempt is None or death.attempt in job.crashes:
                return conclude_unprocessed(job, str(death), progress)
            else:
                job.crashes[death.attempt] = str(death)  # a new worker does the rest


def _dropped_sources(job: Job) -> list[str]:
    """Raw scans that this call needs, that gave sound results before, and that are now absent."""
    record = read_subject_record(job.settings.output_dir, job.participant.label)
    if record is None:
        return []
    used = {run.source for run in record.runs if run.verdict != "fail"}
    used |= {n for scan in record.anatomies if scan.verdict != "fail" for n in scan.details.sources}
    scans = (scan for scan in job.participant.scans if scan.relative_path in used)
    return [scan.path.name for scan in scans if not scan.path.exists()]
