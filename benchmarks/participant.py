"""Whole calls on an awake animal: with a usual run, a long one and a fine one."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row
from benchmarks.report import measure_pages
from benchmarks.studies import write_awake_animal
from benchmarks.usage import measured_call, timed_call, warm_up

_N_ROUNDS = 2  # the first may compile, and either may meet a busy machine


def measure(n_threads: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        bids_dir, output = Path(name, "bids"), Path(name, "out")
        warm_up(Path(name, "warm"))
        write_awake_animal(bids_dir, 500)
        fastest_s = min(timed_call(bids_dir, output, n_threads).wall_s for _ in range(_N_ROUNDS))
        short = measured_call(bids_dir, output, n_threads)
        yield from (Row(f"{step} (s)", seconds) for step, seconds in short.steps_s)
        yield Row("500 frames: whole call (s)", fastest_s)
        yield Row("500 frames: peak memory (GB)", short.peak_gb, at_most=2)
        yield from measure_pages(output)
        for title, shape, most_gb in (("5,000 frames", [5000], 3), ("0.75 mm", [500, 0.75], 4)):
            shutil.rmtree(output)
            usage = measured_call(write_awake_animal(bids_dir, *shape), output, n_threads)
            yield Row(f"{title}: whole call (s)", usage.wall_s)
            yield Row(
                f"{title}: over 500 frames at 1.25 mm", usage.wall_s / short.wall_s, at_most=11
            )
            yield Row(f"{title}: peak memory (GB)", usage.peak_gb, at_most=most_gb)
