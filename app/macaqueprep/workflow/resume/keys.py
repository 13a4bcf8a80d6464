"""Keys that change whenever a result could: from content, settings and this program's code."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

from macaqueprep.dataset.scans import Participant, Scan
from macaqueprep.derivatives.provenance import LIBRARIES
from macaqueprep.settings.flags import Settings


def make_key(*parts: object) -> str:
    """Parts are plain values, or records whose `repr` shows all that they hold."""
    text = json.dumps([_code_digest(), *parts], sort_keys=True, default=repr)
    return hashlib.sha256(text.encode()).hexdigest()[:24]


def options(settings: Settings, *names: str) -> dict[str, object]:
    return {name: getattr(settings, name) for name in names}


def file_digest(path: Path) -> str:
    try:
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError as error:
        return f"unreadable: {error.errno}"


@dataclass(frozen=True)
class InputDigests:
    """The content of one participant's files, read once."""

    by_path: dict[Path, str]

    @classmethod
    def of(cls, participant: Participant, field_scans_in_use: Iterable[Scan]) -> "InputDigests":
        scans = [*participant.scans, *field_scans_in_use]
        paths = {path for s in scans for path in (s.path, *s.sidecars, s.events) if path}
        paths |= {path for scan in participant.field_scans for path in scan.sidecars}
        paths |= {path for anatomy in participant.anatomies for path in anatomy.aids}
        return cls({path: file_digest(path) for path in sorted(paths)})

    def scans(self, scans: Iterable[Scan | None]) -> list[object]:
        """Names, images and sidecars, but neither events nor where the dataset lies."""
        return [
            (s.relative_path, s.voxel_scale, [self._of(p) for p in (s.path, *s.sidecars)])
            for s in scans
            if s
        ]

    def _of(self, path: Path) -> str:
        """A field map may have come into use since the first check."""
        return self.by_path.get(path) or file_digest(path)

    def events(self, scan: Scan) -> str | None:
        return self.by_path[scan.events] if scan.events else None


@cache
def _code_digest() -> str:
    """The version alone would miss what changes between two commits."""
    return hashlib.sha256(json.dumps([library_versions(), source_digests()]).encode()).hexdigest()


@cache
def library_versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in LIBRARIES}


@cache
def source_digests() -> dict[str, str]:
    """Of each file of this program, by a name such as `macaqueprep/settings.py`."""
    digests = {}
    for package in map(find_spec, ("macaqueprep", "macaqueprep_reports")):
        folder = Path(package.origin or "" if package else "").parent
        for path in sorted(folder.rglob("*")):
            if path.suffix in (".py", ".j2", ".css", ".js"):
                digests[path.relative_to(folder.parent).as_posix()] = file_digest(path)[:16]
    return digests
