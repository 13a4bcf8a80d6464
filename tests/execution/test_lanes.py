"""Tasks side by side in copies of a real worker."""

import sys

import pytest
from macaqueprep.pipeline.countdown import Countdown

from macaqueprep.errors import InputError
from macaqueprep.execution.worker import Worker, WorkerDied
from macaqueprep.progress import Progress

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only there do tasks fork")
TASKS = "tests.support.lane_tasks"


@pytest.fixture(scope="module")
def worker():
    with Worker(Progress(), None, 1) as own:
        yield own


def test_results_keep_their_order_and_a_task_waits_for_what_it_reads(worker):
    results = worker.call(f"{TASKS}:slow_first", 3, 1e9)
    assert [result.heard for result in results] == [None, "from 0", "from 0", "from 0"]
    assert len({result.pid for result in results}) == 3
    assert results[1].start_s < results[0].end_s


@pytest.mark.parametrize(("n_threads", "memory_mb"), [(1, 1e9), (3, 1000)])
def test_one_core_or_too_little_memory_gives_the_same_in_turn(worker, n_threads, memory_mb):
    results = worker.call(f"{TASKS}:slow_first", n_threads, memory_mb)
    assert [result.heard for result in results] == [None, "from 0", "from 0", "from 0"]
    assert results[1].start_s >= results[0].end_s


def test_a_task_that_ends_without_a_word_keeps_nobody_waiting(worker):
    assert worker.call(f"{TASKS}:silent_first") == [None, None]


def test_an_error_for_the_user_arrives_as_it_is(worker):
    with pytest.raises(InputError, match="no such run"):
        worker.call(f"{TASKS}:second_raises")


def test_a_crash_is_laid_to_its_own_task_and_step(worker):
    with pytest.raises(WorkerDied, match="crashed during motion") as caught:
        worker.call(f"{TASKS}:first_crashes")
    assert caught.value.attempt == "run-1"


def test_the_time_left_goes_by_the_work_that_is_left(monkeypatch):
    said, clock = [], iter([0, 1, 60, 300])
    monkeypatch.setattr("macaqueprep.pipeline.countdown.time.monotonic", lambda: next(clock))
    progress = Progress()
    progress.say = said.append
    countdown = Countdown("sub-1", {"a": 1, "b": 1, "c": 6, "stored": 0}, progress)
    for run in ("stored", "a", "b", "c"):
        countdown.done(run)
    assert said == [
        "sub-1: 1 of 4 runs done, 3 to do.",
        "sub-1: 2 of 4 runs done, 2 to do, about 5 s left.",
        "sub-1: 3 of 4 runs done, 1 to do, about 3 min left.",
        "sub-1: 4 of 4 runs done.",
    ]
