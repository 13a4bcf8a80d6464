"""The columns of `participants.tsv` that a group model names."""

import difflib
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from macaqueprep.dataset.companions import SIDECAR, TEXT_TABLE, is_hidden, resembles, split_name
from macaqueprep.dataset.model_columns import read_column
from macaqueprep.dataset.sidecars import read_sidecars
from macaqueprep.dataset.tables import NoHeader, Table, read_table
from macaqueprep.errors import InputError, UsageError
from macaqueprep.records.findings import Finding

_ID = "participant_id"
_STEM = "participants"


def read_participants(
    bids_dir: Path, columns: Sequence[str], findings: list[Finding]
) -> dict[str, dict[str, float | str]]:
    """By column, and by the label of each animal that has a value: all numbers, or all words."""
    alike = sorted(p for p in bids_dir.glob("*") if not is_hidden(p) and _is_alike(p))
    try:
        table = _the_table(bids_dir, alike, columns, findings)
        sidecars = [path for path in alike if _is_named(path, SIDECAR)]
        dictionary = read_sidecars(sorted(sidecars, key=_is_standard), findings)
        labels = _labels(table)
        values = {}
        for column in columns:
            _check_column(table, column)
            pairs = zip(labels, read_column(table, column, dictionary), strict=True)
            values[column] = {label: cell for label, cell in pairs if cell is not None}
    except InputError as error:
        raise UsageError(f"--group-model: {error}") from error
    return values


def judge_sessions(
    bids_dir: Path, label: str, sessions: Collection[str], columns: Sequence[str]
) -> Iterator[Finding]:
    """A model has one value for each animal, whatever its `sessions.tsv` says of `sessions`.

    Raises `UsageError` if sessions in different groups would be averaged.
    """
    for path in sorted(bids_dir.glob(f"sub-{label}/sub-*_[sS]ession*")):
        if not TEXT_TABLE.fullmatch(split_name(path)[1]):
            continue
        try:
            table = read_table(path, "session_id")
        except NoHeader:
            continue
        except InputError as error:
            yield Finding("warn", "model", f"{error} It is not compared with participants.tsv.")
            continue
        is_used = [(n or "").removeprefix("ses-") in sessions for n in table.columns["session_id"]]
        for column in (column for column in columns if column in table.columns):
            pairs = zip(table.columns[column], is_used, strict=True)
            cells = sorted({cell.casefold() for cell, used in pairs if cell and used})
            if len(cells) < 2:
                continue
            fact = (
                f"{path.name} gives the {column} as {' and '.join(cells)}, but the model averages "
                "an animal's sessions and takes its value from participants.tsv."
            )
            advice = "choose one session with --session-label, at both levels."
            if not all(cell[0].isdigit() for cell in cells):
                raise UsageError(f"--group-model is refused. {fact} So {advice}")
            yield Finding("warn", "model", f"{fact} Give the mean there, or {advice}")


def _is_alike(path: Path) -> bool:
    return resembles(re.split(r"[\W_]", path.name)[0], _STEM) and not path.is_dir()


def _is_named(path: Path, extension: re.Pattern[str]) -> bool:
    """Without a further word, which a copy such as `participants_old.tsv` has."""
    stem, own = split_name(path)
    return stem.isalpha() and bool(extension.fullmatch(own))


def _is_standard(path: Path) -> bool:
    return path.name in (f"{_STEM}.tsv", f"{_STEM}.json")


def _the_table(
    bids_dir: Path, alike: Sequence[Path], columns: Sequence[str], findings: list[Finding]
) -> Table:
    """`participants.tsv`, or else the same as `.csv` or `.txt`. Several of them must agree."""
    paths = sorted((p for p in alike if _is_named(p, TEXT_TABLE)), key=_is_standard, reverse=True)
    unread = [p.name for p in alike if p not in paths and not _is_named(p, SIDECAR)]
    if not paths:
        hint = f" {unread[0]} is not read: save it under that name, with tabs." if unread else ""
        wanted = bids_dir / "participants.tsv"
        raise UsageError(f"--group-model needs {wanted}, with a row for each animal.{hint}")
    table = read_table(paths[0], _ID)
    findings += table.findings
    for path in paths[1:]:
        try:
            other = read_table(path, _ID)
        except NoHeader:
            unread.append(path.name)
            continue
        for column in (name for name in columns if name in table.columns and name in other.columns):
            if _by_animal(table, column) != _by_animal(other, column):
                raise InputError(
                    f"{table.name} and {other.name} differ in their {column}. Remove the one that "
                    "is outdated."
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


def _check_column(table: Table, column: str) -> None:
    known = [name for name in table.columns if name != _ID]
    if column not in known:
        hint = "".join(f" Did you mean {n}?" for n in difflib.get_close_matches(column, known, 1))
        raise UsageError(
            f"--group-model names {column!r}, which is no column of {table.name}.{hint} "
            f"It has: {', '.join(known)}. A model reads no sessions.tsv or scans.tsv."
        )
