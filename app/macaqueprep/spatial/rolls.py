"""Moving a scan's field of view by whole voxels, so that what wrapped round it is whole again."""

from dataclasses import dataclass

import numpy as np

from macaqueprep.records.details import ScanDetails
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Grid, Series, Volume
from macaqueprep.spatial.transforms import apply_affine

_AXES = (0, 1, 2)


@dataclass(frozen=True)
class Roll:
    """Voxels that do not cross an edge keep their place in the world. Nothing is interpolated."""

    first_voxel: tuple[int, ...] = (0, 0, 0)  # of the unwrapped grid, in the raw grid's indices

    def __bool__(self) -> bool:
        return any(self.first_voxel)

    @classmethod
    def from_details(cls, details: ScanDetails) -> "Roll":
        """The roll that a scan's quality record holds, which for most scans is none."""
        return cls(tuple(details.unwrapped_first_voxel or (0, 0, 0)))

    def record_in(self, details: ScanDetails) -> None:
        if self:
            details.unwrapped_first_voxel = list(self.first_voxel)

    def unwrapped_grid(self, raw: Grid) -> Grid:
        return raw.subgrid(np.array(self.first_voxel), np.array(raw.shape)) if self else raw

    def unwrap(self, raw: Volume) -> Volume:
        if not self:
            return raw
        data = np.roll(raw.data, np.negative(self.first_voxel), _AXES)
        return Volume(data, self.unwrapped_grid(raw.grid).affine)

    def unwrap_series(self, raw: Series) -> Series:
        if not self:
            return raw
        frames = large_arrays.zeros(raw.frames.shape)
        for frame, wrapped in zip(frames, raw.frames, strict=True):
            frame[:] = np.roll(wrapped, np.negative(self.first_voxel), _AXES)
        return Series(frames, self.unwrapped_grid(raw.grid).affine)

    def rewrap(self, unwrapped: Volume) -> Volume:
        """Back on the raw grid, where it overlays on the raw file."""
        return Roll(tuple(-index for index in self.first_voxel)).unwrap(unwrapped)

    def unwrap_points(self, points_mm: np.ndarray, raw: Grid) -> np.ndarray:
        """Where the tissue that is seen at these points of the raw scan truly lies."""
        if not self:
            return points_mm
        voxels = apply_affine(raw.world_to_voxel, points_mm) + 0.5
        is_seen = ((voxels >= 0) & (voxels < raw.shape)).all(axis=1, keepdims=True)
        moved_voxels = (voxels - self.first_voxel) // raw.shape * raw.shape * is_seen
        return (points_mm - moved_voxels @ raw.affine[:3, :3].T).astype(points_mm.dtype)


NO_ROLL = Roll()
