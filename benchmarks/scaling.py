"""Calls on 3 and on 30 small animals, through the local cluster."""

import re
import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.harness import Row, timed
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.templates.export import save_template
from tests.support import calls, herds


class _Call(NamedTuple):
    whole_s: float  # each for one animal
    steps_s: float
    parent_mb: float


def measure(n_threads: int) -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as name:
        few, many = (_call(Path(name), n_each, n_threads) for n_each in (1, 10))
    for count, result in ((3, few), (30, many)):
        yield Row(f"{count} animals: the whole call, an animal (s)", result.whole_s)
        yield Row(f"{count} animals: an animal's own steps (s)", result.steps_s)
        yield Row(f"{count} animals: peak memory of the calling process (MB)", result.parent_mb)
    yield Row("The whole call an animal, 30 over 3", many.whole_s / few.whole_s, at_most=1.15)
    yield Row("An animal's own steps, 30 over 3", many.steps_s / few.steps_s, at_most=1.15)
    yield Row(
        "Memory of the calling process, 30 over 3", many.parent_mb / few.parent_mb, at_most=1.1
    )


def _call(folder: Path, n_each: int, n_threads: int) -> _Call:
    template = draw_phantom(0, 1.0).template
    save_template(folder / "template", template)
    root = herds.write_sites(folder / f"raw{n_each}", template, 3, n_each)
    flags = [
        "participant",
        "--template-dir",
        folder / "template",
        f"--nprocs={n_threads}",
        "--omp-nthreads=1",
    ]
    sizes_mb, is_over = [], threading.Event()
    with calls.start(root, folder / f"out{n_each}", *flags) as process:

        def watch() -> None:
            with suppress(psutil.Error):
                while not is_over.wait(0.5):
                    sizes_mb.append(psutil.Process(process.pid).memory_info().rss / 1e6)

        threading.Thread(target=watch).start()
        (shown, errors), whole_s = timed(process.communicate)
        is_over.set()
    assert process.returncode == 0, shown + errors
    steps_s = sum(map(float, re.findall(r"sub-\d+: .+ done in ([\d.]+) s", shown)))
    return _Call(whole_s / (3 * n_each), steps_s / (3 * n_each), max(sizes_mb))
