"""What a container image holds beside the program: a template, and compiled kernels."""

import atexit
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

FOLDER = Path(sys.prefix) / "share/macaqueprep"
TEMPLATE, KERNELS = FOLDER / "template", FOLDER / "kernels"
# Kernels are compiled for the processors of about 2015 and later, and not for the builder's own.
PORTABLE_CPU = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}
_NEEDED_FLAGS = {"avx2", "bmi2", "f16c", "fma", "movbe"}


def has_portable_cpu() -> bool:
    with suppress(OSError), Path("/proc/cpuinfo").open() as lines:
        return any(
            line.startswith("flags") and set(line.split()) >= _NEEDED_FLAGS for line in lines
        )
    return False


def use_compiled_kernels() -> None:
    """Before numba loads. It reads only a cache that it could also write, so it gets a copy."""
    if not (KERNELS.is_dir() and has_portable_cpu()):
        return
    with suppress(OSError):
        folder = tempfile.mkdtemp(prefix="macaqueprep-kernels-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        shutil.copytree(KERNELS, folder, copy_function=shutil.copyfile, dirs_exist_ok=True)
        os.environ.update(PORTABLE_CPU, NUMBA_CACHE_DIR=folder)
