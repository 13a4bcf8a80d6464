"""What discovery found."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from macaqueprep.records.findings import Finding
from macaqueprep.settings.flags import Settings

RUN_SUFFIXES = ("bold", "cbv")
ANATOMY_SUFFIXES = ("T1w", "UNIT1", "T2w")
IN_ANAT = (*ANATOMY_SUFFIXES, "MP2RAGE")

Item = TypeVar("Item")
Key = TypeVar("Key")
Doubt = tuple[Path | None, Finding]  # with the image of the run that it is about, if any


@dataclass(frozen=True)
class RecordingFile:
    """What was recorded beside a run."""

    path: Path
    suffix: str  # physio or stim, or timeseries for a row for each frame
    label: str  # of `recording-` or `desc-`, if it has one
    sidecars: tuple[Path, ...]


@dataclass(frozen=True)
class Scan:
    path: Path
    relative_path: str  # from the dataset's root, with forward slashes
    session: str | None
    stem: str  # the file name up to its suffix, such as sub-01_task-rest_run-02
    suffix: str
    sidecars: tuple[Path, ...]  # the most general first
    events: Path | None = field(default=None, compare=False)  # no part of the image
    voxel_scale: float = 1.0  # the user's correction of its header
    recordings: "tuple[RecordingFile, ...]" = field(default=(), compare=False)
    events_sidecars: tuple[Path, ...] = field(default=(), compare=False)
    second_inversion: "Scan | None" = None  # of the MP2RAGE that this may be the uniform image of

    @property
    def weighting(self) -> str:
        """The suffix that it is processed and written under."""
        return "T1w" if self.suffix == "UNIT1" else self.suffix

    @property
    def entities(self) -> dict[str, str]:
        return entities_of(self.stem)

    @property
    def is_run(self) -> bool:
        return self.suffix in RUN_SUFFIXES

    @property
    def is_of_rest(self) -> bool:
        return self.entities.get("task", "").lower().startswith("rest")


@dataclass(frozen=True)
class Folder:
    """What one animal's folder holds."""

    scans: list[Scan]
    other_files: list[Path]  # all that are no image, with those at the top of the dataset

    @property
    def runs(self) -> list[Scan]:
        return [scan for scan in self.scans if scan.is_run]


@dataclass(frozen=True)
class Run:
    stem: str  # without `echo-`
    echoes: tuple[Scan, ...]
    findings: tuple[Finding, ...] = field(default=(), compare=False)  # of files that were not read

    @property
    def session(self) -> str | None:
        return self.echoes[0].session

    @property
    def task(self) -> str | None:
        return self.echoes[0].entities.get("task")


@dataclass(frozen=True)
class ManualFiles:
    """What the user gave for one anatomy."""

    brain_mask: Path | None
    lesion_masks: tuple[Path, ...]
    start: Path | None

    @property
    def masks(self) -> list[Path]:
        return [path for path in (self.brain_mask, *self.lesion_masks) if path]

    @property
    def paths(self) -> list[Path]:
        return [*self.masks, self.start] if self.start else self.masks


@dataclass(frozen=True)
class AnatomySet:
    """The scans that make one anatomy, the user's files for it, and the runs that it serves."""

    name: str
    session: str | None  # None if it serves all sessions
    t1w_scans: tuple[Scan, ...] = ()
    t2w_scans: tuple[Scan, ...] = ()
    run_stems: tuple[str, ...] = ()
    brain_mask: Path | None = None
    lesion_masks: tuple[Path, ...] = ()
    start: Path | None = None
    tissue_edits: Path | None = None  # no manual file, since registration does not depend on it
    landmarks: Path | None = None
    is_stored: bool = False  # its scans are absent, so that of an earlier call serves as it is

    @property
    def registered(self) -> tuple[Scan, ...]:
        """Those that are registered to the template. Empty if the template must stand in."""
        return self.t1w_scans or self.t2w_scans

    @property
    def manual_files(self) -> ManualFiles:
        return ManualFiles(self.brain_mask, self.lesion_masks, self.start)


@dataclass(frozen=True)
class Participant:
    label: str
    site: str | None  # its folder, if the dataset has sites. Scans' paths start below it.
    anatomies: tuple[AnatomySet, ...]  # at least one
    runs: tuple[Run, ...]
    field_scans: tuple[Scan, ...]  # every run, and the fmap and sbref scans that the filter keeps
    findings: tuple[Finding, ...] = ()

    @property
    def has_stored_anatomy(self) -> bool:
        return any(scans.is_stored for scans in self.anatomies)

    @property
    def name(self) -> str:
        return f"{self.site}/sub-{self.label}" if self.site else f"sub-{self.label}"

    @property
    def anatomical_scans(self) -> tuple[Scan, ...]:
        """Those that are registered to the template."""
        return tuple(scan for anatomy in self.anatomies for scan in anatomy.registered)

    @property
    def scans(self) -> list[Scan]:
        """The anatomical scans and the runs."""
        anatomical = [scan for a in self.anatomies for scan in (*a.t1w_scans, *a.t2w_scans)]
        inversions = [scan.second_inversion for scan in anatomical if scan.second_inversion]
        return [*anatomical, *inversions, *(scan for run in self.runs for scan in run.echoes)]


@dataclass(frozen=True)
class Dataset:
    participants: tuple[Participant, ...]
    remarks: tuple[str, ...]  # a sentence for each folder that is left out, or departs from BIDS
    sites: dict[str | None, Settings]  # with its folders and its table of --config
    unread: tuple[tuple[str, str, str], ...]  # site, label and reason, where a site is unreadable
    folders: dict[str, Folder]  # by the participant's name, with the scans that are not chosen too


def entities_of(stem: str) -> dict[str, str]:
    """The `key-value` pairs of a file name, as written: `run-01` stays "01"."""
    return dict(part.split("-", 1) for part in stem.split("_") if "-" in part)


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def as_runs(scans: Iterable[Scan]) -> tuple[Run, ...]:
    echoes = grouped(scans, lambda scan: re.sub(r"_echo-[^_]+", "", scan.stem))
    return tuple(Run(stem, tuple(own)) for stem, own in echoes.items())


def natural_order(path: Path) -> list[str]:
    """Sorts run-2 before run-10."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]
