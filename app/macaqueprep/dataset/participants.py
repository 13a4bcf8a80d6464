"""The columns of `participants.tsv` that a group model names."""

import difflib
from collections.abc import Sequence
from pathlib import Path

from macaqueprep.dataset.tables import Table, read_table
from macaqueprep.errors import InputError, UsageError
from macaqueprep.records.findings import Finding

_ID = "participant_id"
_SEXES = {"m": "male", "f": "female"}  # BIDS allows both spellings


def read_participants(
    bids_dir: Path, columns: Sequence[str], findings: list[Finding]
) -> dict[str, dict[str, float | str]]:
    """By column, and by the label of each animal that has a value: all numbers, or all words."""
    path = bids_dir / "participants.tsv"
    if not path.is_file():
        raise UsageError(f"--group-model needs {path}, with a row for each animal.")
    try:
        table = read_table(path, _ID)
    except InputError as error:
        raise UsageError(f"--group-model: {error}") from error
    findings += table.findings
    labels = [(cell or "").removeprefix("sub-") for cell in table.columns[_ID]]
    if repeated := [label for label in labels if label and labels.count(label) > 1]:
        raise UsageError(f"participants.tsv has two rows for sub-{repeated[0]}. Remove one.")
    values = {}
    for column in columns:
        if column not in table.columns or column == _ID:
            known = [name for name in table.columns if name != _ID]
            hint = "".join(
                f" Did you mean {n}?" for n in difflib.get_close_matches(column, known, 1)
            )
            raise UsageError(
                f"--group-model names {column!r}, which is no column of participants.tsv.{hint} "
                f"It has: {', '.join(known)}."
            )
        pairs = zip(labels, _cells(table, column), strict=True)
        values[column] = {label: cell for label, cell in pairs if cell is not None}
    return values


def _cells(table: Table, column: str) -> Sequence[float | str | None]:
    cells = table.columns[column]
    try:
        return table.numbers(column)
    except InputError as error:
        n_numbers = sum(cell.lstrip("-").replace(".", "", 1).isdecimal() for cell in cells if cell)
        if 2 * n_numbers > sum(map(bool, cells)):  # such as one age of "89+"
            raise UsageError(f"--group-model: {error}") from error
    spellings: dict[str, str] = dict(_SEXES) if column == "sex" else {}
    return [
        cell and spellings.setdefault(cell.casefold(), cell.casefold() if column == "sex" else cell)
        for cell in cells
    ]
