"""Which runs of an animal are combined, and under what name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from macaqueprep.derivatives.writer import Writer
from macaqueprep.pipeline.bold.analysis import AnalysedRun, AnalysisOptions
from macaqueprep.records import names
from macaqueprep.records.details import ResultDetails
from macaqueprep.resume.steps import Output
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import union_on_finest_grid

# Runs that differ in one of these are another experiment, or the same scan a second time.
_SEPARATING_ENTITIES = ("task", "acq", "ce", "rec")


@dataclass(frozen=True, eq=False)
class RunSet:
    subject: str
    entities: dict[str, str]
    runs: Sequence[AnalysedRun]

    @property
    def stem(self) -> str:
        return names.from_entities({"sub": self.subject, **self.entities})

    @property
    def is_mion(self) -> bool:
        return self.runs[0].is_mion

    @property
    def agent(self) -> str:
        return "MION" if self.is_mion else "BOLD"

    @cached_property
    def mask(self) -> Volume:
        return union_on_finest_grid([run.coverage.mask for run in self.runs])

    def only_tasks(self) -> "RunSet":
        """So that another denoising redoes no task map."""
        runs = [
            replace(
                run, connectivity=None, on_mesh=run.on_mesh and replace(run.on_mesh, seed_maps={})
            )
            for run in self.runs
        ]
        return replace(self, runs=runs)

    def only_connectivity(self) -> "RunSet":
        runs = [
            replace(run, task=None, on_mesh=run.on_mesh and replace(run.on_mesh, fit=None))
            for run in self.runs
        ]
        return replace(self, runs=runs)


def draw_on(
    out: Output[ResultDetails], runs: Sequence[AnalysedRun], options: AnalysisOptions
) -> Writer:
    """Notes in the record and in the sidecars which runs a result comes from, and how."""
    out.details.runs = {run.source.stem: run.fingerprint for run in runs}
    out.details.smoothing_fwhm_mm = options.smoothing_fwhm_mm
    out.details.roi_hemispheres = options.atlases.hemispheres
    out.details.whole_fov = any(run.coverage.field_of_view for run in runs)
    sources = [scan.relative_path for run in runs for scan in run.source.echoes]
    return replace(out.writer, sources=sources)


def separating_entities(run: AnalysedRun) -> tuple[str | None, ...]:
    return tuple(run.source.echoes[0].entities.get(name) for name in _SEPARATING_ENTITIES)


def sort_into_sets(
    subject: str, runs: Sequence[AnalysedRun], sessions: Sequence[str]
) -> list[RunSet]:
    """Sessions are combined. A call for just one names it, and so overwrites no other's results."""
    session = {"ses": sessions[0]} if len(sessions) == 1 else {}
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
