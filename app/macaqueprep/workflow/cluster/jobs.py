"""Dask workers as jobs of a batch system. Each job is one worker, for one participant at a time."""

import shlex
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Collection, Sequence
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import Any

import dask

from macaqueprep.config_file import read_config
from macaqueprep.errors import UsageError
from macaqueprep.settings import Settings
from macaqueprep.workflow.cluster.sizing import Layout
from macaqueprep.workflow.supervision import Assignment

NO_DASHBOARD = "127.0.0.1:0"  # Dask opens a port for it even when it is off
_WALLTIMES = {"lsf": "12:00"}
_OUR_OPTIONS = {"cores", "memory", "processes", "python", "n_workers", "log_directory", "name"}
_GRACE_S = 60.0  # for a job to restart its worker, and between looks at Slurm's queue


class Jobs:
    """Keeps as many jobs as are wanted. Dask's own scaling would miss one that never starts."""

    def __init__(self, cluster: Any, kind: str, n_most: int, folder: Path) -> None:
        self._cluster, self._kind, self._n_most, self._folder = cluster, kind, n_most, folder
        self._names = (f"worker-{number}" for number in count(1))
        self._jobs: dict[str, Any] = {}
        self._seen_s: dict[str, float] = {}
        self._n_failed_starts, self._listed_s = 0, time.monotonic()

    def tend(self, present: Collection[str], n_wanted: int) -> None:
        """`present` names the workers that are connected."""
        now_s = time.monotonic()
        if set(present) - set(self._seen_s):
            self._n_failed_starts = 0
        self._seen_s |= dict.fromkeys(present, now_s)
        vanished = self._vanished(now_s)
        for name in [name for name in self._jobs if name not in present]:
            is_silent = now_s - self._seen_s.get(name, now_s) > _GRACE_S
            if is_silent or name in vanished or (self._folder / f"ended.{name}").exists():
                self._cluster.sync(self._jobs.pop(name).close)
                self._n_failed_starts += name not in self._seen_s
        may_submit = self._n_failed_starts < self._n_most
        while may_submit and len(self._jobs) < min(n_wanted, self._n_most):
            may_submit = self._submit()
        if n_wanted and not self._jobs:
            raise UsageError(f"The jobs end before their worker starts. {self._last_words()}")

    def close(self) -> None:
        for job in self._jobs.values():
            self._cluster.sync(job.close)

    def _submit(self) -> bool:
        name, options = next(self._names), dict(self._cluster.new_spec["options"])
        mark = shlex.quote(f"touch {self._folder / f'ended.{name}'}")
        options["job_script_prologue"] = [f"trap {mark} EXIT", *options["job_script_prologue"]]

        async def start() -> None:
            job = self._cluster.job_cls(self._cluster.scheduler_address, name=name, **options)
            await job.start()
            self._jobs[name] = job

        try:
            self._cluster.sync(start)
        except (RuntimeError, ValueError) as error:
            if self._jobs:  # as at a limit on the number of jobs; those that were taken will do
                self._n_most = len(self._jobs)
                return False
            refusal = " ".join(str(error).rpartition("stderr:")[2].split())
            raise UsageError(
                f"{self._kind} refused a job ({refusal}). Set what it needs under [jobqueue] in "
                "--config."
            ) from error
        return True

    def _vanished(self, now_s: float) -> set[str]:
        """Jobs that left no mark, as when cancelled while they waited. Only Slurm is asked."""
        if self._kind == "slurm" and now_s - self._listed_s > _GRACE_S:
            self._listed_s, command = (
                now_s,
                ["squeue", "--me", "--all", "--noheader", "--format=%A"],
            )
            with suppress(OSError, subprocess.SubprocessError):
                listed = subprocess.check_output(
                    command, text=True, stderr=subprocess.DEVNULL, timeout=30
                )
                return {
                    name for name, job in self._jobs.items() if job.job_id not in listed.split()
                }
        return set()

    def _last_words(self) -> str:
        logs = (path for path in self._folder.iterdir() if not path.name.startswith("."))
        lines = [
            line for path in sorted(logs) for line in path.read_text(errors="replace").split("\n")
        ]
        last = next((line for line in reversed(lines) if line.strip()), None)
        if last is None:
            return f"They left no log in {self._folder}. Can the nodes see it?"
        return f"Their logs are in {self._folder}. One ends: {last}"


