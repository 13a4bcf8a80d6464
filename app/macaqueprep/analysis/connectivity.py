"""Pearson correlations on the frames that are kept, with their errors."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.spatial import distance

from macaqueprep.analysis.denoising import NuisanceModel
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import Combined, mixed_effects
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.threads import map_over_voxels

_LARGEST_R = 1 - 1e-7  # keeps Fisher's z finite on the diagonal
_NEAR_ONE = 0.85  # the median r of real resting macaques is far lower
_LEAST_LEFT = 0.2  # of a frequency. In a band that is filtered out, nothing is left to count.
_FEW_REGIONS = 20  # whole lobes can really correlate that well


@dataclass(frozen=True, eq=False)
class Correlations:
    """Of one run. NaN where a signal is missing."""

    r: np.ndarray
    z_variance: np.ndarray  # of Fisher's z
    degrees_of_freedom: int

    @property
    def fisher_z(self) -> Estimate:
        return Estimate(as_fisher_z(self.r), self.z_variance, self.degrees_of_freedom)

    def rows(self) -> list["Correlations"]:
        rows = zip(self.r, self.z_variance, strict=True)
        return [Correlations(*row, self.degrees_of_freedom) for row in rows]

    def of_pairs(self) -> Estimate:
        """For a matrix."""
        pairs = (pairs_of(self.r), pairs_of(self.z_variance))
        return Correlations(*pairs, self.degrees_of_freedom).fisher_z


def correlations_with_errors(
    first: np.ndarray, second: np.ndarray, model: NuisanceModel, n_threads: int = 1
) -> Correlations:
    """Between the columns of two denoised (frame, signal) arrays.

    Slow signals correlate by chance far more than their number of frames suggests. The variance is
    Bartlett's (1935): the sum, over lags, of the product of the two autocorrelations.
    """
    kept, freedom = model.kept, model.degrees_of_freedom
    r = correlate(first, second, n_threads).astype(np.float32)
    if not r.size:
        return Correlations(r, r, freedom)
    n_lags = round(2 * np.sqrt(kept.sum()))
    length = fft.next_fast_len(len(kept) + n_lags, real=True)

    def power(columns: np.ndarray) -> np.ndarray:
        """From (kept frame, signal) to (signal, frequency)."""
        units = np.zeros((columns.shape[1], len(kept)), np.float32)
        units[:, kept] = _unit_columns(columns).T
        return np.abs(fft.rfft(units, length)) ** 2

    lags = np.minimum(np.arange(length), length - np.arange(length))
    n_pairs = np.maximum(fft.irfft(np.abs(fft.rfft(kept * 1.0, length)) ** 2, length), 1)
    taper = np.where(lags < n_lags, np.cos(np.pi / 2 * lags / n_lags) ** 2, 0) / n_pairs

    def smooth(powers: np.ndarray) -> np.ndarray:
        return fft.rfft(fft.irfft(powers, length) * taper).real

    # Each regressor takes samples from the frequencies that it has.
    taken = smooth(power(model.basis).sum(axis=0))
    weights = smooth(power(first[kept])) / np.maximum(1 - taken, _LEAST_LEFT) / length
    weights[:, 1 : (length + 1) // 2] *= 2  # for the negative frequencies
    sums = map_over_voxels(lambda values, _: weights @ power(values[kept]).T, second, n_threads)
    n_independent = np.minimum(1 / np.hstack(sums), freedom)
    variance = 1 / np.maximum(n_independent - 2, 1)
    return Correlations(r, variance.astype(np.float32), freedom)


def combine_pairs(units: Sequence[Estimate], sessions: Sequence[str | None] = ()) -> Combined:
    """All connections of a matrix help to tell how much each varies between the units."""
    if not len(units[0].effect):  # an atlas may have only one region
        return Combined(units[0], [], None, [])
    return mixed_effects(units, Neighbourhoods.of_zones(np.zeros(len(units[0].effect))), sessions)


def pairs_of(matrix: np.ndarray) -> np.ndarray:
    return matrix[np.triu_indices(len(matrix), 1)]


def as_matrix(pairs: np.ndarray, diagonal: np.ndarray) -> np.ndarray:
    return distance.squareform(pairs) + np.diag(diagonal)


def correlate(first: np.ndarray, second: np.ndarray, n_threads: int = 1) -> np.ndarray:
    """r between the columns of two (frame, signal) arrays. A missing or flat signal gives NaN.

    Frames in which all of `first` is NaN are left out.
    """
    kept = ~np.isnan(first).all(axis=1)
    if not kept.any():
        return np.full((first.shape[1], second.shape[1]), np.nan)
    units = _unit_columns(first[kept]).T
    pieces = map_over_voxels(
        lambda values, _: units @ _unit_columns(values[kept]), second, n_threads
    )
    return np.clip(np.hstack(pieces), -1, 1)


def judge_matrices(matrices: Sequence[np.ndarray]) -> list[Finding]:
    """A warning if one signal dominates the whole brain. The matrices are one run's."""
    least = min(_FEW_REGIONS, max(map(len, matrices), default=0))
    pairs = (pairs_of(m) for m in matrices if len(m) >= least)
    median = max((np.nanmedian(r) for r in pairs if not np.isnan(r).all()), default=0)
    if median <= _NEAR_ONE:
        return []
    message = (
        f"Nearly all regions correlate with each other (median r {median:.2f}), so one signal "
        "dominates the whole brain. Look at the carpet plot for jumps, lost scale factors, bursts "
        "under deep anaesthesia, or a wide response to a task. --denoise-strategy gsr removes "
        "such a signal."
    )
    return [Finding("warn", "connectivity", message)]


def mean_fisher_z(weighted: Iterable[tuple[np.ndarray, float]]) -> np.ndarray:
    """The weighted mean of `arctanh(r)` over the arrays that know each cell."""
    total = weights = np.zeros(())
    for correlations, weight in weighted:
        z = as_fisher_z(correlations)
        is_known = ~np.isnan(z)
        total = total + weight * np.where(is_known, z, 0)
        weights = weights + weight * is_known
    return total / np.where(weights > 0, weights, np.nan)


def as_fisher_z(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(correlations, -_LARGEST_R, _LARGEST_R, dtype=np.float64))


def to_correlation(fisher_z: np.ndarray) -> np.ndarray:
    correlations = np.tanh(fisher_z)
    return np.where(correlations > 2 * _LARGEST_R - 1, 1.0, correlations)


def _unit_columns(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0, dtype=np.float64)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 0, lengths, np.nan)
