"""Reading `events.tsv`, and what is made of its events: rest, nuisance, and slopes on columns."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from macaqueprep.analysis.task.responses import Event
from macaqueprep.dataset.tables import Table, read_table
from macaqueprep.errors import InputError, UsageError
from macaqueprep.records.findings import Finding, some_of

_SOLE_CONDITION = "task"
_MOST_CONDITIONS = 1000  # in one file: a condition for each trial stays far below it
_LONGEST_NAME = 1000
_LARGEST_VALUE = 1e9
_LARGEST_ONSET = 1e14  # a computer's clock in milliseconds is under it, and is named as such later

# Of two, the first is taken. A name may go on, as `rest_block` and `blank screen` do.
_NAMES_OF_REST = (
    *("baseline", "rest(ing)?", "fix(ation)?", "blank", "null", "nostim(ulus|ulation)?"),
    *("(stim(ulus|ulation)?)?off", "iti|isi|ibi|inter(trial|stimulus|block)", "gr[ae]yscreen"),
)
_ENDINGS = "(block|period|trial|only|screen|cross|point|spot|interval)?s?"
_FILLED = 0.85  # of a run. What is left is mostly its first and last seconds, and no baseline.
_LEAST_REST = 0.02


def read_events(path: Path, modulators: Sequence[str] = ()) -> tuple[list[Event], list[Finding]]:
    """Each event has its values in those of the columns of `modulators` that the file has."""
    table = read_table(path, "onset")
    if "duration" not in table.columns:
        raise InputError(f"{path.name} has no duration column. Add one; 0 is a brief event.")
    doubts: dict[str, list[int]] = {}
    names = trial_types(table)
    _check_conditions(path, set(filter(None, names or ())))
    has_modulation = "modulation" in table.columns
    conditions = names or [_SOLE_CONDITION] * len(table.lines)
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
            f"{path.name} has no trial_type, so all events are one condition, {_SOLE_CONDITION}."
        )
        findings.append(Finding("warn" if has_others else "note", "events", message))
    if has_modulation:
        message = f"The modulation column of {path.name} scales each event's response; n/a is 1."
        findings.append(Finding("note", "events", message))
    return list(events), findings


def trial_types(table: Table) -> list[str | None] | None:
    return table.columns.get("trial_type", table.columns.get("trialtype"))


def _values(table: Table, columns: Sequence[str]) -> list[tuple[tuple[str, float], ...]]:
    known = {name: table.numbers(name) for name in columns if name in table.columns}
    if any(abs(value or 0) > _LARGEST_VALUE for own in known.values() for value in own):
        raise InputError(f"{table.name} has an impossible value in a column of --modulator.")
    return [
        tuple((name, value) for name, own in known.items() if (value := own[row]) is not None)
        for row in range(len(table.lines))
    ]


def _check_conditions(path: Path, names: set[str]) -> None:
    if len(names) > _MOST_CONDITIONS:
        raise InputError(
            f"{path.name} has {len(names)} conditions, and the limit is {_MOST_CONDITIONS}. Give "
            "the kind of each event as its trial_type, not its number."
        )
    if any(len(name) > _LONGEST_NAME for name in names):
        raise InputError(
            f"{path.name} has a trial_type past the limit of {_LONGEST_NAME} characters."
        )


def _listed(lines: list[int]) -> str:
    return f"line{'s' * (len(lines) > 1)} {some_of(lines, 5)}"


def implied_baseline(runs: Sequence[tuple[Sequence[Event], float]]) -> str | None:
    """The condition that is named like rest, if with it the events fill a task's usual run.

    Each run is given by its events and its length in seconds.
    """
    conditions = {event.condition for events, _ in runs for event in events}

    def filled(without: str | None) -> float:
        shares = [
            _share_covered([event for event in events if event.condition != without], length_s)
            for events, length_s in runs
        ]
        return float(np.median(shares))

    names = [n for word in _NAMES_OF_REST for n in sorted(conditions) if _is_named(n, word)]
    if not names or len(conditions) < 2 or filled(None) < _FILLED:
        return None
    return next((name for name in names if filled(None) - filled(name) >= _LEAST_REST), None)


def is_named_like_rest(condition: str) -> bool:
    return any(_is_named(condition, word) for word in _NAMES_OF_REST)


def _is_named(condition: str, word: str) -> bool:
    return bool(re.fullmatch(f"({word}){_ENDINGS}", re.sub(r"[\W_]", "", condition.casefold())))


def _share_covered(events: Sequence[Event], length_s: float) -> float:
    covered_s = reached_s = 0.0
    for event in sorted(events, key=lambda event: event.onset_s):
        end_s = min(event.onset_s + event.duration_s, length_s)
        covered_s += max(end_s - max(event.onset_s, reached_s), 0)
        reached_s = max(reached_s, end_s)
    return covered_s / length_s


def named_conditions(flag: str, names: Iterable[str], conditions: Sequence[str]) -> set[str]:
    """Letter case matters only where it tells two apart."""
    chosen = set()
    for name in (unicodedata.normalize("NFC", " ".join(name.split())) for name in names):
        alike = [known for known in conditions if known.casefold() == name.casefold()]
        if not alike:
            near = difflib.get_close_matches(name, conditions, 1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            known = ", ".join(map(repr, conditions)) or "none"
            raise UsageError(f"{flag} {name!r} is no trial_type.{hint} The events have: {known}.")
        chosen |= {name} if name in alike else set(alike)
    return chosen


def _slope_name(condition: str, column: str) -> str:
    return f"{condition} x {column}"


def modulator_events(events: Sequence[Event], column: str) -> Iterator[Event]:
    """For each condition in which the column varies, centred on its mean in this run.

    An event with no value adds nothing, as if it had the mean.
    """
    for condition in sorted({event.condition for event in events}):
        own = [e for e in events if e.condition == condition and column in dict(e.values)]
        values = np.array([dict(event.values)[column] for event in own])
        if len(set(values)) > 1:
            for event, centred in zip(own, (values - values.mean()).tolist(), strict=True):
                yield replace(
                    event,
                    condition=_slope_name(condition, column),
                    amplitude=event.amplitude * centred,
                    values=(),
                    is_modulator=True,
                )
