"""One loop that admits the animals' tasks by cores and memory, to any pool of workers."""

import math
from collections import deque
from collections.abc import Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from queue import Empty
from typing import Any, Generic, Protocol

from macaqueprep.execution.pool import Events, Order
from macaqueprep.execution.sizing import IDLE_WORKER_MB, Room
from macaqueprep.execution.worker import WorkerDied
from macaqueprep.pipeline.tasks import PAUSE_S, Phases, Result, Task
from macaqueprep.progress import Progress

LOST = (
    "Its worker was lost, and so was the next. The job's time or memory may have run out. Run the "
    "same call again: finished steps are kept."
)


class Pool(Protocol):
    events: Events  # the progress of its tasks

    def rooms(self, n_wanted: int) -> Mapping[str, Room]:
        """By name: the machines or jobs that it has now. `n_wanted` animals are unfinished."""

    def submit(self, room: str, order: Order) -> Future[Any]: ...

    def result(self, room: str, future: Future[Any]) -> Any:
        """Raises what the task raised, or `WorkerDied`."""

    def stop(self) -> None:
        """Afterwards, nothing goes on writing."""


@dataclass(eq=False)
class Attempt:
    task: Task
    place: int  # in its phase
    need_mb: float
    n_threads: int = 0
    was_killed: bool = False
    crash: str | None = None


@dataclass(eq=False)
class Flow(Generic[Result]):
    """One animal's work. It stays in one room, since only one machine may write its lists."""

    name: str
    phases: Phases[Result]
    needs_mb: Mapping[str, float]  # by a task's scan
    log: Path | None = None  # if it has one of its own
    room: str | None = None
    queue: deque[Attempt] = field(default_factory=deque)
    running: dict[Future[Any], Attempt] = field(default_factory=dict)
    results: list[Any] | None = None
    error: Exception | None = None

    @cached_property
    def peak_mb(self) -> float:
        return max(self.needs_mb.values())

    @property
    def is_busy(self) -> bool:
        return bool(self.queue or self.running)


