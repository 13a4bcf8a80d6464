"""Estimated distortions, in the form that resampling needs."""

from dataclasses import dataclass

import numpy as np

from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.resampling import Resampler, sample_at
from macaqueprep.spatial.spline_basis import Factors, SplineBasis

_LEAST_STRETCH = 0.1  # where tissue has piled onto itself, nothing can take it apart again


@dataclass(frozen=True, eq=False)
class FrameWarps:
    """Each frame's shift from the run's reference, as (frame, spline) coefficients."""

    basis: SplineBasis
    axis: int
    coefficients: np.ndarray

    def of_frames(self, frames: np.ndarray) -> "FrameWarps":
        return FrameWarps(self.basis, self.axis, self.coefficients[frames])

    def factors(self, grid: Grid) -> tuple[Factors, Factors]:
        """What evaluates a frame's shift, and its slope, on the run's grid."""
        positions = [np.arange(size) for size in grid.shape]
        return self.basis.factors(positions), self.basis.factors(positions, self.axis)


@dataclass(frozen=True, eq=False)
class StaticShift:
    """The shift that all frames share, on the run's grid at each undistorted place."""

    voxels: Volume
    axis: int

    def scaled(self, factor: float) -> "StaticShift":
        return StaticShift(self.voxels.with_data(self.voxels.data * np.float32(factor)), self.axis)

    def locate(self, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where undistorted points appear in the reference, and the factor for their intensity."""
        points_mm, grid = np.ascontiguousarray(points_mm, np.float32), self.voxels.grid
        shift = np.ascontiguousarray(self.voxels.data, np.float32)
        stretch = np.maximum(1 + np.gradient(shift, axis=self.axis), _LEAST_STRETCH)
        amounts, gain = (sample_at(self.voxels.with_data(a), points_mm) for a in (shift, stretch))
        direction_mm = grid.affine[:3, self.axis].astype(np.float32)
        return kernels.shift_points(points_mm, amounts, direction_mm), gain

    def correct(self, image: Volume) -> Volume:
        """For an image on the run's grid."""
        points_mm, gain = self.locate(image.grid.points_mm())
        moved = Resampler.at(image.grid, image.grid, points_mm).cubic(image.data)
        return image.with_data(moved.data * gain.reshape(image.data.shape))
