"""How well a run's strongest responses fit its events as stated, shifted, or in another unit.

A score is about the square of a z value. It is a mean over the few signals that fit best, so it
stays on the scale of one signal, however much noise the signals share.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.analysis.denoising import orthonormal_basis
from macaqueprep.analysis.motion_regressors import displacements_mm
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.event_clock import possible_units, shifts_into_run_s
from macaqueprep.analysis.task.fitting import percent_coefficients
from macaqueprep.analysis.task.noise import CosineBasis, typical_power
from macaqueprep.analysis.task.responses import Event, by_condition

_REACH_S = 30  # every run is scored for each whole second up to this, either way
_SHIFTS_OF_UNITS_S = (-2.0, 0.0, 2.0)  # frames may count from 1, and a response may be early
MOST_SIGNALS = 6000
_BEST_SHARE = 0.003  # of the brain: about a quarter of a millilitre
_FEWEST_BEST = 2
_MOST_CONDITIONS = 12  # more are taken as one
_FRAMES_PER_CONDITION = 6
_LEAST_FREEDOM = 20
_TILTS = (-0.5, 0.0, 0.6, 1.4)  # how much more of a signal's noise may be slow than is typical
_SLOW_HZ = 0.04
_STEP_S = 0.25  # of the grid on which responses are shifted


@dataclass(frozen=True)
class TimingScores:
    """A positive shift takes the events to have come later than stated."""

    shifts_s: tuple[int, ...]
    activation: tuple[float, ...]  # for each shift
    deactivation: tuple[float, ...]
    units: dict[str, float]  # activation, for each unit that the times could be in
    immediate: float  # for a change with no delay, as a movement causes


def score_timings(
    signals: np.ndarray, design: Design, events: Sequence[Event]
) -> TimingScores | None:
    """`signals` is (frame, signal). `events` include those that lie outside the run.

    None if the run has too few frames, or no signal that varies.
    """
    cosines = CosineBasis(design.kept)
    nuisance = _nuisance(design)
    n_free = len(nuisance) - nuisance.shape[1]
    if n_free < _LEAST_FREEDOM:
        return None
    coefficients = percent_coefficients(
        signals[:, :: signals.shape[1] // MOST_SIGNALS + 1], cosines
    )
    coefficients = coefficients[:, coefficients.any(axis=0)]
    if not coefficients.size:
        return None
    groups = list(by_condition(events).values())
    if len(groups) > min(_MOST_CONDITIONS, n_free / _FRAMES_PER_CONDITION):
        groups = [list(events)]
    shifts_s = sorted({*range(-_REACH_S, _REACH_S + 1), *shifts_into_run_s(events, design.timing)})
    units = possible_units(events, design.timing)
    models = [_shifted_responses(groups, design, shifts_s), _stimuli(groups, design)[None]]
    for unit in units:
        converted = [unit.to_seconds(own) for own in groups]
        models.append(_shifted_responses(converted, design, _SHIFTS_OF_UNITS_S))
    columns = np.concatenate(models)[:, :, design.kept]
    by_frequency = cosines.transform(columns.reshape(-1, columns.shape[2]).T).T
    up, down = _score_models(
        coefficients,
        by_frequency.reshape(*columns.shape[:2], -1),
        cosines.fixed_basis(nuisance),
        design.timing.repetition_time_s,
    )
    n_shifts = len(shifts_s)
    of_units = up[n_shifts + 1 :].reshape(len(units), len(_SHIFTS_OF_UNITS_S)).max(axis=1)
    by_name: dict[str, float] = {}
    for unit, score in zip(units, of_units.tolist(), strict=True):
        by_name[unit.name] = max(score, by_name.get(unit.name, 0.0))
    return TimingScores(
        tuple(shifts_s),
        tuple(up[:n_shifts].tolist()),
        tuple(down[:n_shifts].tolist()),
        by_name,
        float(max(up[n_shifts], down[n_shifts])),
    )


def _nuisance(design: Design) -> np.ndarray:
    """(kept frame, regressor). Motion is fitted in full, and no derivative absorbs a shift."""
    covariates = design.covariates.filter(regex="^(?!derivative_)")
    table = np.hstack([design.drift, covariates, displacements_mm(design.motion)])
    basis = orthonormal_basis(table[design.kept])
    return np.column_stack([basis, np.ones(len(basis))])


def _shifted_responses(
    groups: Sequence[Sequence[Event]], design: Design, shifts_s: Sequence[float]
) -> np.ndarray:
    """(shift, condition, frame), signed so that activation has a positive weight."""
    steps = np.rint((design.timing.times_s - np.array(shifts_s)[:, None]) / _STEP_S)
    distinct, places = np.unique(steps, return_inverse=True)
    responses = np.array([design.response_at(own, distinct * _STEP_S) for own in groups])
    return responses[:, places.reshape(steps.shape)].swapaxes(0, 1)


def _stimuli(groups: Sequence[Sequence[Event]], design: Design) -> np.ndarray:
    """(condition, frame): for how long each is on during a frame."""
    tr_s = design.timing.repetition_time_s
    starts_s = design.timing.starts_s
    columns = np.zeros((len(groups), len(starts_s)))
    for column, own in zip(columns, groups, strict=True):
        for event in own:
            since_s = starts_s - event.onset_s
            ends_s = np.minimum(since_s + tr_s, max(event.duration_s, 1.0))
            column += np.maximum(ends_s - np.maximum(since_s, 0), 0)
    return columns


def _score_models(
    coefficients: np.ndarray, models: np.ndarray, fixed: np.ndarray, repetition_time_s: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each model, the score of the signals that it activates, and of the others.

    `coefficients` is (frequency, signal), and `models` (model, condition, frequency). Each signal
    takes the tilt of the spectrum that suits it best, with each model anew. So slow noise is no
    response, and a response that one model misses does not count as noise for the others.
    """
    n_frequencies = len(fixed)
    n_free = n_frequencies - fixed.shape[1]
    power = typical_power(coefficients, fixed)
    hertz = np.arange(n_frequencies) / (2 * n_frequencies * repetition_time_s)
    slowness = 1 + 10 / (1 + (hertz / _SLOW_HZ) ** 2)
    without = np.full(coefficients.shape[1], np.inf, np.float32)
    within = np.full((len(models), len(without)), np.inf, np.float32)
    for tilt in _TILTS:
        weights = (power * slowness**tilt) ** -0.5
        of_fixed, triangle = np.linalg.qr(fixed * weights[:, None])
        # With the determinants of restricted likelihood, squares compare across the spectra.
        log_volume = np.log(np.abs(np.diag(triangle))).sum() - np.log(weights).sum()
        white = coefficients * (weights * np.exp(log_volume / n_free))[:, None]
        white = (white - of_fixed @ (of_fixed.T @ white)).astype(np.float32)
        bases, unit_columns, ranks = _whitened_models(models * weights, of_fixed)
        parts = (bases.reshape(-1, n_frequencies) @ white).reshape(*bases.shape[:2], -1)
        squares = np.einsum("fs,fs->s", white, white)
        without = np.minimum(without, squares)
        within = np.minimum(within, squares - np.einsum("mcs,mcs->ms", parts, parts))
        if tilt == 0:
            alone = unit_columns @ parts
            # Where one condition is the other's baseline, a fall with one is a rise with the other.
            rises = alone.max(axis=1) >= -0.8 * alone.min(axis=1)
    ratios = (without + 1e-20) / np.maximum(within, 1e-6 * without + 1e-20)
    chi_squares = (n_free - ranks[:, None] / 2) * np.log(ratios)
    return _mean_of_best(chi_squares * rises, ranks), _mean_of_best(chi_squares * ~rises, ranks)


