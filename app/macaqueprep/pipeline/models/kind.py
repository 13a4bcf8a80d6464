"""What a kind of model provides, and what each level gives it."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import msgspec
import numpy as np
import pandas as pd
from scipy import sparse

from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.group_design import Visit
from macaqueprep.analysis.mixed_effects import LEAST_SAMPLE
from macaqueprep.analysis.permutation import linked
from macaqueprep.analysis.regions import Atlases, OwnLevel, region_means
from macaqueprep.analysis.task.design import Design, RunTiming, build_design
from macaqueprep.analysis.task.fitting import RunFit, fit_run
from macaqueprep.analysis.task.model_options import ModelOptions
from macaqueprep.analysis.task.noise import POOLING_FWHM_MM
from macaqueprep.analysis.task.responses import Event
from macaqueprep.analysis.thresholds import Inference
from macaqueprep.dataset.behaviour import BehaviourRules
from macaqueprep.dataset.scans import entities_of, grouped
from macaqueprep.derivatives.dataset_files import template_reference
from macaqueprep.derivatives.stored import stored_template
from macaqueprep.derivatives.surfaces import SurfaceWriter
from macaqueprep.derivatives.writer import Sidecar, Writer
from macaqueprep.pipeline.bold.stored_run import ModelInputs
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.models.cohort import Members, site_of
from macaqueprep.pipeline.models.model_tests import ModelTests
from macaqueprep.records.details import Options, RunDetails
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import ResultRecord, RunRecord, TemplateCopy
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Output, Steps
from macaqueprep.settings.flags import MotionRegressors, Settings
from macaqueprep.settings.output_spaces import SpaceRequest, model_space
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.large_arrays import listed
from macaqueprep.spatial.masks import nearest_places, union_on_finest_grid
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.surface.geometry import edges_among
from macaqueprep.surface.smoothing import Diffusion
from macaqueprep.templates.layouts import TemplateFiles
from macaqueprep.templates.loading import load_template
from macaqueprep.templates.model import Parcellation

Fit = TypeVar("Fit")
Voxels = TypeVar("Voxels", Estimate, RunFit)


@dataclass(frozen=True, eq=False)
class Analysis:
    """The choices that all kinds of model share."""

    space: SpaceRequest
    atlases: Atlases
    smoothing_fwhm_mm: float
    motion_regressors: MotionRegressors
    confounds: tuple[str, ...]
    whole_fov: bool

    @classmethod
    def of(cls, options: Options, root: Path, copy: TemplateCopy) -> "Analysis":
        """With the output folder's own copy of the template."""
        return cls(
            msgspec.convert(options["template space"], SpaceRequest),
            _atlases(stored_template(root, copy), options["--roi-hemispheres"]),
            options["--smoothing-fwhm"],
            options["--motion-regressors"],
            tuple(options["--confound"]),
            options["--whole-fov"],
        )

    @property
    def smoothing_words(self) -> str:
        if not self.smoothing_fwhm_mm:
            return "not smoothed"
        return f"smoothed within the brain by {self.smoothing_fwhm_mm:g} mm FWHM"

    @property
    def sidecar(self) -> Sidecar:
        reference = template_reference(self.space.name)
        return {"SmoothingFWHM": self.smoothing_fwhm_mm, "SpatialReference": reference}


def analysis_options(settings: Settings, copy: TemplateCopy) -> Options:
    """Animals are compared only in the options that both have.

    So a choice in which they may differ, although an animal's own runs may not, is a key.
    """
    return {
        "template space": msgspec.to_builtins(model_space(settings.output_spaces, copy.space)),
        "--roi-hemispheres": settings.roi_hemispheres,
        "--smoothing-fwhm": settings.smoothing_fwhm,
        "--motion-regressors": settings.motion_regressors,
        "--confound": list(BehaviourRules.of(settings).confounds),
        atlas_option(copy): True,
    }


def atlas_option(copy: TemplateCopy) -> str:
    return " ".join(["atlases", *dict.fromkeys(level.atlas for level in copy.atlases)])


@lru_cache(maxsize=1)
def _atlases(files: TemplateFiles, hemispheres: str) -> Atlases:
    """An output folder never has two templates or atlases of one name."""
    return Atlases(load_template(files), hemispheres)


@dataclass(frozen=True)
class ResultRequest:
    """What the call that first made a result asked of it."""

    inference: Inference
    of_kind: Any


