"""Reading a table as labs and spreadsheets really save it."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from macaqueprep.dataset.sidecars import as_number
from macaqueprep.errors import InputError
from macaqueprep.files.reading import LARGEST_TEXT_MB, read_text
from macaqueprep.records.findings import Finding
from macaqueprep.settings.expressions import column_name

MOST_LINES = 50_000  # an hour of a task has a few thousand events
MOST_COLUMNS = 1000
_MOST_LINES_OF_A_CELL = 20
_MOST_CELLS_PER_LINE = 40  # on average over the lines allowed, so that a table cannot be both
_LAST_HEADER_LINE = 1000
_LONGEST_HEADER = 50_000
_DELIMITERS = "\t;,| "
_MISSING = ("", "n/a", "na", "nan", "#n/a")
_WHOLE = re.compile(r"[+-]?\d+")
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d+([eE][+-]?\d+)?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # or a number with three decimals


class NoHeader(InputError):
    """No line names the column that was asked for."""


@dataclass(frozen=True)
class Table:
    name: str  # of its file
    lines: list[int]  # each row's line in the file
    columns: dict[str, list[str | None]]  # by name in lower case; None is a missing value
    titles: list[str]  # the same names as they were written
    findings: tuple[Finding, ...] = ()

    def numbers(self, column: str) -> list[float | None]:
        """Reads a decimal comma too. A mark that may as well set off thousands is refused."""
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
        self._refuse_thousands(column, "." if has_points else ",")
        return numbers

    def _refuse_thousands(self, column: str, mark: str) -> None:
        """`1,070` among whole numbers is 1070 or 1.07, unless another value shows which."""
        cells = self._known(column)
        marked = [cell for cell in cells if mark in cell]
        if not marked or not all(map(_THOUSANDS.fullmatch, marked)):
            return
        decimal_marks = self._decimal_marks()
        wholes = [abs(float(cell)) for cell in cells if _WHOLE.fullmatch(cell)]
        if decimal_marks:
            is_doubtful = mark not in decimal_marks
        elif mark == ",":
            is_doubtful = any(wholes)
        else:  # BIDS prescribes the point, so only a count such as 980, 1.010 speaks against it
            is_doubtful = max(wholes, default=0) >= 100 and _rises_only_without(mark, cells)
        if is_doubtful:
            cell = marked[0]
            line = self.lines[[mark in (own or "") for own in self.columns[column]].index(True)]
            raise InputError(
                f"Line {line} of {self.name} has {cell!r} as its {column}, which could be "
                f"{cell.replace(mark, '')} or {float(cell.replace(',', '.')):g}. Write numbers "
                "with a decimal point throughout the file, and with no mark between thousands."
            )

    def _decimal_marks(self) -> set[str]:
        """Those that columns of numbers use in a way that cannot set off thousands."""
        marks = set()
        for cells in map(self._known, self.columns):
            if all(_WHOLE.fullmatch(cell) or _DECIMAL.fullmatch(cell) for cell in cells):
                plain = (cell for cell in cells if not _THOUSANDS.fullmatch(cell))
                marks |= {found[1] for found in map(_DECIMAL.fullmatch, plain) if found}
        return marks

    def _known(self, column: str) -> list[str]:
        return [cell.replace("\N{MINUS SIGN}", "-") for cell in self.columns[column] if cell]


def _rises_only_without(mark: str, cells: list[str]) -> bool:
    as_written = [float(cell) for cell in cells]
    as_thousands = [float(cell.replace(mark, "")) for cell in cells]
    return as_thousands == sorted(as_thousands) and as_written != sorted(as_written)


def read_table(
    path: Path, required: str, most_lines: int = MOST_LINES, largest_mb: int = LARGEST_TEXT_MB
) -> Table:
    """The header is the first line that names the `required` column. Blank rows are dropped."""
    findings: list[Finding] = []
    text = read_text(path, findings, largest_mb).replace("\0", "").rstrip("\r\n\t ,;")
    lines = re.split(r"\r\n|\r|\n", text, maxsplit=most_lines)
    if len(lines) > most_lines:
        raise InputError(f"{path.name} has over {most_lines} lines, which is the limit. Split it.")
    start, delimiter, names = _find_header(path, lines, required, findings)
    n_columns = sum(map(bool, names))
    if n_columns > MOST_COLUMNS or n_columns * len(lines) > _MOST_CELLS_PER_LINE * most_lines:
        raise InputError(
            f"{path.name} has {n_columns} columns in {len(lines)} lines. The limits are "
            f"{MOST_COLUMNS} columns and {_MOST_CELLS_PER_LINE * most_lines} values. Remove the "
            "columns that are not needed."
        )
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise InputError(f"{path.name} has two columns named {repeated[0]}. Remove one.")
    numbers, rows = [], []
    for number, line in _rows(lines, start + 1, delimiter, len(names)):
        cells = _split(line, delimiter)
        if any(cells[len(names) :]):
            raise InputError(
                f"Line {number} of {path.name} has {len(cells)} values for {len(names)} columns. "
                "Separate the values by tabs."
            )
        if any(cell.lower() not in _MISSING for cell in cells):
            numbers.append(number)
            rows.append(cells)
    columns = {name: [_value(row, n) for row in rows] for n, name in enumerate(names) if name}
    titles = list(filter(None, _split(lines[start], delimiter)))
    return Table(path.name, numbers, columns, titles, tuple(findings))


def _rows(
    lines: list[str], first: int, delimiter: str, n_columns: int
) -> Iterator[tuple[int, str]]:
    """Each with its line's number. A spreadsheet quotes a cell that has a line break."""
    index = first
    while index < len(lines):
        n_lines = 1
        if lines[index].count('"') % 2:
            following = lines[index + 1 : index + _MOST_LINES_OF_A_CELL]
            n_more = next((n for n, line in enumerate(following, 1) if line.count('"') % 2), 0)
            # Two rows with a stray quotation mark each have too many cells to be one.
            if "".join(lines[index : index + n_more + 1]).count(delimiter) < n_columns:
                n_lines += n_more
        yield index + 1, " ".join(lines[index : index + n_lines])
        index += n_lines


def _value(row: list[str], column: int) -> str | None:
    return None if column >= len(row) or row[column].lower() in _MISSING else row[column]


def _find_header(
    path: Path, lines: list[str], required: str, findings: list[Finding]
) -> tuple[int, str, list[str]]:
    for index, line in enumerate(lines[:_LAST_HEADER_LINE]):
        if len(line) > _LONGEST_HEADER:
            raise InputError(
                f"Line {index + 1} of {path.name} has over {_LONGEST_HEADER} characters, which is "
                "the limit for a header. Check that the file is a table."
            )
        if required not in column_name(line):
            continue
        for delimiter in _DELIMITERS:
            names = [column_name(cell) for cell in _split(line, delimiter)]
            # A title may hold the word too, but does not start with it.
            if len(names) > 1 and required in (names[:1] if delimiter == " " else names):
                return index, delimiter, names
    remedy = findings[0].message if findings else "Add one."  # its encoding may be the cause
    raise NoHeader(f"{path.name} has no header line with a column named {required}. {remedy}")


def _split(line: str, delimiter: str) -> list[str]:
    """Line by line, so that a stray quotation mark cannot swallow the rows after it."""
    text = re.sub(r"\s", " ", line).strip() if delimiter == " " else line
    try:
        (cells,) = csv.reader([text], delimiter=delimiter, skipinitialspace=True)
    except csv.Error:
        cells = text.split(delimiter)
    return [" ".join(cell.split()) for cell in cells]
