"""Reading a text file as editors on any system save it."""

from contextlib import suppress
from pathlib import Path

from macaqueprep.errors import InputError
from macaqueprep.files.code_pages import decode
from macaqueprep.records.findings import Finding

LARGEST_TEXT_MB = 10  # real sidecars, events and settings take a few kB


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
