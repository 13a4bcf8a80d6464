"""Drawing on slices: a grey image, colours over it, and lines over those."""

from collections.abc import Iterable, Mapping
from copy import copy

import contourpy
import numpy as np
from markupsafe import Markup
from matplotlib.colors import Colormap, to_rgba_array

from macaqueprep_reports import colours, pictures
from macaqueprep_reports.pictures import Picture, Scale
from macaqueprep_reports.reading import Image
from macaqueprep_reports.slices import Slices

_STEPS_PER_PIXEL = 4  # lines are stored in whole steps, which keeps them short


class Mosaic:
    def __init__(self, slices: Slices, background: Image, gain: Image | None = None) -> None:
        """`gain` multiplies the background, and must cover the slices."""
        # An EPI looks the same at half the pixels, and there may be forty of them.
        self._step = 2 if background.voxel_size_mm.min() > 3 * slices.pixel_mm else 1
        self._slices, values = slices, slices.sample(background, 1, self._step)
        if gain:
            values *= slices.sample(gain, 1, self._step)
        self._pixels = grey_levels(values, slices.is_brain[:: self._step, :: self._step])
        self._scale: Scale | None = None

    def picture(self, *lines: Markup, doubt: str = "") -> Picture:
        """`doubt` follows each mark of left and right."""
        slices, step = self._slices, self._step
        rows, columns = self._pixels.shape[:2]
        box = ((1 - step) / 2, (1 - step) / 2, columns * step, rows * step)
        marks = [pictures.text(x, y + 17, side + doubt, at) for x, y, side, at in slices.marks]
        layers = [pictures.raster(self._pixels, box), *lines, pictures.group("sides", marks, 16)]
        return Picture(slices.width, slices.height, layers, "mosaic", self._scale)

    def regions(self, labels: Image, ranks: Mapping[int, int]) -> "Mosaic":
        values = self._slices.sample(labels, 0, self._step).astype(int)
        palette = 255 * to_rgba_array(colours.REGIONS)[:, :3].astype(np.float32)
        present, places = np.unique(values, return_inverse=True)
        tint = palette[[ranks.get(label, 0) % len(palette) for label in present.tolist()]][places]
        is_border = (values != np.roll(values, 1, 0)) | (values != np.roll(values, 1, 1))
        tint[is_border] = 0
        return self._tinted(tint, 0.5 * ((values > 0) | is_border))

    def heat(self, image: Image, label: str, top: float) -> "Mosaic":
        return self.painted(image, colours.AMOUNT, colours.scale_of(colours.AMOUNT, label, 0, top))

    def painted(self, image: Image, colour_map: Colormap, scale: Scale) -> "Mosaic":
        """Wherever the image is not 0."""
        values = self._slices.sample(image, 0, self._step)
        return self._tinted(colours.coloured(values, colour_map, scale), np.abs(values) > 0, scale)

    def translucent(
        self, effect: Image, evidence: Image, threshold: float, top: float, label: str
    ) -> Picture:
        """Opaque and outlined past the threshold. Under it colour fades, so nothing is hidden."""
        strength = np.abs(self._slices.sample(evidence, order=0)) / threshold
        opacity = np.where(strength >= 1, 1, 0.7 * strength**2)[:: self._step, :: self._step]
        scale = colours.scale_of(colours.SIGNED, label, -top, top)
        tint = colours.coloured(self._slices.sample(effect, 0, self._step), colours.SIGNED, scale)
        border = _path(_contours(strength >= 1), "black", 0.9)
        return self._tinted(tint, opacity, scale).picture(border)

    def _tinted(
        self, tint: np.ndarray, opacity: np.ndarray, scale: Scale | None = None
    ) -> "Mosaic":
        tinted, grey = copy(self), self._pixels[..., None].astype(np.float32)
        tinted._pixels = grey + opacity[..., None].astype(np.float32) * (tint - grey)
        tinted._scale = scale
        return tinted


def grey_levels(values: np.ndarray, is_brain: np.ndarray) -> np.ndarray:
    """From 0 to 255, over the range of the brain that is in view."""
    seen = values[is_brain & (values != 0)]
    dark, bright = np.percentile(seen, [1, 99.5]) if seen.size else (0, values.max())
    low, span = 0.7 * dark, max(1.1 * bright - 0.7 * dark, 1e-20)
    return (255 * np.clip((values - low) / span, 0, 1)).astype(np.uint8)


def bright_level(image: Image) -> float:
    """A top for the colour scale of a positive map, which a few extremes do not set."""
    values = image.data[image.data > 0]
    return float(np.percentile(values, 99)) if values.size else 1.0


def outline(slices: Slices, image: Image, colour: str, width: float = 1.5) -> Markup:
    """Where a mask or a probability map crosses one half."""
    return _path(_contours(slices.sample(image)), colour, width)


def brain_edges(slices: Slices, mask: Image, white_matter: Image) -> Markup:
    return outline(slices, mask, colours.ORANGE) + outline(slices, white_matter, colours.BLUE)


def mesh_lines(slices: Slices, mesh: list[np.ndarray], colour: str) -> Markup:
    return _path(slices.cut(*mesh), colour, 1.5)


def _contours(values: np.ndarray) -> list[np.ndarray]:
    lines = contourpy.contour_generator(z=values, line_type="Separate").lines(0.5)
    return [np.asarray(line) for line in lines]


def _path(lines: Iterable[np.ndarray], colour: str, width: float) -> Markup:
    parts = []
    for line in lines:
        points = np.rint(_STEPS_PER_PIXEL * (line + 0.5)).astype(int)
        moves = " ".join(map(str, (points[1:] - points[:-1]).ravel().tolist()))
        parts.append(f"M{points[0, 0]} {points[0, 1]}l{moves}")
    return Markup(
        '<path class="line" stroke="{}" stroke-width="{:g}" transform="scale({:g})" d="{}"/>'
    ).format(
        colour, width * _STEPS_PER_PIXEL, 1 / _STEPS_PER_PIXEL, "".join(parts).replace(" -", "-")
    )
