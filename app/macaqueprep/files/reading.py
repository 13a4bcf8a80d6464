"""Reading a file as users have it: zipped or not, and as editors on any system save text."""

import gzip
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from charset_normalizer import CharsetMatch, from_bytes
from isal import igzip
from isal.igzip_lib import IsalError

from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding

LARGEST_TEXT_MB = 10  # real sidecars, events and settings take a few kB
_PLAIN = {"ascii", "utf_8"}
# Among all that charset-normalizer knows, a few German labels pass for Celtic or Icelandic.
_ENCODINGS = [
    *_PLAIN,
    *("utf_16", "utf_16_le", "utf_16_be", "utf_32"),
    *("cp1250", "cp1251", "cp1252", "cp1253", "koi8_r", "cp866"),
    *("gb18030", "cp950", "cp932", "euc_jp", "cp949"),
]
_MOST_WORDS_SHOWN = 5


def refuse_dangling_link(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise InputError(
            f"{path.name} is a link to nothing. In a DataLad dataset, run `datalad get` on it."
        )


@contextmanager
def open_unzipped(path: Path) -> Iterator[BinaryIO]:
    """The file's bytes, unzipped if need be. Damage becomes an `InputError`."""
    refuse_dangling_link(path)
    fault, remedy = f"{path.name} cannot be read", "Copy or download it again."
    try:
        # nibabel's and pandas' openers take twice as long, and trust the file's extension.
        with igzip.open(path, "rb") if is_gzip(path) else path.open("rb") as stream:
            yield stream
    except EOFError as error:
        raise InputError(f"{fault}: it ends early. {remedy}") from error
    except (gzip.BadGzipFile, IsalError) as error:  # type: ignore[misc]
        raise InputError(f"{fault}: it is damaged ({error}). {remedy}") from error
    except OSError as error:
        raise InputError(f"{fault}: {error.strerror}.") from error


def is_gzip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def read_text(
    path: Path, findings: list[Finding] | None = None, largest_mb: int = LARGEST_TEXT_MB
) -> str:
    """A text file as editors on any system save it. See `decode` for the `findings`."""
    refuse_dangling_link(path)
    refuse_large_text(path, largest_mb)
    try:
        with path.open("rb") as file:
            content = file.read(largest_mb * 10**6)  # a device has no size
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}.") from error
    return str(decode(content, path.name, findings))


def read_opening(stream: BinaryIO, n_bytes: int) -> bytes:
    """At most that many bytes of a text, cut where no encoding has half a character."""
    opening = stream.read(n_bytes)
    return (
        opening if len(opening) < n_bytes else re.findall(rb"(?s)(?:..)*[\0-\x7f]{2}|", opening)[0]
    )


def decode(content: bytes, name: str, findings: list[Finding] | None = None) -> CharsetMatch:
    """Unless the file `name` is UTF-8 or has a byte order mark, a finding says how it was read."""
    readings = from_bytes(
        content, threshold=math.inf, cp_isolation=_ENCODINGS, preemptive_behaviour=False
    )
    # BIDS prescribes UTF-8, and the library's own ranking takes a UTF-8 "été" for Korean.
    reading = max(readings, key=lambda own: own.encoding in _PLAIN and "\0" not in str(own))
    if findings is not None and not (reading.bom or _PLAIN & {*reading.could_be_from_charset}):
        words = re.findall(r"(?:\w|[^\0-\x7f]){1,20}", str(reading))
        by_letter = {letter: word for word in words for letter in word if not letter.isascii()}
        shown = list(dict.fromkeys(by_letter.values() or words))[:_MOST_WORDS_SHOWN]
        message = (
            f"The encoding of {name} had to be guessed. It was read as {reading.encoding}, which "
            f"gives {', '.join(map(repr, shown))}. Check that, and save it as UTF-8."
        )
        findings.append(Finding("warn", "encoding", message))
    return reading


def refuse_large_text(path: Path, largest_mb: int = LARGEST_TEXT_MB) -> None:
    with suppress(OSError):  # reading it will say why
        if (size_mb := path.stat().st_size / 1e6) > largest_mb:
            raise InputError(
                f"{path.name} has {size_mb:.1f} MB, and the limit for such a file is "
                f"{largest_mb} MB. Check that it is the right file, and shorten it."
            )
