"""Runs that a lab has marked as bad in its `scans.tsv` or `sessions.tsv`."""

import re
from collections.abc import Iterator
from pathlib import Path

from macaqueprep.dataset.companions import SPREADSHEET, TEXT_TABLE, opening_words, split_name
from macaqueprep.dataset.scans import Doubt, Folder, Scan
from macaqueprep.dataset.sidecars import as_truth
from macaqueprep.dataset.tables import Table, read_table
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding

_NAME = re.compile(r"(?:.*_)?(scan|session)s?", re.I)
_KEYS = {"scan": "filename", "session": "session_id"}
_LEAVES_OUT = re.compile(r"(is_)?(exclude|excluded|reject|rejected|discard|discarded|bad|unusable)")
_KEEPS = re.compile(r"(is_)?(include|included|use|usable|keep|good)")
_RATES = re.compile(r"(\w+_)?(status|quality|qc|qa|rating|decision)")
_BAD = re.compile(r"(exclude|reject|discard)e?d?|bad|unusable|fail(ed)?", re.I)


def judge_marks(folder: Folder) -> Iterator[Doubt]:
    below: dict[Path, list[Scan]] = {}
    for run in folder.runs:
        for up in run.path.parents:
            below.setdefault(up, []).append(run)
    for path in folder.other_files:
        name, extension = split_name(path)
        if not (found := _NAME.fullmatch(name)):
            continue
        if SPREADSHEET.fullmatch(extension):
            yield None, _unread(f"{path.name} is a workbook, and is not read.")
        elif TEXT_TABLE.fullmatch(extension):
            key = _KEYS[found[1].lower()]
            try:
                table = read_table(path, key)
            except InputError:
                if _names_a_mark(path):
                    yield None, _unread(f"{path.name} cannot be read as a table of {found[1]}s.")
                continue
            yield from ((None, finding) for finding in table.findings)
            yield from _marked_runs(table, key, below.get(path.parent, []))


def _names_a_mark(path: Path) -> bool:
    return any(_BAD.fullmatch(word) or _KEEPS.fullmatch(word) for word in opening_words(path))


def _unread(cause: str) -> Finding:
    return Finding("warn", "naming", f"{cause} If it marks runs as bad, reject them in a review.")


def _marked_runs(table: Table, key: str, runs: list[Scan]) -> Iterator[Doubt]:
    animals = table.columns.get("participant_id", [None] * len(table.lines))
    for column, cells in table.columns.items():
        for name, animal, cell in zip(table.columns[key], animals, cells, strict=True):
            if not (name and cell and _is_mark(column, cell)):
                continue
            message = (
                f"{table.name} has {cell!r} as the {column} of {name}. Only a review decides "
                "which runs count, so reject or accept the run there."
            )
            for run in runs:
                is_its_animal = not animal or animal.removeprefix("sub-") == run.entities.get("sub")
                if is_its_animal and _is_listed(run, key, name):
                    yield run.path, Finding("warn", "review", message, holds=True)


def _is_mark(column: str, cell: str) -> bool:
    truth = as_truth(
        {"y": "yes", "x": "yes", "n": "no", "1.0": "1", "0.0": "0"}.get(cell.lower(), cell)
    )
    if _LEAVES_OUT.fullmatch(column):
        return bool(truth or _BAD.fullmatch(cell))
    if _KEEPS.fullmatch(column):
        return truth is False or bool(_BAD.fullmatch(cell))
    return bool(_RATES.fullmatch(column) and _BAD.fullmatch(cell))


def _is_listed(run: Scan, key: str, name: str) -> bool:
    if key == "session_id":
        return name.removeprefix("ses-") == run.session
    return re.split(r"[/\\]", name)[-1].partition(".")[0] in (run.stem, split_name(run.path)[0])