@dataclass(frozen=True, eq=False)
class StoredRun:
    """A preprocessed run. Its frames are read only if a step has work to do."""

    inputs: ModelInputs
    analysis: Analysis
    series: Deferred[Series]
    regions: Deferred[tuple[np.ndarray, np.ndarray]]  # (frame, region), and each one's coverage
    voxels: Deferred[np.ndarray]  # (frame, voxel of its mask), smoothed

    def design(
        self, events: Sequence[Event], model: ModelOptions, nuisance: Sequence[Event]
    ) -> Design:
        """Of responses to these events, with the run's own sign, censoring and confounds."""
        inputs, facts = self.inputs, self.inputs.facts
        n_frames, rival_s = len(inputs.confounds), inputs.header_repetition_time_s
        is_mion = facts.contrast_agent == "MION"
        return build_design(
            events,
            RunTiming(n_frames, facts.repetition_time_s, facts.mean_time_s, rival_s),
            is_mion,
            inputs.confounds,
            inputs.drift,
            self.analysis.motion_regressors,
            facts.is_negative_contrast != is_mion,
            model,
            nuisance,
            self.analysis.confounds,
            inputs.pass_band_hz,
        )

    def means_of(self, level: OwnLevel) -> np.ndarray:
        """(frame, region)."""
        has_signal = self.inputs.coverage.has_signal
        weights = level.overlap_mm3(has_signal.grid)
        return region_means(self.series.load(), has_signal.data, weights)[0]


@dataclass(frozen=True, eq=False)
class CortexSignals:
    """Smoothed along the animal's own cortex."""

    signals: np.ndarray  # (frame, vertex that has signal)
    places: np.ndarray  # among those, for each vertex of the cortex; -1 if it has none
    diffusion: Diffusion
    mesh: CommonMesh

    def fit(self, design: Design, n_threads: int) -> RunFit:
        """At each vertex of the cortex."""
        pool = self.diffusion.smoother(POOLING_FWHM_MM)
        return fit_run(self.signals, design, pool, n_threads)[0].take(self.places)


@dataclass(frozen=True, eq=False)
class Fitted:
    """What a kind of model made of one run."""

    fit: object  # None if the run has nothing to give
    options: Options = field(default_factory=dict)  # of its own, beside those of `Analysis`
    findings: Sequence[Finding] = ()  # for the combined result
    has_failed: bool = False  # it should have had a fit
    for_cortex: tuple[object, ...] = ()  # further arguments of `fit_on_cortex`


@dataclass(frozen=True, eq=False)
class FittedRun(Generic[Fit]):
    name: str
    session: str | None
    sources: Sequence[str]
    mask: Volume
    fit: Fit
    on_cortex: Any  # None if it was not fitted there
    n_kept: int  # frames
    repetition_time_s: float
    motion_mm: float  # its mean framewise displacement
    day: str | None = None  # the session that it counts with, if not its own

    @property
    def counted_session(self) -> str | None:
        return self.day or self.session


@dataclass(frozen=True, eq=False)
class RunSet(Generic[Fit]):
    """The runs of one result, whether of a session, of several or of the whole animal."""

    runs: Sequence[FittedRun[Fit]]
    masks: Sequence[Volume]  # also of those that have no fit
    analysis: Analysis
    is_mion: bool
    inference: Inference

    @cached_property
    def mask(self) -> Volume:
        return union_on_finest_grid(self.masks)

    def on_common_mask(self, parts: Iterable[tuple[FittedRun[Fit], Voxels]]) -> dict[str, Voxels]:
        """By the run's name, from what each has for the voxels of its own mask."""
        moved = ((run.name, own.take(nearest_places(run.mask, self.mask))) for run, own in parts)
        return dict(listed(moved))

    def writer(self, out: Output[Any], runs: Iterable[FittedRun[Fit]] | None = None) -> Writer:
        """Its sidecars name these runs, or all."""
        return replace(out.writer, sources=[s for run in runs or self.runs for s in run.sources])

    def on_cortex(
        self, out: Output[Any], mesh: CommonMesh
    ) -> tuple[list[FittedRun[Fit]], SurfaceWriter, str]:
        """The runs that were fitted there, a writer, and its entities after `hemi-`."""
        runs = [run for run in self.runs if run.on_cortex is not None]
        if len(runs) < len(self.runs):
            message = f"The maps on the surface draw on only {len(runs)} of the {len(self.runs)}"
            out.findings.append(Finding("warn", "surfaces", f"{message} runs."))
        entities = f"space-{self.analysis.space.name}_den-{mesh.density}_"
        return runs, SurfaceWriter(self.writer(out, runs), TEMPLATE_SPACE_CODE, entities), entities

    @property
    def cortex_words(self) -> str:
        fwhm_mm = self.analysis.smoothing_fwhm_mm
        smoothing = f"smoothed along it by {fwhm_mm:g} mm FWHM" if fwhm_mm else "not smoothed"
        return f"at each vertex of the cortex, from series that were {smoothing}"


