"""A Dask cluster as a pool: one from a batch system, or one that already runs."""

import logging
import math
import pickle
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib import metadata
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import dask
from distributed import Client, KilledWorker

from macaqueprep.derivatives.dataset_files import log_path
from macaqueprep.errors import MacaqueprepError, UsageError
from macaqueprep.execution.cluster.batch_jobs import BatchJobs
from macaqueprep.execution.cluster.job_script import job_cluster
from macaqueprep.execution.cluster.task import (
    end_call,
    portable_pickle,
    run_order,
    this_installation,
)
from macaqueprep.execution.pool import Events, Order
from macaqueprep.execution.scheduler import LOST
from macaqueprep.execution.sizing import Layout, Room
from macaqueprep.execution.worker import WorkerDied
from macaqueprep.pipeline.job import Job
from macaqueprep.settings.flags import Settings
from macaqueprep.version import __version__

_DASK_OPTIONS = {
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 20,
    "distributed.admin.system-monitor.log-length": 20,
    "distributed.admin.system-monitor.gil.enabled": False,
}
_CONNECT_TIMEOUT_S = 20
_CENSUS_S = 2.0
_PATIENCE_S = 30.0  # before it says that there is no worker
_SCHEDULER_LOST = "The Dask scheduler is gone. Run the same call again: finished steps are kept."


class DaskPool:
    """Dask holds only what is running, and each task is tied to its worker.

    Dask would move a lost worker's task onto a busy one, whose memory is spoken for.
    """

    def __init__(
        self, client: Any, batch: BatchJobs | None, settings: Settings, layout: Layout, job: Job
    ) -> None:
        """The workers must see the template of `job`."""
        self.events: Events = SimpleQueue()
        self._client = client
        self._batch = batch
        self._layout = layout
        shared = (settings.bids_dir, settings.output_dir, job.template.files.head)
        self._places = (shared, settings.work_dir, settings.worker_image is not None)
        self._call = f"macaqueprep-{uuid.uuid4().hex}"
        self._said: set[str] = set()
        self._rooms: dict[str, Room] = {}
        self._counted_s = -math.inf
        self._staffed_s = time.monotonic()
        client.subscribe_topic(self._call, lambda timed: self._hear(*timed[1]))

    def rooms(self, n_wanted: int) -> Mapping[str, Room]:
        if (now_s := time.monotonic()) < self._counted_s + _CENSUS_S:
            return self._rooms
        try:
            workers = self._client.sync(self._client.scheduler.identity, n_workers=-1)["workers"]
        except Exception as error:  # Dask has several for a connection that is gone
            raise UsageError(_SCHEDULER_LOST) from error
        self._counted_s = now_s
        self._rooms = {
            address: Room(
                max(worker["nthreads"], self._layout.n_threads),
                (worker["memory_limit"] or math.inf) / 2**20,
                max(worker["nthreads"] // self._layout.n_threads, 1),
            )
            for address, worker in workers.items()
        }
        if self._batch:
            self._batch.tend([worker["name"] for worker in workers.values()], n_wanted)
        if workers:
            self._staffed_s = now_s
        elif now_s - self._staffed_s > _PATIENCE_S:
            self._hear("say", "Waiting for a worker to start.")
            self._staffed_s = math.inf
        return self._rooms

    def submit(self, room: str, order: Order) -> Future[Any]:
        executor = self._client.get_executor(workers=[room], pure=False)
        pickled = portable_pickle((order, *self._places))
        return executor.submit(run_order, pickled, self._call, this_installation())

    def result(self, room: str, future: Future[Any]) -> Any:
        try:
            return pickle.loads(future.result())
        except (KilledWorker, CancelledError) as error:
            self._counted_s = -math.inf
            raise WorkerDied(LOST, was_killed=True) from error
        except (MacaqueprepError, OSError):
            raise
        except Exception as error:
            raise UsageError(
                f"A worker could not start its work ({type(error).__name__}: {error}). It has "
                f"{self._program_of(room)}. Each needs the same commit as this call, which has "
                f"{__version__}."
            ) from error

    def stop(self) -> None:
        with suppress(Exception):  # the cluster may be gone already
            self._client.run(end_call, self._call, on_error="ignore", callback_timeout=_PATIENCE_S)

    def _hear(self, kind: str, text: str, *values: object) -> None:
        if kind != "say once":
            self.events.put((kind, text, *values))
        elif text not in self._said:
            self._said.add(text)
            self.events.put(("say", text))

    def _program_of(self, address: str) -> str:
        """Asked through Python's own library, since ours may be absent or too old to answer."""
        try:
            versions = self._client.run(metadata.version, "macaqueprep", workers=[address])
        except Exception:
            return "no macaqueprep that answers"
        return f"macaqueprep {versions[address]}"


@contextmanager
def dask_pool(settings: Settings, layout: Layout, jobs: Sequence[Job]) -> Iterator[DaskPool]:
    with ExitStack() as stack:
        enter = stack.enter_context
        enter(dask.config.set(_DASK_OPTIONS))
        enter(_dask_silenced())
        batch = None
        if settings.scheduler:
            client = enter(_connect(settings.scheduler))
        else:
            folder = log_path(settings.work_dir or settings.output_dir, "jobs").with_suffix("")
            cluster = enter(job_cluster(settings, layout, jobs, folder))
            batch = enter(
                closing(BatchJobs(cluster, str(settings.cluster), layout.n_workers, folder))
            )
            client = enter(Client(cluster, set_as_default=False))
        yield DaskPool(client, batch, settings, layout, jobs[0])


def _connect(address: str) -> Any:
    where = {"scheduler_file" if Path(address).is_file() else "address": address}
    try:
        return Client(**where, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, KeyError) as error:
        raise UsageError(
            f"No Dask scheduler answers at {address} ({error}). Give its address, such as "
            "tcp://127.0.0.1:8786, or its scheduler file."
        ) from error


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """Its messages go to our log file, and not to the terminal."""

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            logging.getLogger(__name__).debug("dask: %s", self.format(record))

    logs = [logging.getLogger(name) for name in ("distributed", "dask_jobqueue", "tornado")]
    before = [(log.handlers, log.propagate) for log in logs]
    for log in logs:
        log.handlers = [Forward(logging.WARNING)]
        log.propagate = False
    try:
        yield
    finally:
        for log, (handlers, propagates) in zip(logs, before, strict=True):
            log.handlers, log.propagate = handlers, propagates
