"""Getting a Dask cluster: on this machine, from a batch system, or one that already runs."""

import logging
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
from distributed import Client, LocalCluster

from macaqueprep.config_file import read_config
from macaqueprep.derivatives.dataset_files import log_path
from macaqueprep.errors import UsageError
from macaqueprep.settings import Settings
from macaqueprep.workflow.cluster.sizing import Layout
from macaqueprep.workflow.supervision import Assignment

_DASK_OPTIONS = {
    "distributed.scheduler.allowed-failures": 1,  # a lost worker's participant is retried once
    "distributed.scheduler.work-stealing": False,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.worker.profile.enabled": False,
    "distributed.admin.low-level-log-length": 20,
    "distributed.admin.system-monitor.log-length": 20,
    "distributed.admin.system-monitor.gil.enabled": False,
}
_LOOPBACK = "127.0.0.1"
_NO_DASHBOARD = f"{_LOOPBACK}:0"  # Dask opens a port for it even when it is off
_CONNECT_TIMEOUT_S = 20
_WALLTIMES = {"lsf": "12:00"}
_OUR_JOB_OPTIONS = {"cores", "memory", "processes", "python", "n_workers", "log_directory"}


@dataclass(frozen=True)
class Cluster:
    client: Any
    # Called now and then with the number of workers that are there and that are still wanted.
    tend: Callable[[int, int], None] = lambda n_present, n_wanted: None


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
            stack.enter_context(dask.config.set(temporary_directory=scratch))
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
                scheduler_kwargs={"dashboard_address": _NO_DASHBOARD, "dashboard": False},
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
    folder = log_path(settings.output_dir, "jobs").with_suffix("")
    folder.mkdir(parents=True, exist_ok=True)
    n_failed_starts, has_worked = 0, False

    def tend(n_present: int, n_wanted: int) -> None:
        nonlocal n_failed_starts, has_worked
        n_ended = len(list(folder.glob("ended.*")))
        if n_present:
            n_failed_starts = n_ended
        elif n_ended - n_failed_starts >= layout.n_workers * (2 if has_worked else 1):
            raise UsageError(f"The jobs end before their worker starts. {_last_words(folder)}")
        has_worked |= n_present > 0
        if n_present < n_wanted:
            jobs.scale(jobs=layout.n_workers)  # this also replaces a job that has ended

    with job_cluster(settings, layout, assignments, folder) as jobs:
        try:
            jobs.scale(jobs=layout.n_workers)
            jobs.sync(jobs._correct_state)  # or a refusal to take a job would only be logged
        except RuntimeError as error:
            refusal = str(error).rpartition("stderr:")[2].strip()
            raise UsageError(
                f"{settings.cluster} refused a job: {refusal} Set what it needs under [jobqueue] "
                "in --config."
            ) from error
        with Client(jobs, set_as_default=False) as client:
            yield Cluster(client, tend)


def job_cluster(
    settings: Settings, layout: Layout, assignments: Sequence[Assignment], folder: Path
) -> Any:
    """It has submitted nothing yet. Each job is one worker, for one participant at a time."""
    import dask_jobqueue

    kind, own = str(settings.cluster), dict(read_config(settings.config).job_options)
    if fixed := sorted(set(own) & _OUR_JOB_OPTIONS):
        raise UsageError(
            f"--config: [jobqueue] cannot set {fixed[0]}. Give --omp-nthreads, --mem, --jobs or "
            "--worker-image."
        )

    def chosen(name: str) -> Any:
        return own.pop(name, None) or dask.config.get(
            f"jobqueue.{kind}.{name.replace('_', '-')}", None
        )

    mark = shlex.quote(f"mktemp {shlex.quote(str(folder / 'ended.XXXXXX'))} >/dev/null")
    options = {
        "job_name": "macaqueprep",
        "walltime": _WALLTIMES.get(kind, "12:00:00"),
        "security": True,  # or anyone on the cluster's network could run code as this user
        "job_script_prologue": [f"trap {mark} EXIT", *(chosen("job_script_prologue") or ())],
        "scheduler_options": {
            "dashboard_address": _NO_DASHBOARD,
            "dashboard": False,
            **(chosen("scheduler_options") or {}),
        },
        "worker_extra_args": [
            *("--no-dashboard", "--dashboard-address", _NO_DASHBOARD),
            *(chosen("worker_extra_args") or ()),
        ],
        **own,
    }
    if kind == "sge" and not dask.config.get("jobqueue.sge.resource-spec", None):
        # SGE has no standard way to ask for cores, so that is left to [jobqueue].
        options.setdefault("resource_spec", f"m_mem_free={layout.memory_mb:.0f}M")
    try:
        return getattr(dask_jobqueue, f"{kind.upper()}Cluster")(
            cores=layout.n_threads,
            processes=1,
            memory=f"{layout.memory_mb:.0f}MiB",
            python=shlex.join(_python_command(settings, assignments, folder)),
            log_directory=str(folder),
            shared_temp_directory=str(folder),
            silence_logs=False,
            **options,
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise UsageError(f"--config: [jobqueue] is not understood. {error}") from error


def _python_command(
    settings: Settings, assignments: Sequence[Assignment], folder: Path
) -> list[str]:
    if settings.worker_image is None:
        return [sys.executable, "-P"]
    files = assignments[0].template.files
    paths = [settings.bids_dir, settings.output_dir, settings.work_dir, folder]
    paths += [path.parent for path in (*files.paths(), *files.meshes)]
    for assignment in assignments:
        own = assignment.settings
        aids = (own.brain_mask, own.lesion_mask, own.anat_init, own.coreg_init)
        paths += [aid for aid in aids if isinstance(aid, Path)]
    seen = {form for path in paths if path for form in (path, path.resolve())}
    tops = sorted(path for path in seen if not seen & set(path.parents))
    if odd := [path for path in tops if set(str(path)) & set(",:")]:
        raise UsageError(f"Singularity cannot mount {odd[0]}, for its comma or colon. Rename it.")
    program = "apptainer" if shutil.which("apptainer") else "singularity"
    binds = [word for path in tops for word in ("--bind", str(path))]
    return [program, "exec", "--cleanenv", *binds, str(settings.worker_image), "python3", "-I"]


def _last_words(folder: Path) -> str:
    logs = [
        p for p in folder.iterdir() if not p.name.startswith((".", "ended.")) and p.stat().st_size
    ]
    lines = [
        line for path in sorted(logs)[:1] for line in path.read_text(errors="replace").split("\n")
    ]
    last = next((line for line in reversed(lines) if line.strip()), "")
    return f"Their logs are in {folder}. One ends: {last}" if last else f"See {folder}."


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
