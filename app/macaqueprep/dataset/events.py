"""Reading `events.tsv`."""

import unicodedata
from collections.abc import Sequence
from pathlib import Path

from macaqueprep.analysis.task.responses import Event
from macaqueprep.dataset.tables import Table, read_table
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding

SOLE_CONDITION = "task"
MOST_CONDITIONS = 1000  # in one file: a condition for each trial stays far below it
_LONGEST_NAME = 1000
_LARGEST_VALUE = 1e9
_LARGEST_ONSET = 1e14  # a computer's clock in milliseconds is under it, and is named as such later


def read_events(path: Path, modulators: Sequence[str] = ()) -> tuple[list[Event], list[Finding]]:
    """Each event has its values in those of the columns of `modulators` that the file has."""
    table = read_table(path, "onset")
    if "duration" not in table.columns:
        raise InputError(f"{path.name} has no duration column. Add one; 0 is a brief event.")
    doubts: dict[str, list[int]] = {}
    names = table.columns.get("trial_type", table.columns.get("trialtype"))
    _check_conditions(path, set(filter(None, names or ())))
    has_modulation = "modulation" in table.columns
    conditions = names or [SOLE_CONDITION] * len(table.lines)
    modulations = table.numbers("modulation") if has_modulation else [None] * len(table.lines)
    rows = zip(
        table.lines,
        conditions,
        table.numbers("onset"),
        table.numbers("duration"),
        modulations,
        _values(table, modulators),
        strict=True,
    )
    modulated = {n for n, value in zip(conditions, modulations, strict=True) if value is not None}
    events: dict[Event, int] = {}
    for line, name, onset_s, duration_s, modulation, values in rows:
        amplitude = 1.0 if modulation is None else modulation
        if name is None or onset_s is None:
            doubt = "no onset or trial_type, so that time counts as baseline"
        elif (
            (duration_s or 0) < 0
            or abs(amplitude) > _LARGEST_VALUE
            or abs(onset_s) > _LARGEST_ONSET
        ):
            raise InputError(
                f"Line {line} of {path.name} has an impossible value. Give onsets in seconds from "
                "the start of the run, and no negative duration."
            )
        else:
            condition = unicodedata.normalize("NFC", name)
            event = Event(condition, onset_s, duration_s or 0.0, amplitude, values)
            doubt = "no duration, which is read as 0" if duration_s is None else ""
            if modulation is None and name in modulated:
                doubt = "no modulation, which is read as 1, though others of the condition have one"
            if events.setdefault(event, line) != line:
                doubt = "the same event as an earlier line, which is counted once"
        if doubt:
            doubts.setdefault(doubt, []).append(line)
    findings = list(table.findings)
    findings += [
        Finding("warn", "events", f"{path.name}, {_listed(lines)}: {doubt}.")
        for doubt, lines in doubts.items()
    ]
    if names is None and events:
        has_others = bool(set(table.columns) - {"onset", "duration", "modulation"})
        message = (
            f"{path.name} has no trial_type, so all events are one condition, {SOLE_CONDITION}."
        )
        findings.append(Finding("warn" if has_others else "note", "events", message))
    if has_modulation:
        message = f"The modulation column of {path.name} scales each event's response; n/a is 1."
        findings.append(Finding("note", "events", message))
    return list(events), findings


def _values(table: Table, columns: Sequence[str]) -> list[tuple[tuple[str, float], ...]]:
    known = {name: table.numbers(name) for name in columns if name in table.columns}
    if any(abs(value or 0) > _LARGEST_VALUE for own in known.values() for value in own):
        raise InputError(f"{table.name} has an impossible value in a column of --modulator.")
    return [
        tuple((name, value) for name, own in known.items() if (value := own[row]) is not None)
        for row in range(len(table.lines))
    ]


def _check_conditions(path: Path, names: set[str]) -> None:
    if len(names) > MOST_CONDITIONS:
        raise InputError(
            f"{path.name} has {len(names)} conditions, and the limit is {MOST_CONDITIONS}. Give "
            "the kind of each event as its trial_type, not its number."
        )
    if any(len(name) > _LONGEST_NAME for name in names):
        raise InputError(
            f"{path.name} has a trial_type past the limit of {_LONGEST_NAME} characters."
        )


def _listed(lines: list[int]) -> str:
    more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"
