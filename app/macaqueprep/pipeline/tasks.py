"""An animal's work as phases of tasks. `execution` decides where and when each task runs."""

import pkgutil
import time
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from macaqueprep.progress import Progress, Work

Result = TypeVar("Result")

PAUSE_S = 0.1


@dataclass(frozen=True, eq=False)
class Task:
    """It takes stored files and gives stored files, so it waits for no other task."""

    function: str  # `module:name`, which only the worker imports. It also gets a `Work`.
    arguments: tuple[object, ...]
    scan: str = ""  # the anatomy or the run whose images it has in memory
    when_done: Callable[[Any], None] = lambda result: None


# It yields the tasks of one phase, and gets their results in order. With none, it asks for a pause.
Phases = Generator[Sequence[Task], list[Any], Result]


def run_in_turn(phases: Phases[Result], work: Work) -> Result:
    """In this process, for work that is too slight for a worker."""
    results = None
    while True:
        try:
            tasks = phases.send(results)  # type: ignore[arg-type]
        except StopIteration as end:
            return end.value
        time.sleep(0 if tasks else PAUSE_S)
        results = [pkgutil.resolve_name(task.function)(*task.arguments, work) for task in tasks]


class Countdown:
    """`sizes` has the work that each run is expected to be, and 0 for one that may be stored."""

    def __init__(self, name: str, sizes: Mapping[str, float], progress: Progress) -> None:
        self._name = name
        self._sizes = sizes
        self._left = dict(sizes)
        self._progress = progress
        self._start_s = time.monotonic()

    def done(self, run: str) -> None:
        del self._left[run]
        if len(self._sizes) < 2:
            return
        n_left = len(self._left)
        message = f"{self._name}: {len(self._sizes) - n_left} of {len(self._sizes)} runs done"
        message += f", {n_left} to do" if n_left else ""
        to_do = sum(self._left.values())
        if to_do and (done := sum(self._sizes.values()) - to_do):
            message += (
                f", about {_in_words((time.monotonic() - self._start_s) * to_do / done)} left"
            )
        self._progress.say(f"{message}.")


def _in_words(seconds: float) -> str:
    return f"{seconds / 60:.0f} min" if seconds >= 90 else f"{max(round(seconds / 5), 1) * 5} s"
