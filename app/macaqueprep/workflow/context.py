"""What all the work on one participant shares."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeVar

from macaqueprep.analysis.denoising import Denoising
from macaqueprep.analysis.regions import RegionMap, map_regions
from macaqueprep.analysis.seeds import Seed
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.progress import Progress
from macaqueprep.settings.flags import Settings, has_slow_ants_step
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.spatial.images import Grid
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.templates.model import Template
from macaqueprep.workflow.failures import failure_recorded
from macaqueprep.workflow.orders import Order
from macaqueprep.workflow.resume.keys import make_key, options
from macaqueprep.workflow.resume.stages import Stages

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Context:
    order: Order
    template: Template
    spaces: list[SpaceRequest]
    seeds: tuple[Seed, ...]
    stages: Stages
    progress: Progress
    load_common_mesh: Callable[[], CommonMesh]
    _latest_regions: list[tuple[Grid, RegionMap]] = field(default_factory=list)

    def attempt(self, record: ScanRecord, work: Callable[[], Value]) -> Value | None:
        """One scan's or result's work, which fails alone, even if it ends the worker."""
        value = None
        self.progress.attempting(record.name)
        with failure_recorded(record.findings):
            value = work()
        self.progress.attempting(None)
        return value

    @property
    def settings(self) -> Settings:
        return self.order.settings

    @property
    def common_mesh(self) -> CommonMesh:
        return self.load_common_mesh()

    @property
    def options(self) -> RegistrationOptions:
        settings = self.settings
        is_slow = has_slow_ants_step(settings)
        return RegistrationOptions(
            settings.n_threads, settings.random_seed, settings.registration_engine, is_slow
        )

    @property
    def denoising(self) -> Denoising:
        settings = self.settings
        return Denoising(settings.denoise_strategy, settings.band_pass, settings.motion_regressors)

    @property
    def analysis_space(self) -> SpaceRequest:
        """Confounds and results come from the first template space, even if none is asked for."""
        return next((s for s in self.spaces if s.is_template), SpaceRequest(self.template.space))

    @property
    def analysis_key(self) -> str:
        """Runs' own results can be combined only if they share it."""
        chosen = options(self.settings, "smoothing_fwhm", "roi_hemispheres", "motion_regressors")
        return make_key(chosen, self.seeds)

    def sided_regions(self, grid: Grid) -> RegionMap:
        if not any(grid.matches(known) for known, _ in self._latest_regions):
            self._latest_regions[:] = [(grid, map_regions(self.template, grid))]
        return self._latest_regions[0][1]

    def chosen_regions(self, grid: Grid) -> RegionMap:
        """With the sides apart or joined, as the user asked."""
        regions = self.sided_regions(grid)
        return regions.joined() if self.settings.roi_hemispheres == "joined" else regions
