"""A column of `participants.tsv` that a group model names."""

import re
from collections.abc import Sequence
from pathlib import Path

from macaqueprep.dataset.companions import SIDECAR, TEXT_TABLE, is_hidden, resembles, split_name
from macaqueprep.dataset.model_columns import Column, NoColumn
from macaqueprep.dataset.sidecars import read_sidecars
from macaqueprep.dataset.tables import NoHeader, Table, read_table
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding

_ID = "participant_id"
_STEM = "participants"


def participants_column(bids_dir: Path, column: str, findings: list[Finding]) -> Column[str]:
    """By the label of each animal that has a value. Raises `InputError`."""
    alike = sorted(p for p in bids_dir.glob("*") if not is_hidden(p) and _is_alike(p))
    table = _the_table(bids_dir, alike, column, findings)
    sidecars = [path for path in alike if _is_named(path, SIDECAR)]
    dictionary = read_sidecars(sorted(sidecars, key=_is_standard), findings)
    if column not in (known := [name for name in table.columns if name != _ID]):
        raise NoColumn.among(known, column, f"{table.name}, or of any sessions.tsv")
    return Column.read(table, column, dictionary, _labels(table))


def _is_alike(path: Path) -> bool:
    return resembles(re.split(r"[\W_]", path.name)[0], _STEM) and not path.is_dir()


def _is_named(path: Path, extension: re.Pattern[str]) -> bool:
    """Without a further word, which a copy such as `participants_old.tsv` has."""
    stem, own = split_name(path)
    return stem.isalpha() and bool(extension.fullmatch(own))


def _is_standard(path: Path) -> bool:
    return path.name in (f"{_STEM}.tsv", f"{_STEM}.json")


def _the_table(
    bids_dir: Path, alike: Sequence[Path], column: str, findings: list[Finding]
) -> Table:
    """`participants.tsv`, or else the same as `.csv` or `.txt`. Several of them must agree."""
    paths = sorted((p for p in alike if _is_named(p, TEXT_TABLE)), key=_is_standard, reverse=True)
    unread = [p.name for p in alike if p not in paths and not _is_named(p, SIDECAR)]
    if not paths:
        hint = f" {unread[0]} is not read: save it under that name, with tabs." if unread else ""
        wanted = bids_dir / "participants.tsv"
        raise NoColumn(f"It needs {wanted}, with a row for each animal.{hint}", bool(hint))
    table = read_table(paths[0], _ID)
    findings += table.findings
    for path in paths[1:]:
        try:
            other = read_table(path, _ID)
        except NoHeader:
            unread.append(path.name)
            continue
        is_shared = column in table.columns and column in other.columns
        if is_shared and _by_animal(table, column) != _by_animal(other, column):
            raise InputError(
                f"{table.name} and {other.name} differ in their {column}. Remove the one that is "
                "outdated."
            )
    if unread:
        message = f"The animals' values are those of {table.name}. Not read: {', '.join(unread)}."
        findings.append(Finding("warn", "model", message))
    elif not _is_standard(paths[0]):
        findings.append(Finding("note", "model", f"{table.name} is read as participants.tsv."))
    return table


def _labels(table: Table) -> list[str]:
    labels = [re.sub("(?i)^sub-", "", cell or "") for cell in table.columns[_ID]]
    if repeated := [label for label in labels if label and labels.count(label) > 1]:
        raise InputError(f"{table.name} has two rows for sub-{repeated[0]}. Remove one.")
    return labels


def _by_animal(table: Table, column: str) -> dict[str, str]:
    pairs = zip(_labels(table), table.columns[column], strict=True)
    return {label: cell.casefold().replace(",", ".") for label, cell in pairs if cell}
