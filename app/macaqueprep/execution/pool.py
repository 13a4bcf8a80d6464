"""Several participants at once on this machine, as far as its memory goes."""

import threading
import time
from collections import deque
from collections.abc import Generator, Sequence
from queue import SimpleQueue
from typing import Any

from macaqueprep.execution.sizing import Layout, memory_need_mb
from macaqueprep.execution.supervision import show_relayed, supervise_among_others
from macaqueprep.execution.worker import Worker
from macaqueprep.pipeline.job import Job, ParticipantResult
from macaqueprep.progress import Progress

_TIDYING_S = 5.0  # a thread that waits for another call's lock has nothing to tidy


def run_side_by_side(
    jobs: Sequence[Job], layout: Layout, first: Worker, progress: Progress
) -> Generator[tuple[Job, ParticipantResult], None, None]:
    """In the order in which they finish. `first` has its libraries loaded already."""
    work_dir = jobs[0].settings.work_dir
    workers = [
        first,
        *(Worker(progress, work_dir, layout.n_threads) for _ in range(1, layout.n_workers)),
    ]
    inbox: SimpleQueue[Job | None] = SimpleQueue()
    outbox: SimpleQueue[tuple[Any, ...]] = SimpleQueue()
    threads = [
        threading.Thread(target=_serve, args=(w, inbox, outbox), daemon=True) for w in workers
    ]
    # The largest first, so that none of them runs alone at the end.
    waiting = deque(sorted(jobs, key=memory_need_mb, reverse=True))
    running: list[Job] = []
    for thread in threads:
        thread.start()
    try:
        while waiting or running:
            while waiting and len(running) < len(workers) and layout.has_room(running, waiting[0]):
                running.append(waiting.popleft())
                inbox.put(running[-1])
            event = outbox.get()
            if not isinstance(event[0], Job):
                show_relayed(event, progress)
                continue
            job, outcome = event
            running.remove(job)
            if isinstance(outcome, BaseException):
                raise outcome
            yield job, outcome
    finally:
        for worker in workers:
            worker.interrupt()
            inbox.put(None)
        deadline_s = time.monotonic() + _TIDYING_S
        for thread in threads:
            thread.join(max(deadline_s - time.monotonic(), 0))


def _serve(worker: Worker, inbox: SimpleQueue[Job | None], outbox: SimpleQueue[Any]) -> None:
    """A child dies with the thread that started it, so each worker keeps one thread."""
    with worker:
        while job := inbox.get():
            try:
                outbox.put((job, supervise_among_others(job, worker, outbox.put)))
            except BaseException as error:
                outbox.put((job, error))
