"""What discovery found."""

from dataclasses import dataclass
from pathlib import Path

from macaqueprep.findings import Finding


@dataclass(frozen=True)
class Scan:
    path: Path
    relative_path: str  # from the dataset's root, with forward slashes
    session: str | None
    stem: str  # the file name up to its suffix, such as sub-01_task-rest_run-02
    suffix: str
    sidecars: tuple[Path, ...]  # the most general first
    events: Path | None = None

    @property
    def entities(self) -> dict[str, str]:
        return entities_of(self.stem)


@dataclass(frozen=True)
class Run:
    stem: str  # without `echo-`
    echoes: tuple[Scan, ...]

    @property
    def session(self) -> str | None:
        return self.echoes[0].session


@dataclass(frozen=True)
class Participant:
    label: str
    t1w_scans: tuple[Scan, ...]  # in order of preference
    runs: tuple[Run, ...]
    field_scans: tuple[Scan, ...]  # all in fmap/ and func/, whatever the filters
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True)
class Dataset:
    participants: tuple[Participant, ...]
    skipped: tuple[str, ...]  # a sentence for each folder that is left out


def entities_of(stem: str) -> dict[str, str]:
    """The `key-value` pairs of a file name, as written: `run-01` stays "01"."""
    return dict(part.split("-", 1) for part in stem.split("_") if "-" in part)
