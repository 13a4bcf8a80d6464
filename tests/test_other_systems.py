"""What stands in for each call that only Linux has. It shows no more than that these paths run."""

import ctypes
import os
import platform
import sys

import pytest
from macaqueprep.execution.lanes import Lanes
from macaqueprep.execution.relay import die_with_parent
from macaqueprep.pipeline.team import Task

from macaqueprep.progress import Progress
from macaqueprep.resume.steps import Work
from macaqueprep.settings import bundle, resources
from macaqueprep.spatial.native_memory import freed_memory_held, return_freed_memory


@pytest.fixture
def macos(monkeypatch):
    """Any use of what it lacks would raise."""
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(platform, "libc_ver", lambda: ("", ""))
    for module, name in ((os, "sched_getaffinity"), (os, "fork"), (ctypes, "CDLL")):
        monkeypatch.delattr(module, name, raising=False)


def test_tasks_take_turns_in_the_worker_itself(macos):
    tasks = [Task(lambda board: (board.number, os.getpid()))] * 3
    assert Lanes(1e9, {}).do(tasks, Work(Progress(), 4)) == [(n, os.getpid()) for n in range(3)]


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
