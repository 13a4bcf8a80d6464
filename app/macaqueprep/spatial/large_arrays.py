"""Arrays that grow with the length of a run. Past a size, they live in a file.

The file has no name, so nothing is left of it after a crash. The system keeps in memory only the
pages that were used of late, and the numbers are the same either way.
"""

import math
import mmap
import os
import sys
import tempfile
import threading
import time
import weakref
from pathlib import Path
from typing import Literal

import numpy as np

_MOST_IN_MEMORY_BYTES = 2**29
_MOST_MAPPED_BYTES = 2**29
_WATCH_S = 0.02


class _Files:
    def __init__(self) -> None:
        self.folder: Path | None = None
        self._maps: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
        self._lock = threading.Lock()
        self._is_watched = False

    def mapped(self, n_bytes: int) -> mmap.mmap:
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=self.folder) as file:
            if sys.platform != "linux":
                file.truncate(n_bytes)
                return mmap.mmap(file.fileno(), n_bytes)
            os.posix_fallocate(file.fileno(), 0, n_bytes)  # a full disk would later be a crash
            pages = mmap.mmap(file.fileno(), n_bytes)
        pages.madvise(mmap.MADV_NOHUGEPAGE)
        with self._lock:
            self._maps.add(pages)
            if not self._is_watched:
                self._is_watched = True
                threading.Thread(target=self._watch, args=[_mapped_bytes()], daemon=True).start()
        return pages

    def _watch(self, least_bytes: int) -> None:
        """Batch systems count mapped pages against a job. What is let go stays in the file."""
        while self._let_go(_mapped_bytes() > least_bytes + _MOST_MAPPED_BYTES):
            time.sleep(_WATCH_S)

    def _let_go(self, is_due: bool) -> bool:
        with self._lock:
            for pages in list(self._maps) if is_due else ():
                pages.madvise(mmap.MADV_DONTNEED)
            self._is_watched = bool(self._maps)
            return self._is_watched


_files = _Files()
if sys.platform == "linux":  # a copy of this process has no watcher
    os.register_at_fork(after_in_child=lambda: _renew(_files.folder))


def _renew(folder: Path | None) -> None:
    global _files
    _files = _Files()
    _files.folder = folder


def keep_in(folder: Path | None) -> None:
    """By default, the files are in the system's temporary folder."""
    _files.folder = folder


def zeros(shape: tuple[int, ...], order: Literal["C", "F"] = "C") -> np.ndarray:
    """As float32."""
    n_bytes = 4 * math.prod(shape)
    if n_bytes <= _MOST_IN_MEMORY_BYTES:
        return np.zeros(shape, np.float32, order)
    return np.frombuffer(_files.mapped(n_bytes), np.float32).reshape(shape, order=order)


def take_columns(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    taken = zeros((len(rows), len(columns)))
    for row, target in zip(rows, taken, strict=True):
        row.take(columns, out=target, mode="clip")
    return taken


def _mapped_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[2]) * mmap.PAGESIZE