class Scheduler(Generic[Result]):
    """An animal gets an equal share of its room's cores, and at most `most_threads`.

    What is too large for all of a room's memory still runs, alone.
    """

    def __init__(
        self, pool: Pool, most_threads: int, progress: Progress, memory_mb: float = math.inf
    ) -> None:
        """`memory_mb` is for all rooms together."""
        self._pool = pool
        self._most_threads = most_threads
        self._progress = progress
        self._memory_mb = memory_mb
        self._flows: list[Flow[Result]] = []

    def run(self, flows: Sequence[Flow[Result]]) -> Generator[tuple[str, Result], None, None]:
        """Each animal's name and result, in the order in which they finish."""
        # The largest first, so that none of them runs alone at the end.
        self._flows = sorted(flows, key=lambda flow: flow.peak_mb, reverse=True)
        try:
            while self._flows:
                rooms = self._pool.rooms(len(self._flows))
                for flow in self._placed():
                    self._collect(flow, rooms)
                    yield from self._advance(flow)
                for flow in self._place(rooms):
                    yield from self._advance(flow)
                for flow in self._placed():
                    self._admit(flow, rooms[str(flow.room)])
                self._show_events()
        finally:
            self._pool.stop()
            for flow in self._flows:  # which frees their locks
                flow.phases.close()

    def _placed(self, room: str | None = None) -> list[Flow[Result]]:
        return [flow for flow in self._flows if flow.room and room in (None, flow.room)]

    def _place(self, rooms: Mapping[str, Room]) -> Iterator[Flow[Result]]:
        for flow in [flow for flow in self._flows if not flow.room]:
            peaks_mb = {name: [own.peak_mb for own in self._placed(name)] for name in rooms}
            free = [
                name
                for name, own in peaks_mb.items()
                if len(own) < rooms[name].n_animals
                and _fits(flow.peak_mb, own, rooms[name].memory_mb)
            ]
            everywhere = [peak_mb for own in peaks_mb.values() for peak_mb in own]
            if not (free and _fits(flow.peak_mb, everywhere, self._memory_mb)):
                return
            flow.room = min(free, key=lambda name: len(peaks_mb[name]))
            yield flow

    def _advance(self, flow: Flow[Result]) -> Iterator[tuple[str, Result]]:
        """To its next phase, if it is through with this one."""
        if flow.is_busy or not flow.room:
            return
        error, flow.error = flow.error, None
        try:
            tasks = flow.phases.throw(error) if error else flow.phases.send(flow.results)  # type: ignore[arg-type]
        except StopIteration as end:
            self._flows.remove(flow)
            yield flow.name, end.value
            return
        flow.results = [None] * len(tasks)
        flow.queue.extend(
            Attempt(task, n, flow.needs_mb[task.scan]) for n, task in enumerate(tasks)
        )

    def _admit(self, flow: Flow[Result], room: Room) -> None:
        neighbours = [own for own in self._placed(flow.room) if own.is_busy]
        share = min(max(room.n_cores // max(len(neighbours), 1), 1), self._most_threads)
        while flow.queue:
            attempt = flow.queue[0]
            beside = [other for own in neighbours for other in own.running.values()]
            needs_mb = [other.need_mb for other in beside]
            n_free = min(
                share - sum(own.n_threads for own in flow.running.values()),
                room.n_cores - sum(other.n_threads for other in beside),
            )
            # After a kill, which may have been for memory, a task has its animal's to itself.
            is_crowded = flow.running and any(
                a.was_killed for a in (attempt, *flow.running.values())
            )
            if n_free < 1 or is_crowded or not _fits(attempt.need_mb, needs_mb, room.memory_mb):
                return
            spare_mb = room.memory_mb - sum(needs_mb) - attempt.need_mb
            n_together = int(min(len(flow.queue), n_free, 1 + max(spare_mb, 0) / attempt.need_mb))
            attempt.n_threads = n_free if attempt.was_killed else n_free // n_together
            task = attempt.task
            order = Order(
                flow.name,
                task.function,
                task.arguments,
                attempt.n_threads,
                attempt.crash,
                flow.log,
                most_idle=0 if attempt.was_killed else spare_mb / IDLE_WORKER_MB,
            )
            future = self._pool.submit(str(flow.room), order)
            flow.running[future] = flow.queue.popleft()
            future.add_done_callback(lambda _: self._pool.events.put(None))

    def _collect(self, flow: Flow[Result], rooms: Mapping[str, Room]) -> None:
        room = str(flow.room)
        for future in [own for own in flow.running if own.done() or room not in rooms]:
            attempt = flow.running.pop(future)
            try:
                if future.cancel():
                    raise WorkerDied(LOST, was_killed=True)
                assert flow.results is not None
                flow.results[attempt.place] = self._pool.result(room, future)
                attempt.task.when_done(flow.results[attempt.place])
            except WorkerDied as death:
                self._try_again(flow, attempt, death)
            except Exception as error:
                flow.error = flow.error or error
        if flow.error:
            flow.queue.clear()
        if room not in rooms:
            flow.room = None

    def _try_again(self, flow: Flow[Result], attempt: Attempt, death: WorkerDied) -> None:
        """A killed task gets a second try. Then, or after a crash, it only records its failure."""
        if death.was_killed and not attempt.was_killed:
            self._progress.say(f"warn: {flow.name} lost its worker, and is tried again.")
            attempt.was_killed = True
        elif attempt.crash is None:
            attempt.crash = str(death)
        else:
            flow.error = flow.error or death
        flow.queue.appendleft(attempt)

    def _show_events(self) -> None:
        """Until a task ends, or for a moment. Only this thread writes to the terminal."""
        with suppress(Empty):
            while self._flows and (event := self._pool.events.get(timeout=PAUSE_S)):
                getattr(self._progress, event[0])(*event[1:])
                if self._pool.events.empty():
                    return


def _fits(need_mb: float, others_mb: Sequence[float], memory_mb: float) -> bool:
    return not others_mb or sum(others_mb) + need_mb <= memory_mb
