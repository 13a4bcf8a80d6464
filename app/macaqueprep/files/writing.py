"""Writing a file so that it is whole or absent, and costs no user their own."""

import json
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from macaqueprep.files.ledger import note_replacement

_PARTIAL = ".partial-"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden name beside `path`, and rename it to `path` if the block succeeds.

    Any number of writers may do so at once, and the last one wins.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    token = uuid.uuid4().hex
    partial = path.with_name(f"{_PARTIAL}{token[:8]}-{token[-8:]}.tmp")
    try:
        yield partial
        note_replacement(path, partial)
        partial.replace(path)
    except OSError as error:
        if error.errno:  # users know the file by its final name
            error.filename, error.filename2 = str(path), None
        raise
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Those of killed calls. Only the holder of the folder's lock knows that nobody writes them."""
    for path in folder.rglob(f"{_PARTIAL}????????-????????.tmp"):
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
