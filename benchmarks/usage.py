"""A whole call's time, and the cores and memory of all its processes together."""

import compileall
import math
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.support.datasets import NMT_DIR, REPOSITORY, call

_PROGRAM = Path(sys.executable).with_name("macaqueprep")
_SAMPLE_S = 0.2
_SHARED_SAMPLE_S = 1.5


class Usage(NamedTuple):
    wall_s: float
    cpu_s: float
    stolen_s: float  # core time that the host gave to other virtual machines
    watching_s: float  # core time that went into sampling the call's memory
    peak_gb: float  # pages that processes share count once
    steps_s: list[tuple[str, float]]

    @property
    def cores_busy(self) -> float:
        return self.cpu_s / self.wall_s


def warm_up(folder: Path) -> None:
    """The source and the kernels are compiled once, which no timed call should see."""
    for package in ("app", "reports"):  # as pip does at an install
        compileall.compile_dir(REPOSITORY / package, quiet=1)
    mark = REPOSITORY / "build/compiled"
    changed_s = max(path.stat().st_mtime for path in (REPOSITORY / "app").rglob("*.py"))
    if not mark.exists() or changed_s > mark.stat().st_mtime:
        call("macaqueprep-tools", "demo", folder, check=True)
        mark.parent.mkdir(exist_ok=True)
        mark.touch()


def measured_call(
    bids_dir: Path, output: Path, n_threads: int, *flags: str, samples_memory: bool = True
) -> Usage:
    """Sampling takes about 4% of a core from the call. Without it, the peak is NaN."""
    command = [_PROGRAM, bids_dir, output, "participant", "--template-dir", NMT_DIR, *flags]
    os.sync()  # or the call would wait for the disk to take the dataset that was just written
    before_s = _children_cpu_s()
    watching_s = time.process_time()
    start_s = time.perf_counter()
    stolen_s = _stolen_s()
    with tempfile.TemporaryFile("w+") as shown:
        with psutil.Popen([*command, f"--nprocs={n_threads}"], stdout=shown) as process:
            peak_bytes = _peak_bytes(process) if samples_memory else math.nan
        wall_s = time.perf_counter() - start_s
        shown.seek(0)
        text = shown.read()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command, text)
    steps = re.findall(r"^(.+): done in ([\d.]+) s$", text, re.MULTILINE)
    steps_s = [(step, float(seconds)) for step, seconds in steps]
    cpu_s = _children_cpu_s() - before_s
    stolen_s = _stolen_s() - stolen_s
    watching_s = time.process_time() - watching_s
    return Usage(wall_s, cpu_s, stolen_s, watching_s, peak_bytes / 1e9, steps_s)


def timed_call(bids_dir: Path, output: Path, n_threads: int, *flags: str) -> Usage:
    """With nothing running beside it, and with its results deleted afterwards."""
    usage = measured_call(bids_dir, output, n_threads, *flags, samples_memory=False)
    shutil.rmtree(output)
    return usage


def _children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _stolen_s() -> float:
    return getattr(psutil.cpu_times(), "steal", 0.0)


def _peak_bytes(process: psutil.Popen) -> int:
    """Telling shared pages apart is slow, so that is done at each new high, and now and then."""
    peak_bytes, most_resident_bytes, due_s = 0, 0, 0.0
    while process.poll() is None:
        resident_bytes = _summed(process, lambda member: member.memory_info().rss)
        if resident_bytes > 1.005 * most_resident_bytes or time.monotonic() > due_s:
            own_bytes = _summed(process, lambda member: member.memory_full_info().pss)
            peak_bytes = max(peak_bytes, own_bytes)
            most_resident_bytes = max(most_resident_bytes, resident_bytes)
            due_s = time.monotonic() + _SHARED_SAMPLE_S
        time.sleep(_SAMPLE_S)
    return peak_bytes


def _summed(process: psutil.Process, size: Callable[[psutil.Process], int]) -> int:
    total = 0
    with suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                total += size(member)
    return total
