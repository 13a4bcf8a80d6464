"""A child's progress and log records, sent to its parent."""

import ctypes
import logging
import signal
import sys
import threading
from multiprocessing.connection import Connection

from macaqueprep.progress import Progress

_PR_SET_PDEATHSIG = 1


class Relay(Progress):
    def __init__(self, connection: Connection) -> None:
        super().__init__()
        self.connection = connection
        self._lock = threading.Lock()

    def send(self, *message: object) -> None:
        with self._lock:
            self.connection.send(message)

    def put_nowait(self, record: logging.LogRecord) -> None:
        self.send("log", record)

    def started(self, label: str) -> None:
        self.send("started", label)

    def advanced(self, label: str, done: int, total: int) -> None:
        if done == total or done % (total // 50 + 1) == 0:  # each message wakes two processes
            self.send("advanced", label, done, total)

    def ended(self, label: str, elapsed_s: float, succeeded: bool) -> None:
        self.send("ended", label, elapsed_s, succeeded)

    def say(self, message: str) -> None:
        self.send("say", message)

    def attempting(self, name: str | None) -> None:
        self.send("attempting", name)


def die_with_parent() -> None:
    """An orphan would go on writing after its lock was freed. Off Linux, a message ends it."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
