"""Reading `events.tsv`."""

import unicodedata
from pathlib import Path

from macaqueprep.analysis.task.responses import Event
from macaqueprep.dataset.tables import read_table
from macaqueprep.errors import InputError
from macaqueprep.findings import Finding

SOLE_CONDITION = "task"
_LARGEST_VALUE = 1e9


def read_events(path: Path) -> tuple[list[Event], list[Finding]]:
    table = read_table(path, "onset")
    if "duration" not in table.columns:
        raise InputError(f"{path.name} has no duration column. Add one; 0 is a brief event.")
    doubts: dict[str, list[int]] = {}
    names = table.columns.get("trial_type", table.columns.get("trialtype"))
    has_modulation = "modulation" in table.columns
    rows = zip(
        table.lines,
        names or [SOLE_CONDITION] * len(table.lines),
        table.numbers("onset"),
        table.numbers("duration"),
        table.numbers("modulation") if has_modulation else [1.0] * len(table.lines),
        strict=True,
    )
    events: dict[Event, int] = {}
    for line, name, onset_s, duration_s, amplitude in rows:
        if name is None or onset_s is None or amplitude is None:
            doubt = "no onset, trial_type or modulation, so that time counts as baseline"
        elif (duration_s or 0) < 0 or max(map(abs, (onset_s, amplitude))) > _LARGEST_VALUE:
            raise InputError(f"Line {line} of {path.name} has an impossible value. Mend it.")
        else:
            event = Event(unicodedata.normalize("NFC", name), onset_s, duration_s or 0.0, amplitude)
            doubt = "no duration, which is read as 0" if duration_s is None else ""
            if events.setdefault(event, line) != line:
                doubt = "the same event as an earlier line, which is counted once"
        if doubt:
            doubts.setdefault(doubt, []).append(line)
    findings = [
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
        message = f"The modulation column of {path.name} scales each event's response."
        findings.append(Finding("note", "events", message))
    return list(events), findings


def _listed(lines: list[int]) -> str:
    more = f" and {len(lines) - 5} more" if len(lines) > 5 else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:5]))}{more}"
