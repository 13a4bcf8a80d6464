"""Telling whether output files are still as they were written."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from macaqueprep.files.ledger import checksum

Stamp = list[int]  # size, time of change, checksum


class Stamps:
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
