"""The signal that a train of events should cause, with or without MION."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

_STEP_S = 0.01
_LENGTH_S = 60.0
_MION_TERMS = ((-0.184, 1.5), (0.330, 4.5), (0.670, 13.5))  # weight and time constant, as AFNI's
_IMPULSE_S = 1.0  # an event with no duration weighs as much as one of this length, as in SPM


@dataclass(frozen=True)
class Event:
    condition: str
    onset_s: float  # from the start of the first frame in the file
    duration_s: float
    amplitude: float = 1.0
    # Of the columns that `--modulator` names, where the event has them.
    values: tuple[tuple[str, float], ...] = field(default=(), compare=False)
    is_modulator: bool = False  # it stands for a condition's slope on one of those


@dataclass(frozen=True)
class Shape:
    """Of the response to an impulse. Its sign is the run's own, whatever the shape."""

    name: str = "auto"  # a choice of `--hrf`, or the name of the lab's own file
    lags_s: tuple[float, ...] = ()  # of that file
    values: tuple[float, ...] = ()

    def resolved(self, is_mion: bool) -> "Shape":
        if self.values or self.name not in ("auto", "fir"):
            return self
        return Shape("mion" if is_mion else "block")


AUTO = Shape()


def by_condition(events: Sequence[Event]) -> dict[str, list[Event]]:
    """In the order of their names."""
    names = sorted({event.condition for event in events})
    return {name: [event for event in events if event.condition == name] for name in names}


def predict(
    events: Sequence[Event], times_s: np.ndarray, is_mion: bool, shape: Shape = AUTO
) -> np.ndarray:
    """The change of the MR signal, which a lasting stimulus takes to 1, or with MION to -1."""
    lags_s, impulse, step = _kernel(shape.resolved(is_mion))
    response = np.zeros(len(times_s))
    for event in events:
        since_s = times_s - event.onset_s
        if event.duration_s > 0:
            rise, fall = (np.interp(since_s - t, lags_s, step) for t in (0, event.duration_s))
            response += event.amplitude * (rise - fall)
        else:
            response += event.amplitude * _IMPULSE_S * np.interp(since_s, lags_s, impulse, 0, 0)
    return -response if is_mion else response


def typical_duration_s(events: Sequence[Event]) -> float:
    """The mean. A median would leap from one length to another when a single event is lost."""
    if not any(event.duration_s for event in events):
        return 0.0
    return round(statistics.fmean(event.duration_s or _IMPULSE_S for event in events), 6)


def typical_peak(events: Sequence[Event], is_mion: bool, shape: Shape = AUTO) -> float:
    """The size of `predict` for one lone event of these events' mean duration."""
    typical = Event("", 0, min(typical_duration_s(events), _LENGTH_S))
    times_s = np.arange(0, 2 * _LENGTH_S, 5 * _STEP_S)
    return float(np.abs(predict([typical], times_s, is_mion, shape)).max())


@cache
def _kernel(shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lags, the impulse response, and its integral, which rises to 1.

    Reading the integral at exact lags keeps onsets and brief durations off any sampling grid.
    """
    lags_s = np.arange(0, max([_LENGTH_S, *shape.lags_s]), _STEP_S)
    impulse = _impulse(shape, lags_s)
    step = (np.cumsum(impulse) - (impulse + impulse[0]) / 2) * _STEP_S  # by trapezoids
    return lags_s, impulse / step.max(), step / step.max()


def _impulse(shape: Shape, lags_s: np.ndarray) -> np.ndarray:
    if shape.values:
        return np.interp(lags_s, shape.lags_s, shape.values, 0, 0)
    if shape.name == "mion":
        return np.sum([w / tau_s * np.exp(-lags_s / tau_s) for w, tau_s in _MION_TERMS], axis=0)
    if shape.name == "block":
        # AFNI's BLOCK, as Hartig et al. (2021) use for macaques. It has no overshoot, so a long
        # block's peak is its plateau.
        return lags_s**4 * np.exp(-lags_s)
    from nilearn.glm.first_level import glover_hrf, spm_hrf  # too slow to load for every call

    values = (spm_hrf if shape.name == "spm" else glover_hrf)(1.0, round(1 / _STEP_S))
    return np.pad(values, (0, len(lags_s) - len(values)))
