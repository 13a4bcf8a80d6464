"""Axial, coronal and sagittal slices of a brain, always shown upright with left on the left."""

from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from scipy import ndimage

from macaqueprep_reports.reading import Image

_WIDTH_PIXELS = 1500
_GUTTER_PIXELS = 4
_MARGIN_MM = 4.0
_SIGNED_COLOURS = LinearSegmentedColormap.from_list(
    "signed", [(0, "#7ff6ff"), (0.499, "#0a2bd0"), (0.501, "#c21500"), (1, "#fff200")]
)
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


class Slices:
    """Where each pixel of a mosaic lies in the world of the images that it will show."""

    def __init__(
        self,
        mask: Image,
        upright_to_world: np.ndarray | None = None,
        through_mm: np.ndarray | None = None,
        rows: Rows = _ROWS,
    ) -> None:
        """The nearest cuts move so as to pass `through_mm`, (N, 3), the first point above all."""
        to_world = np.eye(4) if upright_to_world is None else upright_to_world
        to_upright = np.linalg.inv(to_world) @ mask.affine
        brain_mm = nib.affines.apply_affine(to_upright, np.argwhere(mask.data)[::5])
        low, high = brain_mm.min(axis=0) - _MARGIN_MM, brain_mm.max(axis=0) + _MARGIN_MM
        pixel_mm = (
            max(len(cuts) * (high - low)[across] for _, across, _, cuts in rows) / _WIDTH_PIXELS
        )
        self.marks: list[tuple[float, float, str, str]] = []  # x, y, text and its alignment
        self._tiles: list[tuple[list[int], np.ndarray, np.ndarray]] = []
        strips, top = [], 0
        for cut_axis, across, up, usual_cuts in rows:
            cuts = np.array(usual_cuts)
            for point_mm in () if through_mm is None else through_mm[::-1]:
                share = ((point_mm - low) / (high - low))[cut_axis]
                cuts[np.abs(usual_cuts - share).argmin()] = share
            width = _WIDTH_PIXELS // len(cuts)
            height = int((high - low)[up] / pixel_mm)
            tiles = np.empty((len(cuts), height, width, 3))
            tiles[..., across] = (low + high)[across] / 2 + (
                np.arange(width) - width / 2
            ) * pixel_mm
            tiles[..., up] = (high[up] - np.arange(height) * pixel_mm)[:, None]
            tiles[..., cut_axis] = (low + np.outer(cuts, high - low))[:, cut_axis, None, None]
            tiles[:, -_GUTTER_PIXELS:] = tiles[:, :, -_GUTTER_PIXELS:] = 1e4  # outside any image
            strips.append(np.hstack(list(tiles)))
            for n, cut in enumerate(cuts):
                # Its axes, and its first pixel's place in the brain and in the mosaic.
                self._tiles.append(
                    ([across, up, cut_axis], tiles[n, 0, 0], np.array([n * width, top]))
                )
                sides = ("L", "R") if cut_axis else ("left side" if cut < 0.5 else "right side", "")
                self.marks.append((n * width + 4, top + 4, sides[0], "left"))
                self.marks.append(
                    ((n + 1) * width - 4 - _GUTTER_PIXELS, top + 4, sides[1], "right")
                )
            top += height
        pixels = np.vstack(strips)
        self._shape, self._to_world, self._pixel_mm = pixels.shape[:2], to_world, pixel_mm
        self._upright_mm = np.ascontiguousarray(pixels.reshape(-1, 3).T)

    def sample(self, image: Image, order: int = 1) -> np.ndarray:
        to_voxel = np.linalg.inv(image.affine) @ self._to_world
        voxels = to_voxel[:3, :3] @ self._upright_mm
        voxels += to_voxel[:3, 3:] + 1  # the padding lets an image fade out past its edge
        padded = np.pad(image.data, 1)
        return ndimage.map_coordinates(padded, voxels, np.float32, order).reshape(self._shape)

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
            pixels = first_pixel + on_slice_mm[:, :2] * [1, -1] / self._pixel_mm
            segments.append(pixels.reshape(-1, 2, 2))
        return np.concatenate(segments)


