"""What the times of a run's events say of their own clock and unit, without the images."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.analysis.task.design import RunTiming
from macaqueprep.analysis.task.responses import Event, by_condition

HEADER_TR = "the header's TR"  # the name of the unit that a wrong TR makes of the second
DURATIONS_IN_FRAMES = "durations in frames"  # beside onsets in seconds
_LONGEST_LEAD_S = 60  # before a run's first event
_DUMMY_SCANS_S = 10.0  # a task may well begin this long before the first frame that was saved
_FAR = 20  # an aborted run may be shorter than its events; not by this factor
_MOST_LOST = 0.25  # of the events
_MOST_AT_ONCE = 3  # events of one condition
_LEAST_MOVE_S = 4.0  # a unit that moves no event by more is no rival


@dataclass(frozen=True)
class Unit:
    name: str
    onset_s: float  # the seconds in one unit
    duration_s: float

    def to_seconds(self, events: Sequence[Event]) -> list[Event]:
        return [
            replace(e, onset_s=e.onset_s * self.onset_s, duration_s=e.duration_s * self.duration_s)
            for e in events
        ]


@dataclass(frozen=True)
class ClockDoubt:
    """Why the stated times are not to be believed, unless the images bear them out."""

    cause: str  # whole sentences, with the remedy
    is_certain: bool = False  # whatever the images show
    is_of_onsets: bool = False  # so that a shift may mend it
    needs_s: float | None = None  # a run of this length would leave no doubt


def unit_lengths_s(repetition_time_s: float) -> dict[str, float]:
    return {"frames": repetition_time_s, "minutes": 60.0, "milliseconds": 1e-3}


def possible_units(events: Sequence[Event], timing: RunTiming) -> list[Unit]:
    """Those in which most events begin within the run, and are not all at its start."""
    scales_s = unit_lengths_s(timing.repetition_time_s)
    if timing.header_repetition_time_s:
        scales_s[HEADER_TR] = timing.repetition_time_s / timing.header_repetition_time_s
    onsets = np.array([event.onset_s for event in events])
    units = [
        Unit(name, scale_s, duration_s)
        for name, scale_s in scales_s.items()
        if np.mean(onsets * scale_s < timing.length_s) >= 1 - _MOST_LOST
        and onsets.max() * scale_s > timing.length_s / _FAR
        and onsets.max() * abs(scale_s - 1) > _LEAST_MOVE_S
        for duration_s in (scale_s, 1.0)
    ]
    durations = np.array([event.duration_s for event in events])
    change_s = np.median(durations) * abs(timing.repetition_time_s - 1)
    if not (durations % 1).any() and change_s > _LEAST_MOVE_S:
        units.append(Unit(DURATIONS_IN_FRAMES, 1.0, timing.repetition_time_s))
    return units


def shifts_into_run_s(events: Sequence[Event], timing: RunTiming) -> range:
    """The whole seconds that bring all events into the run, and the first near its start."""
    onsets_s = [event.onset_s for event in events]
    lead_s = min(timing.length_s - (max(onsets_s) - min(onsets_s)), _LONGEST_LEAD_S)
    return range(math.floor(-min(onsets_s)), math.ceil(lead_s - min(onsets_s)))


def count_outside(events: Sequence[Event], length_s: float) -> tuple[int, int]:
    """The events that are over well before the run, and those that begin after it."""
    early = sum(e.onset_s < -_DUMMY_SCANS_S and e.onset_s + e.duration_s <= 0 for e in events)
    return early, sum(event.onset_s >= length_s for event in events)


def doubt_clock(
    events: Sequence[Event], timing: RunTiming, has_durations: bool = True
) -> ClockDoubt | None:
    """The gravest doubt, if there is any. `has_durations` is false if the model ignores them."""
    return (
        _doubt_far_onsets(events, timing)
        or (_doubt_durations(events, timing.length_s) if has_durations else None)
        or _doubt_unit(events, timing)
        or _doubt_lost_events(events, timing.length_s)
    )


def _unit_that_fills(events: Sequence[Event], timing: RunTiming) -> str | None:
    """The unit in which the onsets reach from the run's first third into its last."""
    onsets = [event.onset_s for event in events]
    third_s = timing.length_s / 3
    fitting = (
        unit.name
        for unit in possible_units(events, timing)
        if unit.name not in (HEADER_TR, DURATIONS_IN_FRAMES)
        and min(onsets) * unit.onset_s < third_s
        and 2 * third_s < max(onsets) * unit.onset_s < timing.length_s
    )
    return next(fitting, None)


