"""Runs the benchmarks, prints one table, and exits with 1 if a target is missed."""

import argparse
import importlib
import sys
import time
import traceback
from collections.abc import Iterator

from benchmarks.ants_recipe import use_threads
from benchmarks.harness import Row
from macaqueprep.settings.resources import usable_cpus
from tests.support.datasets import NMT_DIR, NO_TEST_DATA, REPOSITORY
from tests.support.figures import store

BENCHMARKS = (
    "frames",
    "motion_peers",
    "registration",
    "registration_peers",
    "participant",
    "whole_recipe",
    "day",
    "study",
    "surfaces",
    "calls",
    "scaling",
    "task_model",
)


def _rows(name: str, n_threads: int) -> Iterator[Row]:
    """A part that breaks counts as a miss, and the others still run."""
    start_s = time.perf_counter()
    try:
        yield from importlib.import_module(f"benchmarks.{name}").measure(n_threads)
    except Exception:
        traceback.print_exc()
        yield Row(f"The part `{name}` ran to its end", 0, at_least=1)
    yield Row(f"The part `{name}` took (min)", (time.perf_counter() - start_s) / 60)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=BENCHMARKS, default=BENCHMARKS)
    names = parser.parse_args().only
    if not NMT_DIR.is_dir():
        parser.error(NO_TEST_DATA)
    n_threads = usable_cpus()
    use_threads(n_threads)
    lines = [f"| Measure, on {n_threads} threads | Measured | Aim | Floor | |", "|---" * 5 + "|"]
    print(*lines, sep="\n")
    n_missed = 0
    for name in names:
        figures = []
        for figure in (row.figure for row in _rows(name, n_threads)):
            figures.append(figure)
            lines.append(figure.line)
            print(figure.line, flush=True)
            n_missed += not figure.reaches(figure.aim)
        store(f"benchmarks/{name}.py", figures)
    (REPOSITORY / "build/performance.md").write_text("\n".join(lines) + "\n")
    return 1 if n_missed else 0


if __name__ == "__main__":
    sys.exit(main())
