"""Digests of input files and of this program, and stamps of output files as they were written.

A file is read again only if it has changed.
"""

import hashlib
import json
import time
from collections.abc import Iterable, Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import ClassVar

import msgspec

from macaqueprep.files.ledger import checksum
from macaqueprep.files.writing import write_text

_SETTLED_NS = 2 * 10**9  # the coarsest clock of a file system; a newer file may change unseen

Stamp = list[int]  # size, time of change, checksum


class Digests:
    """By each file's size and times, which `save` keeps for the next call."""

    _latest: ClassVar[dict[str, tuple[list[int], str]]] = {}  # what this process has read

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            self._known = msgspec.convert(
                json.loads(path.read_bytes()), dict[str, tuple[list[int], str]]
            )
        except (OSError, ValueError, msgspec.ValidationError):
            self._known = {}
        # Earlier versions listed the paths themselves.
        self._known = {
            place_digest(Path(place)) if "/" in place else place: known
            for place, known in self._known.items()
        }

    def of(self, path: Path) -> str:
        place = place_digest(path)
        try:
            status = path.stat()
            # The change time also tells of a file whose other time was set back.
            stamp = [status.st_size, status.st_mtime_ns, status.st_ctime_ns]
            for known in (self._known.get(place), self._latest.get(place)):
                if known and known[0] == stamp:
                    self._known[place] = known
                    return known[1]
            is_settled = time.time_ns() - status.st_ctime_ns > _SETTLED_NS
            digest = _file_digest(path)
        except OSError as error:
            return f"unreadable: {error.errno}"
        if is_settled:
            self._known[place] = self._latest[place] = stamp, digest
        return digest

    def save(self) -> None:
        if self._known:
            write_text(self._path, json.dumps(self._known, sort_keys=True))


def place_digest(path: Path) -> str:
    """Stands for a path in what is stored, since a path may hold a user's name."""
    return hashlib.sha256(bytes(path)).hexdigest()[:24]


@cache
def source_digests() -> dict[str, str]:
    """Of each file of this program, by a name such as `macaqueprep/errors.py`."""
    digests = {}
    for package in map(find_spec, ("macaqueprep", "macaqueprep_reports")):
        folder = Path(package.origin or "" if package else "").parent
        for path in sorted(folder.rglob("*")):
            if path.suffix in (".py", ".j2", ".css", ".js"):
                digests[path.relative_to(folder.parent).as_posix()] = _file_digest(path)[:16]
    return digests


def _file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


class Stamps:
    """Tells whether output files are still as they were written."""

    def __init__(self, root: Path) -> None:
        self._root = root
        self._known: dict[str, Stamp] = {}

    def take(self, names: Iterable[str]) -> dict[str, Stamp]:
        return {name: self._stamp(name) for name in names}

    def known(self, names: Iterable[str]) -> dict[str, Stamp]:
        return {name: self._known[name] for name in names if name in self._known}

    def learn(self, stamps: Mapping[str, Stamp]) -> None:
        """What another process has found, so that those files need not be read again."""
        self._known |= stamps

    def still_hold(self, stamps: Mapping[str, Stamp]) -> bool:
        """A file is read only if its time has changed, as it does in a copy of the folder."""
        try:
            for name, stamp in stamps.items():
                self._known.setdefault(name, stamp)
                if self._stamp(name)[::2] != stamp[::2]:
                    return False
        except OSError:
            return False
        return True

    def _stamp(self, name: str) -> Stamp:
        status = (self._root / name).stat()
        outside = [status.st_size, status.st_mtime_ns]
        if self._known.get(name, [])[:2] != outside:
            self._known[name] = [*outside, checksum(self._root / name)]
        return self._known[name]
