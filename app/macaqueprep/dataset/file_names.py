"""Recognising a table or a sidecar whose name is not quite the one that BIDS gives it."""

import re
from contextlib import suppress
from difflib import SequenceMatcher
from pathlib import Path

from macaqueprep.files.reading import decode, read_opening

# Windows hides extensions, so that people add a second one.
TEXT_TABLE = re.compile(r"(\.(tsv|csv|txt))+", re.I)
SIDECAR = re.compile(r"(\.nii(\.gz)?)?(\.json)+(\.txt)?", re.I)
SPREADSHEET = re.compile(r".*\.(xls[xmb]?|ods|numbers)", re.I)
_LEAST_LIKENESS = 0.75  # that of "blod" to "bold"
_OPENING_BYTES = 4096


def split_name(path: Path) -> tuple[str, str]:
    """The name up to its first dot, and all its extensions."""
    stem, dot, extensions = path.name.partition(".")
    return stem, dot + extensions


def is_hidden(path: Path) -> bool:
    """True also of the lock file that Excel keeps beside an open workbook."""
    return path.name.startswith((".", "~$"))


def resembles(word: str, right: str) -> bool:
    """Whether `word` is `right`, in any case, or could be a slip of the keys for it."""
    return SequenceMatcher(None, word.lower(), right.lower()).ratio() >= _LEAST_LIKENESS


def opening_words(path: Path) -> set[str]:
    """The words at the start of a text file, in lower case. Empty if it cannot be opened."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                opening = str(decode(read_opening(file, _OPENING_BYTES), path.name))
            return set(re.findall(r"[a-z]+", opening.lower()))
    return set()
