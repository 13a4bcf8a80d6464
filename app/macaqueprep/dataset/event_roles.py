"""What the flags make of a run's events: rest, nuisance, and slopes on further columns."""

import difflib
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from macaqueprep.analysis.task.responses import Event
from macaqueprep.errors import UsageError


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
