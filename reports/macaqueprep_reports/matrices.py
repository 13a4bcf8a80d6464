"""Correlation matrices, in the order of the atlas's hierarchy."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pandas as pd
from markupsafe import Markup

from macaqueprep.records import names
from macaqueprep.records.quality import AtlasLevel
from macaqueprep_reports import colours, pictures
from macaqueprep_reports.pages import Panel, Views, make_panel
from macaqueprep_reports.pictures import Picture, text
from macaqueprep_reports.reading import Files
from macaqueprep_reports.template_view import Region, TemplateView

_MOST_ROWS = 300  # past this, a cell is too small to point at
_LEFT, _TOP, _SIDE, _RIGHT, _BOTTOM = 110, 26, 800, 120, 110
_LEAST_FONT, _SPACED_FONT = 6.0, 9.0
_UNKNOWN = 255
_HEMISPHERES = {"L": "Left", "R": "Right", "": "Both sides"}
_ADVICE = (
    "Expect blocks along the diagonal. If the hemispheres are separate, also expect a second "
    "diagonal, where each region meets the same region of the other side. A matrix that is all red "
    "points to a global artefact. Grey cells have no data."
)


class _Row(NamedTuple):
    side: str
    region: Region
    name: str
    place: int  # in the file


def panels(
    title: str, files: Files, desc: str, template: TemplateView, has_all_levels: bool
) -> Iterator[Panel]:
    """One, if there is a matrix to show. `desc` is that of its file's name."""
    tables = {level: names.matrix(level.entities, desc=desc) for level in template.levels}
    present = [level for level, name in tables.items() if files.has_table(name)]
    if not (usual := next((level for level in template.shown_levels if level in present), None)):
        return

    def draw() -> Views:
        views = {}
        for level in present if has_all_levels else [usual]:
            table = files.table(tables[level])
            if level == usual or len(table) <= _MOST_ROWS:
                views[level.title] = _matrix(table, _ordered_rows(table, level, template))
        if files.has_table(joint := names.matrix(f"atlas-{names.JOINT}", desc=desc)):
            table = files.table(joint)
            rows = [_Row("", Region(n, "", (), ""), n, k) for k, n in enumerate(table["region"])]
            views |= {"Several atlases": _matrix(table, rows)} if len(rows) <= _MOST_ROWS else {}
        return views

    title += "" if has_all_levels else f", {usual.title}"
    yield make_panel("matrix", title, _ADVICE, draw, first_view=usual.title)


def _ordered_rows(table: pd.DataFrame, level: AtlasLevel, template: TemplateView) -> list[_Row]:
    """The file has the atlas's table once, or once for the left and then for the right."""
    regions = list(template.regions(level).values())
    sides = ("L", "R") if len(table) == 2 * len(regions) else ("",)
    pairs = [(side, region) for side in sides for region in regions]
    rows = [
        _Row(side, region, name, place)
        for place, ((side, region), name) in enumerate(zip(pairs, table["region"], strict=True))
    ]
    return sorted(rows, key=lambda row: (row.side, row.region.lineage))


def _matrix(table: pd.DataFrame, rows: Sequence[_Row]) -> Picture:
    order = [row.place for row in rows]
    values = table.iloc[:, 1:].to_numpy(float)[np.ix_(order, order)].round(2)
    scale = colours.scale_of(colours.CORRELATION, "Pearson's r", -1, 1)
    box = (_LEFT, _TOP, _SIDE, _SIDE)
    cells = pictures.raster(colours.coloured(values, colours.CORRELATION, scale), box, True)
    codes = np.nan_to_num(np.rint(100 * values) + 100, nan=_UNKNOWN).astype(np.uint8)
    data = {
        "box": box,
        "rows": [[row.name, row.region.full_name] for row in rows],
        "percentPlus100": pictures.as_base64(codes.tobytes()),
    }
    width, height = _LEFT + _SIDE + _RIGHT, _TOP + _SIDE + _BOTTOM
    return Picture(width, height, [cells, _names(rows) + _divisions(rows)], "matrix", scale, data)


def _names(rows: Sequence[_Row]) -> Markup:
    """Where not all of them fit, they are spaced out, and a tick joins each to its row."""
    cell = _SIDE / len(rows)
    stride = 1 if cell >= _LEAST_FONT else math.ceil(_SPACED_FONT / cell)
    ticks = Markup('<path d="M{} {:.1f}h-3M{:.1f} {}v3" stroke="black" stroke-width="0.6"/>')
    words = []
    for number in range(0, len(rows), stride):
        along, name = (number + 0.5) * cell, rows[number].name
        words.append(text(_LEFT - 4, _TOP + along, name, "end"))
        words.append(text(_LEFT + along, _TOP + _SIDE + 4, name, "end", -90))
        if stride > 1:
            words.append(ticks.format(_LEFT, _TOP + along, _LEFT + along, _TOP + _SIDE))
    return pictures.group("names", words, min(stride * cell * 0.95, 14))


def _divisions(rows: Sequence[_Row]) -> Markup:
    """A frame around each hemisphere, and one around each of its largest divisions."""
    cell, parts, first = _SIDE / len(rows), [], 0.0
    frame = Markup('<rect x="{:.1f}" y="{:.1f}" width="{size:.1f}" height="{size:.1f}"/>')
    for side, of_side in groupby(rows, lambda row: row.side):
        start = first
        for division, members in groupby(of_side, lambda row: row.region.division):
            size = cell * len(list(members))
            if division:
                parts.append(frame.format(_LEFT + first, _TOP + first, size=size))
            if division and size >= 12:
                words = f"{side} {division}".strip()
                parts.append(text(_LEFT + _SIDE + 6, _TOP + first + size / 2, words))
            first += size
        parts.append(frame.format(_LEFT + start, _TOP + start, size=first - start))
        parts.append(text(_LEFT + (start + first) / 2, _TOP / 2, _HEMISPHERES[side], "middle"))
    return pictures.group("names", parts, 14)
