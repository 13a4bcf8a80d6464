"""Arrays that grow with the length or the number of runs. Past a size, they live in a file.

The file has no name, so nothing is left of it after a crash. It is mapped, which suits work that
goes frame by frame. Work on time courses must use `map_over_voxels` or `take_columns`, since each
value of one lies on another page.
"""

import errno
import math
import mmap
import os
import pickle
import sys
import tempfile
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Literal, TypeVar

import numpy as np

_MOST_IN_MEMORY_BYTES = 400_000_000
_MOST_MAPPED_BYTES = _BLOCK_BYTES = 2**28
_MOST_LISTED_BYTES = 2**25
_ALIGNMENT_BYTES = 64
_WATCH_S = 0.02

Item = TypeVar("Item")


class _Pages(mmap.mmap):
    """With the file's descriptor and the address, for reading and writing past the map."""

    descriptor: int
    address: int


class _Files:
    def __init__(self) -> None:
        self.folder: Path | None = None
        self._maps: weakref.WeakSet[_Pages] = weakref.WeakSet()
        self._lock = threading.Lock()
        self._is_watched = False

    def opened(self) -> IO[bytes]:
        if self.folder:
            self.folder.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryFile(dir=self.folder)

    def mapped(self, file: IO[bytes]) -> _Pages:
        """They outlive the file's closing."""
        file.flush()
        pages = _Pages(file.fileno(), 0)
        pages.descriptor = os.dup(file.fileno())
        weakref.finalize(pages, os.close, pages.descriptor)
        pages.address = np.frombuffer(pages, np.uint8).ctypes.data
        with self._lock:
            self._maps.add(pages)
            if sys.platform == "linux" and not self._is_watched:
                self._is_watched = True
                threading.Thread(target=self._watch, args=[_mapped_bytes()], daemon=True).start()
        return pages

    def holding(self, values: np.ndarray) -> _Pages | None:
        with self._lock:
            holders = (p for p in self._maps if 0 <= values.ctypes.data - p.address < len(p))
            return next(holders, None)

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


def keep_in(folder: Path | None) -> None:
    """By default, the files are in the system's temporary folder."""
    _files.folder = folder


def zeros(shape: tuple[int, ...], order: Literal["C", "F"] = "C") -> np.ndarray:
    """As float32."""
    n_bytes = 4 * math.prod(shape)
    if n_bytes <= _MOST_IN_MEMORY_BYTES:
        return np.zeros(shape, np.float32, order)
    with _files.opened() as file:
        if sys.platform == "linux":  # a full disk would later be a crash
            os.posix_fallocate(file.fileno(), 0, n_bytes)
        else:
            file.truncate(n_bytes)
        return np.frombuffer(_files.mapped(file), np.float32).reshape(shape, order=order)


def listed(items: Iterable[Item]) -> list[Item]:
    """As `list`, but the arrays in all but the first items live in a file."""
    first, n_bytes = [], 0
    for item in (items := iter(items)):
        first.append(item)
        n_bytes += sum(buffer.nbytes for buffer in _taken_apart(item)[1])
        if n_bytes > _MOST_LISTED_BYTES:
            return first + _in_a_file(items)
    return first


def _in_a_file(items: Iterable[Item]) -> list[Item]:
    def write(buffer: memoryview) -> slice:
        start = file.tell()
        file.write(buffer)
        file.write(bytes(-buffer.nbytes % _ALIGNMENT_BYTES))
        return slice(start, start + buffer.nbytes)

    with _files.opened() as file:
        file.write(bytes(_ALIGNMENT_BYTES))  # an empty file cannot be mapped
        parts = [(rest, list(map(write, buffers))) for rest, buffers in map(_taken_apart, items)]
        pages = memoryview(_files.mapped(file))
    return [pickle.loads(rest, buffers=[pages[own] for own in places]) for rest, places in parts]


def _taken_apart(item: object) -> tuple[bytes, list[memoryview]]:
    """All but its contiguous arrays, and those, which are not copied."""
    buffers: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(item, 5, buffer_callback=buffers.append)
    return rest, [buffer.raw() for buffer in buffers]


def copy(values: np.ndarray) -> np.ndarray:
    copied = zeros(values.shape)
    for row, target in zip(values, copied, strict=True):
        target[...] = row
    return copied


def take_columns(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    if _files.holding(rows) is None:
        return rows.take(columns, axis=1)
    taken = zeros((len(rows), len(columns)))
    for row, target in zip(rows, taken, strict=True):
        row.take(columns, out=target, mode="clip")
    return taken


def by_columns(values: np.ndarray) -> np.ndarray:
    """For a reader that goes from column to column. In a file, they are stored in that order."""
    if _files.holding(values) is None:
        return values
    turned = zeros(values.shape, "F")
    for first, block in column_blocks(values, 1, False):
        turned[:, first : first + block.shape[1]] = block
    return turned


def column_blocks(
    values: np.ndarray, step: int, is_changed: bool
) -> Iterator[tuple[int, np.ndarray]]:
    """Each block's first column, and its values in memory. Its width is a multiple of `step`.

    If `is_changed`, a block goes back to its file when the next one is asked for.
    """
    pages = _files.holding(values)
    if pages is None or values.strides[1] != values.itemsize:
        yield 0, values
        return
    n_rows, n_columns = values.shape
    width = max(_BLOCK_BYTES // (n_rows * values.itemsize * step), 1) * step
    room = np.empty((n_rows, min(width, n_columns)), values.dtype)
    for first in range(0, n_columns, width):
        block = room[:, : n_columns - first]
        start = values.ctypes.data - pages.address + first * values.itemsize
        offsets = range(start, start + n_rows * values.strides[0], values.strides[0])
        _transfer(os.preadv, pages.descriptor, block, offsets)
        yield first, block
        if is_changed:
            _transfer(os.pwritev, pages.descriptor, block, offsets)


def _transfer(move: Callable[..., int], descriptor: int, rows: np.ndarray, offsets: range) -> None:
    for row, offset in zip(rows, offsets, strict=True):
        if move(descriptor, [row], offset) != row.nbytes:
            raise OSError(errno.EIO, "a temporary file of the work folder was cut short")


def _mapped_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[2]) * mmap.PAGESIZE
