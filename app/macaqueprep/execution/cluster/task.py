"""What runs on a Dask worker. It only supervises: the heavy work is in a child process."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from distributed import get_worker

from macaqueprep.errors import UsageError
from macaqueprep.execution.cluster import installation, parcels
from macaqueprep.execution.supervision import supervise_among_others
from macaqueprep.execution.worker import Worker, WorkerStopped
from macaqueprep.pipeline.job import Job
from macaqueprep.progress import Progress

_IDLE_S = 60.0  # a child keeps its libraries loaded this long, in case its caller is gone


class _Pool:
    """The children of this process, by call."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: dict[Worker, tuple[str, threading.Timer]] = {}
        self._busy: dict[Worker, str] = {}
        self._ended: set[str] = set()

    @contextmanager
    def borrowed(self, call: str, new: Worker) -> Iterator[Worker]:
        with self._lock:
            if call in self._ended:
                raise WorkerStopped
            worker = next((w for w, (owner, _) in self._idle.items() if owner == call), new)
            if worker is not new:
                self._idle.pop(worker)[1].cancel()
            self._busy[worker] = call
        try:
            yield worker
        finally:
            with self._lock:
                del self._busy[worker]
                timer = threading.Timer(_IDLE_S, self._retire, [worker])
                timer.daemon = True
                self._idle[worker] = call, timer
                timer.start()
            if call in self._ended:
                self._retire(worker)

    def end(self, call: str) -> int:
        """Returns how many tasks have yet to tidy up."""
        with self._lock:
            self._ended.add(call)
            busy = [worker for worker, owner in self._busy.items() if owner == call]
            idle = [worker for worker, (owner, _) in self._idle.items() if owner == call]
        for worker in busy:
            worker.interrupt()
        for worker in idle:
            self._retire(worker)
        return len(busy)

    def _retire(self, worker: Worker) -> None:
        with self._lock:
            if entry := self._idle.pop(worker, None):
                entry[1].cancel()
                worker.stop()


_pool = _Pool()


def run_task(parcel: bytes, call: str, caller: installation.Installation) -> bytes | None:
    """From a packed `Job` to a packed `ParticipantResult`. None if the call was stopped."""
    own = installation.this_installation()
    installation.check_same_program(caller, own)  # first, as the parcel holds its classes
    job: Job = parcels.unpack(parcel)
    settings = job.settings
    send = partial(get_worker().log_event, call)
    if remark := installation.check_libraries(caller, own, settings.worker_image is not None):
        send(("say once", remark))
    for path in (settings.bids_dir, settings.output_dir, job.template.files.head):
        if not path.exists():
            raise UsageError(f"A worker cannot see {path}. Use a disk that all nodes share.")
    try:
        new = Worker(Progress(), settings.work_dir, settings.n_threads)
        with _pool.borrowed(call, new) as worker:
            return parcels.pack(supervise_among_others(job, worker, send))
    except WorkerStopped:
        return None


def end_call(call: str) -> int:
    return _pool.end(call)
