"""When each sample of a recording was taken, and its mean over each frame of the run."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding

_BLOCK_ROWS = 2**16
_LEAST_COVERED = 0.5  # of a frame's time
_SHORTEST_PAUSE_S = 0.5  # as long as a blink, over which gaze is bridged too
_SHORTEST_PAUSE_STEPS = 3.5  # so a slow device may drop two samples in a row
_N_AVERAGED = 32  # stamps, so that their rounding and jitter do not enter the rate
_SECONDS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\u00b5s", "\u03bcs", "usec", "microsecond", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nanosecond", "nanoseconds"), 1e-9),
}
_USUAL_TICKS_S = (1.0, 1e-3, 1e-4, 1e-6, 1e-7, 1e-9)
_WIDEST_GUESS = 1.3  # the factor between the two rates up to which unnamed units are evident
_WIDEST_MISMATCH = 30  # the factor past which a wrong unit is likelier than a wrong rate


@dataclass(frozen=True, eq=False)
class Clock:
    """A sample holds until the next one. Before a pause, it holds for one step."""

    times_s: np.ndarray  # at which each sample starts, from the start of the run's first frame
    step_s: float  # the usual time between samples

    @property
    def end_s(self) -> float:
        return float(self.times_s[-1]) + self.step_s

    def durations_s(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Of stretches of samples."""
        return self.times_s[stops - 1] + self.step_s - self.times_s[starts]

    def spans_s(self, rows: slice) -> np.ndarray:
        """How long each of these samples holds."""
        spans_s = np.diff(self.times_s[rows.start : rows.stop + 1], append=np.inf)
        spans_s = spans_s[: rows.stop - rows.start]
        return np.where(spans_s > _longest_hold_s(self.step_s), self.step_s, spans_s)


class Frames:
    """The frames of a run, laid over the samples of one recording."""

    def __init__(self, clock: Clock, n_frames: int, tr_s: float) -> None:
        self._clock = clock
        self._edges_s = tr_s * np.arange(n_frames + 1)
        least_s = _LEAST_COVERED * tr_s - 1e-6
        covered_s = sum(
            self._integrals(rows, [np.ones(rows.stop - rows.start)])[0]
            for rows in row_blocks(len(clock.times_s))
        )
        self.is_covered = np.asarray(covered_s) >= least_s
        spanned_s = np.diff(self._edges_s.clip(clock.times_s[0], clock.end_s))
        self.is_spanned = spanned_s >= least_s  # a frame in a pause is spanned, and not covered

    def means(
        self, blocks: Iterable[tuple[slice, Mapping[str, np.ndarray]]]
    ) -> dict[str, np.ndarray]:
        """Of the finite values in each column. NaN for a frame that is under half covered."""
        totals: dict[str, np.ndarray] = {}
        for rows, columns in blocks:
            for name, values in columns.items():
                is_known = np.isfinite(values)
                parts = [is_known, np.where(is_known, values, 0)]
                totals[name] = totals.get(name, 0) + self._integrals(rows, parts)
        means = {}
        for name, (known_s, sums) in totals.items():
            has_value = self.is_covered & (known_s > 1e-9)
            # Rounding keeps a constant exact, as a rule such as `lick>0` needs.
            means[name] = np.where(has_value, sums / np.maximum(known_s, 1e-9), np.nan).round(8)
        return means

    def mean_of(self, values: np.ndarray, is_left_out: np.ndarray | None = None) -> np.ndarray:
        """The same for one column that is in memory."""

        def kept(rows: slice) -> np.ndarray:
            own = values[rows].astype(float)
            return own if is_left_out is None else np.where(is_left_out[rows], np.nan, own)

        return self.means((rows, {"": kept(rows)}) for rows in row_blocks(len(values)))[""]

    def _integrals(self, rows: slice, parts: list[np.ndarray]) -> np.ndarray:
        """(part, frame): what these rows add to each part's integral over time."""
        times_s = self._clock.times_s[rows]
        spans_s = self._clock.spans_s(rows)
        latest = np.maximum(np.searchsorted(times_s, self._edges_s, "right") - 1, 0)
        begun_s = np.clip(self._edges_s - times_s[latest], 0, spans_s[latest])
        integrals = []
        for values in parts:
            whole = np.add.reduceat(values * spans_s, latest)[:-1] * (np.diff(latest) > 0)
            integrals.append(whole + np.diff(values[latest] * begun_s))
        return np.array(integrals)


def row_blocks(n_rows: int) -> Iterator[slice]:
    """Arithmetic on a long recording goes by these, so that its temporary arrays stay small."""
    for first in range(0, n_rows, _BLOCK_ROWS):
        yield slice(first, min(first + _BLOCK_ROWS, n_rows))


def steady_clock(n_rows: int, start_s: float, step_s: float) -> Clock:
    times_s = np.arange(n_rows, dtype=float)
    times_s *= step_s
    times_s += start_s
    return Clock(times_s, step_s)


