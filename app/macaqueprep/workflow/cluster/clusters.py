"""Getting a Dask cluster: on this machine, from a batch system, or one that already runs."""

import logging
import tempfile
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster

from macaqueprep.derivatives.dataset_files import log_path
from macaqueprep.errors import UsageError
from macaqueprep.settings.flags import Settings
from macaqueprep.workflow.cluster.job_recipe import NO_DASHBOARD, job_cluster
from macaqueprep.workflow.cluster.jobs import Jobs
from macaqueprep.workflow.cluster.sizing import Layout
from macaqueprep.workflow.supervision import Assignment

_DASK_OPTIONS = {
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 20,
    "distributed.admin.system-monitor.log-length": 20,
    "distributed.admin.system-monitor.gil.enabled": False,
}
_LOOPBACK = "127.0.0.1"
_CONNECT_TIMEOUT_S = 20


@dataclass(frozen=True)
class Cluster:
    client: Any
    # Called now and then with the names of the workers, and the number that are still wanted.
    tend: Callable[[Collection[str], int], None] = lambda present, n_wanted: None


@contextmanager
def opened_cluster(
    settings: Settings, layout: Layout, assignments: Sequence[Assignment]
) -> Iterator[Cluster]:
    with ExitStack() as stack:
        stack.enter_context(dask.config.set(_DASK_OPTIONS))
        stack.enter_context(_dask_silenced())
        if settings.scheduler:
            yield Cluster(stack.enter_context(_connect(settings.scheduler)))
        elif settings.cluster:
            yield stack.enter_context(_batch_jobs(settings, layout, assignments))
        else:
            scratch = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            # With a time to live, a pause by Ctrl-Z would cost every worker.
            options = {"temporary-directory": scratch, "distributed.scheduler.worker-ttl": None}
            stack.enter_context(dask.config.set(options))
            # Its workers can be threads, since each gives the work to a process of its own.
            local = LocalCluster(
                n_workers=layout.n_workers,
                threads_per_worker=1,
                processes=False,
                memory_limit=0,
                host=_LOOPBACK,
                security=True,  # others on this machine can reach loopback too
                protocol="tls://",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": NO_DASHBOARD, "dashboard": False},
                silence_logs=False,
            )
            yield Cluster(
                stack.enter_context(Client(stack.enter_context(local), set_as_default=False))
            )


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
def _batch_jobs(
    settings: Settings, layout: Layout, assignments: Sequence[Assignment]
) -> Iterator[Cluster]:
    folder = log_path(settings.work_dir or settings.output_dir, "jobs").with_suffix("")
    with (
        job_cluster(settings, layout, assignments, folder) as scheduler,
        closing(Jobs(scheduler, str(settings.cluster), layout.n_workers, folder)) as jobs,
        Client(scheduler, set_as_default=False) as client,
    ):
        yield Cluster(client, jobs.tend)


@contextmanager
def _dask_silenced() -> Iterator[None]:
    """Its messages go to our log file, and not to the terminal."""

    class Forward(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            logging.getLogger(__name__).debug("dask: %s", self.format(record))

    logs = [logging.getLogger(name) for name in ("distributed", "dask_jobqueue", "tornado")]
    before = [(log.handlers, log.propagate) for log in logs]
    for log in logs:
        log.handlers, log.propagate = [Forward(logging.WARNING)], False
    try:
        yield
    finally:
        for log, (handlers, propagates) in zip(logs, before, strict=True):
            log.handlers, log.propagate = handlers, propagates
