"""What may make a task's statistics misleading: its events, censoring and collinearity."""

from collections.abc import Container, Iterator, Mapping, Sequence

import numpy as np

from macaqueprep.analysis.denoising import orthonormal_basis
from macaqueprep.analysis.task.contrasts import Contrast
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.event_clock import count_outside
from macaqueprep.analysis.task.fir import condition_of
from macaqueprep.analysis.task.fitting import condition_precision
from macaqueprep.analysis.task.noise import TRUSTED_FREEDOM
from macaqueprep.analysis.task.over_runs import Contrasted
from macaqueprep.analysis.task.responses import Event, Shape, by_condition
from macaqueprep.records.details import ConditionSummary, DesignSummary
from macaqueprep.records.findings import Finding, Limit

_MOST_FILTERED = 0.7  # of the sum of squares of a response
FREEDOM_LIMIT = Limit(
    "degrees_of_freedom",
    "design",
    "The task model leaves {value:.0f} degrees of freedom",
    "Too few frames are kept for so many conditions.",
    warn_under=20,
    fail_under=3,  # under this, a t statistic has no finite variance
)
# AFNI's three levels of warning.
_CENSORING_LEVELS = (
    (0.6, "Its estimate is not to be trusted."),
    (0.4, "Its estimate is much noisier, and may hold motion."),
    (0.2, "Check whether the animal moves with it."),
)
_MOST_INFLATION = 10.0  # the usual limit: the error is then over three times as large
# Of the peaks of compared responses. Real responses add up less than linearly, brief ones most.
_NOTED_PEAK_RATIO, _MOST_PEAK_RATIO = 1.1, 2.0
_MOST_NOISE_PEAK = 1.5  # smooth noise stays near 1


def judge_onsets(run: str, events: Sequence[Event], length_s: float) -> Iterator[Finding]:
    """Names the events that lie outside the run. Whether they hold it is judged over all runs."""
    n_early, n_late = count_outside(events, length_s)
    if n_late:
        message = (
            f"{n_late} of {len(events)} events begin after the {length_s:g} s of {run}, "
            "and are ignored. Unless the run was cut short, check the onsets and the TR."
        )
        yield Finding("warn", "events", message)
    if n_early:
        message = (
            f"{n_early} of {len(events)} events are over before {run} begins, and are lost. The "
            f"first is at {min(event.onset_s for event in events):g} s. Check the clock: onsets "
            "count from the start of the first frame in the file."
        )
        yield Finding("warn", "events", message)


def describe_design(design: Design) -> DesignSummary:
    closest = design.collinearity.closest()
    conditions = {}
    for name, events in by_condition(design.events).items():
        is_on = design.stimulus_frames(name)
        own = [pair for column, pair in closest.items() if condition_of(column) == name]
        partner, correlation = max(own, key=lambda pair: abs(pair[1]), default=(None, 0.0))
        conditions[name] = ConditionSummary(
            n_events=len(events),
            n_frames=int(is_on.sum()),
            n_censored=int((is_on & ~design.kept).sum()),
            closest_regressor=partner,
            closest_correlation=round(correlation, 3),
        )
    return DesignSummary(
        n_frames=len(design.kept),
        n_kept=int(design.kept.sum()),
        n_regressors=int(design.kept.sum()) - design.degrees_of_freedom,
        degrees_of_freedom=design.degrees_of_freedom,
        conditions=conditions,
        regresses_all_motion=design.regresses_all_motion,
    )