def stamped_clock(
    name: str, stamps: np.ndarray, units: str, start_s: float, rate_hz: float
) -> tuple[Clock, list[Finding]]:
    """By the device's own timestamps. The first sample is at `start_s`.

    `stamps` becomes the clock's times, since a long recording leaves no room for a copy.
    """
    latest = np.fmax.accumulate(stamps)
    is_new = np.isfinite(stamps)
    is_new[1:] &= latest[1:] != latest[:-1]
    fall = np.subtract(latest, stamps, out=latest)[:-1]  # the last line may be cut short
    fall[np.isnan(fall)] = 0
    fallen_row = int(fall.argmax()) if len(fall) else 0
    fall_ticks = fall.max(initial=0)
    del latest, fall
    rows = np.flatnonzero(is_new)
    if len(rows) < 2 and not fall_ticks:
        message = f"The timestamps of {name} never change, so its SamplingFrequency is its clock."
        return steady_clock(len(stamps), start_s, 1 / rate_hz), [_note(message)]
    mean_step, usual_step = _steps(stamps, rows) if len(rows) > 1 else (0.0, 0.0)
    tick_s = _tick_s(name, units, mean_step, usual_step, rate_hz) if mean_step else math.inf
    if fall_ticks * tick_s > _longest_hold_s(1 / rate_hz):
        raise InputError(
            f"The timestamps of {name} run backwards at sample {fallen_row + 1}, so its samples "
            "cannot be placed in time. Give one recording, on one clock, for each run."
        )
    step_s = mean_step * tick_s
    stamps -= stamps[rows[0]]
    stamps *= tick_s
    _spread_unstamped(stamps, rows, is_new, step_s)
    stamps += start_s - stamps[0]
    findings = []
    if abs(step_s * rate_hz - 1) > 0.01:
        message = (
            f"The timestamps of {name} give {1 / step_s:.4g} samples a second, and its "
            f"SamplingFrequency is {rate_hz:g}. The timestamps are used."
        )
        findings.append(_note(message))
    return Clock(stamps, step_s), findings


def _note(message: str) -> Finding:
    return Finding("note", "behaviour", message)


def _longest_hold_s(step_s: float) -> float:
    return max(_SHORTEST_PAUSE_S, _SHORTEST_PAUSE_STEPS * step_s)


def _steps(stamps: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    """Ticks from one row to the next, pauses apart: with dropped samples, and without them."""
    far = rows[:: int(np.clip(len(rows) // 8, 1, _N_AVERAGED))]
    near = rows[:_BLOCK_ROWS]
    mean, usual = (float(np.median(np.diff(stamps[own]) / np.diff(own))) for own in (far, near))
    return mean, usual


def _tick_s(name: str, units: str, mean_step: float, usual_step: float, rate_hz: float) -> float:
    """The unit of the stamps. If the sidecar names none, the stated rate has to make it evident."""

    def mismatch(step_s: float) -> float:
        return max(step_s * rate_hz, 1 / (step_s * rate_hz))

    if tick_s := _SECONDS.get(units):
        if mismatch(mean_step * tick_s) > _WIDEST_MISMATCH:
            raise InputError(
                f"The timestamps of {name}, in {units}, give {1 / (mean_step * tick_s):.4g} Hz, "
                f"and its SamplingFrequency is {rate_hz:g}. Mend their Units, or that rate."
            )
        return tick_s
    of_counter = [1 / rate_hz] if usual_step == 1 else []  # the stamps may number the samples
    tick_s = min([*of_counter, *_USUAL_TICKS_S], key=lambda tick_s: mismatch(mean_step * tick_s))
    if min(mismatch(mean_step * tick_s), mismatch(usual_step * tick_s)) > _WIDEST_GUESS:
        raise InputError(
            f"The timestamps of {name} rise by {mean_step:.4g} a sample, which fits its "
            f"SamplingFrequency of {rate_hz:g} in no usual unit. Give their Units in its sidecar: "
            "s, ms or us."
        )
    return tick_s


def _spread_unstamped(
    times_s: np.ndarray, rows: np.ndarray, is_new: np.ndarray, step_s: float
) -> None:
    """Rows that repeat a stamp, or lack one, are spaced evenly up to the next of `rows`."""
    for block in row_blocks(len(times_s)):
        own = block.start + np.flatnonzero(~is_new[block])
        following = np.searchsorted(rows, own)
        before = rows[np.maximum(following - 1, 0)]
        after = rows[np.minimum(following, len(rows) - 1)]
        n_steps = np.maximum(after - before, 1)
        between_s = times_s[after] - times_s[before]
        is_open = (after == before) | (between_s > n_steps * step_s + _longest_hold_s(step_s))
        spacing_s = np.where(is_open, step_s, between_s / n_steps)
        times_s[own] = times_s[before] + (own - before) * spacing_s
    # A recording begins partway through the first tick of a clock that is coarser than its samples.
    n_first, *n_later = np.diff(rows[:_N_AVERAGED])
    if rows[0] == 0 and n_later and n_first < min(n_later):
        tick_s = times_s[rows[2]] - times_s[rows[1]]
        late_s = times_s[0] + max(0, min(tick_s, times_s[n_first]) - n_first * step_s)
        times_s[:n_first] = np.minimum(late_s + step_s * np.arange(n_first), times_s[n_first])


def stretches_of(is_set: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first index of each stretch in which a mask is true, and the index after its last."""
    edges = np.flatnonzero(np.diff(is_set, prepend=False, append=False))
    return edges[0::2], edges[1::2]


def mask_of(starts: np.ndarray, stops: np.ndarray, n_samples: int) -> np.ndarray:
    """True within the stretches. Starts and stops each rise, and stretches may overlap."""
    stops = np.minimum(stops, np.append(starts[1:], n_samples))
    lengths = np.diff(np.column_stack([starts, stops]).ravel(), prepend=0, append=n_samples)
    return np.repeat(np.arange(len(lengths)) % 2 == 1, lengths)
