"""A scanning day: 8 runs, then 40 runs, and then one more."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row
from benchmarks.studies import write_day
from benchmarks.usage import Usage, measured_call, timed_call, warm_up
from tests.support.calls import differences

_WORKSTATION_CORES = 16


def measure(n_threads: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        bids_dir, output = Path(name, "bids"), Path(name, "out")
        warm_up(Path(name, "warm"))
        write_day(bids_dir, range(1, 9))
        timed = timed_call(bids_dir, output, n_threads, "--glm")
        short = measured_call(bids_dir, output, n_threads, "--glm")
        yield from _one_core(bids_dir, output, short)
        shutil.rmtree(output)
        yield Row("8 runs (s)", timed.wall_s)
        yield Row("8 runs: cores busy", timed.cores_busy, at_least=0.875 * min(n_threads, 2))
        yield Row("8 runs: core time that the host took away (s)", timed.stolen_s)
        yield Row("8 runs: peak memory (GB)", short.peak_gb)
        long = measured_call(write_day(bids_dir, range(9, 41)), output, n_threads, "--glm")
        yield Row("40 runs (s)", long.wall_s)
        yield Row("40 runs over 8: time", long.wall_s / short.wall_s, at_most=5)
        yield Row("40 runs over 8: memory", long.peak_gb / short.peak_gb, at_most=1.2)
        if n_threads > 1:
            yield from _scaling(long, n_threads)
        yield from _new_contrast(bids_dir, output, n_threads, long)
        added = measured_call(write_day(bids_dir, [41]), output, n_threads, "--glm")
        yield Row("One more run, over those 40", added.wall_s / long.wall_s, at_most=0.15)


def _new_contrast(bids_dir: Path, output: Path, n_threads: int, first: Usage) -> Iterator[Row]:
    flags = ("--contrast", "faceArea=faces - objects")
    usage = measured_call(bids_dir, output, n_threads, *flags, samples_memory=False)
    n_read = sum(": read" in step for step, _ in usage.steps_s if "_run-" in step)
    yield Row("A new contrast: runs whose frames are read", n_read, at_most=0)
    yield Row("A new contrast, over the first call", usage.wall_s / first.wall_s, at_most=0.1)


def _one_core(bids_dir: Path, output: Path, usage: Usage) -> Iterator[Row]:
    other = output.with_name("one")
    alone = measured_call(bids_dir, other, 1, "--glm")
    with_command = {"sub-01.html", "sub-01/sub-01_desc-qc_metrics.json"}
    n_unequal = len(set(differences(output, other)) - with_command)
    shutil.rmtree(other)
    yield Row("8 runs: time on one core, over that on all", alone.wall_s / usage.wall_s)
    yield Row("8 runs: files that differ on one core", n_unequal, at_most=0)


def _scaling(usage: Usage, n_threads: int) -> Iterator[Row]:
    """Amdahl's law. All the time that a core was idle is laid to work that one core did alone."""
    offered_s = n_threads * usage.wall_s - usage.stolen_s - usage.watching_s
    serial_s = (offered_s - usage.cpu_s) / (n_threads - 1)
    yield Row("40 runs: share of the work that is serial", serial_s / usage.cpu_s, at_most=0.06)
    yield Row("40 runs: core time that the host took away (s)", usage.stolen_s)
    yield Row("40 runs: core time that sampling the memory took (s)", usage.watching_s)
    estimate_s = serial_s + (usage.cpu_s - serial_s) / _WORKSTATION_CORES
    yield Row(f"40 runs: estimate for {_WORKSTATION_CORES} cores (s)", estimate_s)
