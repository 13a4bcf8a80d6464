"""Getting a Dask cluster: from a batch system, or one that already runs."""

import logging
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from distributed import Client

from macaqueprep.derivatives.dataset_files import log_path
from macaqueprep.errors import UsageError
from macaqueprep.execution.cluster.batch_jobs import BatchJobs
from macaqueprep.execution.cluster.job_script import job_cluster
from macaqueprep.execution.sizing import Layout
from macaqueprep.pipeline.job import Job
from macaqueprep.settings.flags import Settings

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


@dataclass(frozen=True)
class Cluster:
    client: Any
    # Called now and then with the names of the workers, and the number that are still wanted.
    tend: Callable[[Collection[str], int], None] = lambda present, n_wanted: None


@contextmanager
def opened_cluster(settings: Settings, layout: Layout, jobs: Sequence[Job]) -> Iterator[Cluster]:
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_DASK_OPTIONS))
        stack.enter_context(_dask_silenced())
        if settings.scheduler:
            yield Cluster(stack.enter_context(_connect(settings.scheduler)))
        else:
            yield stack.enter_context(_batch_jobs(settings, layout, jobs))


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
def _batch_jobs(settings: Settings, layout: Layout, jobs: Sequence[Job]) -> Iterator[Cluster]:
    folder = log_path(settings.work_dir or settings.output_dir, "jobs").with_suffix("")
    with (
        job_cluster(settings, layout, jobs, folder) as scheduler,
        closing(BatchJobs(scheduler, str(settings.cluster), layout.n_workers, folder)) as batch,
        Client(scheduler, set_as_default=False) as client,
    ):
        yield Cluster(client, batch.tend)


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