def judge_designs(designs: Mapping[str, Design]) -> Iterator[Finding]:
    """`designs` are those of the runs that are combined, by name."""
    summaries = {run: describe_design(design).conditions for run, design in designs.items()}
    events = [e for design in designs.values() for e in design.events if not e.is_modulator]
    for name in sorted({event.condition for event in events}):
        own = {run: summary[name] for run, summary in summaries.items() if name in summary}
        share = sum(c.n_censored for c in own.values()) / max(
            sum(c.n_frames for c in own.values()), 1
        )
        if advice := next((words for least, words in _CENSORING_LEVELS if share >= least), None):
            message = f"{share:.0%} of the frames during {name!r} are censored. {advice}"
            yield Finding("warn", "stimuli", message)
        if lacking := [
            run for run, design in designs.items() if name not in design.event_conditions
        ]:
            outcome = "Its effect is estimated from the other runs only."
            message = (
                f"{name!r} has no event, or no kept frame, in {', '.join(lacking)}. "
                f"{outcome if len(lacking) < len(designs) else 'It cannot be estimated.'} "
                "If it should occur in every run, check its spelling in the events files."
            )
            # Some designs show only a few of their conditions in each run.
            is_odd = 2 * len(lacking) <= len(designs) or len(lacking) == len(designs)
            yield Finding("warn" if is_odd else "note", "stimuli", message)
    for run, design in designs.items():
        for locked in design.collinearity.locked_motion():
            what = "a mix of the conditions" if locked.condition is None else repr(locked.condition)
            message = (
                f"In {run}, {what} correlates {locked.correlation:.2f} with {locked.parameter}. "
                "The head moves with the task, so activation and motion are hard to tell apart."
            )
            yield Finding("warn", "design", message)
        if design.degrees_of_freedom < TRUSTED_FREEDOM:
            message = (
                f"{run} leaves {design.degrees_of_freedom} degrees of freedom, too few to estimate "
                "the autocorrelation of its noise. Its p values may be too small, unless "
                "several runs are combined."
            )
            yield Finding("warn", "noise", message)
    yield from _judge_durations(events)


def variance_inflation(
    designs: Sequence[Design], conditions: Sequence[str], weights: np.ndarray
) -> np.ndarray:
    """Each contrast's variance, over what it would be if no regressor resembled another."""
    precision, ideal = np.zeros((len(conditions),) * 2), np.zeros(len(conditions))
    for design in designs:
        places = [conditions.index(name) for name in design.conditions]
        precision[np.ix_(places, places)] += condition_precision(design.matrix, len(places))
        ideal[places] += design.matrix[:, : len(places)].var(axis=0) * len(design.matrix)
    covariance = np.linalg.pinv(precision, hermitian=True)
    return np.einsum("ci,ij,cj->c", weights, covariance, weights) / (weights**2 @ (1 / ideal))


def judge_shape(design: Design, is_kernel_negative: bool) -> Iterator[Finding]:
    """A chosen shape changes no sign, which a user may expect of it."""
    shape = design.model.shape
    if not design.is_mion and (is_kernel_negative or shape == Shape("mion")):
        message = (
            f"--hrf {shape.name} is a response of MION's kind, but these runs are taken for BOLD, "
            "in which activation raises the signal. If they have MION, give --contrast-agent MION, "
            "or every effect has the wrong sign."
        )
        yield Finding("warn", "design", message)
    if design.is_mion and not shape.values and shape.name in ("block", "spm", "glover"):
        message = (
            f"--hrf {shape.name} is a BOLD response. That of MION, in these runs, is far slower."
        )
        yield Finding("warn", "design", message)


def inestimable(label: str, is_fir: bool) -> Finding:
    advice = "Shorten --fir-length." if is_fir else "Look for events that always coincide."
    message = (
        f"There is no map of {label}: the design cannot tell it from other conditions or from the "
        f"baseline. {advice}"
    )
    return Finding("warn", "design", message)


def judge_noise(run: str, peaks: Mapping[str, float]) -> Iterator[Finding]:
    """`peaks` gives, for each condition, the noise at its frequencies over that nearby."""
    hit = dict.fromkeys(
        condition_of(name) for name, peak in peaks.items() if peak > _MOST_NOISE_PEAK
    )
    if names := ", ".join(map(repr, hit)):
        message = (
            f"The noise of {run} has a narrow peak at the frequency of {names}, as aliased "
            "breathing can. Part of it cannot be told from a response, so p values may be too "
            "small. Combine several runs, or change the timing of the task or the TR."
        )
        yield Finding("warn", "noise", message)


