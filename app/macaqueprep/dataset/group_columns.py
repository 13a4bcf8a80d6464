"""The columns that a group model names, from the tables of every site and of every animal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from macaqueprep.dataset.model_columns import Column, NoColumn, on_one_scale
from macaqueprep.dataset.participants import participants_column
from macaqueprep.dataset.session_columns import sessions_column
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding


@dataclass(frozen=True)
class ListedAnimal:
    """Where to look an animal up."""

    bids_dir: Path  # of its site
    label: str  # there
    sessions: Sequence[str | None]


def read_group_column(
    animals: Mapping[str, ListedAnimal], column: str, findings: list[Finding]
) -> dict[tuple[str, str | None], float | str]:
    """By animal and session. A session's value goes before its animal's. Raises `InputError`."""
    sources: list[Column[tuple[str, str | None]]] = []
    causes: list[NoColumn] = []
    folders = list(dict.fromkeys(animal.bids_dir for animal in animals.values()))
    for folder in folders:
        own = {name: animal for name, animal in animals.items() if animal.bids_dir == folder}
        place = f"{folder.name}: " if len(folders) > 1 else ""
        doubts: list[Finding] = []
        try:
            sources += [
                Column(place + source.table, source.units, source.values)
                for source in _of_one_site(folder, own, column, doubts, causes)
            ]
        except InputError as error:
            raise InputError(f"{place}{error}") from error
        doubts = [Finding(doubt.severity, doubt.check, place + doubt.message) for doubt in doubts]
        findings += [doubt for doubt in dict.fromkeys(doubts) if doubt not in findings]
    if not sources and causes:
        raise max(causes, key=lambda cause: cause.has_hint)
    return on_one_scale(column, sources)


def _of_one_site(
    folder: Path,
    animals: Mapping[str, ListedAnimal],
    column: str,
    findings: list[Finding],
    causes: list[NoColumn],
) -> list[Column[tuple[str, str | None]]]:
    """`causes` gains one for each table that lacks the column."""
    listed = None
    try:
        listed = participants_column(folder, column, findings)
    except NoColumn as error:
        causes.append(error)
    sources: list[Column[tuple[str, str | None]]] = []
    for name, animal in animals.items():
        try:
            own = sessions_column(folder, animal.label, animal.sessions, column)
        except NoColumn as error:
            causes.append(error)
        except InputError as error:
            if not listed:
                raise
            findings.append(Finding("warn", "model", f"{error} {listed.table} is used instead."))
        else:
            values: dict[tuple[str, str | None], float | str]
            values = {(name, session): value for session, value in own.values.items()}
            sources.append(Column(own.table, own.units, values))
    if not listed:
        return sources
    if given := {key for source in sources for key in source.values}:
        message = f"Where a sessions.tsv gives the {column}, it goes before {listed.table}."
        findings.append(Finding("note", "model", message))
    values = {
        (name, session): listed.values[animal.label]
        for name, animal in animals.items()
        for session in animal.sessions
        if animal.label in listed.values and (name, session) not in given
    }
    return [Column(listed.table, listed.units, values), *sources]
