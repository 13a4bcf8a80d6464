"""Dask workers as jobs of a batch system. Each job is one worker, for one participant at a time."""

import logging
import re
import shlex
import subprocess
import time
from collections.abc import Collection
from contextlib import suppress
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from macaqueprep.errors import UsageError

if TYPE_CHECKING:
    from dask_jobqueue.core import Job

logger = logging.getLogger(__name__)

_GRACE_S = 60.0  # for a job to restart its worker, and between looks at Slurm's queue


class BatchJobs:
    """Keeps as many jobs as are wanted. Dask's own scaling would miss one that never starts."""

    def __init__(self, cluster: Any, kind: str, n_most: int, folder: Path) -> None:
        self._cluster = cluster
        self._kind = kind
        self._n_most = n_most
        self._folder = folder
        self._names = (f"worker-{number}" for number in count(1))
        self._jobs: dict[str, Job] = {}
        self._seen_s: dict[str, float] = {}
        self._n_failed_starts = 0
        self._listed_s = time.monotonic()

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
        name = next(self._names)
        options = dict(self._cluster.new_spec["options"])
        mark = shlex.quote(f"touch {self._folder / f'ended.{name}'}")
        options["job_script_prologue"] = [f"trap {mark} EXIT", *options["job_script_prologue"]]

        async def start() -> None:
            job = self._cluster.job_cls(self._cluster.scheduler_address, name=name, **options)
            await job.start()
            self._jobs[name] = job

        try:
            self._cluster.sync(start)
        except (RuntimeError, ValueError) as error:
            refusal = _reason(error)
            logger.warning("%s refused a job: %s", self._kind, refusal)
            if self._jobs:  # as at a limit on the number of jobs; those that were taken will do
                self._n_most = len(self._jobs)
                return False
            raise UsageError(
                f"{self._kind} refused a job ({refusal}). Set what it needs under [jobqueue] in "
                "--config."
            ) from error
        return True

    def _vanished(self, now_s: float) -> set[str]:
        """Jobs that left no mark, as when cancelled while they waited. Only Slurm is asked."""
        if self._kind == "slurm" and now_s - self._listed_s > _GRACE_S:
            self._listed_s = now_s
            command = ["squeue", "--me", "--all", "--noheader", "--format=%A"]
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


def _reason(error: Exception) -> str:
    """What the submit command printed. A site's own filter may use either stream."""
    streams = re.search(r"\nstdout:\n(.*)\nstderr:\n(.*)", str(error), re.DOTALL)
    text = f"{streams[2]} {streams[1]}" if streams else str(error)
    return " ".join(text.split()) or "it gave no reason"
