"""Cortical surfaces on slices, and thickness on the inflated cortex."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from macaqueprep.records import names
from macaqueprep.records.details import (
    SEED_OPAQUE_R,
    AnatomyDetails,
    ResultDetails,
    SurfaceMapEntry,
)
from macaqueprep_reports.colours import AMOUNT, BLUE, ORANGE, SIGNED, coloured, scale_of
from macaqueprep_reports.cortex_views import draw_hemisphere, folds
from macaqueprep_reports.mosaic import Mosaic, mesh_lines
from macaqueprep_reports.pages import Cell, Panel, Table, make_panel
from macaqueprep_reports.pictures import Picture, Scale
from macaqueprep_reports.plots import as_picture
from macaqueprep_reports.reading import Files
from macaqueprep_reports.shown_maps import SEED_FULL_R
from macaqueprep_reports.slices import CLOSE_ROWS, Slices

_THICKNESSES_MM, _SPREADS_MM, _VARIATIONS = (1.0, 3.0), (0.0, 0.5), (0.0, 0.25)
_MOST_MAPS = 6  # each takes a second or two to draw
_MOST_DOUBTS = 12
_VIEWS = (("L", "lateral"), ("L", "medial"), ("R", "medial"), ("R", "lateral"))
_THICKNESS_ADVICE = (
    "Expect about 2 mm, and similar values on both sides. The cortex is thickest in motor areas "
    "and at the temporal pole, and thinnest at the back. Grey parts were not measured."
)


def upright_turn(details: AnatomyDetails) -> np.ndarray:
    return np.linalg.inv(np.array(details.upright_to_native))[:3, :3]


def animal_panels(files: Files, details: AnatomyDetails) -> Iterator[Panel]:
    if details.surfaces:
        yield make_panel(
            "surfaces",
            "White and pial surfaces",
            "Blue should follow the white matter into each gyrus. Orange should reach into each "
            "sulcus, and leave out dura, vessels and the cerebellum. Both cut through the midline.",
            lambda: _contours(files, np.array(details.upright_to_native)),
        )
    if files.has_table(names.DOUBTS):
        yield make_panel(
            "surface-doubts",
            "Where the fit is in doubt",
            "Here the surfaces disagree with the tissues that were found in the image alone. Open "
            "the desc-preproc T1w at each place. If the surface is wrong, paint a correction and "
            "give it as --tissue-edits.",
            tabulate=lambda: _doubts(files),
        )
    if details.surface_fwhm_mm is not None:
        to_upright = upright_turn(details)
        yield make_panel(
            "surface-thickness",
            f"Cortical thickness, smoothed by {details.surface_fwhm_mm:g} mm",
            _THICKNESS_ADVICE,
            lambda: _amounts(
                files, "", names.SMOOTHED_THICKNESS, "mm", _THICKNESSES_MM, to_upright
            ),
        )
        yield from _of_myelin(files, "", names.SMOOTHED_MYELIN, to_upright)


def _of_myelin(files: Files, entities: str, name: str, to_upright: np.ndarray) -> Iterator[Panel]:
    def draw() -> Picture:
        low, high = np.nanpercentile(files.arrays(path)[0], (2, 98)).round(2)
        return _amounts(files, entities, name, "T1w / T2w", (low, high), to_upright)

    if (path := names.on_hemisphere("L", f"{entities}{name}.shape.gii")) in files.paths:
        yield make_panel(
            "myelin",
            "Myelin, as T1w over T2w",
            "It should be highest in motor, somatosensory, auditory and early visual cortex, and "
            "alike on both sides. A smooth slope across the brain is coil bias that is left.",
            draw,
        )


def group_panels(details: ResultDetails, files: Files) -> Iterator[Panel]:
    def draw(statistic: str, limits: tuple[float, float], units: str = "mm") -> Picture:
        name = names.over_animals(statistic, names.SMOOTHED_THICKNESS)
        return _amounts(files, details.space, name, units, limits, np.eye(3))

    yield make_panel(
        "mean", "Mean cortical thickness", _THICKNESS_ADVICE, lambda: draw("mean", _THICKNESSES_MM)
    )
    if len(details.subjects) > 1:
        yield make_panel(
            "spread",
            "Standard deviation of thickness between animals",
            "A bright patch may be one animal's failed fit. Look at each animal's contours there.",
            lambda: draw("sd", _SPREADS_MM),
        )
    variation = details.space + names.over_animals("cv", names.SMOOTHED_THICKNESS)
    if (
        len(details.subjects) > 1
        and names.on_hemisphere("L", f"{variation}.shape.gii") in files.paths
    ):
        yield make_panel(
            "variation",
            "Coefficient of variation of thickness",
            "This is the standard deviation divided by the mean. It should be low in most places.",
            lambda: draw("cv", _VARIATIONS, "SD / mean"),
        )
    mean = names.over_animals("mean", names.SMOOTHED_MYELIN)
    yield from _of_myelin(files, details.space, mean, np.eye(3))
    yield from map_panels(details.surface_maps, files, files, details.space, np.eye(3))


def map_panels(
    entries: Sequence[SurfaceMapEntry],
    files: Files,
    cortex: Files,
    entities: str,
    to_upright: np.ndarray,
) -> Iterator[Panel]:
    """`cortex` has the inflated meshes, under these `entities`."""

    def read(name: str) -> dict[str, np.ndarray]:
        return {s: files.arrays(names.on_hemisphere(s, f"{name}.func.gii"))[0] for s in "LR"}

    def draw(entry: SurfaceMapEntry) -> Picture:
        values = read(entry.values)
        if entry.is_amount:
            limits = np.nanpercentile(np.concatenate(list(values.values())), (2, 98))
            scale = scale_of(AMOUNT, entry.units, *limits)
            colours = {side: coloured(own, AMOUNT, scale) for side, own in values.items()}
            return _on_cortex(cortex, entities, colours, scale, to_upright)
        shown = {side: np.abs(own) >= SEED_OPAQUE_R for side, own in values.items()}
        top = SEED_FULL_R
        if entry.passing:
            shown = {side: own > 0 for side, own in read(entry.passing).items()}
            sizes = np.abs(np.concatenate([values[side][shown[side]] for side in "LR"]))
            top = float(np.percentile(sizes, 98)) if len(sizes) else 1.0
        scale = scale_of(SIGNED, entry.units, -top, top)
        colours = {
            side: np.where(shown[side][:, None], coloured(own, SIGNED, scale), folds(cortex, side))
            for side, own in values.items()
        }
        return _on_cortex(cortex, entities, colours, scale, to_upright)

    for number, entry in enumerate(entries[:_MOST_MAPS], start=1):
        is_seed = not (entry.passing or entry.is_amount)
        look_for = entry.what + f" Coloured past an r of {SEED_OPAQUE_R}." * is_seed
        if number == _MOST_MAPS < len(entries):
            look_for += f" {len(entries) - number} further maps are written, and not drawn."
        yield make_panel(
            f"mesh-{number}", f"{entry.title}, on the cortex", look_for, partial(draw, entry)
        )


def _doubts(files: Files) -> Table:
    patches = files.rows(names.DOUBTS)
    rows = [
        [
            Cell(f"{patch['name'] or 'unlabelled'} ({patch['hemisphere']})"),
            Cell(", ".join(f"{patch[f'{axis}_mm']:.1f}" for axis in "xyz")),
            Cell(f"{patch['area_mm2']:.0f}"),
            Cell(patch["reason"], is_prose=True),
        ]
        for patch in patches[:_MOST_DOUBTS]
    ]
    footnote = "" if patches else "No place is in doubt."
    if len(patches) > _MOST_DOUBTS:
        footnote = f"The file that ends in {names.DOUBTS}.tsv lists all {len(patches)}."
    return Table(["Region", "Place in the scan (mm)", "Area (mm²)", "Why"], rows, footnote)


def _contours(files: Files, upright_to_native: np.ndarray) -> Picture:
    mask = files.image(names.BRAIN_MASK)
    slices = Slices(mask, upright_to_native, rows=CLOSE_ROWS)
    lines = [
        mesh_lines(slices, files.arrays(names.on_hemisphere(side, f"{surface}.surf.gii")), colour)
        for side in "LR"
        for surface, colour in (("white", BLUE), ("pial", ORANGE))
    ]
    return Mosaic(slices, files.image(names.head("T1w"))).picture(*lines)


def _amounts(
    files: Files,
    entities: str,
    name: str,
    units: str,
    limits: tuple[float, float],
    to_upright: np.ndarray,
) -> Picture:
    scale = scale_of(AMOUNT, units, *limits)
    values = {
        s: files.arrays(names.on_hemisphere(s, f"{entities}{name}.shape.gii"))[0] for s in "LR"
    }
    colours = {side: coloured(own, AMOUNT, scale) for side, own in values.items()}
    return _on_cortex(files, entities, colours, scale, to_upright)


def _on_cortex(
    files: Files,
    entities: str,
    colours: Mapping[str, np.ndarray],
    scale: Scale,
    to_upright: np.ndarray,
) -> Picture:
    """Each side's `colours` are (vertex, RGB), from 0 to 255."""
    figure = Figure(figsize=(15, 2.8), dpi=100, facecolor="white")
    for place, (side, view) in enumerate(_VIEWS):
        name = names.on_hemisphere(side, f"{entities}inflated.surf.gii")
        vertices_mm, triangles = files.arrays(name)
        axes = figure.add_axes((place / 4 + 0.01, 0.04, 0.23, 0.8))
        draw_hemisphere(axes, side, view, (vertices_mm @ to_upright.T, triangles), colours[side])
    return replace(as_picture(figure), scale=scale)
