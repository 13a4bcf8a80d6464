"""Reading a table as labs and spreadsheets really save it."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

from macaqueprep.dataset.sidecars import as_number
from macaqueprep.errors import InputError
from macaqueprep.files import read_text

_DELIMITERS = "\t;,| "
_MISSING = ("", "n/a", "na", "nan", "#n/a")


class NoHeader(InputError):
    """No line names the column that was asked for."""


@dataclass(frozen=True)
class Table:
    name: str  # of its file
    lines: list[int]  # each row's line in the file
    columns: dict[str, list[str | None]]  # by name in lower case; None is a missing value
    titles: list[str]  # the same names as they were written

    def numbers(self, column: str) -> list[float | None]:
        """Reads a decimal comma too, unless the column has decimal points beside it."""
        cells, numbers = self.columns[column], []
        has_points = any("." in cell for cell in cells if cell)
        for line, cell in zip(self.lines, cells, strict=True):
            text = (cell or "").replace("\N{MINUS SIGN}", "-")
            number = as_number(text if has_points else text.replace(",", "."))
            if cell is not None and (number is None or "_" in cell):
                raise InputError(
                    f"Line {line} of {self.name} has {cell!r} as its {column}. Give a plain "
                    "number, such as 1234.5."
                )
            numbers.append(number)
        return numbers


def read_table(path: Path, required: str) -> Table:
    """The header is the first line that names the `required` column. Blank rows are dropped."""
    lines = re.split(r"\r\n|\r|\n", read_text(path).replace("\0", ""))
    start, delimiter, names = _find_header(path, lines, required)
    if repeated := [name for name in names if name and names.count(name) > 1]:
        raise InputError(f"{path.name} has two columns named {repeated[0]}. Remove one.")
    numbers, rows = [], []
    for number, line in enumerate(lines[start + 1 :], start=start + 2):
        cells = _split(line, delimiter)
        if any(cells[len(names) :]):
            raise InputError(
                f"Line {number} of {path.name} has {len(cells)} values for {len(names)} columns. "
                "Separate the values by tabs."
            )
        if any(cell.lower() not in _MISSING for cell in cells):
            numbers.append(number)
            rows.append(cells + [""] * len(names))
    columns = {
        name: [None if row[n].lower() in _MISSING else row[n] for row in rows]
        for n, name in enumerate(names)
        if name
    }
    return Table(path.name, numbers, columns, list(filter(None, _split(lines[start], delimiter))))


def _find_header(path: Path, lines: list[str], required: str) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines):
        for delimiter in _DELIMITERS:
            names = [re.sub(r"[\s-]+", "_", cell.lower()) for cell in _split(line, delimiter)]
            # A title may hold the word too, but does not start with it.
            if len(names) > 1 and required in (names[:1] if delimiter == " " else names):
                return index, delimiter, names
    raise NoHeader(f"{path.name} has no header line with a column named {required}. Add one.")


def _split(line: str, delimiter: str) -> list[str]:
    """Line by line, so that a stray quotation mark cannot swallow the rows after it."""
    text = re.sub(r"\s", " ", line).strip() if delimiter == " " else line
    try:
        (cells,) = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        cells = text.split(delimiter)
    return [" ".join(cell.split()) for cell in cells]
