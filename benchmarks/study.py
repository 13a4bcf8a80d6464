"""A whole study: two animals with 20 days of 10 runs each, beside 2 such days."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Row
from benchmarks.report import time_page
from benchmarks.studies import write_days
from benchmarks.usage import measured_call, warm_up

_N_FRAMES = 60  # short runs make what grows with their number stand out


def measure(n_threads: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        bids_dir, output = Path(name, "bids"), Path(name, "out")
        warm_up(Path(name, "warm"))
        few = measured_call(write_days(bids_dir, range(2), _N_FRAMES), output, n_threads, "--glm")
        shutil.rmtree(output)
        write_days(bids_dir, range(2, 20), _N_FRAMES)
        many = measured_call(bids_dir, output, n_threads, "--glm")
        for count, usage in ((20, few), (200, many)):
            yield Row(f"{count} short runs (s)", usage.wall_s)
            yield Row(f"{count} short runs: peak memory (GB)", usage.peak_gb)
        yield Row("200 runs over 20: time", many.wall_s / few.wall_s, at_most=10)
        yield Row("200 runs over 20: memory", many.peak_gb / few.peak_gb, at_most=1.3)
        page = output / "sub-01.html"
        yield Row("Report of 200 runs: size (MB)", page.stat().st_size / 1e6, at_most=25)
        yield from time_page(page, 200)
