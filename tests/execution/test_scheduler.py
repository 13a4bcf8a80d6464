"""The one loop, over real workers and over a pool that only pretends."""

import math
import random
from concurrent.futures import Future
from queue import SimpleQueue

import pytest

from macaqueprep.errors import InputError
from macaqueprep.execution.pool import LocalPool
from macaqueprep.execution.scheduler import Flow, Scheduler
from macaqueprep.execution.sizing import Room
from macaqueprep.execution.worker import WorkerDied
from macaqueprep.pipeline.tasks import Countdown, Task
from macaqueprep.progress import Progress

HERE = "tests.support.worker_faults"


def phases_of(*phases):
    results = []
    for tasks in phases:
        results.append((yield tasks))
    return results


def on_workers(*phases, n_cores=2, memory_mb=math.inf):
    pool = LocalPool(Room(n_cores, memory_mb, 1), None, [])
    flow = Flow("sub-1", phases_of(*phases), {"": 600})
    ((_, results),) = Scheduler(pool, n_cores, Progress()).run([flow])
    return results


def test_a_phase_runs_side_by_side_keeps_its_order_and_ends_before_the_next(tmp_path):
    meeting = [Task(f"{HERE}:meet", (tmp_path, name)) for name in "ab"]
    together, (later,) = on_workers(meeting, [Task(f"{HERE}:timed", ())])
    assert [own.name for own in together] == ["a", "b"]
    assert len({own.pid for own in together}) == 2
    assert later.start_s >= max(own.end_s for own in together)
    assert ([own.n_threads for own in together], later.n_threads) == ([1, 1], 2)


@pytest.mark.parametrize(("n_cores", "memory_mb"), [(1, math.inf), (3, 1000)])
def test_one_core_or_too_little_memory_gives_the_same_in_turn(n_cores, memory_mb):
    tasks = [Task(f"{HERE}:timed", ())] * 2
    ((first, second),) = on_workers(tasks, n_cores=n_cores, memory_mb=memory_mb)
    assert second.start_s >= first.end_s
    assert (first.pid, first.n_threads) == (second.pid, n_cores)


def test_an_error_for_the_user_arrives_as_it_is():
    with pytest.raises(InputError, match="no such run"):
        on_workers([Task(f"{HERE}:timed", ()), Task(f"{HERE}:refuse", ())])


def test_a_crash_is_laid_to_its_own_task_and_step():
    ((crashed, sound),) = on_workers([Task(f"{HERE}:crash_once", ()), Task(f"{HERE}:timed", ())])
    assert "crashed during motion" in crashed
    assert sound.crash is None


def test_a_task_that_cannot_even_record_its_crash_ends_its_animal():
    with pytest.raises(WorkerDied, match="library crashed"):
        on_workers([Task(f"{HERE}:crash", ())])


class PretendedPool:
    """It ends one task in each turn of the loop, and now and then replaces a room."""

    def __init__(self, chance):
        self.chance, self.events, self.running, self.homes = chance, SimpleQueue(), {}, {}
        self.present = {name: self.new_room() for name in "ab"}
        self.n_most = 0

    def new_room(self):
        return Room(self.chance.randint(1, 6), self.chance.choice([2000, 9000]), 2)

    def rooms(self, n_wanted):
        self.events.put(None)
        self.running = {f: own for f, own in self.running.items() if not f.cancelled()}
        if self.running:
            future = self.chance.choice(list(self.running))
            future.set_result(self.running.pop(future)[1].arguments)
        if self.chance.random() < 0.02:
            self.present[min(self.present) + "'"] = self.new_room()
            del self.present[min(self.present)]
        return self.present

    def submit(self, room, order):
        self.running[future := Future()] = room, order
        alive = [own for f, own in self.running.items() if not f.cancelled()]
        here = [own for name, own in alive if name == room]
        assert sum(own.n_threads for own in here) <= self.present[room].n_cores
        needs_mb = [int(own.function) for own in here]
        assert len(here) == 1 or sum(needs_mb) <= self.present[room].memory_mb
        of_animal = [(name, own) for name, own in alive if own.animal == order.animal]
        assert {name for name, _ in of_animal} == {room}
        assert sum(own.n_threads for _, own in of_animal) <= 4
        self.n_most = max(self.n_most, len(alive))
        return future

    def result(self, room, future):
        return future.result()

    def stop(self):
        pass


def test_any_mix_of_tasks_keeps_to_each_room_and_gives_every_result():
    n_most = []
    for seed in range(40):
        chance, sizes = random.Random(seed), {"small": 500, "large": 3000}
        work = {
            name: [
                [(name, phase, n, chance.choice(list(sizes))) for n in range(chance.randint(1, 6))]
                for phase in range(3)
            ]
            for name in "vwxyz"
        }
        flows = [
            Flow(
                name, phases_of(*([Task(str(sizes[a[3]]), a, a[3]) for a in p] for p in own)), sizes
            )
            for name, own in work.items()
        ]
        pool = PretendedPool(chance)
        assert dict(Scheduler(pool, 4, Progress()).run(flows)) == work
        n_most.append(pool.n_most)
    assert max(n_most) >= 6


def test_the_time_left_goes_by_the_work_that_is_left(monkeypatch):
    said, clock = [], iter([0, 1, 60, 300])
    monkeypatch.setattr("macaqueprep.pipeline.tasks.time.monotonic", lambda: next(clock))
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
