"""What the phases of heartbeat and breathing explain of a run (Glover et al., 2000).

A macaque's heart beats several times in a frame, so each slice has phases of its own, and they are
fitted before anything mixes the slices.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, special

from macaqueprep.func.physiology import MOST_SHIFT_S, Rhythm
from macaqueprep.spatial.threads import map_over_voxels

_SLOWEST_FITTED_HZ = 0.05  # a response to blocks is slower, and so cannot enter the fit
_LEAST_FAST = 0.5  # of a regressor's size. One that aliases to slower is left to the models.
_N_SLICES, _N_COMPONENTS = 10, 6  # by which a recording's clock is tested
_SHIFTS_S = np.arange(-MOST_SHIFT_S, MOST_SHIFT_S + 0.1, 0.25)
_DRIFTS = np.arange(-40, 41) / 8  # in cycles over the run
_TABLE_STEP_S = 0.005
_MOST_STEADY = 0.3  # of a phase's power at one frequency, past which a task could pass for it
_CLEARLY_BETTER, _OVER_CHANCE = 1.15, 4.0


def find_clock(
    signals: np.ndarray,
    offsets_s: np.ndarray,
    rhythm: Rhythm,
    repetition_time_s: float,
    is_fitted: np.ndarray,
) -> tuple[float, float] | None:
    """The shift and the stretch for `Rhythm.retimed`, if the images clearly prefer another clock.

    A pulse is over in 0.4 s, so a clock that is a few parts in 10,000 off already loses it.
    """
    starts_s, run_s = repetition_time_s * np.arange(len(signals)), repetition_time_s * len(signals)
    power = np.abs(fft.fft(rhythm.phases(starts_s))) ** 2
    if power.max() > _MOST_STEADY * power.sum():
        return None
    table_s = np.arange(-3 * MOST_SHIFT_S, run_s + 3 * MOST_SHIFT_S, _TABLE_STEP_S)
    table, slow = (
        rhythm.phases(table_s).astype(np.complex64),
        _slow_basis(is_fitted, repetition_time_s),
    )
    rates = _DRIFTS * 60 / rhythm.rate_per_min / run_s
    times_s, counts = np.unique(offsets_s, return_counts=True)
    large = times_s[counts >= counts.max() / 4]
    scores = np.zeros((len(rates), len(_SHIFTS_S)))
    for offset_s in large[:: (len(large) - 1) // _N_SLICES + 1]:
        fast = _fast_part(signals[:, offsets_s == offset_s][is_fitted], slow)
        fast /= np.linalg.norm(fast, axis=0) + 1e-20
        components = np.linalg.eigh(fast @ fast.T)[1][:, -_N_COMPONENTS:].astype(np.complex64)
        own_s = starts_s[is_fitted] + offset_s
        for row, rate in zip(scores, rates, strict=True):
            recorded_s = own_s - rate * (own_s - run_s / 2) - _SHIFTS_S[:, None] - table_s[0]
            phases = table.take((recorded_s / _TABLE_STEP_S).astype(int), mode="clip")
            row += np.sum(np.abs(phases @ components) ** 2, axis=1)
    stated = scores[len(rates) // 2, len(_SHIFTS_S) // 2]
    if scores.max() < max(_CLEARLY_BETTER * stated, _OVER_CHANCE * np.quantile(scores, 0.75)):
        return None
    best, column = np.unravel_index(scores.argmax(), scores.shape)
    stretch = 1 / (1 - rates[best])
    return float(stretch * (_SHIFTS_S[column] - rates[best] * run_s / 2)), float(stretch)


def _slow_basis(is_fitted: np.ndarray, repetition_time_s: float) -> np.ndarray:
    """(fitted frame, column), orthonormal."""
    n_frames = len(is_fitted)
    n_slow = int(min(2 * _SLOWEST_FITTED_HZ * repetition_time_s, 0.4) * n_frames) + 1
    cosines = fft.idct(np.eye(n_frames, n_slow), axis=0, norm="ortho")[is_fitted]
    slow, sizes, _ = np.linalg.svd(cosines, full_matrices=False)
    return slow[:, sizes > 0.1].astype(np.float32)


def _fast_part(values: np.ndarray, slow: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0)
    return centred - slow @ (slow.T @ centred)


def remove_rhythms(
    signals: np.ndarray,
    offsets_s: np.ndarray,
    rhythms: Sequence[Rhythm],
    repetition_time_s: float,
    is_fitted: np.ndarray,
    n_threads: int = 1,
) -> np.ndarray:
    """In place, from (frame, voxel) signals that were each taken `offsets_s` into their frames.

    A fit is shrunk by the share of it that chance explains, so a voxel without a pulse stays nearly
    as it is. Returns the (rhythm, voxel) p values, which are 0 if the rhythm cannot be tested.
    """
    n_frames = len(signals)
    slow = _slow_basis(is_fitted, repetition_time_s)
    times_s, slices = np.unique(offsets_s, return_inverse=True)
    starts_s = repetition_time_s * np.arange(n_frames)
    fits = [_SliceFit(rhythms, starts_s + own, is_fitted, slow) for own in times_s]

    def clean(values: np.ndarray, voxels: slice) -> np.ndarray:
        fast = _fast_part(values[is_fitted], slow)
        p = np.ones((len(rhythms), values.shape[1]))
        for number in np.unique(slices[voxels]):
            own = np.flatnonzero(slices[voxels] == number)
            explained, p[:, own] = fits[number].explained(fast[:, own])
            values[:, own] -= explained
        return p

    return np.hstack(map_over_voxels(clean, signals, n_threads, in_place=True))


class _SliceFit:
    def __init__(
        self, rhythms: Sequence[Rhythm], times_s: np.ndarray, kept: np.ndarray, slow: np.ndarray
    ) -> None:
        self._wholes, self._are_testable, fasts = [], [], []
        for rhythm in rhythms:
            columns = np.column_stack(list(rhythm.regressors(times_s).values()))
            columns -= columns[kept].mean(axis=0)
            fast = _fast_part(columns[kept], slow)
            basis, sizes, mixes = np.linalg.svd(fast, full_matrices=False)
            is_fast = sizes > _LEAST_FAST * np.sqrt(kept.sum() / 2)
            self._wholes.append((columns @ mixes[is_fast].T / sizes[is_fast]).astype(np.float32))
            self._are_testable.append(is_fast.all())
            fasts.append(basis[:, is_fast].astype(np.float32))
        self._fast = np.hstack(fasts)
        # Each frame is predicted from the others, or the fit would take a share of every response.
        leverages = np.array([np.sum(own**2, axis=1) for own in fasts])
        self._own_shares = leverages / np.maximum(1 - leverages.sum(axis=0), 0.5)
        self._kept = kept
        self._reader = np.linalg.pinv(self._fast, 0.3)
        self._freedom = max(kept.sum() - slow.shape[1] - self._fast.shape[1], 1)

    def explained(self, fast: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What to take from all frames, and the p values, from the fitted frames' fast part."""
        weights = self._reader @ fast
        residuals = fast - self._fast @ weights
        noise = np.sum(residuals**2, axis=0) / self._freedom + 1e-20
        ends = np.cumsum([whole.shape[1] for whole in self._wholes])
        parts, p = [], []
        of_rhythms = (self._wholes, self._own_shares, np.split(weights, ends[:-1]))
        for whole, shares, own in zip(*of_rhythms, strict=True):
            f = np.sum(own**2, axis=0) / max(len(own), 1) / noise
            fitted = whole @ own
            fitted[self._kept] -= shares[:, None] * residuals
            parts.append(fitted * (1 - 1 / np.maximum(f, 1)))
            p.append(special.fdtrc(max(len(own), 1), self._freedom, f))
        return np.sum(parts, axis=0), np.array(p) * np.array(self._are_testable)[:, None]
