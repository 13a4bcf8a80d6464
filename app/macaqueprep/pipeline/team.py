"""Tasks of one participant that may run side by side. `execution` decides whether they do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from macaqueprep.resume.steps import Work

Result = TypeVar("Result")
Notices = dict[tuple[int, str], Any]  # by the number of the task that posted each, and its topic


class Board:
    """How a task learns from earlier ones. It sees the same, whichever of them finishes first."""

    def __init__(self, number: int, notices: Notices) -> None:
        self.number = number
        self._notices = notices

    def post(self, topic: str, value: object) -> None:
        """Once for each topic. None tells those who wait that there will be nothing."""
        self._notices[self.number, topic] = value

    def read(self, number: int, topic: str) -> Any:
        """Waits for that earlier task. None if it ends without posting."""
        return self._notices.get((number, topic))


@dataclass(frozen=True)
class Task(Generic[Result]):
    """It may run in a copy of this process, so only its result and its files are sure to last."""

    work: Callable[[Board], Result]
    name: str = ""  # of the run, if it needs the memory of one


def _ignore(number: int, result: object) -> None:
    pass


class Team:
    """Does one task after another."""

    def do(
        self,
        tasks: Sequence[Task[Result]],
        work: Work,
        finished: Callable[[int, Result], None] = _ignore,
    ) -> list[Result]:
        """Tasks start in their order, and their results keep it."""
        notices: Notices = {}
        results = []
        for number, task in enumerate(tasks):
            results.append(task.work(Board(number, notices)))
            finished(number, results[-1])
        return results
