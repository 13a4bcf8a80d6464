"""How functions of arrays are compiled."""

from collections.abc import Callable
from typing import Any

from macaqueprep.settings import bundle

bundle.use_compiled_kernels()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """It releases the GIL, so threads can run it side by side."""
    import numba  # only now, since it reads its settings as it loads

    options = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder, as in a read-only container
        return numba.njit(**options)(function)
