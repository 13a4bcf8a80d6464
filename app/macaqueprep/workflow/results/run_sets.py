"""Which runs of an animal are combined, and under what name."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.runs import combined_writer
from macaqueprep.derivatives.writer import Writer
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import union_on_finest_grid
from macaqueprep.workflow.runs.analysis import AnalysedRun

# Runs that differ in one of these are another experiment, or the same scan a second time.
_SEPARATING_ENTITIES = ("task", "acq", "ce", "rec")


@dataclass(frozen=True, eq=False)
class RunSet:
    subject: str
    entities: dict[str, str]
    runs: Sequence[AnalysedRun]

    @property
    def stem(self) -> str:
        return "_".join(f"{k}-{v}" for k, v in {"sub": self.subject, **self.entities}.items())

    @property
    def is_mion(self) -> bool:
        return self.runs[0].is_mion

    @cached_property
    def mask(self) -> Volume:
        return union_on_finest_grid([run.mask for run in self.runs])

    def new_record(self, kind: str) -> ScanRecord:
        details: dict[str, Any] = {
            "kind": kind,
            "entities": self.entities,
            "agent": "MION" if self.is_mion else "BOLD",
        }
        return ScanRecord(f"{self.stem} {kind}", details=details)

    def writer(self, settings: Settings, record: ScanRecord, used: Sequence[AnalysedRun]) -> Writer:
        """Notes in `record` which runs its files come from."""
        record.details["runs"] = {run.source.stem: run.fingerprint for run in used}
        sources = [scan.relative_path for run in used for scan in run.source.echoes]
        entities = {"sub": self.subject, **self.entities}
        return combined_writer(settings.output_dir, entities, sources, record.files)


def separating_entities(run: AnalysedRun) -> tuple[str | None, ...]:
    return tuple(run.source.echoes[0].entities.get(name) for name in _SEPARATING_ENTITIES)


def sort_into_sets(subject: str, runs: Sequence[AnalysedRun], settings: Settings) -> list[RunSet]:
    """Sessions are combined. A call for just one names it, and so overwrites no other's results."""
    session = {"ses": settings.session_label[0]} if len(settings.session_label) == 1 else {}
    alike: dict[tuple[str | None, ...], list[AnalysedRun]] = {}
    for run in runs:
        alike.setdefault(separating_entities(run), []).append(run)
    sets: dict[tuple[str | None, ...], list[AnalysedRun]] = {}
    for (task, acquisition, agent, reconstruction), members in alike.items():
        # The sidecars may say MION where the names do not. Its effects are on another scale.
        is_mixed = len({run.is_mion for run in members}) > 1
        for run in members:
            own_agent = f"{agent or ''}MION" if is_mixed and run.is_mion else agent
            sets.setdefault((task, acquisition, own_agent, reconstruction), []).append(run)
    return [
        RunSet(
            subject,
            session | {k: v for k, v in zip(_SEPARATING_ENTITIES, key, strict=True) if v},
            members,
        )
        for key, members in sets.items()
    ]
