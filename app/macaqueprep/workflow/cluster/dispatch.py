"""Handing participants to Dask workers as these fall free, and gathering the results."""

import time
import uuid
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

from distributed import KilledWorker

from macaqueprep.errors import MacaqueprepError, UsageError
from macaqueprep.progress import Progress
from macaqueprep.settings import Settings
from macaqueprep.workflow.cluster.clusters import Cluster, opened_cluster
from macaqueprep.workflow.cluster.sizing import Layout, memory_need_mb
from macaqueprep.workflow.cluster.task import end_call, run_task
from macaqueprep.workflow.orders import ParticipantResult
from macaqueprep.workflow.resume.keys import make_key
from macaqueprep.workflow.supervision import Assignment, see_through
from macaqueprep.workflow.worker import Worker

_POLL_S, _CENSUS_S, _TIDYING_S = 0.1, 2.0, 5.0
_PATIENCE_S = 30.0  # before it says that there is no worker
_LOST = (
    "Its worker was lost, and so was the next. The job's time or memory may have run out. Run the "
    "same call again: finished steps are kept."
)


def dispatch(
    assignments: Sequence[Assignment], settings: Settings, layout: Layout, progress: Progress
) -> Iterator[tuple[Assignment, ParticipantResult]]:
    """In the order in which they finish."""
    where = settings.scheduler or (
        settings.cluster and f"{layout.n_workers} {settings.cluster} job(s)"
    )
    progress.say(
        f"{len(assignments)} participant(s) go to {where or f'{layout.n_workers} local workers'}, "
        f"with {layout.n_threads} thread(s) each."
    )
    with opened_cluster(settings, layout, assignments) as cluster:
        dispatcher = _Dispatcher(
            cluster, layout, not (settings.scheduler or settings.cluster), progress
        )
        try:
            for done, (assignment, result) in enumerate(dispatcher.run(assignments), start=1):
                progress.say(f"{assignment.name}: {result.verdict} ({done} of {len(assignments)})")
                yield assignment, result
        finally:
            dispatcher.stop()


class _Dispatcher:
    """Dask holds only what is running. A lost worker then counts against no one who was waiting."""

    def __init__(
        self, cluster: Cluster, layout: Layout, is_local: bool, progress: Progress
    ) -> None:
        self._cluster, self._client, self._layout = cluster, cluster.client, layout
        self._is_local, self._progress = is_local, progress
        self._call = f"macaqueprep-{uuid.uuid4().hex}"
        self._running: dict[Any, tuple[Assignment, str]] = {}  # by future, with its worker
        self._slots: dict[str, int] = {}
        self._counted_s, self._staffed_s = -_CENSUS_S, time.monotonic()
        self._client.subscribe_topic(self._call, self._show)

    def run(
        self, assignments: Sequence[Assignment]
    ) -> Iterator[tuple[Assignment, ParticipantResult]]:
        # The largest first, so that none of them runs alone at the end.
        waiting = deque(sorted(assignments, key=memory_need_mb, reverse=True))
        while waiting or self._running:
            self._count_workers(len(waiting) + len(self._running))
            while waiting and (address := self._free_worker(waiting[0])):
                self._submit(waiting.popleft(), address)
            if not (finished := [future for future in self._running if future.done()]):
                time.sleep(_POLL_S)
            for future in finished:
                assignment, _ = self._running.pop(future)
                yield assignment, self._result(future, assignment)

    def stop(self) -> None:
        """However the call ends, nothing goes on writing."""
        deadline_s = time.monotonic() + _TIDYING_S
        with suppress(Exception):  # the cluster may be gone already
            self._client.cancel(list(self._running))
            while time.monotonic() < deadline_s:
                answers = self._client.run(
                    end_call, self._call, on_error="ignore", callback_timeout=_TIDYING_S
                )
                if not any(answers.values()):
                    break
                time.sleep(_POLL_S)

    def _count_workers(self, n_left: int) -> None:
        if (now_s := time.monotonic()) - self._counted_s < _CENSUS_S:
            return
        try:
            threads = self._client.nthreads()
        except Exception as error:  # Dask has several for a connection that is gone
            raise _scheduler_lost() from error
        self._slots = {name: max(n // self._layout.n_threads, 1) for name, n in threads.items()}
        self._counted_s = now_s
        self._cluster.tend(len(threads), min(n_left, self._layout.n_workers))
        if threads:
            self._staffed_s = now_s
        elif now_s - self._staffed_s > _PATIENCE_S:
            self._progress.say("Waiting for a worker to start.")
            self._staffed_s = float("inf")

    def _free_worker(self, assignment: Assignment) -> str | None:
        needs_mb = [memory_need_mb(running) for running, _ in self._running.values()]
        if (
            self._is_local
            and needs_mb
            and sum(needs_mb) + memory_need_mb(assignment) > self._layout.memory_mb
        ):
            return None
        if len(self._running) >= sum(self._slots.values()):
            return None
        taken = Counter(address for _, address in self._running.values())
        return max(self._slots, key=lambda address: self._slots[address] - taken[address])

    def _submit(self, assignment: Assignment, address: str) -> None:
        future = self._client.submit(
            run_task,
            self._layout.fitted(assignment),
            self._call,
            make_key(),
            key=f"macaqueprep-{uuid.uuid4().hex}",
            workers=[address],
            allow_other_workers=True,
        )
        self._running[future] = assignment, address

    def _result(self, future: Any, assignment: Assignment) -> ParticipantResult:
        if future.cancelled():
            raise _scheduler_lost()
        try:
            return future.result()
        except KilledWorker:
            with Worker(self._progress, None, 1) as unused:
                return see_through(assignment, unused, self._progress, _LOST)
        except (MacaqueprepError, OSError):
            raise
        except Exception as error:
            raise UsageError(
                f"A worker could not start on {assignment.name} ({type(error).__name__}: {error}). "
                "Each needs this version of macaqueprep."
            ) from error

    def _show(self, event: tuple[float, Sequence[Any]]) -> None:
        kind, *values = event[1]
        with suppress(OSError):  # a closed pipe is met again by the main thread
            (self._progress.say if kind == "say" else self._progress.ended)(*values)


def _scheduler_lost() -> ConnectionError:
    return ConnectionError(
        "The Dask scheduler is gone. Run the same call again: finished steps are kept."
    )
