"""Telling whether output files are still as they were written."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from isal import isal_zlib

Stamp = list[int]  # size, time of change, checksum
_BLOCK_BYTES = 2**22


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

    def changed(self, stamps: Mapping[str, Stamp]) -> list[str]:
        """The files that are there, but not as they were."""
        present = (name for name in stamps if (self._root / name).is_file())
        return [name for name in present if not self.still_hold({name: stamps[name]})]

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
            checksum = 0
            with (self._root / name).open("rb") as stream:
                while block := stream.read(_BLOCK_BYTES):
                    checksum = isal_zlib.crc32(block, checksum)
            self._known[name] = [*outside, checksum]
        return self._known[name]
