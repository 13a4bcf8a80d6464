"""The job script that starts one Dask worker, inside the Singularity image or not."""

import glob
import re
import shlex
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import dask

from macaqueprep.errors import UsageError
from macaqueprep.execution.sizing import Layout
from macaqueprep.pipeline.job import Job
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings

_NO_DASHBOARD = "127.0.0.1:0"  # Dask opens a port for it even when it is off
_WALLTIMES = {"lsf": "12:00"}
_OUR_OPTIONS = {"cores", "memory", "processes", "python", "n_workers", "log_directory", "name"}

# Each site of Grid Engine chooses the resource that stands for memory.
# Those that count memory in use come before those that also limit the address space.
_SGE_RESOURCES = ("m_mem_free", "mem_free", "h_rss", "virtual_free", "h_vmem", "h_data")
_SGE_BUILT_IN = "mem_free"  # every Grid Engine has it
_NOT_OF_THE_JOB = re.compile(r"disk|tmp|scratch|fsize|swap|gpu|cuda|stack|core")
_QCONF_TIMEOUT_S = 30


def job_cluster(settings: Settings, layout: Layout, jobs: Sequence[Job], folder: Path) -> Any:
    """A scheduler, and the recipe for a job. Nothing is submitted."""
    library = _jobqueue()
    kind = str(settings.cluster)
    own = dict(read_config(settings.config).job_options)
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
    defaults: dict[str, object] = {
        "job_name": "macaqueprep",
        "walltime": _WALLTIMES.get(kind, "12:00:00"),
    }
    if kind == "lsf":
        defaults["job_cls"] = _lsf_job_class(library)
    try:
        # SGE has no standard way to ask for cores, so that is left to [jobqueue].
        if kind == "sge" and not (own.get("resource_spec") or _site_default(kind, "resource_spec")):
            own["resource_spec"] = _sge_memory_request(
                layout.memory_mb, own["job_extra_directives"]
            )
        own["worker_extra_args"] = [
            "--no-dashboard",
            "--dashboard-address",
            _NO_DASHBOARD,
            *own["worker_extra_args"],
        ]
        own["scheduler_options"] = {
            "dashboard_address": _NO_DASHBOARD,
            "dashboard": False,
            **(own.get("scheduler_options") or _site_default(kind, "scheduler_options") or {}),
        }
        return getattr(library, f"{kind.upper()}Cluster")(
            cores=layout.n_threads,
            processes=1,
            memory=f"{layout.memory_mb:.0f}MiB",
            python=shlex.join(_python_command(settings, jobs, folder)),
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


def _lsf_job_class(library: Any) -> type:
    class LSFJob(library.lsf.LSFJob):
        """dask-jobqueue's own discards bsub's stderr, and with it the reason for a refusal."""

        async def _submit_job(self, script: str) -> str:
            if not self.use_stdin:
                return await super()._submit_job(script)
            return await self._call([f"{self.submit_command} < {shlex.quote(script)}"], shell=True)

    return LSFJob


def _site_default(kind: str, name: str) -> Any:
    """From Dask's own configuration, which many clusters provide."""
    return dask.config.get(f"jobqueue.{kind}.{name.replace('_', '-')}", None)


def _python_command(settings: Settings, jobs: Sequence[Job], folder: Path) -> list[str]:
    if settings.worker_image is None:
        return [sys.executable, "-P"]
    files = jobs[0].template.files
    paths = [folder, *(path.parent for path in (*files.paths(), *files.meshes))]
    for own in (settings, *(job.settings for job in jobs)):
        values = (v for name, v in vars(own).items() if name not in ("config", "worker_image"))
        named = (p for v in values for p in (v if isinstance(v, tuple | list) else [v]))
        for path in (path for path in named if isinstance(path, Path)):
            # A file may have companions, such as the table of an image of regions.
            start = glob.escape(path.name.partition(".")[0])
            paths += path.parent.glob(f"{start}.*") if path.is_file() else [path]
    seen = {form for path in paths for form in (path, path.resolve())}
    tops = sorted(path for path in seen if not seen & set(path.parents))
    if odd := [path for path in tops if set(str(path)) & set(",:")]:
        raise UsageError(f"Singularity cannot mount {odd[0]}, for its comma or colon. Rename it.")
    program = "apptainer" if shutil.which("apptainer") else "singularity"
    binds = [word for path in tops for word in ("--bind", str(path))]
    return [program, "exec", "--cleanenv", *binds, str(settings.worker_image), "python3", "-I"]


def _sge_memory_request(memory_mb: float, directives: Sequence[str]) -> str | None:
    """Such as `mem_free=4096M`. None if the user's own `directives` ask for memory already."""
    given = " ".join(directives)
    resources = _sge_memory_resources()
    if set(re.findall(r"(\w+)=", given)) & {*_SGE_RESOURCES, *resources}:
        return None
    # Only a consumable resource is set aside for the job.
    consumable = [name for name, kind in resources.items() if kind != "NO"]
    choices = [name for name in _SGE_RESOURCES if name in consumable] + consumable
    if _SGE_BUILT_IN in resources or not resources:
        choices.append(_SGE_BUILT_IN)
    if not choices:
        return None
    name = choices[0]
    slots = re.search(r"-pe\s+\S+\s+([1-9][0-9]*)", given)
    if slots and resources.get(name) == "YES":  # it is then granted once for each slot
        memory_mb /= int(slots[1])
    return f"{name}={memory_mb:.0f}M"


def _sge_memory_resources() -> dict[str, str]:
    """Those that a job may ask for, each with its `consumable` column: YES, NO, JOB or HOST."""
    try:
        listing = subprocess.check_output(
            ["qconf", "-sc"],
            text=True,
            errors="replace",
            stderr=subprocess.DEVNULL,
            timeout=_QCONF_TIMEOUT_S,
        )
    except (OSError, subprocess.SubprocessError):
        return {}
    resources = {}
    for row in map(str.split, listing.splitlines()):
        if len(row) < 6 or row[0].startswith("#"):
            continue
        name, _, kind, _, requestable, consumable = row[:6]
        if kind == "MEMORY" and requestable != "NO" and not _NOT_OF_THE_JOB.search(name):
            resources[name] = consumable
    return resources
