"""Whole calls on an awake animal: beside the released version, and with a long and a fine run."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row
from benchmarks.report import measure_pages
from benchmarks.studies import write_awake_animal
from benchmarks.usage import calls_in_turn, measured_call, warm_up


def measure(n_threads: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        bids_dir, output = Path(name, "bids"), Path(name, "out")
        warm_up(Path(name, "warm"))
        write_awake_animal(bids_dir, 500)
        versions = calls_in_turn(bids_dir, output, n_threads)
        before_s, now_s = (min(call.wall_s for call in calls) for calls in versions)
        short = measured_call(bids_dir, output, n_threads)
        yield from (Row(f"{step} (s)", seconds) for step, seconds in short.steps_s)
        yield Row("500 frames: 0.1.0 (s)", before_s)
        yield Row("500 frames: whole call (s)", now_s)
        yield Row("500 frames: times as fast as 0.1.0", before_s / now_s, at_least=1.4)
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
