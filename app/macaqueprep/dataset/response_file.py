"""`--hrf FILE`: the lab's own response to an impulse."""

import re
from pathlib import Path

import numpy as np

from macaqueprep.analysis.task.responses import Shape
from macaqueprep.dataset.sidecars import as_number
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.reading import read_text

_SHORTEST_S, _LONGEST_S = 2.0, 120.0
_FORM = "Give two columns of plain numbers: the seconds since an impulse, and the response."


def read_shape(path: Path) -> tuple[Shape, bool]:
    """With its largest swing upwards, and whether it had to be turned over for that."""
    try:
        lines = [line.strip() for line in read_text(path).splitlines()]
    except InputError as error:
        raise UsageError(f"--hrf: {error}") from error
    rows = [_numbers(line) for line in lines if line.strip(",;") and not line.startswith("# ")]
    has_header = bool(rows) and all(cell is None for cell in rows[0])
    rows = rows[has_header:]
    if len(rows) < 3 or any(len(row) != 2 or None in row for row in rows):
        raise UsageError(f"--hrf {path.name} is no table of at least three rows. {_FORM}")
    lags_s, values = np.array(rows, float).T
    if lags_s[0] < 0 or np.any(np.diff(lags_s) <= 0) or not _SHORTEST_S <= lags_s[-1] <= _LONGEST_S:
        raise UsageError(
            f"The times in --hrf {path.name} must rise from 0 or later, and end between "
            f"{_SHORTEST_S:g} and {_LONGEST_S:g} s. {_FORM}"
        )
    peak = values[np.abs(values).argmax()]
    areas = np.cumsum(np.diff(lags_s) * (values[1:] + values[:-1]))
    if not np.abs(areas).max() > 0:
        raise UsageError(f"--hrf {path.name} holds no response. {_FORM}")
    # By area, since MION's kernel starts with a brief swing the other way.
    sign = np.sign(areas[np.abs(areas).argmax()])
    scaled = sign * values / abs(peak)
    return Shape(path.name, tuple(lags_s.tolist()), tuple(scaled.tolist())), bool(sign < 0)


def _numbers(line: str) -> list[float | None]:
    """Where a tab or a semicolon parts the values, a comma is a decimal one."""
    plain = line.replace('"', "").replace("\N{MINUS SIGN}", "-").strip(",;")
    if re.search(r"[\t;]", plain):
        plain = plain.replace(",", ".")
    return [as_number(cell) for cell in re.split(r"[\s,;]+", plain)]
