"""What the user is told when the worker ends."""

import os
import signal
import sys
import threading

import pytest

from macaqueprep.execution.worker import Worker, WorkerDied
from macaqueprep.progress import Progress, Work

WORK = Work(Progress())
HERE = "tests.support.worker_faults"


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (f"{HERE}:look_up_a_missing_key", "fault of its own (KeyError: 'axis')"),
        (f"{HERE}:return_what_cannot_be_sent", "fault of its own"),
        (f"{HERE}:leave", "SystemExit: no licence"),
        ("not_installed:anything", "could not be loaded (No module named 'not_installed')"),
    ],
)
def test_a_python_error_is_named_and_not_blamed_on_memory(function, words, caplog):
    with Worker(None) as worker, pytest.raises(WorkerDied) as death:
        worker.call(function, work=WORK)
    assert words in str(death.value)
    assert "memory" not in str(death.value) and "crashed" not in str(death.value)
    assert "Traceback" in caplog.text


def test_an_error_is_no_kill_and_the_next_call_works():
    with Worker(None) as worker:
        with pytest.raises(WorkerDied) as death:
            worker.call(f"{HERE}:look_up_a_missing_key", work=WORK)
        assert not death.value.was_killed
        assert worker.call(f"{HERE}:process_id", work=WORK) != os.getpid()


def test_an_error_as_the_worker_starts_is_named(tmp_path, monkeypatch):
    (tmp_path / "ctypes.py").write_text("raise ImportError('libffi.so.8 is absent')")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with Worker(None) as worker, pytest.raises(WorkerDied) as death:
        worker.call(f"{HERE}:process_id", work=WORK)
    assert "ImportError: libffi.so.8 is absent" in str(death.value)
    assert "memory" not in str(death.value)


def test_a_native_crash_is_still_called_one():
    with Worker(None) as worker, pytest.raises(WorkerDied, match="library crashed"):
        worker.call(f"{HERE}:crash", work=WORK)


def test_a_worker_that_is_dying_while_idle_costs_the_next_task_nothing():
    with Worker(None) as worker:
        first = worker.call(f"{HERE}:process_id", work=WORK)
        os.kill(first, signal.SIGSTOP)  # so that it is still there when the task comes
        threading.Timer(0.2, os.kill, (first, signal.SIGKILL)).start()
        assert worker.call(f"{HERE}:process_id", work=WORK) != first
