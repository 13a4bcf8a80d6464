"""Functions for a `Worker` to call, which share out a few tasks."""

import os
import time
from types import SimpleNamespace

from macaqueprep.execution.lanes import Lanes
from macaqueprep.pipeline.team import Task

from macaqueprep.errors import InputError
from macaqueprep.resume.steps import Work
from tests.support.worker_faults import crash


def do(progress, *works, n_threads=2, memory_mb=1e9):
    tasks = [Task(work, "run") for work in works]
    return Lanes(memory_mb, {"run": 200}).do(tasks, Work(progress, n_threads))


def slow_first(n_threads, memory_mb, progress):
    def work(board):
        start_s, heard = time.monotonic(), None
        if board.number:
            heard = board.read(0, "news")
        else:
            time.sleep(0.5)
        board.post("news", f"from {board.number}")
        return SimpleNamespace(
            heard=heard, pid=os.getpid(), start_s=start_s, end_s=time.monotonic()
        )

    return do(progress, *[work] * 4, n_threads=n_threads, memory_mb=memory_mb)


def silent_first(progress):
    return do(progress, lambda board: time.sleep(0.1), lambda board: board.read(0, "news"))


def second_raises(progress):
    def refuse(board):
        raise InputError("no such run")

    return do(progress, lambda board: time.sleep(60), refuse)


def first_crashes(progress):
    def attempt(board):
        progress.attempting(f"run-{board.number + 1}")
        time.sleep(0.1 * board.number)
        with progress.step(("motion", "despike")[board.number]):
            time.sleep((0.4, 60)[board.number])
            crash(progress)

    return do(progress, attempt, attempt)
