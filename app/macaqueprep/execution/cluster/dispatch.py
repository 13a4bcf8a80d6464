"""Handing participants to Dask workers as these fall free, and gathering the results."""

import math
import time
import uuid
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from typing import Any, NamedTuple

from distributed import KilledWorker

from macaqueprep.errors import MacaqueprepError, UsageError
from macaqueprep.execution.cluster import parcels
from macaqueprep.execution.cluster.connection import Cluster, opened_cluster
from macaqueprep.execution.cluster.installation import this_installation
from macaqueprep.execution.cluster.task import end_call, run_task
from macaqueprep.execution.sizing import Layout, memory_need_mb
from macaqueprep.execution.supervision import show_relayed, supervise
from macaqueprep.execution.worker import Worker
from macaqueprep.pipeline.job import Job, ParticipantResult
from macaqueprep.progress import Progress
from macaqueprep.settings.flags import Settings
from macaqueprep.version import __version__

_POLL_S = 0.1
_CENSUS_S = 2.0
_TIDYING_S = 5.0
_PATIENCE_S = 30.0  # before it says that there is no worker
_LOST = (
    "Its worker was lost, and so was the next. The job's time or memory may have run out. Run the "
    "same call again: finished steps are kept."
)
_SCHEDULER_LOST = "The Dask scheduler is gone. Run the same call again: finished steps are kept."

Outcome = tuple[Job, ParticipantResult]


class _Room(NamedTuple):
    n_participants: int
    memory_mb: float


def dispatch(
    jobs: Sequence[Job], settings: Settings, layout: Layout, progress: Progress
) -> Generator[Outcome, None, None]:
    """In the order in which they finish."""
    with opened_cluster(settings, layout, jobs) as cluster:
        # With --cluster, --mem is for each batch job.
        layout = replace(layout, memory_mb=math.inf) if settings.cluster else layout
        dispatcher = _Dispatcher(cluster, layout, progress)
        try:
            yield from dispatcher.run(jobs)
        finally:
            dispatcher.stop()


class _Dispatcher:
    """Dask holds only what is running, and each task is tied to its worker.

    Dask would move a lost worker's task onto a busy one, whose memory is spoken for.
    """

    def __init__(self, cluster: Cluster, layout: Layout, progress: Progress) -> None:
        self._cluster = cluster
        self._client = cluster.client
        self._layout = layout
        self._progress = progress
        self._call = f"macaqueprep-{uuid.uuid4().hex}"
        self._waiting: deque[Job] = deque()
        self._running: dict[Any, tuple[Job, str]] = {}  # by future, with its worker
        self._retried: set[Job] = set()
        self._said: set[str] = set()
        self._rooms: dict[str, _Room] = {}
        self._counted_s = -math.inf
        self._staffed_s = time.monotonic()
        # Shown by this thread, since a blocked terminal must not hold up Dask's.
        self._events: deque[tuple[float, Sequence[Any]]] = deque()
        self._client.subscribe_topic(self._call, self._events.append)

    def run(self, jobs: Sequence[Job]) -> Iterator[Outcome]:
        # The largest first, so that none of them runs alone at the end.
        self._waiting.extend(sorted(jobs, key=memory_need_mb, reverse=True))
        while self._waiting or self._running:
            if time.monotonic() - self._counted_s > _CENSUS_S:
                self._count_workers()
            while self._waiting and (address := self._free_worker(self._waiting[0])):
                self._submit(self._waiting.popleft(), address)
            time.sleep(_POLL_S)
            self._show_events()
            for future, (job, address) in list(self._running.items()):
                if future.done() or address not in self._rooms:
                    del self._running[future]
                    self._counted_s = -math.inf
                    if result := self._result(future, job, address):
                        yield job, result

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

    def _count_workers(self) -> None:
        try:
            workers = self._client.sync(self._client.scheduler.identity, n_workers=-1)["workers"]
        except Exception as error:  # Dask has several for a connection that is gone
            raise UsageError(_SCHEDULER_LOST) from error
        self._rooms = {
            address: _Room(
                max(worker["nthreads"] // self._layout.n_threads, 1),
                (worker["memory_limit"] or math.inf) / 2**20,
            )
            for address, worker in workers.items()
        }
        self._counted_s = now_s = time.monotonic()
        self._cluster.tend(
            [w["name"] for w in workers.values()], len(self._waiting) + len(self._running)
        )
        if workers:
            self._staffed_s = now_s
        elif now_s - self._staffed_s > _PATIENCE_S:
            self._progress.say("Waiting for a worker to start.")
            self._staffed_s = math.inf

    def _free_worker(self, job: Job) -> str | None:
        """One that is too large for any room still runs, alone."""
        loads_mb: dict[str, list[float]] = {address: [] for address in self._rooms}
        for running, address in self._running.values():
            loads_mb.setdefault(address, []).append(memory_need_mb(running))
        need_mb = memory_need_mb(job)
        if not self._layout.has_room([other for other, _ in self._running.values()], job):
            return None
        free = [
            address
            for address, room in self._rooms.items()
            if not (load_mb := loads_mb[address])
            or (len(load_mb) < room.n_participants and sum(load_mb) + need_mb <= room.memory_mb)
        ]
        return min(free, key=lambda address: len(loads_mb[address]), default=None)

    def _submit(self, job: Job, address: str) -> None:
        arguments = parcels.pack(job), self._call, this_installation()
        key = f"macaqueprep-{uuid.uuid4().hex}"
        future = self._client.submit(run_task, *arguments, key=key, workers=[address])
        self._running[future] = job, address

    def _result(self, future: Any, job: Job, address: str) -> ParticipantResult | None:
        """None if it is to be tried again."""
        if future.cancelled():
            raise UsageError(_SCHEDULER_LOST)
        try:
            if not future.done():
                return self._lost(future, job)
            # Its worker may be lost even now, and the result with it.
            parcel = future.result(timeout=_PATIENCE_S)
            return parcels.unpack(parcel) if parcel else None
        except (KilledWorker, TimeoutError):
            return self._lost(future, job)
        except (MacaqueprepError, OSError):
            raise
        except Exception as error:
            raise UsageError(
                f"A worker could not start on {job.name} ({type(error).__name__}: {error}). "
                f"It has {self._program_of(address)}. Each needs the same commit as this call, "
                f"which has {__version__}."
            ) from error

    def _program_of(self, address: str) -> str:
        """Asked through Python's own library, since ours may be absent or too old to answer."""
        try:
            versions = self._client.run(metadata.version, "macaqueprep", workers=[address])
        except Exception:
            return "no macaqueprep that answers"
        return f"macaqueprep {versions[address]}"

    def _lost(self, future: Any, job: Job) -> ParticipantResult | None:
        future.cancel()
        if job in self._retried:
            with Worker(self._progress, None, 1) as unused:
                return supervise(job, unused, self._progress, _LOST)
        self._progress.say(f"warn: {job.name} lost its worker, and is tried again.")
        self._retried.add(job)
        self._waiting.appendleft(job)
        return None

    def _show_events(self) -> None:
        while self._events:
            _, event = self._events.popleft()
            if event[0] != "say once":
                show_relayed(event, self._progress)
            elif event[1] not in self._said:
                self._said.add(event[1])
                self._progress.say(event[1])
