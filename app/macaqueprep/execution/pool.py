"""Supervised workers on one machine: those of a local call, or those of one Dask worker."""

import threading
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from macaqueprep.execution.log_file import logged_to
from macaqueprep.execution.sizing import Room
from macaqueprep.execution.worker import Worker, WorkerStopped
from macaqueprep.progress import PassedOn, Work

Event = tuple[Any, ...]  # the name of a method of `Progress`, and its arguments
Events = SimpleQueue[Event | None]  # None only wakes the loop

_TIDYING_S = 5.0


@dataclass(frozen=True, eq=False)
class Order:
    """One try of a task."""

    animal: str
    function: str
    arguments: tuple[object, ...]
    n_threads: int
    crash: str | None
    log: Path | None
    most_idle: float  # the other workers that there is memory for


class Workers:
    """Any thread can use one. An animal gets a free one that has its anatomy loaded, if any."""

    def __init__(self, scratch_dir: Path | None, started: Sequence[Worker] = ()) -> None:
        self._scratch_dir = scratch_dir
        self._changed = threading.Condition()
        self._idle = dict.fromkeys(started, "")  # each with its latest animal
        self._busy: set[Worker] = set()
        self._is_stopped = False

    def carry_out(self, order: Order, send: Callable[[Event], object]) -> Any:
        with self._changed:
            if self._is_stopped:
                raise WorkerStopped
            ranked = sorted(self._idle, key=lambda own: self._idle[own] != order.animal)
            worker, *others = ranked or [Worker(self._scratch_dir)]
            self._idle.pop(worker, None)
            self._busy.add(worker)
            for other in (own for n, own in enumerate(others, start=1) if n > order.most_idle):
                del self._idle[other]
                other.stop()
        work = Work(_Forwarded(order.animal, send), order.n_threads, order.crash)
        try:
            with logged_to(order.log) if order.log else nullcontext():
                return worker.call(order.function, *order.arguments, work=work)
        finally:
            with self._changed:
                self._busy.remove(worker)
                self._idle[worker] = order.animal
                self._changed.notify_all()

    def release_idle(self) -> None:
        with self._changed:
            while self._idle:
                self._idle.popitem()[0].stop()

    def stop(self) -> None:
        with self._changed:
            self._is_stopped = True
            for worker in self._busy:
                worker.interrupt()
            self._changed.wait_for(lambda: not self._busy, _TIDYING_S)
        self.release_idle()


class LocalPool:
    """A child dies with the thread that started it, so the threads last as long as the call."""

    def __init__(self, room: Room, scratch_dir: Path | None, started: Sequence[Worker]) -> None:
        self.events: Events = SimpleQueue()
        self._room = room
        self._workers = Workers(scratch_dir, started)
        self._threads = ThreadPoolExecutor(room.n_cores)

    def rooms(self, n_wanted: int) -> Mapping[str, Room]:
        return {"this machine": self._room}

    def submit(self, room: str, order: Order) -> Future[Any]:
        return self._threads.submit(self._workers.carry_out, order, self.events.put)

    def result(self, room: str, future: Future[Any]) -> Any:
        return future.result()

    def stop(self) -> None:
        self._workers.stop()
        self._threads.shutdown(wait=False, cancel_futures=True)


class _Forwarded(PassedOn):
    """To the loop, and with the site before a run's name, which does not tell it."""

    def __init__(self, animal: str, send: Callable[[Event], object]) -> None:
        super().__init__()
        self._site = animal.removesuffix(animal.rpartition("/")[2])
        self._send = send

    def pass_on(self, kind: str, text: str, *values: object) -> None:
        self._send((kind, self._site * text.startswith("sub-") + text, *values))
