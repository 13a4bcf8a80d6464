"""The grids that runs are resampled onto, with all that runs of one voxel size share."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from macaqueprep.func.resampling import series_grid
from macaqueprep.settings.output_spaces import ANATOMY, RUN, SpaceRequest
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.overlap import coarse_shares, overlap_matrix
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.transforms import PointMap, Warp, apply_affine
from macaqueprep.spatial.wrap_around import Roll
from macaqueprep.templates.model import Template, Tissue

_MOSTLY_FLUID, _MOST_LESION_SHARE = 0.75, 0.33  # of a voxel


@dataclass(frozen=True, eq=False)
class AnalysisGrid:
    """What measures and confounds need to know about a template-space grid."""

    brain: Volume
    tissue_shares: dict[str, np.ndarray]
    is_damaged: np.ndarray  # by a lesion, or since fluid lies where the template has a nucleus


@dataclass(frozen=True, eq=False)
class OutputGrids:
    template: Template
    warp: Warp  # from points of the template to the anatomy
    native_mask: Volume
    tissues: Mapping[str, Volume]  # the animal's probabilities, in the template
    keeps_field_of_view: bool = False  # in template space
    lesion: Volume | None = None  # in the template
    _latest: dict[float, AnalysisGrid] = field(default_factory=dict)

    def analysis(self, request: SpaceRequest, raw: Grid) -> AnalysisGrid:
        size_mm = _voxel_size_mm(request, raw)
        if size_mm not in self._latest:
            self._latest.clear()
            self._latest[size_mm] = self._make_analysis_grid(size_mm)
        return self._latest[size_mm]

    def locate(
        self, request: SpaceRequest, raw: Grid, anat_to_epi: np.ndarray, roll: Roll
    ) -> tuple[Volume, np.ndarray]:
        """The brain on the requested grid, and where each voxel lies in the undistorted run."""
        native = self.native_mask
        size_mm = _voxel_size_mm(request, raw)
        if request.name == RUN:
            brain = resample(native, roll.unwrapped_grid(raw), np.linalg.inv(anat_to_epi), "mask")
            return roll.rewrap(brain), roll.unwrap_points(raw.points_mm(), raw)
        if request.name == ANATOMY:
            brain = resample(native, series_grid(native, size_mm), method="mask")
            return brain, apply_affine(anat_to_epi, brain.grid.points_mm())
        brain = (self._latest.get(size_mm) or self._make_analysis_grid(size_mm)).brain
        return brain, apply_affine(anat_to_epi, self.warp.fixed_to_moving(brain.grid.points_mm()))

    def locate_in_other(
        self,
        request: SpaceRequest,
        raw: Grid,
        anat_to_epi: np.ndarray,
        mask: Volume,
        inward: PointMap,
    ) -> tuple[Volume, np.ndarray]:
        """As `locate`, for a space with this mask, whose points `inward` takes to the template."""
        grid = series_grid(mask, _voxel_size_mm(request, raw), self.keeps_field_of_view)
        in_anatomy_mm = self.warp.fixed_to_moving(inward(grid.points_mm()))
        return resample(mask, grid, method="mask"), apply_affine(anat_to_epi, in_anatomy_mm)

    def _make_analysis_grid(self, voxel_size_mm: float) -> AnalysisGrid:
        template = self.template
        grid = series_grid(template.brain_mask, voxel_size_mm, self.keeps_field_of_view)
        overlap = overlap_matrix(template.grid, grid)

        def shares(volume: Volume) -> np.ndarray:
            return coarse_shares(volume.data, template.grid, grid, overlap)

        tissues = {name: shares(volume) for name, volume in self.tissues.items()}
        nuclei = shares(template.head.with_data(template.tissues.data == Tissue.SUBCORTEX))
        is_damaged = (nuclei > 0.5) & (tissues["CSF"] > _MOSTLY_FLUID)
        if self.lesion:
            is_damaged |= shares(self.lesion) > _MOST_LESION_SHARE
        brain = Volume(shares(template.brain_mask) >= 0.499, grid.affine)
        return AnalysisGrid(brain, tissues, is_damaged)


def _voxel_size_mm(request: SpaceRequest, raw: Grid) -> float:
    return request.voxel_size_mm or round(float(raw.voxel_size_mm.min()), 2)
