"""Supervising one participant: its lock, its phases, and what follows if they cannot go on."""

import logging
from dataclasses import replace

from macaqueprep.derivatives.kept_corrections import corrections_folder
from macaqueprep.errors import UsageError, is_disk_full
from macaqueprep.execution.locks import animal_lock, holding
from macaqueprep.execution.worker import WorkerDied
from macaqueprep.files.writing import remove_partial_files
from macaqueprep.pipeline.job import Job, ParticipantResult, begin
from macaqueprep.pipeline.participant import process_animal
from macaqueprep.pipeline.report import conclude_unprocessed
from macaqueprep.pipeline.tasks import Phases, Task
from macaqueprep.progress import Progress, Work
from macaqueprep.records.findings import failure

logger = logging.getLogger(__name__)


def supervise(job: Job, progress: Progress) -> Phases[ParticipantResult]:
    root = job.settings.output_dir
    try:
        lock = yield from animal_lock(root, job.owner, progress)
        with holding(lock, root, job.owner, progress):
            try:
                return (yield from _attend(job, progress))
            finally:
                progress.scope = ""
                for folder in (
                    root / job.owner,
                    corrections_folder(root, job.label),
                    job.resume_folder,
                ):
                    remove_partial_files(folder)
    except Exception as error:
        # These would stop every other participant too.
        if is_disk_full(error) or isinstance(error, UsageError | BrokenPipeError):
            raise
        logger.exception("%s could not be supervised", job.name)
        return replace(job.result("fail", [failure(error).message]), report_path=None)


def _attend(job: Job, progress: Progress) -> Phases[ParticipantResult]:
    """An animal that has no usable scan needs no worker."""
    try:
        if job.checked.has_usable_scans:
            (begun,) = yield [Task(f"{begin.__module__}:{begin.__name__}", (job,))]
        else:
            begun = begin(job, Work(progress))
        if isinstance(begun, ParticipantResult):
            return begun
        job = begun
        if job.checked.has_usable_scans:
            return (yield from process_animal(job, progress))
    except WorkerDied as death:
        return conclude_unprocessed(job, str(death), Work(progress))
    return conclude_unprocessed(job, None, Work(progress))
