"""The animal's own head, moved rigidly into the template's frame."""

from collections.abc import Iterator

import numpy as np

from macaqueprep.anat.atlases import carry_atlases
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.tissues import Tissues
from macaqueprep.spatial.images import Volume, mask_points_mm, upright_grid
from macaqueprep.spatial.resampling import Method, resample
from macaqueprep.spatial.transforms import apply_affine
from macaqueprep.templates.model import Parcellation, Template

_FINEST_MM = 0.4  # the grid holds much of the head, and grows with the cube


class StereotaxicSpace:
    """`margin_mm` around the brain should take in skull and scalp, where implants are planned."""

    def __init__(
        self, anatomy: Anatomy, margin_mm: float, voxel_size_mm: float | None = None
    ) -> None:
        self._anatomy, self._to_native = anatomy, anatomy.upright_to_native
        mask = anatomy.native.brain_mask
        size_mm = voxel_size_mm or max(round(float(mask.grid.voxel_size_mm.min()), 2), _FINEST_MM)
        self.grid = upright_grid(self.from_native(mask_points_mm(mask)), margin_mm, size_mm)

    def from_native(self, points_mm: np.ndarray) -> np.ndarray:
        return apply_affine(np.linalg.inv(self._to_native), points_mm)

    def carry(self, native: Volume, method: Method) -> Volume:
        return resample(native, self.grid, self._to_native, method)

    def to_template(self, points_mm: np.ndarray) -> np.ndarray:
        return self._anatomy.warp.moving_to_fixed(apply_affine(self._to_native, points_mm))

    def atlases(
        self, template: Template, tissues: Tissues
    ) -> Iterator[tuple[Parcellation, Volume, np.ndarray]]:
        """Straight from the template, so that they are resampled once."""
        return carry_atlases(template, self.grid, self._to_native, self._anatomy.warp, tissues)
