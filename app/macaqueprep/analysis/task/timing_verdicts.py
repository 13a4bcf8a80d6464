"""Which runs of a task are held for the timing of their events, and what their users are told.

The test is whether another timing fits one run, or several together, clearly better than their own.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macaqueprep.analysis.task.event_clock import (
    DURATIONS_IN_FRAMES,
    HEADER_TR,
    ClockDoubt,
    unit_lengths_s,
)
from macaqueprep.analysis.task.timing_scores import TimingScores
from macaqueprep.records.findings import Finding

# A real response may be this much earlier or later than the model's. MION's slow one varies more.
_TOLERANCE_S = {False: 2, True: 3}
_LEAST_EXCESS_S = 1.4  # by which the best shift must pass that
_SHOULDER_S = 4  # so far past the tolerance, a shift and the stated timing share one peak
_CLEAR_GAIN, _LEAST_CLEAR_GAIN = 16.0, 3.0  # for one run; and for many, which may share a flaw
_SLIGHT = 0.25  # of a clear gain
_LEAST_RATIO = 1.15  # a strong response makes any flaw of the model's shape significant
_MOVEMENT_SHIFTS_S = (-12, 0)  # a change with no delay looks like a response so much earlier
_MOVEMENT_RATIO = 1.6
_OUTWEIGHS = 2.5  # a task's deactivations are seldom so much clearer than its activations

_SAME_SHIFT_S = 2.5  # a measured shift includes the animal's own delay
_WHOLE_FRAMES_S = 0.75  # a shift so near a whole number of frames is most likely that
_MOST_RUNS = 2 / 3


@dataclass(frozen=True)
class Rival:
    """Either a shift of the onsets, or another unit."""

    shift_s: float = 0.0
    unit: str | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    """Of the mean scores of runs that share their kind of response."""

    runs: Sequence[TimingScores]
    is_mion: bool
    may_be_later: bool = False  # the model does not say when a response is due

    def better_rival(self) -> Rival | None:
        """The best of all timings, if it is clearly better than the stated one."""
        rival = self.best
        score = self.score(rival)
        tolerance_s = _TOLERANCE_S[self.is_mion]
        if not rival.unit and abs(rival.shift_s) < tolerance_s + _LEAST_EXCESS_S:
            return None
        if not rival.unit and rival.shift_s > 0 and self.may_be_later:
            return None
        if rival.unit or abs(rival.shift_s) > tolerance_s + _SHOULDER_S:
            near = self._within(tolerance_s + 1)
            is_better = score > max(near + self._clear_gain, _LEAST_RATIO * near)
        else:
            is_better = (
                score > self._within(0) + self._clear_gain
                and score > self._within(tolerance_s) + _SLIGHT * self._clear_gain
            )
        return rival if is_better and score > self._movement else None

    def confirms_stated(self) -> bool:
        """Whether there is a clear response at the stated times, and no better one elsewhere."""
        near = self._within(_TOLERANCE_S[self.is_mion])
        is_clear = near > np.quantile(self._activation, 0.25) + 0.75 * self._clear_gain
        return bool(is_clear and _LEAST_RATIO * near >= self.score(self.best))

    def response_sign(self) -> int:
        """1 if the clear responses have the expected sign, -1 if all have the other, or else 0.

        The other agent's response is earlier or later, so its reach is twice the tolerance.
        """
        tolerances = np.abs(self._shifts_s) / _TOLERANCE_S[self.is_mion]
        chance = np.quantile(np.minimum(self._activation, self._deactivation), 0.25)
        up = float(self._activation[tolerances <= 1].max() - chance)
        down = float(self._deactivation[tolerances <= 2].max() - chance)
        if down > max(self._clear_gain, _OUTWEIGHS * up):
            return -1
        return int(up > max(self._clear_gain, down))

    def speaks_against(self, rival: Rival) -> bool:
        """Whether the stated timing fits better than this one, by more than chance."""
        near = self._within(_TOLERANCE_S[self.is_mion])
        return near > self.score(rival) + 0.5 * self._clear_gain

    def gain(self, rival: Rival) -> float:
        return self.score(rival) - self._within(0)

    def is_as_good_as_best(self, rival: Rival) -> bool:
        return self.score(rival) > self.score(self.best) - 0.75 * self._clear_gain

    def score(self, rival: Rival) -> float:
        if rival.unit:
            return self._units.get(rival.unit, 0.0)
        return float(np.interp(rival.shift_s, self._shifts_s, self._activation, 0, 0))

    @cached_property
    def best(self) -> Rival:
        """A regular design fits as well one period on, so the smallest of equal shifts wins."""
        scores = self._activation
        before, after = np.pad(scores, 1)[:-2], np.pad(scores, 1)[2:]
        is_equal = scores >= scores.max() - _SLIGHT * self._clear_gain
        peaks = np.flatnonzero(is_equal & (scores >= before) & (scores >= after))
        place = peaks[np.abs(self._shifts_s[peaks]).argmin()]
        if self._units and max(self._units.values()) > scores.max():
            return Rival(unit=max(self._units, key=self._units.__getitem__))
        # The middle of the peak's upper part is steadier than its top.
        offsets_s = self._shifts_s - self._shifts_s[place]
        weights = np.maximum(scores - 0.7 * scores[place], 0) * (np.abs(offsets_s) <= 3) + 1e-12
        return Rival(float(self._shifts_s[place] + np.average(offsets_s, weights=weights)))

    @property
    def _clear_gain(self) -> float:
        return max(_CLEAR_GAIN / len(self.runs) ** 0.5, _LEAST_CLEAR_GAIN)

    @property
    def _movement(self) -> float:
        """What a movement that follows the task could score.

        It has no delay, or else it gives itself away by darkening as much as it brightens.
        """
        first_s, last_s = _MOVEMENT_SHIFTS_S
        is_early = (self._shifts_s >= first_s) & (self._shifts_s <= last_s)
        both_ways = np.minimum(self._activation, self._deactivation)[is_early].max()
        chance = np.quantile(self._activation, 0.25)
        immediate = np.mean([run.immediate for run in self.runs])
        return float(max(immediate, chance + _MOVEMENT_RATIO * (both_ways - chance)))

    def _within(self, reach_s: float) -> float:
        """The best score of either sign so near the stated timing. A deactivation is no fault."""
        is_near = np.abs(self._shifts_s) <= reach_s
        return float(np.maximum(self._activation, self._deactivation)[is_near].max())

    @cached_property
    def _shifts_s(self) -> np.ndarray:
        return np.array(sorted(set.intersection(*(set(run.shifts_s) for run in self.runs))))

    @cached_property
    def _activation(self) -> np.ndarray:
        own = [np.interp(self._shifts_s, run.shifts_s, run.activation) for run in self.runs]
        return np.mean(own, axis=0)

    @cached_property
    def _deactivation(self) -> np.ndarray:
        own = [np.interp(self._shifts_s, run.shifts_s, run.deactivation) for run in self.runs]
        return np.mean(own, axis=0)

    @cached_property
    def _units(self) -> dict[str, float]:
        shared = [name for name in self.runs[0].units if all(name in r.units for r in self.runs)]
        return {name: float(np.mean([run.units[name] for run in self.runs])) for name in shared}


@dataclass(frozen=True)
class KnownShift:
    """A shift that the run's own frames or sidecar make likely."""

    shift_s: float
    cause: str  # a clause


