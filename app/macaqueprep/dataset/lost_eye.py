"""Telling in which samples a tracker does not see the eye, whatever it writes in their place."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.dataset.recording_clock import mask_of, stretches_of

_N_SAMPLED = 100_000  # enough for a median
_TIMES_USUAL = 6  # by chance, under one stretch in 10 million is this many times the 95th centile
_SACCADE_DEG = 1.0  # a smaller step is noise, drift or a microsaccade
_COARSE_DEG = 0.2  # from this resolution on, a fixating eye may keep one reading for many seconds
_COARSEST_DEG = 2.0  # if gaze makes no smaller step, nothing shows that the tracker works
_REST_S_PER_DEG2 = 300  # drift is a random walk: it leaves a cell of 0.1 degrees within 3 s
_LONG_REST_S = 0.5
_LEAST_VISITS = 50  # to one reading, to know how long it usually lasts
_CLEAR_GAP = 10  # the factor between the usual visits and one that is no visit
_IDLE_S = 2.0  # within this time, an eye drifts by more than an idle analogue channel's noise
_STILL_DEG = 0.02  # in range
_IDLE_SD_DEG, _NOISY_IDLE_SD_DEG = 0.025, 0.08  # the second counts only beside livelier fixation
_FIXATING_SD_DEG = 0.5
_PUPIL_AS_DEG = 10  # a pupil changes by 1% about as soon as gaze does by 0.1 degrees
_PUPIL_RANGE = 10  # no pupil's area is this factor from its median


@dataclass(frozen=True, eq=False)
class Stillness:
    """What the stretches of one unchanging reading say of a tracker. Masks are of samples."""

    resolution_deg: float  # its smallest step. Infinite if the reading never changes.
    is_resting: np.ndarray  # unchanged for a while, which may be chance
    is_frozen: np.ndarray  # unchanged for longer than a living eye allows on this tracker


@dataclass(frozen=True, eq=False)
class Pupil:
    is_absent: np.ndarray  # its size is a code, such as 0 or 1
    is_frozen: np.ndarray
    is_alive: np.ndarray  # measured, and changing


def judge_pupil(sizes: np.ndarray, step_s: float) -> Pupil:
    nowhere = np.zeros(len(sizes), bool)
    some = _some(sizes)
    some = some[np.isfinite(some)]
    # Codes are a few values. Sizes in volts or as z scores take many negative ones.
    # An analogue channel's zero has noise too, but that is slight beside the sizes.
    negative = np.unique(some[some < 0])
    is_signed = len(negative) > 2 and -np.median(negative) > np.quantile(some, 0.95) / 20
    some = some if is_signed else some[some > 0]
    if not len(some):
        return Pupil(sizes <= 0, nowhere, nowhere)
    changed = some[np.diff(some, prepend=np.nan) != 0]  # so that a lasting code counts once
    if not is_signed:  # and a noisy one not at all
        changed = changed[changed > np.quantile(changed, 0.9, method="lower") / _PUPIL_RANGE]
    typical = float(np.ptp(changed) if is_signed else np.quantile(changed, 0.6, method="higher"))
    is_absent = nowhere
    if not is_signed:
        is_absent = (sizes < typical / _PUPIL_RANGE) | (sizes > typical * _PUPIL_RANGE)
    stillness = _stillness([sizes], _PUPIL_AS_DEG / typical, step_s)
    if stillness.resolution_deg > _COARSEST_DEG:
        return Pupil(is_absent, nowhere, nowhere)
    is_alive = np.isfinite(sizes) & ~is_absent & ~stillness.is_frozen
    return Pupil(is_absent, stillness.is_frozen, is_alive)


def lost_gaze(
    gaze: Sequence[np.ndarray], deg_per_unit: float | None, pupils: Sequence[Pupil], step_s: float
) -> np.ndarray:
    """Where gaze is missing or constant, or the pupil is gone. `gaze` is x and y, as recorded."""
    x, y = gaze
    is_lost = ~(np.isfinite(x) & np.isfinite(y))
    if deg_per_unit:
        is_lost |= _is_idle(gaze, deg_per_unit, step_s)
    scale = deg_per_unit or _guessed_deg_per_unit(gaze)
    stillness = _stillness(gaze, scale, step_s)
    is_frozen = stillness.is_frozen
    measured = [pupil for pupil in pupils if not pupil.is_absent.all()]
    if measured:
        is_lost |= np.all([pupil.is_absent for pupil in measured], axis=0)
        is_alive = np.any([pupil.is_alive for pupil in measured], axis=0)
        is_held = np.any([pupil.is_frozen for pupil in measured], axis=0)
        is_lost |= stillness.is_resting & is_held & ~is_alive
        if _COARSE_DEG <= stillness.resolution_deg < np.inf:
            is_frozen = is_frozen & ~is_alive
    return is_lost | is_frozen | _is_zero_code(gaze, scale)


def _stillness(channels: Sequence[np.ndarray], deg_per_unit: float, step_s: float) -> Stillness:
    n_samples = len(channels[0])
    is_edge = np.ones(n_samples + 1, bool)
    is_edge[1:-1] = np.any([values[1:] != values[:-1] for values in channels], axis=0)
    edges = np.flatnonzero(is_edge).astype(np.int32)
    starts = edges[:-1]
    lengths = np.diff(edges)

    def samples_of(is_chosen: np.ndarray) -> np.ndarray:
        return mask_of(starts[is_chosen], edges[1:][is_chosen], n_samples)

    steps_deg = deg_per_unit * _distances(channels, _some(starts[1:]), -1)
    steps_deg = steps_deg[np.isfinite(steps_deg)]
    resolution_deg = np.quantile(steps_deg, 0.02, method="lower") if len(steps_deg) else np.inf
    is_resting = samples_of(lengths > max(_LONG_REST_S / step_s, 2))
    if resolution_deg > _COARSEST_DEG:
        return Stillness(resolution_deg, is_resting, is_resting)
    small_deg = steps_deg[steps_deg < _SACCADE_DEG]
    # If its noise spans several steps, the reading changes whenever the camera gives a new one.
    is_noisy = len(small_deg) > 20 and np.median(small_deg) > 1.9 * resolution_deg
    usual = _some(lengths)[np.isfinite(channels[0][_some(starts)])]
    centile = 0.75 if is_noisy else 0.95
    is_long = lengths > _TIMES_USUAL * np.quantile(usual, centile, method="lower")
    is_frozen = is_long
    if not is_noisy:
        is_frozen = is_long & (lengths > _REST_S_PER_DEG2 * resolution_deg**2 / step_s)
        is_doubtful = is_long & ~is_frozen & (lengths > _LONG_REST_S / step_s)
        is_frozen |= is_long & _stands_apart(channels, starts, lengths, is_doubtful)
    return Stillness(resolution_deg, is_resting, samples_of(is_frozen))


def _stands_apart(
    channels: Sequence[np.ndarray], starts: np.ndarray, lengths: np.ndarray, is_doubtful: np.ndarray
) -> np.ndarray:
    """The stretches that last far longer than the many other visits to the same reading."""
    is_apart = np.zeros(len(starts), bool)
    readings = np.column_stack([values[starts] for values in channels])
    for reading in np.unique(readings[is_doubtful], axis=0)[:_LEAST_VISITS]:
        is_visit = np.all(readings == reading, axis=1)
        longer = np.sort(lengths[is_visit])
        longer = longer[max(_LEAST_VISITS, int(0.9 * len(longer))) - 1 :]
        gaps = np.flatnonzero(longer[1:] / longer[:-1] > _CLEAR_GAP)
        if len(gaps):
            is_apart |= is_visit & (lengths > longer[gaps[0]])
    return is_apart


def _is_zero_code(gaze: Sequence[np.ndarray], deg_per_unit: float) -> np.ndarray:
    """Gaze that jumps to exactly (0, 0) and away again, however briefly."""
    x, y = gaze
    is_zero = (x == 0) & (y == 0)
    if not is_zero.any():
        return is_zero
    others = np.unique(np.append(_some(x[~is_zero]), 0))
    if not np.any(deg_per_unit * np.diff(others[np.isfinite(others)]) < 0.9 * _COARSE_DEG):
        return np.zeros(len(x), bool)
    starts, stops = stretches_of(is_zero)
    is_reached = deg_per_unit * _distances(gaze, starts, -1) < _SACCADE_DEG
    is_left = deg_per_unit * _distances(gaze, stops - 1, 1) < _SACCADE_DEG
    is_code = ~(is_reached & (starts > 0) | is_left & (stops < len(x)))
    return mask_of(starts[is_code], stops[is_code], len(x))


def _is_idle(gaze: Sequence[np.ndarray], deg_per_unit: float, step_s: float) -> np.ndarray:
    """Gaze that is constant but for electrical noise, which is white, whereas an eye drifts."""
    n_samples = len(gaze[0])
    length = max(round(_IDLE_S / step_s), 10)
    n_pieces = n_samples // length
    if not n_pieces:
        return np.zeros(n_samples, bool)
    with np.errstate(invalid="ignore", over="ignore"):
        measures = [_spreads(v[: n_pieces * length].reshape(n_pieces, length)) for v in gaze]
    range_deg, sd_deg, noise_deg = deg_per_unit * np.max(measures, axis=0)
    is_noise = (sd_deg < 1.3 * noise_deg) & (length >= 50)
    fixating_deg = sd_deg[sd_deg < _FIXATING_SD_DEG]
    lively_deg = np.quantile(fixating_deg, 0.8) if len(fixating_deg) else 0
    most_deg = np.clip(lively_deg / 3, _IDLE_SD_DEG, _NOISY_IDLE_SD_DEG)
    is_idle = (range_deg > 0) & ((range_deg < _STILL_DEG) | (is_noise & (sd_deg < most_deg)))
    return np.pad(np.repeat(is_idle, length), (0, n_samples % length), mode="edge")


def _spreads(pieces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each row: its range, its SD, and the SD of its white noise, which rare steps leave 0."""
    steps = np.abs(np.diff(pieces[:, :: pieces.shape[1] // 500 + 1], axis=1))
    return np.ptp(pieces, axis=1), pieces.std(axis=1), 1.05 * np.median(steps, axis=1)


def _guessed_deg_per_unit(gaze: Sequence[np.ndarray]) -> float:
    """Without units, gaze is taken to span 20 degrees. That serves only to find a lost eye."""
    some = [values[np.isfinite(values)] for values in map(_some, gaze)]
    span = max((np.ptp(np.quantile(v, [0.01, 0.99])) for v in some if len(v)), default=0)
    return 20 / float(span) if span else 1.0


def _distances(channels: Sequence[np.ndarray], rows: np.ndarray, offset: int) -> np.ndarray:
    """From each of these samples to a neighbour, in the channel that differs most."""
    others = np.clip(rows + offset, 0, len(channels[0]) - 1)
    with np.errstate(invalid="ignore"):
        return np.max([np.abs(v[rows].astype(float) - v[others]) for v in channels], axis=0)


def _some(values: np.ndarray) -> np.ndarray:
    """Evenly spread. The stride is odd, so that it sees both of two values that alternate."""
    return values[:: len(values) // _N_SAMPLED | 1]