def _doubt_far_onsets(events: Sequence[Event], timing: RunTiming) -> ClockDoubt | None:
    length_s = timing.length_s
    first_s = min(event.onset_s for event in events)
    last_s = max(event.onset_s for event in events)
    if last_s <= _FAR * length_s and sum(count_outside(events, length_s)) < len(events):
        return None
    span = f"Its onsets lie from {first_s:.10g} to {last_s:.10g}, and it lasts {length_s:g} s."
    is_narrow = last_s - first_s < length_s
    if not is_narrow and last_s - first_s < 1000 * length_s and last_s > _FAR * length_s:
        clock = " from the start of its first frame" * (last_s >= 1000 * length_s)
        cause = f"{span} They seem to be in milliseconds. Give all times in seconds{clock}."
    else:
        cause = (
            f"{span} They are on another clock. Give them in seconds from the start of its first "
            "frame."
        )
    return ClockDoubt(cause, is_certain=True, is_of_onsets=True)


def _doubt_durations(events: Sequence[Event], length_s: float) -> ClockDoubt | None:
    remedy = "Give durations in seconds, not in milliseconds or as the times when events end."
    for name, own in by_condition(events).items():
        onsets_s = np.unique([event.onset_s for event in own])
        typical_s = float(np.median([event.duration_s for event in own]))
        longest_s = max(event.duration_s for event in own)
        if (len(onsets_s) > 1 and typical_s > length_s) or longest_s > _FAR * length_s:
            cause = (
                f"Events of {name!r} last up to {longest_s:g} s, and outlast its {length_s:g} s."
            )
            return ClockDoubt(f"{cause} {remedy}", is_certain=True)
        at_once = np.searchsorted(onsets_s, onsets_s + typical_s) - np.arange(len(onsets_s))
        if typical_s >= _DUMMY_SCANS_S and at_once.max() >= _MOST_AT_ONCE:
            cause = (
                f"Events of {name!r} last {typical_s:g} s, so that up to {at_once.max()} of them "
                "are on at once."
            )
            return ClockDoubt(f"{cause} {remedy}", is_certain=True)
    if len(events) > 1 and all(event.duration_s > length_s for event in events):
        return ClockDoubt(f"Each event outlasts its {length_s:g} s. {remedy}", is_certain=True)
    return None


def _doubt_unit(events: Sequence[Event], timing: RunTiming) -> ClockDoubt | None:
    length_s = timing.length_s
    last_s = max(event.onset_s for event in events)
    end_s = max(event.onset_s + event.duration_s for event in events)
    unit = _unit_that_fills(events, timing)
    is_crowded = len(events) > 1 and 0 < end_s < length_s / _FAR
    is_half_empty = (
        len(events) > 3 and end_s < 0.6 * length_s and length_s - end_s > _LONGEST_LEAD_S
    )
    if is_crowded or (unit and (is_half_empty or last_s > 1.25 * length_s)):
        return ClockDoubt(
            f"Its events end at {end_s:g} s, and it lasts {length_s:g} s. Their times seem to be "
            f"in {unit or 'minutes'}. Give them in seconds.",
            needs_s=last_s if last_s > length_s else None,
        )
    return None


def _doubt_lost_events(events: Sequence[Event], length_s: float) -> ClockDoubt | None:
    n_early, n_late = count_outside(events, length_s)
    remedy = "Give onsets in seconds from the start of its first frame"
    if n_early >= _MOST_LOST * len(events):
        first_s = min(event.onset_s for event in events)
        return ClockDoubt(
            f"{n_early} of its {len(events)} events are over before it begins, the first at "
            f"{first_s:g} s, as on another clock. {remedy}."
        )
    if n_late >= _MOST_LOST * len(events):
        return ClockDoubt(
            f"{n_late} of its {len(events)} events begin after its {length_s:g} s, as on another "
            f"clock. {remedy}, and check the TR. If the run was cut short, delete those events.",
            needs_s=max(event.onset_s for event in events),
        )
    return None
