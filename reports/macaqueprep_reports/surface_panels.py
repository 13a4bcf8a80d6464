"""Cortical surfaces on slices, and thickness on the inflated cortex."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from macaqueprep.records import names
from macaqueprep.records.details import AnatomyDetails, ResultDetails
from macaqueprep_reports.colours import AMOUNT, BLUE, ORANGE, coloured, scale_of
from macaqueprep_reports.mosaic import Mosaic, mesh_lines
from macaqueprep_reports.pictures import Picture
from macaqueprep_reports.plots import as_picture
from macaqueprep_reports.reading import Files
from macaqueprep_reports.sections import Panel, make_panel
from macaqueprep_reports.slices import CLOSE_ROWS, Slices

_THICKNESSES_MM, _SPREADS_MM = (1.0, 3.0), (0.0, 0.5)
# The side, the view's name, and the side of x from which it is seen.
_VIEWS = (("L", "lateral", -1), ("L", "medial", 1), ("R", "medial", -1), ("R", "lateral", 1))
_THICKNESS_ADVICE = (
    "Expect about 2 mm: most in motor cortex and at the temporal pole, least at the back, and "
    "alike on both sides. Grey was not measured."
)


def animal_panels(files: Files, details: AnatomyDetails) -> Iterator[Panel]:
    if details.surfaces:
        yield make_panel(
            "surfaces",
            "White and pial surfaces",
            "Blue should follow the white matter into each gyrus. Orange should reach into each "
            "sulcus, and leave out dura, vessels and the cerebellum. Both cut through the midline.",
            lambda: _contours(files, np.array(details.upright_to_native)),
        )
    if details.surface_fwhm_mm is not None:
        to_upright = np.linalg.inv(np.array(details.upright_to_native))[:3, :3]
        yield make_panel(
            "surface-thickness",
            f"Cortical thickness, smoothed by {details.surface_fwhm_mm:g} mm",
            _THICKNESS_ADVICE,
            lambda: _on_cortex(files, "", names.SMOOTHED_THICKNESS, _THICKNESSES_MM, to_upright),
        )


def group_panels(details: ResultDetails, files: Files) -> Iterator[Panel]:
    def draw(statistic: str, limits: tuple[float, float]) -> Picture:
        name = names.over_animals(statistic, names.SMOOTHED_THICKNESS)
        return _on_cortex(files, details.space, name, limits, np.eye(3))

    yield make_panel(
        "mean", "Mean cortical thickness", _THICKNESS_ADVICE, lambda: draw("mean", _THICKNESSES_MM)
    )
    if len(details.subjects) > 1:
        yield make_panel(
            "spread",
            "Its standard deviation between animals",
            "A bright patch may be one animal's failed fit. Look at each animal's contours there.",
            lambda: draw("sd", _SPREADS_MM),
        )


def _contours(files: Files, upright_to_native: np.ndarray) -> Picture:
    mask = files.image(names.BRAIN_MASK)
    slices = Slices(mask, upright_to_native, rows=CLOSE_ROWS)
    lines = [
        mesh_lines(slices, files.arrays(names.on_hemisphere(side, f"{surface}.surf.gii")), colour)
        for side in "LR"
        for surface, colour in (("white", BLUE), ("pial", ORANGE))
    ]
    return Mosaic(slices, files.image(names.head("T1w"))).picture(*lines)


def _on_cortex(
    files: Files, entities: str, name: str, limits: tuple[float, float], to_upright: np.ndarray
) -> Picture:
    figure = Figure(figsize=(15, 2.8), dpi=100, facecolor="white")
    scale = scale_of(AMOUNT, "mm", *limits)
    for place, (side, view, seen_from) in enumerate(_VIEWS):
        vertices_mm, triangles = files.arrays(
            names.on_hemisphere(side, f"{entities}inflated.surf.gii")
        )
        (values,) = files.arrays(names.on_hemisphere(side, f"{entities}{name}.shape.gii"))
        # Across the page, up it, and towards the viewer.
        seen_mm = (vertices_mm @ to_upright.T)[:, [1, 2, 0]] * [seen_from, 1, seen_from]
        a, b, c = seen_mm[triangles.T]
        facing, light = np.cross(b - a, c - a), np.zeros_like(seen_mm)
        np.add.at(light, triangles, facing[:, None])
        shade = 0.5 + 0.5 * np.abs(light[:, 2]) / (np.linalg.norm(light, axis=1) + 1e-12)
        front = triangles[facing[:, 2] > 0]
        back_to_front = front[np.argsort(seen_mm[front, 2].sum(axis=1))]
        colours = coloured(values, AMOUNT, scale) / 255 * shade[:, None]
        axes = figure.add_axes((place / 4 + 0.005, 0.02, 0.24, 0.84), aspect="equal")
        axes.tripcolor(
            Triangulation(seen_mm[:, 0], seen_mm[:, 1], back_to_front),
            np.arange(len(values)),  # so that each vertex takes its own shaded colour
            cmap=ListedColormap(colours),
            vmin=-0.5,
            vmax=len(values) - 0.5,
            shading="gouraud",
        )
        axes.set_title(f"{'Left' if side == 'L' else 'Right'}, {view}", size=12)
        axes.set_axis_off()
    return replace(as_picture(figure), scale=scale)