def _whitened_models(
    models: np.ndarray, of_fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each model's orthonormal rows, its conditions at length 1 in that basis, and its rank."""
    rows = models.reshape(-1, models.shape[2])
    left = (rows - rows @ of_fixed @ of_fixed.T).reshape(models.shape)
    lengths = np.linalg.norm(left, axis=2, keepdims=True)
    # The last trace of an event outside the run would fit one odd frame, and no response.
    shows = lengths > 0.05 * lengths.max(axis=0) + 1e-12
    left = left * shows / (lengths + 1e-30)
    sizes, mixes = np.linalg.eigh(left @ left.swapaxes(1, 2))
    is_real = sizes > 1e-6
    scales = np.sqrt(np.where(is_real, sizes, 1))
    bases = (mixes * (is_real / scales)[:, None]).swapaxes(1, 2) @ left
    unit_columns = mixes * (is_real * scales)[:, None]
    return bases.astype(np.float32), unit_columns.astype(np.float32), is_real.sum(axis=1)


def _mean_of_best(chi_squares: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """For each model. Chernoff's bound puts models of unlike rank on one scale."""
    n_signals = chi_squares.shape[1]
    n_best = min(max(math.ceil(_BEST_SHARE * n_signals), _FEWEST_BEST), n_signals)
    best = np.partition(chi_squares, -n_best, axis=1)[:, -n_best:].mean(axis=1)
    excess = np.maximum(best / np.maximum(ranks, 1), 1)
    return np.round(ranks * (excess - 1 - np.log(excess)), 2)
