"""Keeping what C++ libraries print off the terminal, and letting them reuse memory."""

import ctypes
import logging
import os
import platform
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

logger = logging.getLogger(__name__)

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4
_WHILE_HELD = {_M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: 2**30}
# glibc cannot go back to adapting these, so they get the values that it would have reached.
_AFTERWARDS = {_M_MMAP_MAX: 2**16, _M_MMAP_THRESHOLD: 2**25, _M_TRIM_THRESHOLD: 2**26}


class _SharedRedirection:
    """Descriptors belong to the process: the first thread in moves them, the last out restores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._n_users = 0
        self._stack = ExitStack()

    def join(self) -> None:
        with self._lock:
            if not self._n_users:
                self._stack.enter_context(_redirected())
            self._n_users += 1

    def leave(self) -> None:
        with self._lock:
            self._n_users -= 1
            if not self._n_users:
                self._stack.close()


_redirection = _SharedRedirection()


@contextmanager
def native_output_to_log() -> Iterator[None]:
    """Send everything written to file descriptors 1 and 2 to the debug log.

    That includes what other threads print meanwhile. So this is for the worker's steps, and not
    for the calling process, which shows progress.
    """
    _redirection.join()
    try:
        yield
    finally:
        _redirection.leave()


@contextmanager
def _redirected() -> Iterator[None]:
    sys.stdout.flush()
    sys.stderr.flush()
    with tempfile.TemporaryFile() as capture:
        originals = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
        try:
            for descriptor in originals:
                os.dup2(capture.fileno(), descriptor)
            yield
        finally:
            ctypes.CDLL(None).fflush(None)  # C's buffers would otherwise empty later, on screen
            for descriptor, original in originals.items():
                os.dup2(original, descriptor)
                os.close(original)
            capture.seek(0)
            if text := capture.read().decode(errors="replace").strip():
                logger.debug("native output:\n%s", text)


@contextmanager
def freed_memory_held() -> Iterator[None]:
    """glibc hands each freed image back to the system, which then clears it anew on one core."""
    if platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    for option, value in _WHILE_HELD.items():
        libc.mallopt(option, value)
    try:
        yield
    finally:
        for option, value in _AFTERWARDS.items():
            libc.mallopt(option, value)
        return_freed_memory()


def return_freed_memory() -> None:
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
