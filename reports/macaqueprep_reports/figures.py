"""Figures for papers and for the operating room, whose text can be edited afterwards.

Every image is given in the upright space that is drawn, and left is on the left.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import matplotlib as mpl
import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Colormap, ListedColormap, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from scipy import ndimage

from macaqueprep_reports import colours
from macaqueprep_reports.cortex_views import draw_hemisphere, fold_greys
from macaqueprep_reports.mosaic import grey_levels
from macaqueprep_reports.reading import Image

FORMATS = ("svg", "pdf", "png")
_STYLE: Any = {"svg.fonttype": "none", "pdf.fonttype": 42, "text.parse_math": False, "font.size": 9}
_PIXEL_MM, _MARGIN_MM = 0.125, 4.0
_MOST_NAMES = 110  # along an axis
_ACROSS_AND_UP = {0: (1, 2), 1: (0, 2), 2: (0, 1)}


@dataclass(frozen=True)
class Colouring:
    label: str  # of its colour bar; regions have none
    low: float
    high: float
    colour_map: Colormap

    @classmethod
    def of(cls, values: np.ndarray, label: str, is_signed: bool) -> "Colouring":
        """Over nearly all the values that are shown, which are not NaN."""
        shown = values[np.isfinite(values)]
        if is_signed:
            top = float(np.percentile(np.abs(shown), 99.5)) if shown.size else 1.0
            has_gap = not shown.size or np.abs(shown).min() > 0.02 * top  # as past a threshold
            return cls(label, -top, top, colours.SIGNED if has_gap else colours.CORRELATION)
        low, high = np.percentile(shown, (2, 98)) if shown.size else (0, 1)
        return cls(label, float(low), float(high), colours.AMOUNT)

    @classmethod
    def of_regions(cls, labels: np.ndarray) -> "Colouring":
        n_labels = int(np.nanmax(labels, initial=0)) + 1
        palette = ListedColormap(np.resize(colours.REGIONS, n_labels).tolist())
        return cls("", -0.5, n_labels - 0.5, palette)

    @property
    def mappable(self) -> ScalarMappable:
        see_through = self.colour_map.with_extremes(bad=(0, 0, 0, 0))
        is_signed = self.colour_map in (colours.SIGNED, colours.CORRELATION)
        if is_signed and self.low < 0 < self.high:
            return ScalarMappable(TwoSlopeNorm(0, self.low, self.high), see_through)
        return ScalarMappable(Normalize(self.low, self.high), see_through)


@dataclass(frozen=True, eq=False)
class Layers:
    background: Image
    brain: Image
    overlay: Image | None = None  # NaN where it shows nothing
    colouring: Colouring | None = None
    regions: Image | None = None  # their borders are drawn
    outlines: Sequence[Image] = ()  # in the colours of the report's brain and white matter
    opacity: float = 1.0
    is_ct: bool = False  # whose brain is one grey

    @property
    def brain_mm(self) -> np.ndarray:
        return nib.affines.apply_affine(self.brain.affine, np.argwhere(self.brain.data)[::11])


@contextmanager
def styled() -> Iterator[None]:
    """For both the drawing and the saving."""
    with mpl.rc_context(_STYLE):
        yield


def save(figure: Figure, path: Path, kind: str) -> None:
    figure.savefig(path, format=kind, dpi=300 if kind != "png" else 200, facecolor="white")


def slices(
    layers: Layers, cuts_mm: Sequence[tuple[int, float]], title: str, margin_mm: float = _MARGIN_MM
) -> Figure:
    """Each cut is an axis, and a place along it."""
    low_mm, high_mm = layers.brain_mm.min(axis=0), layers.brain_mm.max(axis=0)
    low_mm, high_mm = low_mm - margin_mm, high_mm + margin_mm
    figure, panels = _panels(len(cuts_mm), 3, (3.2, 3.0), title)
    if grid := panels[0].get_gridspec():  # so that all have one scale
        grid.set_width_ratios(
            [(high_mm - low_mm)[_ACROSS_AND_UP[cut][0]] for cut, _ in cuts_mm[:3]]
        )
    for axes, (cut, place_mm) in zip(panels, cuts_mm, strict=True):
        across, up = _ACROSS_AND_UP[cut]
        extent_mm = (low_mm[across], high_mm[across], low_mm[up], high_mm[up])
        _draw_plane(axes, layers, np.eye(3)[cut] * place_mm, np.eye(3)[[across, up]], extent_mm)
        axes.set(title=f"{'xyz'[cut]} = {place_mm:.1f} mm", ylabel=f"{'xyz'[up]} (mm)")
        axes.set_xlabel(f"{'xyz'[across]} (mm)")
        _mark_ends(axes, "LR" if cut else "PA")
    return _with_colour_bar(figure, layers.colouring)


def track(
    layers: Layers,
    top_mm: np.ndarray,
    directions: np.ndarray,
    depth_mm: float,
    target_mm: np.ndarray,
    title: str,
) -> Figure:
    """Two planes through a track. `directions` are the grid's x, its y, and the way out."""
    extent_mm = (-22, 22, -4, max(depth_mm + 12, 36))
    figure, panels = _panels(2, 2, (4.4, 0.4 + 0.086 * (extent_mm[3] + 4)), title)
    for axes, across, name in zip(panels, directions[:2], "xy", strict=True):
        plane = np.array([across, -directions[2]])
        _draw_plane(axes, replace(layers, opacity=0.6), top_mm, plane, extent_mm)
        axes.plot([0, 0], [0, depth_mm], color="#00e5a0", linewidth=1, marker="_")
        axes.plot(*plane @ (target_mm - top_mm), "o", color="#00e5a0", fillstyle="none")
        axes.set(xlabel=f"From the track, along {name} (mm)", ylabel="Depth (mm)")
        axes.invert_yaxis()
        nearest = int(np.abs(across).argmax())
        _mark_ends(axes, ("LR", "PA", "IS")[nearest][:: 1 if across[nearest] > 0 else -1])
    return _with_colour_bar(figure, layers.colouring)


