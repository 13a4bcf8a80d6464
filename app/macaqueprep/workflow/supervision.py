"""Seeing one participant through: its lock, its worker, and what follows if that dies."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from macaqueprep.dataset.reviews import Review
from macaqueprep.dataset.task_plan import TaskPlan
from macaqueprep.derivatives import dataset_files, quality_record
from macaqueprep.errors import UsageError, is_disk_full
from macaqueprep.files.writing import remove_partial_files
from macaqueprep.progress import Progress
from macaqueprep.settings.flags import Settings, has_slow_ants_step
from macaqueprep.workflow.checks import CheckedParticipant, check_participant
from macaqueprep.workflow.conclusion import conclude_unprocessed
from macaqueprep.workflow.failures import failure
from macaqueprep.workflow.orders import Order, ParticipantResult, TemplateSource
from macaqueprep.workflow.resume.keys import InputDigests
from macaqueprep.workflow.resume.locks import locked
from macaqueprep.workflow.resume.receipts import has_receipt, read_receipt, resume_folder
from macaqueprep.workflow.worker import Worker, WorkerDied

logger = logging.getLogger(__name__)

RECIPE = "macaqueprep.workflow.participant_recipe"


@dataclass(frozen=True, eq=False)
class Assignment:
    """A participant as it was first checked. It is small, and can be sent to another machine."""

    settings: Settings  # its site's
    checked: CheckedParticipant
    template: TemplateSource
    task_plan: TaskPlan | None
    review: Review
    command: str

    @property
    def name(self) -> str:
        return self.checked.participant.name

    def order(self) -> Order:
        # Hours may have passed. Reading again after the digests keeps an old header's result from
        # being stored under a mended file's key.
        digests = InputDigests.of(self.checked.participant, self.checked.field_scans_in_use)
        again = check_participant(self.checked.participant, self.settings)
        again = replace(again, skipped=(*self.checked.skipped, *again.skipped))
        plan = self.task_plan and self.task_plan.only(again.runs)
        return Order(self.settings, again, self.template, plan, digests, self.review, self.command)

    def earlier_result(self) -> ParticipantResult | None:
        """If it still holds. The scans are read only if an earlier call finished."""
        has_finished = has_receipt(self.settings, self.checked.participant.label)
        return _finished(self.order()) if has_finished else None

    def failed(self, reason: str) -> ParticipantResult:
        """With its files left as they are."""
        participant = self.checked.participant
        return ParticipantResult(participant.label, "fail", (reason,), None, participant.site)


def supervise(
    assignment: Assignment, worker: Worker, progress: Progress, lost: str | None = None
) -> ParticipantResult:
    """`lost` says why it is given up, with only its report to write."""
    try:
        return _attend(assignment.order(), worker, progress, lost)
    except Exception as error:
        # These would stop every other participant too.
        if is_disk_full(error) or isinstance(error, UsageError | BrokenPipeError):
            raise
        logger.exception("%s could not be seen through", assignment.name)
        return assignment.failed(failure(error).message)


def _finished(order: Order) -> ParticipantResult | None:
    label, root = order.participant.label, order.settings.output_dir
    if receipt := read_receipt(order.settings, label, order.key):
        report_path = quality_record.report_path(root, label)
        return ParticipantResult(label, *receipt, report_path, order.participant.site)
    return None


def _attend(
    order: Order, worker: Worker, progress: Progress, lost: str | None
) -> ParticipantResult:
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
            quality_record.withdraw(root, participant.label)
            if lost or order.checked.is_hopeless:
                return conclude_unprocessed(order, lost, progress)
            return _process(order, worker, progress)


def _process(order: Order, worker: Worker, progress: Progress) -> ParticipantResult:
    worker.prepare_for(has_slow_ants_step(order.settings))  # ITK keeps its first count of threads
    may_retry = True
    while True:
        try:
            return worker.call(f"{RECIPE}:process_participant", order)
        except WorkerDied as death:
            quality_record.withdraw(order.settings.output_dir, order.participant.label)
            if death.was_killed and may_retry:  # the memory may have been another job's doing
                progress.say(f"warn: {order.participant.name} lost its worker, and is tried again.")
                may_retry = False
            elif death.attempt is None or death.attempt in order.crashes:
                return conclude_unprocessed(order, str(death), progress)
            else:
                order.crashes[death.attempt] = str(death)  # a new worker does the rest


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