@dataclass(frozen=True)
class TimingEvidence:
    """The little that is kept of a run to judge the timing of its events."""

    scores: TimingScores | None
    doubt: ClockDoubt | None
    repetition_time_s: float
    length_s: float
    is_mion: bool
    known_shifts: tuple[KnownShift, ...] = ()
    may_be_later: bool = False  # the model does not say when a response is due


def judge_timing(
    runs: Mapping[str, TimingEvidence], sessions: Sequence[Sequence[str]] = ()
) -> dict[str, Finding]:
    """A finding for each run that is to be held. The runs are one task's, with one agent.

    Each is judged alone. The others are then judged together, and with those of their session,
    since a fault that is too weak to see in one run is usually shared.
    """
    scored = {name: run for name, run in runs.items() if run.scores and not _is_certain(run)}
    rivals = {n: rival for n, run in scored.items() if (rival := compare([run]).better_rival())}
    n_judged = dict.fromkeys(rivals, 1)
    for names in (list(runs), *sessions):
        group = {name: scored[name] for name in names if name in scored}
        if shared := _shared_rival(group, rivals):
            rival, members = shared
            rivals |= dict.fromkeys(members, rival)
            n_judged |= dict.fromkeys(members, len(members))
    messages = {
        name: _rival_words(name, runs[name], rival, n_judged[name])
        for name, rival in rivals.items()
    }
    others = {name: run for name, run in runs.items() if name not in rivals}
    longest_s = max((run.length_s for run in runs.values()), default=0.0)
    messages |= _standing_doubts(others, longest_s)
    return {name: Finding("warn", "events", text, holds=True) for name, text in messages.items()}


def _is_certain(run: TimingEvidence) -> bool:
    return bool(run.doubt and run.doubt.is_certain)


def compare(runs: Sequence[TimingEvidence]) -> Comparison:
    scores = [run.scores for run in runs if run.scores]
    return Comparison(scores, runs[0].is_mion, any(run.may_be_later for run in runs))