class Mosaic:
    """A grey background to draw on."""

    def __init__(
        self, slices: Slices, background: np.ndarray, is_brain: np.ndarray, marked: bool = True
    ) -> None:
        self._slices = slices
        height, width = background.shape
        self.figure = Figure(figsize=(width / 100, height / 100), dpi=100, facecolor="black")
        self._axes = self.figure.add_axes((0, 0, 1, 1))
        self._axes.set_axis_off()
        dark, bright = np.percentile(background[is_brain], [1, 99.5]) if is_brain.any() else (0, 1)
        self._show(
            background, cmap="gray", vmin=0.7 * dark, vmax=max(1.1 * bright, 0.7 * dark + 1e-9)
        )
        box = {"facecolor": "black", "alpha": 0.55, "pad": 1.5, "linewidth": 0}
        for x, y, text, side in slices.marks if marked else ():
            self._axes.text(x, y, text, color="white", fontsize=10, ha=side, va="top", bbox=box)

    def outline(self, image: Image, colour: str, width: float = 0.9) -> "Mosaic":
        """Trace where a mask or a probability map crosses one half."""
        values = self._slices.sample(image)
        if values.min() < 0.5 < values.max():
            self._axes.contour(values, [0.5], colors=colour, linewidths=width)
        return self

    def mesh(self, vertices_mm: np.ndarray, triangles: np.ndarray, colour: str) -> "Mosaic":
        segments = self._slices.cut(vertices_mm, triangles)
        # As one line with gaps, which draws far faster than many lines.
        line = np.pad(segments, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        self._axes.plot(*line.T, color=colour, linewidth=0.8, scalex=False, scaley=False)
        return self

    def regions(self, labels: Image) -> "Mosaic":
        values = self._slices.sample(labels, order=0)
        # Steps of the golden ratio along the colour scale keep neighbouring labels apart.
        ranks = np.searchsorted(np.unique(labels.data), values)
        hues = np.ma.masked_where(values == 0, (ranks * 0.618034) % 1)
        self._show(hues, cmap="turbo", vmin=0, vmax=1, alpha=0.5)
        return self

    def heat(self, image: Image, label: str) -> "Mosaic":
        values = np.ma.masked_less_equal(self._slices.sample(image, order=0), 0)
        top = np.percentile(values.compressed(), 99) if values.count() else 1
        return self._with_scale(self._show(values, cmap="viridis", vmin=0, vmax=top), label)

    def translucent(
        self, colours: Image, evidence: Image, threshold: float, top: float, label: str
    ) -> "Mosaic":
        """Opaque and outlined past the threshold. Under it colour fades, so nothing is hidden."""
        strength = np.abs(self._slices.sample(evidence, order=0)) / threshold
        shown = self._show(
            self._slices.sample(colours, order=0),
            cmap=_SIGNED_COLOURS,
            vmin=-top,
            vmax=top,
            alpha=np.where(strength >= 1, 1, 0.7 * strength**2),
        )
        if strength.max() >= 1:
            self._axes.contour(strength >= 1, [0.5], colors="black", linewidths=0.8)
        return self._with_scale(shown, label)

    def _with_scale(self, shown: Any, label: str) -> "Mosaic":
        width, height = self.figure.get_size_inches()
        self.figure.set_size_inches(width, height + 0.6)
        strip = 0.6 / (height + 0.6)
        self._axes.set_position((0, strip, 1, 1 - strip))
        scale = self.figure.add_axes((0.35, 0.55 * strip, 0.3, 0.25 * strip))
        self.figure.colorbar(shown, scale, orientation="horizontal")
        scale.tick_params(colors="white", labelsize=11)
        self.figure.text(0.34, 0.67 * strip, label, color="white", ha="right", va="center", size=12)
        return self

    def _show(self, values: np.ndarray, **style: Any) -> Any:
        return self._axes.imshow(values, interpolation="nearest", aspect="auto", **style)
