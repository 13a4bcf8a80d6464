"""What a T1w would look like if two surfaces were right, and how they must move to match it.

The surfaces are drawn into the scan's own voxels and blurred. So a blade of white matter, or the
fluid in a sulcus, is measured by how much it brightens or darkens the image, even where it is
thinner than a voxel and its edges cannot be seen apart.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.surface.geometry import Neighbours
from macaqueprep.templates.model import Mesh

_STEPS = np.linspace(-1, 1, 7, dtype=np.float32)  # along the normal, as shares of the reach
_REACH_IN_BLURS = 2.2
_REACHES_MM = (0.7, 1.2)  # past a voxel's edge, and short of the other surface
_BLUR_STEP = 1.2
_BLURS_VOXELS = (0.35, 1.6)

_LOCAL_RINGS = 12  # a Gaussian of about 1.3 mm
_REGIONAL_MM, _CELL_MM = 4.0, 2.0
_PRIOR_WEIGHT = 0.3  # in samples of pure tissue

_LEAST_VESSEL_EXCESS = 0.3  # over grey matter
_NOISE_ALLOWANCE = 0.05
# Of the T2w in mid-cortex. Upper layers are brighter, and blur keeps dura from being black.
_DURA_IN_T2W, _DARKEST_GREY_IN_T2W = 0.4, 0.8


@dataclass(frozen=True, eq=False)
class Levels:
    """The brightness of each tissue at each vertex, as (N, 1). Cortex as a whole is 1."""

    white: np.ndarray
    deep_grey: np.ndarray  # beside the white matter, where myelin brightens it
    upper_grey: np.ndarray
    outside: np.ndarray  # fluid, or bone and dura

    @property
    def white_step(self) -> np.ndarray:
        return self.white - self.deep_grey

    @property
    def pial_step(self) -> np.ndarray:
        return self.upper_grey - self.outside

    def drawn(self, grey: np.ndarray, in_white: np.ndarray, in_pial: np.ndarray) -> np.ndarray:
        return grey + self.white_step * in_white - self.pial_step * (1 - in_pial)


class Profiles:
    """Short lines across one surface, along which the scan and the drawing are compared."""

    def __init__(self, mesh: Mesh, normals: np.ndarray, image: Volume, blur_voxels: float) -> None:
        # A voxel's own width and linear interpolation add a quarter to the variance.
        widths_mm = np.sqrt(blur_voxels**2 + 0.25) * image.grid.voxel_size_mm
        across = normals @ (image.affine[:3, :3] / image.grid.voxel_size_mm)
        self._blur_mm = np.sqrt(across**2 @ widths_mm**2 + 1e-6)[:, None].astype(np.float32)
        self.offsets_mm = np.clip(_REACH_IN_BLURS * self._blur_mm, *_REACHES_MM) * _STEPS
        starts_mm, normals = (a.astype(np.float32)[:, None] for a in (mesh.vertices_mm, normals))
        self._points_mm = (starts_mm + self.offsets_mm[..., None] * normals).reshape(-1, 3)

    def sample(self, volume: Volume) -> np.ndarray:
        """As (vertex, step), from the inside out."""
        return sample_at(volume, self._points_mm).reshape(self.offsets_mm.shape)

    def shift_mm(self, excess: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The outward move that best explains what the scan has in excess of the drawing."""
        edge = np.exp(-0.5 * (self.offsets_mm / self._blur_mm) ** 2)
        edge /= np.sqrt(2 * np.pi, dtype=np.float32) * self._blur_mm
        return (edge * excess).sum(axis=1) / np.maximum((edge**2).sum(axis=1) * step[:, 0], 1e-3)


def blurred(share: Volume, blur_voxels: float) -> Volume:
    return share.with_data(ndimage.gaussian_filter(share.data, blur_voxels, truncate=3))


def wider(blur_voxels: float) -> float:
    return blur_voxels * _BLUR_STEP


def better_blur(blur_voxels: float, change_if_wider: np.ndarray, excess: np.ndarray) -> float:
    """One least-squares step. It is doubled, since the levels have taken up half of the error."""
    steps = 2 * (change_if_wider * excess).sum() / ((change_if_wider**2).sum() + 1e-9)
    return float(np.clip(blur_voxels * _BLUR_STEP ** np.clip(steps, -1.5, 1.5), *_BLURS_VOXELS))


class LevelPool:
    """Each tissue's brightness around each vertex: where it is pure, or else further around."""

    def __init__(
        self, vertices_mm: np.ndarray, neighbours: Neighbours, is_used: np.ndarray
    ) -> None:
        self._neighbours, self._is_used = neighbours, is_used
        cells = ((vertices_mm - vertices_mm.min(axis=0)) / _CELL_MM).astype(int)
        self._shape = tuple(cells.max(axis=0) + 1)
        self._cells = np.ravel_multi_index(tuple(cells.T), self._shape)

    def level(
        self, values: np.ndarray, share: np.ndarray, prior: float | None = None
    ) -> np.ndarray:
        """Both arrays are (vertex, sample). `prior` stands in for the region's level."""
        purity = np.clip(share, 0, 1) ** 2
        purity *= purity * purity * self._is_used[:, None]
        sums = np.column_stack([(purity * values).sum(axis=1), purity.sum(axis=1)])
        wide = self._regional(sums) if prior is None else prior
        total, weight = self._neighbours.mean(sums, _LOCAL_RINGS).T
        return ((total + _PRIOR_WEIGHT * wide) / (weight + _PRIOR_WEIGHT))[:, None]

    def around(self, values: np.ndarray) -> np.ndarray:
        """The region's mean of one value for each vertex, which no small intruder sways."""
        return self._regional(np.column_stack([values * self._is_used, self._is_used]))[:, None]

    def _regional(self, sums: np.ndarray) -> np.ndarray:
        total, weight = (
            ndimage.gaussian_filter(
                np.bincount(self._cells, column, np.prod(self._shape)).reshape(self._shape),
                _REGIONAL_MM / _CELL_MM,
            ).ravel()[self._cells]
            for column in sums.T
        )
        overall = sums[:, 0].sum() / sums[:, 1].sum()
        return ((total + 1e-3 * overall) / (weight + 1e-3)).astype(np.float32)


def without_intruders(
    seen: np.ndarray,
    drawn: np.ndarray,
    in_white: np.ndarray,
    levels: Levels,
    t2w_ratio: np.ndarray | None,
) -> np.ndarray:
    """The T1w's profiles across the pial surface, with fluid in place of what cannot be cortex.

    All are (vertex, step), from the inside out. `t2w_ratio` is the T2w over its level in cortex.
    """
    is_clear_of_white = in_white < 0.05
    # Arteries and fat are as bright as white matter.
    ceiling = levels.upper_grey + np.maximum(0.7 * levels.white_step, _LEAST_VESSEL_EXCESS)
    seen = np.where(is_clear_of_white & (seen > ceiling), levels.outside, seen)
    if t2w_ratio is not None:
        # Dura and vessels are dark in a T2w, so it bounds the share of grey matter.
        share = np.maximum(t2w_ratio - _DURA_IN_T2W, 0) / (_DARKEST_GREY_IN_T2W - _DURA_IN_T2W)
        bounded = np.minimum(seen, levels.outside + levels.pial_step * share)
        seen = np.where(is_clear_of_white & (share < 1), bounded, seen)
    # Cortex ends at the first dark line. Past it, only the facing bank may brighten the scan again.
    rise = drawn - np.minimum.accumulate(drawn, axis=1)
    return np.minimum(seen, np.minimum.accumulate(seen, axis=1) + rise + _NOISE_ALLOWANCE)
