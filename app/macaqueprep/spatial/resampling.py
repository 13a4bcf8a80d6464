"""Carrying images, masks and label maps onto another grid."""

from typing import Literal

import numpy as np

from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import FWHM_PER_SIGMA, Grid, Volume, smooth
from macaqueprep.spatial.transforms import PointMap, apply_affine

# Takes points of the output grid to the input image. None means that both share one space.
Transform = np.ndarray | PointMap | None

Method = Literal["linear", "cubic", "mask", "labels"]


class Resampler:
    """Finds once where each output voxel lies in the input grid, for any number of images."""

    def __init__(self, source: Grid, output: Grid, output_to_source: Transform = None) -> None:
        points = output.points_mm()
        self._to_voxel = source.world_to_voxel
        if callable(output_to_source):
            points = np.ascontiguousarray(output_to_source(points), np.float32)
        elif output_to_source is not None:
            self._to_voxel = self._to_voxel @ output_to_source
        self._source, self._output = source, output
        self._inside = kernels.inside_grid(np.array(source.shape), points, self._to_voxel)
        self._points = points if self._inside.all() else points.compress(self._inside, axis=0)
        self._nearest_voxels: np.ndarray | None = None

    @classmethod
    def at(cls, source: Grid, output: Grid, points_mm: np.ndarray) -> "Resampler":
        """`points_mm` is where each output voxel lies in the input's space."""
        return cls(source, output, lambda _: points_mm)

    def field_of_view(self) -> Volume:
        """The output voxels that lie within the input grid. All others resample to zero."""
        return Volume(self._inside.reshape(self._output.shape), self._output.affine)

    def linear(self, data: np.ndarray) -> Volume:
        data = np.ascontiguousarray(data, np.float32)
        return self._place(kernels.sample_linear(data, self._points, self._to_voxel))

    def cubic(self, data: np.ndarray) -> Volume:
        values = kernels.sample_spline(
            kernels.spline_coefficients(data), self._points, self._to_voxel
        )
        return self._place(np.clip(values, data.min(), data.max()))  # splines overshoot at edges

    def mask(self, data: np.ndarray) -> Volume:
        share = self.linear(data)
        return share.with_data(share.data >= 0.5)

    def labels(self, data: np.ndarray) -> Volume:
        if self._nearest_voxels is None:
            voxels = np.rint(apply_affine(self._to_voxel, self._points)).astype(np.intp)
            self._nearest_voxels = np.ravel_multi_index(
                tuple(voxels.T), self._source.shape, mode="clip"
            )
        return self._place(data.ravel()[self._nearest_voxels])

    def _place(self, values: np.ndarray) -> Volume:
        data = values
        if len(values) < len(self._inside):
            data = np.zeros(len(self._inside), values.dtype)
            data[self._inside] = values
        return Volume(data.reshape(self._output.shape), self._output.affine)


def resample(
    volume: Volume,
    output: Grid,
    output_to_source: Transform = None,
    method: Method = "linear",
) -> Volume:
    return getattr(Resampler(volume.grid, output, output_to_source), method)(volume.data)


def antialias(volume: Volume, voxel_size_mm: float) -> Volume:
    """Blur away the detail that voxels of this size cannot hold."""
    excess_mm2 = np.maximum(voxel_size_mm**2 - volume.grid.voxel_size_mm**2, 0)
    return smooth(volume, np.sqrt(excess_mm2) / FWHM_PER_SIGMA)


def downsample(volume: Volume, voxel_size_mm: float) -> Volume:
    """The same field of view with cubic voxels of this size."""
    return resample(antialias(volume, voxel_size_mm), volume.grid.with_voxel_size(voxel_size_mm))


def sample_at(volume: Volume, points_mm: np.ndarray) -> np.ndarray:
    """Linearly. Past the grid, the edge's value."""
    data, points_mm = (np.ascontiguousarray(a, np.float32) for a in (volume.data, points_mm))
    return kernels.sample_linear(data, points_mm, volume.grid.world_to_voxel)


def sample_cubic_at(volume: Volume, points_mm: np.ndarray) -> np.ndarray:
    """As a run's frames are. The points are float32."""
    coefficients = kernels.spline_coefficients(volume.data)
    return kernels.sample_spline(coefficients, points_mm, volume.grid.world_to_voxel)


def points_inside(
    grid: Grid, points: np.ndarray, points_to_world: np.ndarray | None = None
) -> np.ndarray:
    """Whether each point lies in the grid's field of view."""
    to_voxel = grid.world_to_voxel @ (np.eye(4) if points_to_world is None else points_to_world)
    points = np.ascontiguousarray(points, np.float32)
    return kernels.inside_grid(np.array(grid.shape), points, to_voxel)