def _shared_rival(
    group: Mapping[str, TimingEvidence], held: Mapping[str, Rival]
) -> tuple[Rival, list[str]] | None:
    """A rival that most of the group's runs favour, and the runs that do not speak against it.

    A few runs with a clear fault of their own say nothing of the rest, and are left aside.
    """
    undecided = {name: run for name, run in group.items() if name not in held}
    n_held = len(group) - len(undecided)
    alone = {name: compare([run]) for name, run in group.items()}
    are_many = n_held > 1 and 2 * n_held >= len(group)
    for judged in (group, undecided) if are_many else (undecided,):
        rival = compare(list(judged.values())).better_rival() if len(judged) > 1 else None
        if rival is None:
            continue
        members = [
            name
            for name, own in alone.items()
            if (own.is_as_good_as_best(rival) if name in held else not own.speaks_against(rival))
        ]
        n_in_favour = sum(alone[name].gain(rival) > 0 for name in members if name in judged)
        if n_in_favour >= _MOST_RUNS * len(judged) - 1e-9:
            return rival, members
    return None


def _standing_doubts(
    runs: Mapping[str, TimingEvidence], longest_s: float
) -> Iterator[tuple[str, str]]:
    """Those that neither the images nor a longer run of the same task can lift."""
    doubted = [run for run in runs.values() if run.doubt and run.scores and not _is_certain(run)]
    are_confirmed = bool(doubted) and compare(doubted).confirms_stated()
    for name, run in runs.items():
        if not run.doubt:
            continue
        message = f"The events of {name} do not fit it. {run.doubt.cause}"
        if run.doubt.is_certain:
            rival = compare([run]).better_rival() if run.scores else None
            if rival and not rival.unit and run.doubt.is_of_onsets:
                message += f" Its responses fit best {_shift_words(run, rival.shift_s)[0]}."
            yield name, message
            continue
        was_cut_short = run.doubt.needs_s is not None and run.doubt.needs_s < longest_s
        own = compare([run]) if run.scores else None
        # One run that is borne out does not speak for another whose own scores lean elsewhere.
        is_confirmed = own and (
            own.confirms_stated() or (are_confirmed and own.is_as_good_as_best(Rival()))
        )
        if not (was_cut_short or is_confirmed):
            yield name, message


def _rival_words(name: str, run: TimingEvidence, rival: Rival, n_runs: int) -> str:
    whose = f"The responses of {name}"
    if n_runs > 1:
        whose += f", judged with {n_runs - 1} more of its task's runs,"
    if rival.unit == HEADER_TR:
        return (
            f"{whose} fit clearly better with the TR in its header than with the "
            f"{run.repetition_time_s:g} s of its sidecar. Correct RepetitionTime there."
        )
    if rival.unit == DURATIONS_IN_FRAMES:
        return (
            f"{whose} fit clearly better if the durations of its events are in frames. Give them "
            f"in seconds: multiply them by {run.repetition_time_s:g}, and leave the onsets."
        )
    if rival.unit:
        factor = unit_lengths_s(run.repetition_time_s)[rival.unit]
        return (
            f"{whose} fit clearly better if the times of its events are in {rival.unit}. Give "
            f"them in seconds: multiply them by {factor:g}."
        )
    words, shift_s = _shift_words(run, rival.shift_s)
    change = f"add {shift_s:g} s to" if shift_s > 0 else f"subtract {-shift_s:g} s from"
    return (
        f"{whose} fit clearly better {words}. Onsets count from the start of the first frame in "
        f"the file. If the task's log bears this out, {change} every onset."
    )


def _shift_words(run: TimingEvidence, measured_s: float) -> tuple[str, float]:
    """A phrase, and the shift that it names."""
    direction = "later" if measured_s > 0 else "earlier"
    known = min(run.known_shifts, key=lambda k: abs(k.shift_s - measured_s), default=None)
    n_frames = round(measured_s / run.repetition_time_s)
    shift_s, why = float(round(measured_s)), ""
    best = f"the best fit is at {abs(measured_s):.1f} s"
    if known and abs(known.shift_s - measured_s) <= _SAME_SHIFT_S:
        shift_s, why = known.shift_s, f", as if {known.cause} ({best})"
    elif abs(n_frames * run.repetition_time_s - measured_s) <= _WHOLE_FRAMES_S:
        shift_s, why = n_frames * run.repetition_time_s, f" ({abs(n_frames)} frames; {best})"
    shift_s = round(shift_s, 2)
    return f"with its events about {abs(shift_s):.12g} s {direction} than stated{why}", shift_s


def known_shifts(
    repetition_time_s: float, n_non_steady: int, discarded: Mapping[str, int]
) -> tuple[KnownShift, ...]:
    """`discarded` counts the frames that are not in the file, by the sidecar's key."""
    shifts = []
    if n_non_steady:
        cause = f"the onsets counted from after its {n_non_steady} dummy frames"
        shifts.append(KnownShift(n_non_steady * repetition_time_s, cause))
    counts = dict(discarded)
    if len(counts) > 1:
        counts[" and ".join(discarded)] = sum(discarded.values())
    for key, n_frames in counts.items():
        cause = f"the onsets still counted the {n_frames} frames of {key}"
        shifts.append(KnownShift(-n_frames * repetition_time_s, cause))
    return tuple(shifts)