def job_cluster(
    settings: Settings, layout: Layout, assignments: Sequence[Assignment], folder: Path
) -> Any:
    """A scheduler, and the recipe for a job. Nothing is submitted."""
    library = _jobqueue()
    kind, own = str(settings.cluster), dict(read_config(settings.config).job_options)
    if fixed := sorted(set(own) & _OUR_OPTIONS):
        raise UsageError(
            f"--config: [jobqueue] cannot set {fixed[0]}. Give --omp-nthreads, --mem, --jobs or "
            "--worker-image."
        )
    if shlex.quote(str(folder)) != str(folder):  # directives and dask-jobqueue do not quote it
        raise UsageError(
            f"A job script cannot name {folder}. Give --work-dir a shared folder with no spaces or "
            "special signs in its path."
        )
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("job_script_prologue", "worker_extra_args", "job_extra_directives"):
        lines = own.get(name) or _site_default(kind, name) or []
        own[name] = [lines] if isinstance(lines, str) else lines
    defaults = {"job_name": "macaqueprep", "walltime": _WALLTIMES.get(kind, "12:00:00")}
    if kind == "sge":  # it has no standard way to ask for cores, so that is left to [jobqueue]
        defaults["resource_spec"] = (
            _site_default(kind, "resource_spec") or f"m_mem_free={layout.memory_mb:.0f}M"
        )
    try:
        own["worker_extra_args"] = [
            "--no-dashboard",
            "--dashboard-address",
            NO_DASHBOARD,
            *own["worker_extra_args"],
        ]
        own["scheduler_options"] = {
            "dashboard_address": NO_DASHBOARD,
            "dashboard": False,
            **(own.get("scheduler_options") or _site_default(kind, "scheduler_options") or {}),
        }
        return getattr(library, f"{kind.upper()}Cluster")(
            cores=layout.n_threads,
            processes=1,
            memory=f"{layout.memory_mb:.0f}MiB",
            python=shlex.join(_python_command(settings, assignments, folder)),
            security=True,  # or anyone on the cluster's network could run code as this user
            log_directory=str(folder),
            shared_temp_directory=str(folder),
            silence_logs=False,
            **(defaults | own),
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise UsageError(f"--config: [jobqueue] is not understood. {error}") from error


def _jobqueue() -> Any:
    """As it loads, it makes Ctrl-C end the program with status 0."""
    if threading.current_thread() is not threading.main_thread():
        raise UsageError("--cluster works only in a program's main thread.")
    handler = signal.getsignal(signal.SIGINT)
    import dask_jobqueue

    signal.signal(signal.SIGINT, handler)
    return dask_jobqueue


def _site_default(kind: str, name: str) -> Any:
    """From Dask's own configuration, which many clusters provide."""
    return dask.config.get(f"jobqueue.{kind}.{name.replace('_', '-')}", None)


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
        paths += [own.bids_dir, own.output_dir]
        paths += [aid for aid in aids if isinstance(aid, Path)]
    seen = {form for path in paths if path for form in (path, path.resolve())}
    tops = sorted(path for path in seen if not seen & set(path.parents))
    if odd := [path for path in tops if set(str(path)) & set(",:")]:
        raise UsageError(f"Singularity cannot mount {odd[0]}, for its comma or colon. Rename it.")
    program = "apptainer" if shutil.which("apptainer") else "singularity"
    binds = [word for path in tops for word in ("--bind", str(path))]
    return [program, "exec", "--cleanenv", *binds, str(settings.worker_image), "python3", "-I"]
