"""A child process for the heavy work.

A crash in a native library, or an out-of-memory kill, then ends the child alone. And the parent,
which runs no native code, can always show progress and stop at once.
"""

import ctypes
import faulthandler
import logging
import os
import pickle
import pkgutil
import re
import signal
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from logging.handlers import QueueHandler
from multiprocessing.connection import Connection, Pipe
from pathlib import Path
from typing import Any

from macaqueprep.errors import MacaqueprepError, ProcessingError
from macaqueprep.execution.log_file import LOGGERS, warnings_logged
from macaqueprep.progress import PassedOn, Work
from macaqueprep.records.findings import explain
from macaqueprep.spatial.native_code import return_freed_memory

logger = logging.getLogger(__name__)

RUN_RECIPE = "macaqueprep.pipeline.bold.recipe"  # which loads most of the libraries
_PR_SET_PDEATHSIG = 1
_ADVANCE_S = 0.1  # between messages, since each wakes two processes
_PYTHON_ERROR = re.compile(r"^Traceback \(most recent call last\):\n(?: .*\n)+(\S.*)", re.MULTILINE)
# Each library would start a thread for every core of the machine. BLAS also rounds differently for
# each count, so it gets one, and the work is split among threads of our own.
_ONE_THREAD = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL", "NUMBA")}


class WorkerDied(ProcessingError):
    """By a crash, a kill, or a Python error that no step caught."""

    def __init__(self, message: str, was_killed: bool = False) -> None:
        super().__init__(message)
        self.was_killed = was_killed  # from outside, and not by a crash of its own


class WorkerStopped(BaseException):
    """Another thread has ended the call. Like Ctrl-C, it is no fault of a participant's."""


class Worker:
    """Started when it is first needed, and again after it has died."""

    def __init__(self, scratch_dir: Path | None) -> None:
        self._scratch_dir = scratch_dir
        self._is_interrupted = False
        self._child: _Child | None = None

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def preload(self, module: str) -> None:
        """Starts the child now, so that it imports this while the caller does other work."""
        self._child = self._child or _Child(self._scratch_dir, module)

    def call(self, function: str, *arguments: object, work: Work) -> Any:
        """`function` is `module:name`, which only the child imports. It also gets a like `Work`."""
        if self._child and not self._child.answers():
            self.stop()  # it died with nothing in hand
        child = self._child = self._child or _Child(self._scratch_dir)
        if self._is_interrupted:
            raise WorkerStopped
        begun_s: dict[str, float] = {}  # of the steps that have not ended
        try:
            child.connection.send((function, arguments, work.n_threads, work.crash))
            while (message := child.connection.recv())[0] != "outcome":
                kind, *values = message
                if kind == "log":
                    if (log := logging.getLogger(values[0].name)).isEnabledFor(values[0].levelno):
                        log.handle(values[0])
                    continue
                if kind == "fault":
                    self.stop()  # nothing is known of the state that it is left in
                    raise WorkerDied(values[0])
                if kind == "started":
                    begun_s[values[0]] = time.monotonic()
                elif kind == "ended":
                    begun_s.pop(values[0], None)
                getattr(work.progress, kind)(*values)
        except (EOFError, ConnectionError):
            if self._is_interrupted:
                raise WorkerStopped from None
            if child.is_alive_after(seconds=5):  # so it was our own output that closed
                raise
            output = child.output()
            logger.error("the worker died:\n%s", output)
            status = child.process.returncode
            self.stop()
            reason = _explain_death(status, next(reversed(begun_s), None), output)
            raise WorkerDied(reason, status == -signal.SIGKILL) from None
        finally:
            for label, start_s in begun_s.items():
                work.progress.ended(label, time.monotonic() - start_s, False)
        _, value, error = message
        if error:
            raise error
        return value

    def interrupt(self) -> None:
        """From another thread, and for good."""
        self._is_interrupted = True
        if child := self._child:
            child.process.kill()

    def stop(self) -> None:
        if self._child:
            self._child.close()
        self._child = None


