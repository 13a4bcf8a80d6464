"""What the study's tables say of each of an animal's runs."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from msgspec.structs import replace

from macaqueprep.dataset.companions import SIDECAR, TEXT_TABLE, is_hidden, split_name
from macaqueprep.dataset.model_columns import Column, NoColumn, as_meant
from macaqueprep.dataset.scans import entities_of
from macaqueprep.dataset.sidecars import read_sidecars
from macaqueprep.dataset.tables import Table, read_table
from macaqueprep.errors import InputError
from macaqueprep.records.details import RunValues, SessionModel
from macaqueprep.records.findings import Finding
from macaqueprep.settings.expressions import parse_terms

_KEYS = {"participants": "participant_id", "sessions": "session_id", "scans": "filename"}
_OF_TIME = re.compile(r"(^|_)(time(point)?|date|age|(day|week|month|year)s?)(_|$)")
_OF_AN_ANIMAL = ("sessions", "scans")


class _Cell(NamedTuple):
    text: str
    table: str
    line: int


def with_values(
    model: SessionModel, bids_dir: Path, label: str, runs: Collection[str]
) -> SessionModel:
    """As the animal's tables now have them. If its raw data is elsewhere, as they were."""
    if not (bids_dir / f"sub-{label}").is_dir():
        return replace(model, values={n: own for n, own in model.values.items() if n in runs})
    try:
        return replace(model, values=_model_values(bids_dir, label, model, runs), why_unread="")
    except InputError as error:
        return replace(model, values={}, why_unread=str(error))


def study_columns(
    bids_dir: Path, label: str, runs: Sequence[str], earlier: RunValues, findings: list[Finding]
) -> RunValues:
    """All that the tables say of each run, as text; or the `earlier`, if the raw data is elsewhere.

    No model needs these, so a table or a column that cannot be read only gets a note.
    """
    folder = bids_dir / f"sub-{label}"
    if not folder.is_dir():
        return {run: own for run, own in earlier.items() if run in runs}
    tables = []
    for kind, key in _KEYS.items():
        for path in _files(bids_dir if kind == "participants" else folder, kind, TEXT_TABLE):
            with _noted(findings):
                tables.append((kind, read_table(path, key)))
    dictionary = {}
    with _noted(findings):
        dictionary = _dictionary(bids_dir, folder, list(_KEYS))
    values: RunValues = {}
    for column in dict.fromkeys(n for _, t in tables for n in t.columns if n not in _KEYS.values()):
        with _noted(findings):
            cells = _cells_of(column, tables, runs)
            meant = as_meant(_as_table(cells, column, folder), column, dictionary)
            for run, text in zip(cells, meant, strict=True):
                values.setdefault(run, {}).update({column: text} if text else {})
    return values


