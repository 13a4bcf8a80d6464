"""What is made of a run's events: rest, nuisance, and slopes on further columns."""

import difflib
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from macaqueprep.analysis.task.responses import Event
from macaqueprep.errors import UsageError

# Of two, the first is taken. A name may go on, as `rest_block` and `blank screen` do.
_NAMES_OF_REST = (
    *("baseline", "rest(ing)?", "fix(ation)?", "blank", "null", "nostim(ulus|ulation)?"),
    *("(stim(ulus|ulation)?)?off", "iti|isi|ibi|inter(trial|stimulus|block)", "gr[ae]yscreen"),
)
_ENDINGS = "(block|period|trial|only|screen|cross|point|spot|interval)?s?"
_FILLED = 0.85  # of a run. What is left is mostly its first and last seconds, and no baseline.
_LEAST_REST = 0.02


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

    names = [
        name
        for word in _NAMES_OF_REST
        for name in sorted(conditions)
        if re.fullmatch(f"({word}){_ENDINGS}", re.sub(r"[\W_]", "", name.casefold()))
    ]
    if not names or len(conditions) < 2 or filled(None) < _FILLED:
        return None
    return next((name for name in names if filled(None) - filled(name) >= _LEAST_REST), None)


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


def slope_name(condition: str, column: str) -> str:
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
                    condition=slope_name(condition, column),
                    amplitude=event.amplitude * centred,
                    values=(),
                    is_modulator=True,
                )
