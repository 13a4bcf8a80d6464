"""The grids that runs are resampled onto, with all that runs of one voxel size share."""

from dataclasses import dataclass

import numpy as np

from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.tissues import TISSUE_NAMES
from macaqueprep.func.resampling import series_grid
from macaqueprep.settings.output_spaces import ANATOMY, RUN, SpaceRequest
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.overlap import coarse_shares, overlap_matrix
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.rolls import NO_ROLL, Roll
from macaqueprep.spatial.transforms import apply_affine
from macaqueprep.templates.model import Template


@dataclass(frozen=True, eq=False)
class AnalysisGrid:
    """What measures and confounds need to know about a template-space grid."""

    brain: Volume
    tissue_shares: dict[str, np.ndarray]


class OutputGrids:
    def __init__(self, template: Template, anatomy: Anatomy) -> None:
        self._template, self._anatomy = template, anatomy
        self._latest: dict[float, AnalysisGrid] = {}

    def analysis(self, request: SpaceRequest, raw: Grid) -> AnalysisGrid:
        size_mm = _voxel_size_mm(request, raw)
        if size_mm not in self._latest:
            self._latest = {size_mm: self._make_analysis_grid(size_mm)}
        return self._latest[size_mm]

    def locate(
        self, request: SpaceRequest, raw: Grid, anat_to_epi: np.ndarray, roll: Roll = NO_ROLL
    ) -> tuple[Volume, np.ndarray]:
        """The brain on the requested grid, and where each voxel lies in the undistorted run."""
        native, size_mm = self._anatomy.native.brain_mask, _voxel_size_mm(request, raw)
        if request.name == RUN:
            brain = resample(native, roll.unwrapped_grid(raw), np.linalg.inv(anat_to_epi), "mask")
            return roll.rewrap(brain), roll.unwrap_points(raw.points_mm(), raw)
        if request.name == ANATOMY:
            grid = series_grid(native, size_mm)
            return resample(native, grid, method="mask"), apply_affine(
                anat_to_epi, grid.points_mm()
            )
        brain = (self._latest.get(size_mm) or self._make_analysis_grid(size_mm)).brain
        return brain, apply_affine(
            anat_to_epi, self._anatomy.warp.fixed_to_moving(brain.grid.points_mm())
        )

    def _make_analysis_grid(self, voxel_size_mm: float) -> AnalysisGrid:
        template, tissues = self._template, self._anatomy.in_template.tissues
        grid = series_grid(template.brain_mask, voxel_size_mm)
        overlap = overlap_matrix(template.grid, grid)

        def shares(volume: Volume) -> np.ndarray:
            return coarse_shares(volume.data, template.grid, grid, overlap)

        return AnalysisGrid(
            brain=Volume(shares(template.brain_mask) >= 0.499, grid.affine),
            tissue_shares={name: shares(tissues.probability(name)) for name in TISSUE_NAMES},
        )


def _voxel_size_mm(request: SpaceRequest, raw: Grid) -> float:
    return request.voxel_size_mm or round(float(raw.voxel_size_mm.min()), 2)
