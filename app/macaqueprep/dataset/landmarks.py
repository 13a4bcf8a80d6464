"""Points that a user clicked in a scan, and the table of them that sets an animal's own frame."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from macaqueprep.dataset.tables import NoHeader, Table, read_table
from macaqueprep.errors import InputError
from macaqueprep.files.reading import LARGEST_TEXT_MB, read_text
from macaqueprep.spatial.afni import to_cardinal
from macaqueprep.spatial.images import Grid
from macaqueprep.spatial.transforms import apply_affine

COORDINATES = "coordinates"
IN_TEMPLATE = [f"template_{axis}_mm" for axis in "xyz"]  # in our tables of stereotaxic peaks
SAME_MM = 0.1  # for two statements of one point
_HARMLESS_MM = 0.2
_MOST_POINTS = 10_000_000  # more than the voxels of a brain at 0.25 mm
_PATTERNS = ("{}_mm", "peak_{}_mm", "{}")
_IN_FRAME = [f"frame_{axis}" for axis in "xyz"]
_SIDES = {"l": "left", "left": "left", "r": "right", "right": "right"}
_PARTS = {"ear": "ear|meatus|eam", "orbit": "orbit|eye"}


def read_points(path: Path, largest_mb: int = LARGEST_TEXT_MB) -> tuple[Table, list[str]]:
    """A table, and the names of its three columns of RAS millimetres."""
    if re.search(r"(?im)^#\s*CoordinateSystem\s*=\s*(LPS|1)", read_text(path, None, largest_mb)):
        raise InputError(f"{path.name} is in LPS. Save it as RAS, or negate x and y.")
    for pattern in _PATTERNS:
        try:
            table = read_table(path, pattern.format("x"), _MOST_POINTS, largest_mb)
        except NoHeader:
            continue
        names = [pattern.format(axis) for axis in "xyz"]
        if set(names) <= set(table.columns):
            return table, names
    raise InputError(f"{path.name} needs a header line with columns x, y and z, in millimetres.")


def filled(table: Table, columns: list[str]) -> np.ndarray:
    """(row, column). Every cell must have a number."""
    if lacking := [name for name in columns if name not in table.columns]:
        raise InputError(f"{table.name} needs the column {' and '.join(lacking)}.")
    values = np.array([table.numbers(name) for name in columns], float).T
    if not len(values):
        raise InputError(f"{table.name} has no rows.")
    for row, column in np.argwhere(~np.isfinite(values)):
        raise InputError(f"Line {table.lines[row]} of {table.name} has no {columns[column]}.")
    return values


def afni_error_mm(points_mm: np.ndarray, scan: Grid) -> float:
    """How far from these points AFNI shows them, since it ignores that a scan is oblique.

    It is 0 if that is too little to matter.
    """
    apart_mm = np.linalg.norm(apply_affine(to_cardinal(scan), points_mm) - points_mm, axis=1)
    return float(apart_mm.max(initial=0)) * bool((apart_mm > _HARMLESS_MM).any())


def as_true_ras(points_mm: np.ndarray, scan: Grid, coordinates: str | None, how: str) -> np.ndarray:
    """Points that were read off a scan. `how` tells the user where to name their `coordinates`."""
    stated = (coordinates or "").strip().upper()
    if stated == "AFNI":
        return apply_affine(np.linalg.inv(to_cardinal(scan)), points_mm * [-1, -1, 1])
    if stated not in ("", "RAS"):
        raise InputError(f"The coordinates are given as {coordinates!r}. {how} RAS or AFNI.")
    if not stated and (error_mm := afni_error_mm(points_mm, scan)):
        raise InputError(
            f"The scan is oblique, so AFNI would show these points up to {error_mm:.1f} mm from "
            f"where other viewers do. {how} RAS for the scanner's true coordinates, or AFNI for "
            "the numbers that AFNI shows, in its RAI order."
        )
    return points_mm


def stated_coordinates(table: Table) -> str | None:
    """Its column may be filled in any row."""
    stated = {cell.upper() for cell in table.columns.get(COORDINATES, ()) if cell}
    return " and ".join(sorted(stated)) or None


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Markers with their places in the frame, or else the left ear, the right ear and orbits."""

    points_mm: np.ndarray
    in_frame_mm: np.ndarray | None


def read_landmarks(path: Path, scan: Grid) -> Landmarks:
    table, columns = read_points(path)
    how = f"Give {path.name} a column {COORDINATES} that says"
    points_mm = as_true_ras(filled(table, columns), scan, stated_coordinates(table), how)
    for in_frame in (_IN_FRAME, [f"{name}_mm" for name in _IN_FRAME]):
        if set(in_frame) & set(table.columns):
            return Landmarks(points_mm, filled(table, in_frame))
    texts = table.columns.get("name") or table.columns.get("label") or ()
    names = [_known_name(text or "") for text in texts]
    is_whole = {"left ear", "right ear"} < set(names) and len(set(names)) == len(names)
    if not is_whole or "" in names:
        raise InputError(
            f"{path.name} needs a column name, with one row each for left_ear, right_ear, "
            "left_orbit and right_orbit. Markers need frame_x, frame_y and frame_z instead."
        )
    order = sorted(range(len(names)), key=lambda row: ("orbit" in names[row], names[row]))
    return Landmarks(points_mm[order], None)


def _known_name(text: str) -> str:
    """Like `left ear`, from `Ear canal (L)` or `leftEar`. Empty if it is none of the four."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", text)]
    sides = {_SIDES[word] for word in words if word in _SIDES}
    parts = [part for part, pattern in _PARTS.items() if re.search(pattern, " ".join(words))]
    return f"{sides.pop()} {parts[0]}" if len(sides) == len(parts) == 1 else ""
