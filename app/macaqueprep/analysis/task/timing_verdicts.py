"""Which runs of a task are held for the timing of their events, and what their users are told."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from macaqueprep.analysis.task.event_clock import DURATIONS_IN_FRAMES, HEADER_TR, ClockDoubt
from macaqueprep.analysis.task.rival_timings import Comparison, Rival
from macaqueprep.analysis.task.timing_scores import TimingScores
from macaqueprep.records.findings import Finding

_SAME_SHIFT_S = 2.5  # a measured shift includes the animal's own delay
_WHOLE_FRAMES_S = 0.75  # a shift so near a whole number of frames is most likely that
_MOST_RUNS = 2 / 3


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
        factor = {"frames": run.repetition_time_s, "minutes": 60, "milliseconds": 0.001}
        return (
            f"{whose} fit clearly better if the times of its events are in {rival.unit}. Give "
            f"them in seconds: multiply them by {factor[rival.unit]:g}."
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