@contextmanager
def _noted(findings: list[Finding]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        findings.append(Finding("note", "model", f"The long table lacks some columns. {error}"))


def _model_values(
    bids_dir: Path, label: str, model: SessionModel, runs: Iterable[str]
) -> RunValues:
    """Of the model's columns, for those runs that have them all. Raises `InputError`.

    A column is all numbers or all words. A run's own value goes before its session's.
    """
    terms = parse_terms(model.formula, "--session-model")
    names = list(dict.fromkeys(column for term in terms for column in term))
    values: RunValues = {run: {} for run in runs}
    columns = _read(bids_dir, label, _OF_AN_ANIMAL, list(values), names)
    for name, column in zip(names, columns, strict=True):
        for run, value in column.values.items():
            values[run][name] = value
    return {run: own for run, own in values.items() if len(own) == len(names)}


def in_time_order(names: Sequence[str], values: RunValues) -> list[str] | None:
    """By the first column of `study_columns` that dates all of them. None if there is none."""
    columns = [column for own in values.values() for column in own if _OF_TIME.search(column)]
    for column in sorted(dict.fromkeys(columns), key=lambda own: own != "acq_time"):
        texts: list[str | None] = [str(values.get(n, {}).get(column, "")) or None for n in names]
        table = Table("", list(range(len(names))), {"filename": [*names], column: texts}, [])
        with suppress(InputError):
            times = Column.read(table, column, {}, names).values
            if len({own for own in times.values() if isinstance(own, float)}) == len(names):
                return sorted(names, key=times.__getitem__)
    return None


def sessions_column(
    bids_dir: Path, label: str, sessions: Iterable[str | None], column: str
) -> Column[str]:
    """From `sessions.tsv` alone, by session."""
    labels = {f"sub-{label}_ses-{session}": session for session in sessions if session}
    (own,) = _read(bids_dir, label, ["sessions"], list(labels), [column])
    return Column(own.table, own.units, {labels[name]: v for name, v in own.values.items()})


def _read(
    bids_dir: Path, label: str, kinds: Sequence[str], runs: Sequence[str], columns: Sequence[str]
) -> Iterator[Column[str]]:
    """From the animal's tables of these kinds, by run."""
    folder = bids_dir / f"sub-{label}"
    tables = [
        (kind, read_table(path, _KEYS[kind]))
        for kind in kinds
        for path in _files(folder, kind, TEXT_TABLE)
    ]
    if not tables:
        raise NoColumn(f"{folder.name} has neither {folder.name}_sessions.tsv nor a scans.tsv.")
    dictionary = _dictionary(bids_dir, folder, kinds)
    for column in columns:
        cells = _cells_of(column, tables, runs)
        yield Column.read(_as_table(cells, column, folder), column, dictionary, list(cells))


def _dictionary(bids_dir: Path, folder: Path, kinds: Sequence[str]) -> dict[str, Any]:
    return read_sidecars(
        path for kind in kinds for own in (bids_dir, folder) for path in _files(own, kind, SIDECAR)
    )


def _as_table(cells: Mapping[str, _Cell], column: str, folder: Path) -> Table:
    """With a row for each run."""
    sources = list(dict.fromkeys(cell.table for cell in cells.values()))
    name = sources[0] if len(sources) == 1 else f"a sessions.tsv or scans.tsv of {folder.name}"
    merged: dict[str, list[str | None]] = {"filename": list(cells)}
    merged[column] = [cell.text for cell in cells.values()]
    return Table(name, [cell.line for cell in cells.values()], merged, list(merged))


def _files(folder: Path, kind: str, extension: re.Pattern[str]) -> Iterator[Path]:
    """In the folder, and then in those of its sessions."""
    for path in (*sorted(folder.glob("*.*")), *sorted(folder.glob("ses-*/*.*"))):
        stem, own = split_name(path)
        is_named = stem.rpartition("_")[2].lower() in (kind, kind.removesuffix("s"))
        if is_named and extension.fullmatch(own) and not is_hidden(path):
            yield path


def _cells_of(
    column: str, tables: Sequence[tuple[str, Table]], runs: Sequence[str]
) -> dict[str, _Cell]:
    """By run."""
    having = [(kind, table) for kind, table in tables if column in table.columns]
    if not having:
        known = list(dict.fromkeys(n for k, t in tables for n in t.columns if n != _KEYS[k]))
        kinds = " and ".join(dict.fromkeys(f"{kind}.tsv" for kind, _ in tables))
        raise NoColumn.among(known, column, f"{tables[0][1].name}, or of any other {kinds}")
    found: dict[tuple[str, str], _Cell] = {}
    for kind, table in having:
        rows = zip(table.columns[_KEYS[kind]], table.columns[column], table.lines, strict=True)
        for owner, text, line in rows:
            if not (owner and text):
                continue
            first = found.setdefault((kind, _key(kind, owner)), _Cell(text, table.name, line))
            if first.text.casefold() != text.casefold():
                raise InputError(
                    f"{owner} has {first.text!r} as its {column} in line {first.line} of "
                    f"{first.table}, and {text!r} in line {line} of {table.name}. Remove one."
                )
    of_anatomies = {  # by animal and session, which is how an anatomy is named
        "_".join(key.split("_")[:2]): cell
        for (kind, key), cell in reversed(found.items())
        if kind == "scans" and key.endswith("_t1w")
    }
    cells = {
        run: found.get(("scans", _key("scans", run)))
        or of_anatomies.get(run.casefold())
        or found.get(("sessions", _key("sessions", entities_of(run).get("ses", ""))))
        or found.get(("participants", _key("participants", run.partition("_")[0])))
        for run in runs
    }
    return {run: cell for run, cell in cells.items() if cell}


def _key(kind: str, name: str) -> str:
    """The same for `ses-01` and the `1` that a spreadsheet makes of it, and for a run's echoes."""
    name = name.strip().casefold()
    if kind == "participants":
        return name.removeprefix("sub-")
    if kind == "sessions":
        label = name.removeprefix("ses-")
        return str(int(label)) if label.isdecimal() else label
    return re.sub(r"^.*[/\\]|_(echo|part)-[^_]+|(_bold|_cbv)?(\.nii(\.gz)?)?$", "", name)
