"""Polar angle and eccentricity on slices, and with the field sign on the flat map."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import nibabel as nib
import numpy as np
from matplotlib.colors import Colormap
from matplotlib.figure import Figure

from macaqueprep.records import names
from macaqueprep.records.details import PositionEntry, RetinotopyDetails
from macaqueprep.records.quality import AtlasLevel
from macaqueprep_reports.colours import AMOUNT, ANGLE, CORRELATION, coloured, scale_of
from macaqueprep_reports.cortex_views import draw_hemisphere, folds
from macaqueprep_reports.mosaic import Mosaic
from macaqueprep_reports.pages import Panel, make_panel
from macaqueprep_reports.pictures import Picture, Scale
from macaqueprep_reports.plots import as_picture
from macaqueprep_reports.reading import Files, Image
from macaqueprep_reports.slices import Slices

_ADVICE = {
    names.POLAR_ANGLE: "Each hemisphere should prefer the other side, and dorsal V2 the lower "
    "field.",
    names.ECCENTRICITY: "The fovea should lie at the side of the brain, and the periphery in the "
    "calcarine sulcus.",
    names.FIELD_SIGN: "V1 should be blue, V2 red, and so on in turn. Where the sign changes, "
    "one area meets the next in this animal.",
}
_LEVEL_OF_AREAS = 5  # of CHARM: V1, V2, V3 and V4 are apart


def slice_panels(
    details: RetinotopyDetails, files: Files, underlay: Callable[[], Image], brain: Image
) -> Iterator[Panel]:
    def draw(entry: PositionEntry) -> Picture:
        image, passing = files.image(entry.values), files.image(entry.passing)
        tuned = Image(image.data * (passing.data > 0), image.affine)
        # The slices cut the largest cluster, or where most animals are tuned.
        core = passing.data == (passing.data.max() if details.subjects else 1)
        voxels = np.argwhere(core & (passing.data > 0))
        middle = np.median(voxels, axis=0, keepdims=True) if len(voxels) else voxels
        slices = Slices(brain, through_mm=nib.affines.apply_affine(image.affine, middle))
        return Mosaic(slices, underlay()).painted(tuned, *_colours(entry)).picture()

    for entry in details.positions:
        look_for = f"Coloured where the test passes. {_ADVICE[entry.label]}"
        title = names.in_words(entry.label).capitalize()
        yield make_panel(entry.label, title, look_for, partial(draw, entry))


def flat_panels(
    details: RetinotopyDetails, files: Files, cortex: Files, levels: Sequence[AtlasLevel]
) -> Iterator[Panel]:
    """With the borders of the first atlas that is on the mesh, at the level of areas."""

    def read(name: str, side: str) -> np.ndarray:
        return files.arrays(names.on_hemisphere(side, f"{name}.func.gii"))[0]

    def draw(entry: PositionEntry) -> Picture:
        colour_map, scale = _colours(entry)
        figure = Figure(figsize=(15, 6.5), dpi=100, facecolor="white")
        for place, side in enumerate("LR"):
            values = read(entry.values, side)
            shown = read(entry.passing, side) > 0 if entry.passing else np.isfinite(values)
            tints = np.where(
                shown[:, None], coloured(values, colour_map, scale), folds(cortex, side)
            )
            vertices_mm, triangles = cortex.arrays(names.on_hemisphere(side, "flat.surf.gii"))
            axes = figure.add_axes((place / 2 + 0.01, 0.02, 0.48, 0.9))
            labels = cortex.arrays(labels_of(level, side))[0] if level else None
            draw_hemisphere(axes, side, "flat", (vertices_mm, triangles), tints, labels)
        return replace(as_picture(figure), scale=scale)

    def labels_of(level: AtlasLevel, side: str) -> str:
        return names.on_hemisphere(side, f"{level.entities}_dseg.label.gii")

    if names.on_hemisphere("L", "flat.surf.gii") not in cortex.paths:
        return
    on_mesh = [own for own in levels if labels_of(own, "L") in cortex.paths]
    alike = (own for own in on_mesh if own.atlas == on_mesh[0].atlas)
    level = min(alike, key=lambda own: abs((own.scale or 0) - _LEVEL_OF_AREAS), default=None)
    lines = f" The lines are the borders of {level.title}." if level else ""
    for entry in details.flat_maps:
        title = f"{names.in_words(entry.label).capitalize()}, on the flat map"
        look_for = _ADVICE[entry.label] + lines
        yield make_panel(f"flat-{entry.label}", title, look_for, partial(draw, entry))


def _colours(entry: PositionEntry) -> tuple[Colormap, Scale]:
    colour_map, label, low, high = {
        names.POLAR_ANGLE: (ANGLE, "degrees: 0 right, 90 up, 180 left, 270 down", 0, 360),
        names.ECCENTRICITY: (AMOUNT, "degrees", 0, entry.top_deg),
        names.FIELD_SIGN: (CORRELATION, "field sign: mirror image to true image", -1, 1),
    }[entry.label]
    return colour_map, scale_of(colour_map, label, low, high)
