"""Axial, coronal and sagittal slices of a brain, always upright and with left on the left."""

import nibabel as nib
import numpy as np
from scipy import ndimage

from macaqueprep_reports.reading import Image

_GUTTER_PIXELS = 4
_MARGIN_MM = 4.0
# For each row: the axis that is cut, the axes across and up, and where the cuts fall.
Rows = tuple[tuple[int, int, int, tuple[float, ...]], ...]
_ROWS: Rows = (
    (2, 0, 1, (0.2, 0.33, 0.46, 0.59, 0.72, 0.85)),
    (1, 0, 2, (0.14, 0.28, 0.42, 0.56, 0.7, 0.84)),
    (0, 1, 2, (0.18, 0.33, 0.47, 0.67, 0.82)),
)
CLOSE_ROWS: Rows = (
    (2, 0, 1, (0.45, 0.6, 0.78)),
    (1, 0, 2, (0.17, 0.5, 0.78)),
    (0, 1, 2, (0.2, 0.62)),
)
THUMBNAIL_ROWS: Rows = ((1, 0, 2, (0.25, 0.5, 0.75)),)


class Slices:
    """Where each pixel of a mosaic lies in the world of the images that it will show."""

    def __init__(
        self,
        mask: Image,
        upright_to_world: np.ndarray | None = None,
        through_mm: np.ndarray | None = None,
        rows: Rows = _ROWS,
        width_pixels: int = 1500,
    ) -> None:
        """The nearest cuts move so as to pass `through_mm`, (N, 3), the first point above all."""
        to_world = np.eye(4) if upright_to_world is None else upright_to_world
        to_upright = np.linalg.inv(to_world) @ mask.affine
        brain = np.unravel_index(np.flatnonzero(mask.data)[::11], mask.data.shape)
        brain_mm = nib.affines.apply_affine(to_upright, np.column_stack(brain))
        low, high = brain_mm.min(axis=0) - _MARGIN_MM, brain_mm.max(axis=0) + _MARGIN_MM
        self.pixel_mm = pixel_mm = (
            max(len(cuts) * (high - low)[across] for _, across, _, cuts in rows) / width_pixels
        )
        self.marks: list[tuple[float, float, str, str]] = []  # x, y, text and its anchor
        self._tiles: list[tuple[list[int], np.ndarray, np.ndarray]] = []
        strips, top = [], 0
        for cut_axis, across, up, usual_cuts in rows:
            cuts = np.array(usual_cuts)
            for point_mm in () if through_mm is None else through_mm[::-1]:
                share = ((point_mm - low) / (high - low))[cut_axis]
                cuts[np.abs(usual_cuts - share).argmin()] = share
            width, height = width_pixels // len(cuts), int((high - low)[up] / pixel_mm)
            tiles = np.empty((3, height, len(cuts), width), np.float32)
            tiles[across] = (low + high)[across] / 2 + (np.arange(width) - width / 2) * pixel_mm
            tiles[up] = (high[up] - np.arange(height) * pixel_mm)[:, None, None]
            tiles[cut_axis] = (low + np.outer(cuts, high - low))[:, cut_axis, None]
            tiles[:, -_GUTTER_PIXELS:] = tiles[..., -_GUTTER_PIXELS:] = 1e4  # outside any image
            strips.append(tiles.reshape(3, height, -1))
            for n, cut in enumerate(cuts):
                # Its axes, and its first pixel's place in the brain and in the mosaic.
                self._tiles.append(
                    ([across, up, cut_axis], tiles[:, 0, n, 0], np.array([n * width, top]))
                )
                if cut_axis:
                    self.marks.append((n * width + 4, top, "L", "start"))
                    self.marks.append(((n + 1) * width - 4 - _GUTTER_PIXELS, top, "R", "end"))
                else:
                    side = "left side" if cut < 0.5 else "right side"
                    self.marks.append((n * width + 4, top, side, "start"))
            top += height
        self._upright_mm, self._to_world = np.concatenate(strips, axis=1), to_world
        self.height, self.width = self._upright_mm.shape[1:]
        self.is_brain = self.sample(mask, order=0) > 0

    def sample(self, image: Image, order: int = 1, step: int = 1) -> np.ndarray:
        """At every `step`-th pixel of every `step`-th row."""
        to_voxel = (np.linalg.inv(image.affine) @ self._to_world).astype(np.float32)
        upright_mm = self._upright_mm[:, ::step, ::step]
        voxels = to_voxel[:3, :3] @ upright_mm.reshape(3, -1)
        voxels += to_voxel[:3, 3:] + 1  # the padding lets an image fade out past its edge
        values = ndimage.map_coordinates(np.pad(image.data, 1), voxels, np.float32, order)
        return values.reshape(upright_mm.shape[1:])

    def cut(self, vertices_mm: np.ndarray, triangles: np.ndarray) -> np.ndarray:
        """Where a mesh crosses the slices, as (segment, end, x and y) in pixels."""
        upright_mm = nib.affines.apply_affine(np.linalg.inv(self._to_world), vertices_mm)
        segments = []
        for axes, first_mm, first_pixel in self._tiles:
            from_first_mm = (upright_mm - first_mm)[:, axes]
            is_above = (from_first_mm[:, 2] > 0)[triangles]
            faces, corners = np.nonzero(is_above != np.roll(is_above, 1, axis=1))
            start, end = (from_first_mm[triangles[faces, corners - back]] for back in (0, 1))
            on_slice_mm = start + (end - start) * (start[:, 2] / (start - end)[:, 2])[:, None]
            pixels = first_pixel + on_slice_mm[:, :2] * [1, -1] / self.pixel_mm
            segments.append(pixels.reshape(-1, 2, 2))
        return np.concatenate(segments)