def by_session(runs: Iterable[str]) -> list[list[str]]:
    """These runs' names, in a list for each session."""
    return list(grouped(runs, lambda name: entities_of(name).get("ses")).values())


def mesh_neighbours(mesh: CommonMesh) -> sparse.csr_array:
    """Which vertices of the cortex share an edge."""
    is_cortex = np.concatenate(list(mesh.is_cortex.values()))
    meshes = [pair.middle for pair in mesh.hemispheres.values()]
    return linked(edges_among(meshes, is_cortex), int(is_cortex.sum()))


@dataclass(frozen=True, eq=False)
class MapMeasure:
    """What each run says of one contrast or seed, by the run's name. Some runs may lack it."""

    label: str
    entities: str  # like `contrast-faces_`
    what: str
    units: str
    voxels: dict[str, Estimate]  # of the result's mask
    regions: dict[str, Estimate]


@dataclass(frozen=True, eq=False)
class PairMeasure:
    """Each run's Fisher z for the pairs of one atlas level's regions."""

    level: Parcellation
    regions: list[str]
    pairs: dict[str, Estimate]

    @property
    def heads(self) -> pd.DataFrame:
        return pair_heads(self.level, self.regions)


def pair_heads(level: Parcellation, regions: Sequence[str]) -> pd.DataFrame:
    """A row that names each pair."""
    first, second = np.array(regions)[np.array(np.triu_indices(len(regions), 1))]
    return pd.DataFrame(
        {"atlas": level.atlas, "scale": level.level, "region": first, "other_region": second}
    )


@dataclass(frozen=True, eq=False)
class AnimalSet:
    """The animals of one result of the group. They share their options."""

    members: Members
    visits: dict[Visit, ResultRecord]  # for the tests: the same results, or their sessions'
    atlases: Atlases
    inference: Inference
    tests: ModelTests | None
    record: ResultRecord  # of the group's result, to add to
    writer: Writer

    @staticmethod
    def sites(animals: Iterable[str]) -> list[str]:
        """Each one's, since a site's animals are alike as a day's runs are. Empty for one site."""
        sites = list(map(site_of, animals))
        return sites if len(set(sites)) > 1 else []


def population_words(sites: Sequence[str]) -> str:
    """Of mixed effects over animals."""
    n_sites = len(set(sites))
    if not n_sites:
        return "Mixed effects over animals. It speaks of their population"
    reach = "any such site" if n_sites >= LEAST_SAMPLE else "these sites only"
    return f"Mixed effects over the animals of {n_sites} sites. It speaks of the animals of {reach}"


@dataclass(frozen=True)
class ModelKind:
    """The functions that take an `Output` first are steps."""

    name: str  # in records and messages
    label: str  # in the names of the runs' stored fits
    # None if the call does not ask for it. The job has just this run.
    fit_run: Callable[[StoredRun, Job, Steps[RunDetails]], Fitted | None]
    combine_runs: Callable[[Output[Any], Deferred[RunSet[Any]], Any], None]
    combine_animals: Callable[[AnimalSet], None]
    # What `combine_runs` needs of the call. It is kept in the result's record, as JSON.
    request: Callable[[Job], object] = lambda job: None
    # It is given the step's output, the deferred `CortexSignals`, the fit, and its `for_cortex`.
    fit_on_cortex: Callable[..., object] | None = None
    combine_on_cortex: (
        Callable[[Output[Any], Deferred[RunSet[Any]], Any, Deferred[CommonMesh]], None] | None
    ) = None
    # Each run's own estimates, for a session model. It is given what `request` gave.
    measures: Callable[[RunSet[Any], Any], Iterable[MapMeasure | PairMeasure]] | None = None
    # The voxels of each run that show its gain, by a contrast's name or else by all conditions.
    gain_reference: Callable[[RunSet[Any], Any, str], dict[str, Estimate]] | None = None
    # The fields of a run's fit that change once it has the animal's own regions, and those seeds.
    fit_own_regions: (
        Callable[[StoredRun, Any, OwnLevel, Sequence[str], int], dict[str, object]] | None
    ) = None
    # Faults that only several runs show. Each finding holds the run whose name it comes with.
    judge_runs: Callable[[Path, Sequence[RunRecord]], Iterable[tuple[str, Finding]]] | None = None
    rank: int = 100  # the lowest is fitted first, and comes first in the report
