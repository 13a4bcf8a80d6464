"""Letting native code reuse the large buffers that it frees."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4
_WHILE_HELD = {_M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: 2**30}
# glibc cannot go back to adapting these, so they get the values that it would have reached.
_AFTERWARDS = {_M_MMAP_MAX: 2**16, _M_MMAP_THRESHOLD: 2**25, _M_TRIM_THRESHOLD: 2**26}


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
