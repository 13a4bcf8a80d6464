"""Writing a file so that it is whole or absent, and reading text in any common encoding."""

import errno
import json
import os
import uuid
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from macaqueprep.code_pages import decode
from macaqueprep.errors import InputError
from macaqueprep.findings import Finding

LARGEST_TEXT_MB = 10  # real sidecars, events and settings take a few kB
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


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def explain_os_error(error: OSError) -> str:
    place = f" ({error.filename})" if error.filename else ""
    advice = "Free some space" if is_disk_full(error) else "Check the disk and its permissions"
    return (
        f"{error.strerror or error}{place}. {advice}, and run the same call again: finished steps "
        "are kept."
    )


def write_text(path: Path, text: str) -> None:
    """A file that already has this text is left alone."""
    content = text.encode("utf-8", errors="replace")
    if not (
        path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
    ):
        with atomic_path(path) as partial:
            partial.write_bytes(content)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_text(path, json.dumps(content, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def refuse_dangling_link(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise InputError(
            f"{path.name} is a link to nothing. In a DataLad dataset, run `datalad get` on it."
        )


def read_text(
    path: Path, findings: list[Finding] | None = None, largest_mb: int = LARGEST_TEXT_MB
) -> str:
    """A text file as editors on any system save it. A guess at its encoding goes to `findings`."""
    refuse_dangling_link(path)
    refuse_large_text(path, largest_mb)
    try:
        with path.open("rb") as file:
            decoded = decode(file.read(largest_mb * 10**6))  # a device has no size
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}.") from error
    if decoded.guess and findings is not None:
        message = (
            f"The encoding of {path.name} had to be guessed. It was read as {decoded.guess}. "
            "Check that, and save it as UTF-8."
        )
        findings.append(Finding("warn", "encoding", message))
    return decoded.text


def refuse_large_text(path: Path, largest_mb: int = LARGEST_TEXT_MB) -> None:
    with suppress(OSError):  # reading it will say why
        if (size_mb := path.stat().st_size / 1e6) > largest_mb:
            raise InputError(
                f"{path.name} has {size_mb:.1f} MB, and the limit for such a file is "
                f"{largest_mb} MB. Check that it is the right file, and shorten it."
            )
