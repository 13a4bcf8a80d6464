"""Autocorrelated noise as ARMA(1,1), as in AFNI's 3dREMLfit, across censored gaps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from macaqueprep.spatial.threads import map_over_voxels

POOLING_FWHM_MM = 5.0  # one voxel's own estimate is noisy enough to add false positives
_N_LAGS = 4  # further lags add more noise than knowledge
_LEAST_POWER = 0.08  # of the mean, at any frequency; whitening would amplify a deeper trough


@dataclass(frozen=True)
class NoiseModel:
    """Frames `k` apart correlate by `lag_one * decay ** (k - 1)`."""

    lag_one: float
    decay: float

    def autocorrelation(self, n_frames: int) -> np.ndarray:
        return np.concatenate([[1.0], self.lag_one * self.decay ** np.arange(n_frames - 1.0)])

    @property
    def least_power(self) -> float:
        return min(1 + 2 * self.lag_one / (1 - self.decay), 1 - 2 * self.lag_one / (1 + self.decay))


NOISE_MODELS = tuple(
    model
    for decay in (0.0, 0.3, 0.5, 0.65, 0.77, 0.86, 0.93)
    for lag_one in np.arange(-0.3, 0.91, 0.05).round(2).tolist()
    if (model := NoiseModel(lag_one, decay)).least_power > _LEAST_POWER * (1 - decay)
    and (lag_one > 0 or decay == 0)
)


@dataclass(frozen=True, eq=False)
class Whitener:
    """Makes noise white at the kept frames, by the Kalman filter: exact, and linear in time."""

    model: NoiseModel
    kept: np.ndarray

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """`values` is (kept frame, column)."""
        white, expected = np.empty(values.shape), np.zeros(values.shape[1:])
        for row, (fading, gain, spread) in enumerate(self._steps):
            surprise = values[row] - expected
            white[row] = surprise / spread
            expected = fading * expected + gain * surprise
        return white

    @cached_property
    def _steps(self) -> list[tuple[float, float, float]]:
        lag_one, decay = self.model.lag_one, self.model.decay
        frames, steps, explained = np.flatnonzero(self.kept), [], 0.0
        for n_skipped in (np.diff(frames, append=frames[-1] + 1) - 1).tolist():
            left, fading = 1 - explained, decay**n_skipped
            gain = (lag_one - decay * explained) / left
            steps.append((fading * decay, fading * gain, left**0.5))
            explained = fading**2 * (decay**2 * explained + gain**2 * left)
        return steps


def choose_noise_models(
    signals: np.ndarray,
    basis: np.ndarray,
    kept: np.ndarray,
    pool: Callable[[np.ndarray], np.ndarray],
    n_threads: int,
) -> np.ndarray:
    """For each (frame, signal) column, its place in `NOISE_MODELS`.

    A regression takes slow noise with it, so residuals look whiter than the noise is. Each model
    is therefore judged by what it would leave in the residuals of this very design, whose
    orthonormal (kept frame, regressor) `basis` includes the constant. `pool` may share each lag's
    estimate among neighbours.
    """
    placed = np.zeros((len(kept), basis.shape[1]))
    placed[kept] = basis

    def observe(piece: slice) -> np.ndarray:
        values = np.where(kept[:, None], signals[:, piece], np.float64(0))
        values -= placed @ (placed.T @ values)
        sums = [
            (values[lag:] * values[: len(kept) - lag]).sum(axis=0) for lag in range(_N_LAGS + 1)
        ]
        return np.array(sums[1:]) / np.maximum(sums[0], 1e-30)

    observed = np.array([*map(pool, np.hstack(map_over_voxels(observe, signals.shape, n_threads)))])
    expected = _residual_autocorrelations(placed, kept)
    distances = (expected**2).sum(axis=1, keepdims=True) - 2 * expected @ observed
    return distances.argmin(axis=0)


def shrinker(degrees_of_freedom: int) -> Callable[[np.ndarray], np.ndarray]:
    """For signals with no neighbours: James and Stein's pull towards the mean of all."""

    def shrink(values: np.ndarray) -> np.ndarray:
        known = values[~np.isnan(values)]
        if len(known) < 4:
            return values
        own_share = max(1 - 1 / (degrees_of_freedom * known.var() + 1e-12), 0)
        return known.mean() + own_share * (values - known.mean())

    return shrink


def _residual_autocorrelations(basis: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(model, lag): the traces of `R S R V`, for projection R, shift S and correlation V."""
    n_frames, n_pairs, corrections = len(kept), [], []
    for lag in range(_N_LAGS + 1):
        n_pairs.append(np.sum(kept[lag:] & kept[: n_frames - lag]))
        shifted = np.zeros_like(basis)
        shifted[lag:] += basis[: n_frames - lag]
        shifted[: n_frames - lag] += basis[lag:]
        corrections.append(shifted * kept[:, None] - basis @ (basis.T @ shifted) / 2)
    sums = []
    for model in NOISE_MODELS:
        correlation = model.autocorrelation(max(n_frames, _N_LAGS + 1))
        coloured = linalg.matmul_toeplitz(correlation[:n_frames], basis)
        sums.append(n_pairs * correlation[: _N_LAGS + 1] - np.tensordot(corrections, coloured))
    return np.array(sums)[:, 1:] / np.array(sums)[:, :1]
