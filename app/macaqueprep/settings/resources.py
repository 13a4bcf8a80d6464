"""The cores and memory that this process may use. A container or job has less than its machine."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Of Slurm, PBS Pro, Torque, SGE and LSF. Each counts only inside a job, whose id is given first.
_JOB_CORES = (
    ("SLURM_JOB_ID", "SLURM_CPUS_PER_TASK"),
    ("SLURM_JOB_ID", "SLURM_CPUS_ON_NODE"),
    ("PBS_JOBID", "NCPUS"),
    ("PBS_JOBID", "PBS_NUM_PPN"),
    ("JOB_ID", "NSLOTS"),
    ("LSB_JOBID", "LSB_DJOB_NUMPROC"),
)


def usable_cpus(root: Path = Path("/")) -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    limits: list[float] = [len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1]
    limits += [_variable(name) for job, name in _JOB_CORES if job in os.environ]
    for folder in _cgroup_folders(root, "cpu"):
        quota = _numbers(folder, "cpu.max") or _numbers(
            folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        if len(quota) == 2 and min(quota) > 0:
            limits.append(quota[0] / quota[1])
    return max(int(min(limits)), 1)


def usable_memory_mb(root: Path = Path("/")) -> float:
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**20]
    limits.append(_variable("SLURM_MEM_PER_NODE"))
    limits.append(_variable("SLURM_MEM_PER_CPU") * _variable("SLURM_CPUS_ON_NODE"))
    for folder in _cgroup_folders(root, "memory"):
        found = _numbers(folder, "memory.max") or _numbers(folder, "memory.limit_in_bytes")
        limits += [n_bytes / 2**20 for n_bytes in found]
    return min(limits)


def _variable(name: str) -> float:
    """One that is absent, or 0, sets no limit."""
    text = os.environ.get(name, "")
    return (int(text) if text.isdecimal() else 0) or math.inf


def _cgroup_folders(root: Path, controller: str) -> Iterator[Path]:
    """Ours and each above it, in versions 1 and 2. A container sees only the topmost."""
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own, mount = Path(path.lstrip("/")), root / "sys/fs/cgroup" / controllers
                yield from (mount / folder for folder in (own, *own.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Empty if a file is absent, or says `max`."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