class _Child:
    def __init__(self, scratch_dir: Path | None, module: str = __name__) -> None:
        # The libraries' temporary files go here, so that none outlasts a killed child.
        self._scratch = tempfile.TemporaryDirectory(
            prefix="macaqueprep-", dir=scratch_dir, ignore_cleanup_errors=True
        )
        self._output = Path(self._scratch.name) / "output.txt"
        self.connection, theirs = Pipe()
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)  # noqa: PTH100
        arguments = (theirs.fileno(), os.getpid(), module)
        start = f"from {__name__} import _serve; _serve{arguments!r}"
        with theirs, self._output.open("wb") as output:
            self.process = subprocess.Popen(
                [sys.executable, "-P", "-c", start],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                pass_fds=[theirs.fileno()],
                env={**os.environ, **_ONE_THREAD, "PYTHONPATH": path, "TMPDIR": self._scratch.name},
            )

    def answers(self) -> bool:
        """One that is dying of a signal has not ended yet, but takes no more work."""
        try:
            self.connection.send_bytes(b"")
            while self.connection.recv()[0] != "ready":
                pass  # the log records of its imports
        except (EOFError, ConnectionError):
            return False
        return True

    def is_alive_after(self, seconds: float) -> bool:
        try:
            self.process.wait(seconds)
        except subprocess.TimeoutExpired:
            return True
        return False

    def output(self) -> str:
        return self._output.read_text(errors="replace")

    def close(self) -> None:
        self.process.kill()
        self.process.wait()
        self.connection.close()
        self._scratch.cleanup()


def _explain_death(status: int, step: str | None, output: str) -> str:
    during = f" during {step.partition(': ')[2] or step}" if step else ""
    if status == -signal.SIGKILL:
        return (
            f"Processing was killed{during}, most likely because memory ran out. Give the job "
            "more, and run the same call again: finished steps are kept."
        )
    # An error that the child could not report, as while it starts.
    if status == 1 and (errors := _PYTHON_ERROR.findall(output)):
        return (
            f"Processing ended{during} with an error in Python ({errors[-1]}). Check the "
            "installation, or report it with the log file from logs/."
        )
    cause = signal.strsignal(-status) if status < 0 else f"status {status}"
    return (
        f"A library crashed{during} ({cause}). Run the same call again. If it recurs, give the "
        "job more memory, or report it with the log file from logs/."
    )


class _Relay(PassedOn):
    """The child's progress and log records."""

    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self._connection = connection
        self._lock = threading.Lock()
        self._advanced_s = 0.0

    def send(self, *message: object) -> None:
        with self._lock:
            self._connection.send(message)

    def pass_on(self, kind: str, text: str, *values: object) -> None:
        self.send(kind, text, *values)

    def put_nowait(self, record: logging.LogRecord) -> None:
        self.send("log", record)

    def advanced(self, label: str, done: int, total: int) -> None:
        if done == total or time.monotonic() > self._advanced_s + _ADVANCE_S:
            self._advanced_s = time.monotonic()
            super().advanced(label, done, total)


def die_with_parent() -> None:
    """An orphan would go on writing after its lock was freed. Off Linux, a message ends it."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)


def _serve(descriptor: int, parent: int, module: str) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # the parent gets them too, and decides
        signal.signal(number, signal.SIG_IGN)
    die_with_parent()
    faulthandler.enable()
    connection = Connection(descriptor)
    relay = _Relay(connection)
    for log in map(logging.getLogger, LOGGERS):
        log.addHandler(QueueHandler(relay))  # type: ignore[arg-type]
        log.setLevel(logging.DEBUG)
    with warnings_logged():
        with suppress(Exception):  # the call that needs it will meet the error again
            pkgutil.resolve_name(f"{module}:")
        while os.getppid() == parent:
            if not (request := connection.recv_bytes()):
                relay.send("ready")
                continue
            try:
                _answer(request, relay)
            except (Exception, SystemExit) as error:
                logger.exception("the worker met an error")
                relay.send("fault", explain(error))
            return_freed_memory()


def _answer(request: bytes, relay: _Relay) -> None:
    """Errors that are written for the user are raised again in the parent, as they are."""
    try:
        function, arguments, n_threads, crash = pickle.loads(request)
        os.environ["IGL_NUM_THREADS"] = str(n_threads)  # libigl reads it at its first use
        relay.scope = ""
        work = Work(relay, n_threads, crash)
        relay.send("outcome", pkgutil.resolve_name(function)(*arguments, work), None)
    except (MacaqueprepError, OSError) as error:
        relay.send("outcome", None, error)
