"""Tables and sidecars: telling them by their names, and which of them a scan inherits."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import SequenceMatcher
from functools import cache
from pathlib import Path

from macaqueprep.dataset.scans import RecordingFile
from macaqueprep.files.reading import decode, read_opening

RECORDINGS = ("physio", "stim", "timeseries")
_OF_A_RECORDING = re.compile(r"(?:^|_)((?:recording|desc)-[^_]+)")
_STANDARD = (".json", ".tsv", ".tsv.gz")
# Windows hides extensions, so that people add a second one.
TEXT_TABLE = re.compile(r"(\.(tsv|csv|txt))+", re.I)
SIDECAR = re.compile(r"(\.nii(\.gz)?)?(\.json)+(\.txt)?", re.I)
SPREADSHEET = re.compile(r".*\.(xls[xmb]?|ods|numbers)", re.I)
_LEAST_LIKENESS = 0.75  # that of "blod" to "bold"
_OPENING_BYTES = 4096


@dataclass(frozen=True)
class Companion:
    """A sidecar or a table that can be read."""

    path: Path
    stem: str  # the name before the suffix
    suffix: str  # as written
    is_sidecar: bool

    @property
    def words(self) -> frozenset[str]:
        return words_of(self.stem)

    @property
    def is_standard(self) -> bool:
        """Whether BIDS knows its extension."""
        return split_name(self.path)[1] in _STANDARD

    def is_kind(self, suffix: str, is_sidecar: bool) -> bool:
        return (self.suffix.lower(), self.is_sidecar) == (suffix.lower(), is_sidecar)


@cache
def words_of(stem: str) -> frozenset[str]:
    """The parts of a name, with `run-02` as `run-2`.

    Those that are no entity count too, since they are all that tells `run_1` from `run_2`.
    """
    return frozenset(re.sub(r"^(run|echo)-0+(?=\d)", r"\1-", w) for w in stem.split("_") if w)


def recording_entities(stem: str) -> list[str]:
    """Those that tell one run's recordings apart."""
    return _OF_A_RECORDING.findall(stem)


def recording_label(stem: str) -> str:
    return "_".join(entity.partition("-")[2] for entity in recording_entities(stem))


def as_companion(path: Path) -> Companion | None:
    found = re.fullmatch(r"(?:(.*)_)?([^_.]+)(\.[^_]+)", path.name)
    if not found:
        return None
    stem, suffix, extension = found.groups("")
    if suffix.lower() in RECORDINGS:
        extension = re.sub(r"(?i)\.gz$", "", extension)
    is_sidecar = bool(SIDECAR.fullmatch(extension))
    is_read = is_sidecar or TEXT_TABLE.fullmatch(extension)
    return Companion(path, stem, suffix, is_sidecar) if is_read else None


def by_rarest_word(files: Sequence[Companion]) -> dict[str, list[Companion]]:
    """A file applies only to scans with that word in their names, so no other need look at it."""
    counts = Counter(word for file in files for word in file.words)
    index: dict[str, list[Companion]] = {}
    for file in files:
        words = sorted(file.words - set(recording_entities(file.stem)))
        index.setdefault(min(words, key=counts.__getitem__, default=""), []).append(file)
    return index


def applicable(
    stem: str, suffix: str, is_sidecar: bool, above: Iterable[Companion]
) -> list[Companion]:
    """Those of the files above a scan whose entities it shares. The last one prevails."""
    words = words_of(stem)
    found = [file for file in above if file.is_kind(suffix, is_sidecar) and file.words <= words]
    return sorted(found, key=_precedence)


def sidecars_of(stem: str, suffix: str, above: Iterable[Companion]) -> tuple[Path, ...]:
    return tuple(file.path for file in applicable(stem, suffix, True, above))


def events_of(stem: str, above: Iterable[Companion]) -> Path | None:
    found = applicable(stem, "events", False, above)
    return found[-1].path if found else None


def recordings_of(stem: str, above: Sequence[Companion]) -> tuple[RecordingFile, ...]:
    """Of each kind and label, the most specific that applies."""
    found = {}
    tables = (file for file in above if file.suffix.lower() in RECORDINGS and not file.is_sidecar)
    for table in sorted(tables, key=_precedence):
        whole = "_".join([stem, *recording_entities(table.stem)])
        if table.words <= words_of(whole):
            suffix, label = table.suffix.lower(), recording_label(table.stem)
            sidecars = sidecars_of(whole, suffix, above)
            found[suffix, label] = RecordingFile(table.path, suffix, label, sidecars)
    return tuple(found.values())


def _precedence(file: Companion) -> tuple[int, int, bool, bool]:
    """The nearer folder, then the fuller name, and then the name that BIDS prescribes."""
    return len(file.path.parts), len(file.words), file.is_standard, file.suffix.islower()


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
