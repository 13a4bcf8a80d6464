"""Writing a file so that it is whole or absent."""

import json
import os
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

_PARTIAL = ".partial-"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside `path`, and rename it to `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    start = f"{_PARTIAL}{zlib.crc32(os.fsencode(path.name)):08x}"
    partial = path.with_name(f"{start}-{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield partial
        partial.replace(path)
    except OSError as error:
        if error.errno:  # users know the file by its final name
            error.filename, error.filename2 = str(path), None
        raise
    finally:
        for leftover in path.parent.glob(f"{start}-*"):  # ours, and any of a killed call
            leftover.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    for path in folder.rglob(f"{_PARTIAL}*"):
        path.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """A file that already has this text is left alone."""
    content = text.encode("utf-8", errors="replace")
    if not (
        path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
    ):
        with atomic_path(path) as partial:
            partial.write_bytes(content)


def write_json(path: Path, content: Mapping[str, object]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")
