"""A whole call's time, and the cores and memory of all its processes together."""

import compileall
import re
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from tests.support import earlier_version
from tests.support.datasets import NMT_DIR, REPOSITORY, call

OURS = Path(sys.executable).with_name("macaqueprep")
_SAMPLE_S = 0.25


class Usage(NamedTuple):
    wall_s: float
    cpu_s: float
    peak_gb: float  # pages that processes share count once
    steps_s: list[tuple[str, float]]

    @property
    def cores_busy(self) -> float:
        return self.cpu_s / self.wall_s


def released_program() -> Path:
    for package in ("app", "reports"):  # as pip does for the release, or its imports would lead
        compileall.compile_dir(REPOSITORY / package, quiet=1)
    return earlier_version.install() / "macaqueprep"


def warm_up(folder: Path) -> None:
    """Each version compiles its kernels once after an install, which no timed call should see."""
    for number, program in enumerate((released_program(), OURS)):
        mark = REPOSITORY / f"build/compiled-{number}"
        sources = (REPOSITORY / "app").rglob("*.py") if program == OURS else [program]
        if not mark.exists() or max(p.stat().st_mtime for p in sources) > mark.stat().st_mtime:
            call(f"{program}-tools", "demo", folder / str(number), check=True)
            mark.touch()


def measured_call(
    bids_dir: Path, output: Path, n_threads: int, *flags: str, program: Path = OURS
) -> Usage:
    command = [program, bids_dir, output, "participant", "--template-dir", NMT_DIR, *flags]
    before_s = _children_cpu_s()
    start_s = time.perf_counter()
    peak_bytes = 0
    with tempfile.TemporaryFile("w+") as shown:
        with psutil.Popen([*command, f"--nprocs={n_threads}"], stdout=shown) as process:
            while process.poll() is None:
                peak_bytes = max(peak_bytes, _memory_bytes(process))
                time.sleep(_SAMPLE_S)
        wall_s = time.perf_counter() - start_s
        shown.seek(0)
        text = shown.read()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command, text)
    steps = re.findall(r"^(.+): done in ([\d.]+) s$", text, re.MULTILINE)
    cpu_s = _children_cpu_s() - before_s
    return Usage(wall_s, cpu_s, peak_bytes / 1e9, [(step, float(s)) for step, s in steps])


def _children_cpu_s() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _memory_bytes(process: psutil.Process) -> int:
    total = 0
    with suppress(psutil.Error):
        for member in (process, *process.children(recursive=True)):
            with suppress(psutil.Error):
                total += member.memory_full_info().pss
    return total
