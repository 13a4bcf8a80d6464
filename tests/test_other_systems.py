"""What stands in for each call that only Linux has. It shows no more than that these paths run."""

import ctypes
import os
import platform
import sys

import pytest

from macaqueprep.execution.pool import LocalPool
from macaqueprep.execution.scheduler import Flow, Scheduler
from macaqueprep.execution.sizing import Room
from macaqueprep.execution.worker import die_with_parent
from macaqueprep.pipeline.tasks import Task
from macaqueprep.progress import Progress
from macaqueprep.settings import bundle, resources
from macaqueprep.spatial.native_code import freed_memory_held, return_freed_memory


@pytest.fixture
def macos(monkeypatch):
    """Any use of what it lacks would raise."""
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(platform, "libc_ver", lambda: ("", ""))
    for module, name in ((os, "sched_getaffinity"), (os, "fork"), (ctypes, "CDLL")):
        monkeypatch.delattr(module, name, raising=False)


def test_tasks_run_side_by_side_without_a_fork(macos, tmp_path):
    tasks = [Task("tests.support.worker_faults:meet", (tmp_path, name)) for name in "ab"]
    flow = Flow("sub-1", (lambda: (yield tasks))(), {"": 1})
    ((_, results),) = Scheduler(LocalPool(Room(2, 9, 1), None, []), 2, Progress()).run([flow])
    assert len({os.getpid(), *(own.pid for own in results)}) == 3


def test_cores_and_memory_are_the_machines_own(macos, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr(os, "cpu_count", lambda: 10)
    assert resources.usable_cpus(root=tmp_path) == 10
    assert 1000 < resources.usable_memory_mb(root=tmp_path) < 1e8


def test_the_c_library_is_left_alone(macos):
    with freed_memory_held():
        assert (die_with_parent(), return_freed_memory()) == (None, None)


def test_an_unknown_processor_gets_no_compiled_kernels(monkeypatch, tmp_path):
    monkeypatch.setattr(bundle, "Path", lambda _: tmp_path / "absent")
    assert not bundle.has_portable_cpu()
