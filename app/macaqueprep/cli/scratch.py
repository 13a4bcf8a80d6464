"""Somewhere for the libraries' temporary files and caches, in a read-only container too."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path


def ensure_scratch(output_dir: Path) -> None:
    try:
        tempfile.gettempdir()
    except FileNotFoundError:
        tempfile.tempdir = os.environ["TMPDIR"] = _temporary_folder(output_dir / "logs")
    # matplotlib would find the same way out, but with a warning.
    if "MPLCONFIGDIR" not in os.environ and not os.access(os.path.expanduser("~"), os.W_OK):  # noqa: PTH111
        os.environ["MPLCONFIGDIR"] = _temporary_folder(Path(tempfile.gettempdir()))


def _temporary_folder(parent: Path) -> str:
    parent.mkdir(parents=True, exist_ok=True)
    folder = tempfile.mkdtemp(prefix=".macaqueprep-", dir=parent)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
