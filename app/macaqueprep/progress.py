"""How long steps announce themselves, without knowing who listens."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

logger = logging.getLogger(__name__)

# Called with the units of work done so far and their total.
Advance = Callable[[int, int], None]


def ignore_advance(done: int, total: int) -> None:
    """An `Advance` for callers that show no progress."""


class Progress:
    """Logs each step with its duration. Subclasses also show it."""

    def __init__(self) -> None:
        self.scope = ""  # the participant or run that the next steps belong to

    @contextmanager
    def step(self, label: str) -> Iterator[Advance]:
        label = f"{self.scope}: {label}" if self.scope else label
        start_s = time.perf_counter()
        self.started(label)
        succeeded = False
        try:
            yield partial(self.advanced, label)
            succeeded = True
        finally:
            elapsed_s = time.perf_counter() - start_s
            logger.info("%s %s %.1f s", label, "took" if succeeded else "failed after", elapsed_s)
            self.ended(label, elapsed_s, succeeded)

    def started(self, label: str) -> None:
        """A step begins. Those of other runs may still be going on."""

    def advanced(self, label: str, done: int, total: int) -> None:
        """That step has done `done` of `total` units."""

    def ended(self, label: str, elapsed_s: float, succeeded: bool) -> None:
        """That step is over."""

    def say(self, message: str) -> None:
        """Tell the user something between steps."""
        logger.info("%s", message)


class PassedOn(Progress):
    """To another thread or process, which calls the method of that name on its own."""

    def pass_on(self, kind: str, text: str, *values: object) -> None:
        raise NotImplementedError

    def started(self, label: str) -> None:
        self.pass_on("started", label)

    def advanced(self, label: str, done: int, total: int) -> None:
        self.pass_on("advanced", label, done, total)

    def ended(self, label: str, elapsed_s: float, succeeded: bool) -> None:
        self.pass_on("ended", label, elapsed_s, succeeded)

    def say(self, message: str) -> None:
        self.pass_on("say", message)


class Work:
    """What a task or a step may use without changing its result."""

    def __init__(self, progress: Progress, n_threads: int = 1, crash: str | None = None) -> None:
        self.progress = progress
        self.n_threads = n_threads
        self.crash = crash  # how this task ended its worker, if it has been tried before