def judge_filter(stem: str, design: Design) -> Iterator[Finding]:
    """If an earlier filter has taken most of a response."""
    waves = design.covariates.filter(regex=r"^filtered_\d+$")
    if waves.empty or design.model.is_fir:
        return
    responses = design.responses.to_numpy()[design.kept]
    responses = responses - responses.mean(axis=0)
    before, after = (
        np.sum(responses**2, axis=0)
        - np.sum((orthonormal_basis(table.to_numpy()[design.kept]).T @ responses) ** 2, axis=0)
        for table in (design.drift, design.drift.join(waves))
    )
    if (taken := 1 - after / before).max() > _MOST_FILTERED:
        message = (
            f"An earlier filter has taken {taken.max():.0%} of the response to "
            f"{design.conditions[taken.argmax()]} in {stem}. What is left depends on the "
            "response's shape, so effects can be off by a fifth and contrasts can be false. Use "
            "unfiltered runs."
        )
        yield Finding("warn", "design", message)


def judge_pooling(label: str, found: Contrasted, n_runs: int) -> Iterator[Finding]:
    """What a contrast over `n_runs` rests on, where that is not all their blocks."""
    if found.compares != "conditions":
        message = (
            f"No run has all the conditions of {label}, so it compares different {found.compares}. "
            f"Its error holds the variation between {found.compares}. Anything else that changed "
            "with the conditions, such as the dose of MION, cannot be told from them."
        )
        if found.is_in_order:
            message += " One side was scanned before the other, so any drift is in this map."
        yield Finding(
            "warn" if found.is_noise_only or found.is_in_order else "note", "runs", message
        )
    elif len(found.runs) < n_runs:
        message = (
            f"{label} is from the {len(found.runs)} of {n_runs} runs that have its conditions."
        )
        yield Finding("note", "runs", message)
    if found.is_noise_only:
        message = (
            f"Nothing in {label} is repeated in a way that shows how much the response varies, so "
            "its error is that of the noise alone. More runs would give the whole error."
        )
        yield Finding("note", "runs", message)


def unrepeated_sessions(label: str) -> Finding:
    message = (
        f"There is no map of {label}: its conditions are from different sessions, and some from "
        "only one. It cannot be told from a difference between days. That would take two "
        "sessions or more of each, or all its conditions on one day."
    )
    return Finding("warn", "design", message)


def judge_contrast(
    contrast: Contrast, inflation: float, peaks: Mapping[str, float], impulses: Container[str] = ()
) -> Iterator[Finding]:
    """`impulses` names the conditions whose events have no duration."""
    if inflation > _MOST_INFLATION:
        message = (
            f"Collinearity raises the variance of {contrast.label} {inflation:.0f} times. If the "
            "events leave no time as baseline, name the rest periods with --baseline, or use "
            "only differences between conditions. Otherwise a confound follows the task, as a "
            "steady breath or pulse can."
        )
        yield Finding("warn", "design", message)
    sizes = [peaks[name] for name in contrast.weights]
    if len({name in impulses for name in contrast.weights}) > 1:
        message = (
            f"{contrast.label} compares events of duration 0 with events that have a duration. "
            "Those of duration 0 are treated as lasting 1 s. Give their true durations."
        )
        yield Finding("warn", "design", message)
    elif max(sizes) > _NOTED_PEAK_RATIO * min(sizes):
        message = (
            f"{contrast.label} compares events of unlike length by their activity per second. "
            "That holds as far as responses add up over time."
        )
        is_far = max(sizes) > _MOST_PEAK_RATIO * min(sizes)
        yield Finding("warn" if is_far else "note", "design", message)


def _judge_durations(events: Sequence[Event]) -> Iterator[Finding]:
    brief = {event.condition for event in events if event.duration_s == 0}
    lasting = {event.condition for event in events if event.duration_s > 0}
    if names := ", ".join(map(repr, sorted(brief - lasting))):
        yield Finding("note", "stimuli", f"Events of {names} have no duration, and are impulses.")
    if names := ", ".join(map(repr, sorted(brief & lasting))):
        message = (
            f"Some events of {names} have a duration of 0 and some do not. The first count as "
            "impulses with the weight of 1 s. Check the durations."
        )
        yield Finding("warn", "stimuli", message)