@dataclass(frozen=True, eq=False)
class Cortex:
    """One hemisphere with a map on it."""

    mesh: tuple[np.ndarray, np.ndarray]
    values: np.ndarray  # NaN where it shows nothing
    curvatures: np.ndarray | None
    regions: np.ndarray | None


def cortex(
    sides: Mapping[str, Cortex], views: Sequence[str], colouring: Colouring, title: str
) -> Figure:
    size = (5.5, 5.0) if "flat" in views else (4.6, 2.7)
    figure, panels = _panels(len(views) * len(sides), len(sides), size, title)
    pairs = ((view, side) for view in views for side in sides)
    for axes, (view, side) in zip(panels, pairs, strict=True):
        own = sides[side]
        tints = colouring.mappable.to_rgba(own.values, bytes=True)[:, :3]
        shown = np.where(np.isfinite(own.values)[:, None], tints, fold_greys(own.curvatures))
        draw_hemisphere(axes, side, view, own.mesh, shown, own.regions)
    return _with_colour_bar(figure, colouring)


def matrix(table: pd.DataFrame, colouring: Colouring, title: str) -> Figure:
    side = float(np.clip(0.11 * len(table) + 2, 4.5, 14))
    figure, (axes,) = _panels(1, 1, (side + 0.8, side), title)
    colouring = replace(colouring, colour_map=colours.CORRELATION)
    axes.imshow(colouring.mappable.to_rgba(table.to_numpy(float)), interpolation="none")
    axes.set_facecolor(colours.UNKNOWN)
    places = range(0, len(table), -(-len(table) // _MOST_NAMES))
    axes.set_xticks(places, table.columns[places], rotation=90, size=7)
    axes.set_yticks(places, table.index[places], size=7)
    return _with_colour_bar(figure, colouring)


def effects(values: pd.DataFrame, errors: pd.DataFrame, label: str, title: str) -> Figure:
    """Both have a row for each region, and a column for each term."""
    figure, (axes,) = _panels(1, 1, (5.5, 1.3 + 0.22 * values.size), title)
    height = 0.8 / values.shape[1]
    for number, term in enumerate(values):
        places = np.arange(len(values)) + (number + 0.5) * height - 0.4
        axes.barh(
            places, values[term], height, xerr=errors[term], color=_colour(number), label=term
        )
    axes.set_yticks(range(len(values)), values.index)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlabel=label, ylim=(len(values) - 0.5, -0.5))
    if values.shape[1] > 1:
        figure.legend(loc="outside lower center", frameon=False)
    return figure


def courses(curves: Mapping[str, pd.DataFrame], label: str, title: str) -> Figure:
    """By panel, tables of `time_s`, `value` and `error`."""
    figure, panels = _panels(len(curves), 1, (9.0, 1.8), title)
    for axes, (name, own) in zip(panels, curves.items(), strict=True):
        times_s, values, errors = own["time_s"], own["value"], own["error"]
        axes.plot(times_s, values, color=_colour(0), linewidth=1.2)
        band = (values - errors, values + errors)
        axes.fill_between(times_s, *band, color=_colour(0), alpha=0.25, linewidth=0)
        axes.set(title=name, xlabel="Time (s)", ylabel=label)
    return figure


def _colour(number: int) -> str:
    return colours.REGIONS[(1, 0, 4, 3, 5, 6, 2)[number % 7]]


def _panels(
    count: int, most_columns: int, size: tuple[float, float], title: str
) -> tuple[Figure, list[Axes]]:
    n_columns = min(count, most_columns)
    n_rows = -(-count // n_columns)
    figure = Figure((size[0] * n_columns + 0.7, size[1] * n_rows + 0.4), layout="constrained")
    figure.suptitle(title, wrap=True, size=10)
    grid = figure.add_gridspec(n_rows, n_columns)
    return figure, [figure.add_subplot(grid[n]) for n in range(count)]


def _with_colour_bar(figure: Figure, colouring: Colouring | None) -> Figure:
    if colouring and colouring.label:
        figure.colorbar(
            colouring.mappable, ax=figure.axes, label=colouring.label, shrink=0.6, extend="both"
        )
    return figure


def _mark_ends(axes: Axes, ends: str) -> None:
    for place, end in zip((0.05, 0.95), ends, strict=True):
        axes.text(
            place, 0.94, end, color="white", ha="center", va="center", transform=axes.transAxes
        )


def _draw_plane(
    axes: Axes,
    layers: Layers,
    origin_mm: np.ndarray,
    directions: np.ndarray,
    extent_mm: tuple[float, float, float, float],
) -> None:
    """`directions` are those across and up, and `extent_mm` is along them."""
    left, right, bottom, top = extent_mm
    across_mm, up_mm = (
        np.linspace(start, end, round((end - start) / _PIXEL_MM) * 2 + 1)[1::2]
        for start, end in ((left, right), (bottom, top))
    )
    points_mm = origin_mm + np.stack(np.meshgrid(across_mm, up_mm), axis=-1) @ directions

    def sample(image: Image, order: int, outside: float = 0) -> np.ndarray:
        voxels = np.moveaxis(
            nib.affines.apply_affine(np.linalg.inv(image.affine), points_mm), -1, 0
        )
        return ndimage.map_coordinates(image.data, voxels, np.float32, order, cval=outside)

    def show(pixels: np.ndarray, **style: Any) -> None:
        axes.imshow(pixels, origin="lower", extent=extent_mm, interpolation="none", **style)

    values, is_brain = sample(layers.background, 1), sample(layers.brain, 0) > 0
    if layers.is_ct:
        values = sample(layers.background, 1, air := float(layers.background.data.min())) - air
        values = np.minimum(values, 2.5 * np.median(values[is_brain]))  # metal would dim all else
    greys = grey_levels(values, is_brain | layers.is_ct)
    show(greys, cmap="gray", vmin=0, vmax=255)
    if layers.overlay and layers.colouring:
        tints = layers.colouring.mappable.to_rgba(sample(layers.overlay, 0, np.nan))
        show(tints, alpha=layers.opacity if layers.colouring.label else 0.5)
    for image, colour in zip(layers.outlines, (colours.ORANGE, colours.BLUE), strict=False):
        if (values := sample(image, 1)).max() > 0.5:
            axes.contour(across_mm, up_mm, values, [0.5], colors=colour, linewidths=0.5)
    if layers.regions:
        labels = sample(layers.regions, 0)
        for label in np.unique(labels[labels > 0]):
            inside = ndimage.gaussian_filter(1.0 * (labels == label), 0.25 / _PIXEL_MM)
            if inside.max() > 0.5:
                axes.contour(across_mm, up_mm, inside, [0.5], colors="black", linewidths=0.3)
