"""Pearson correlations on the frames that are kept, and their mean over runs or animals."""

from collections.abc import Iterable, Sequence

import numpy as np

from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.masks import carry_values, unmask
from macaqueprep.spatial.threads import map_over_voxels

_LARGEST_R = 1 - 1e-7  # keeps Fisher's z finite on the diagonal
_NEAR_ONE = 0.85  # the median r of real resting macaques is far lower
_FEW_REGIONS = 20  # whole lobes can really correlate that well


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
    pairs = (m[np.triu_indices(len(m), 1)] for m in matrices if len(m) >= least)
    median = max((np.nanmedian(r) for r in pairs if not np.isnan(r).all()), default=0)
    if median <= _NEAR_ONE:
        return []
    message = (
        f"Nearly all regions correlate with each other (median r {median:.2f}), so one signal "
        "dominates the whole brain. Look at the carpet plot for jumps, lost scale factors, or "
        "bursts under deep anaesthesia. --denoise-strategy gsr removes such a signal."
    )
    return [Finding("warn", "connectivity", message)]


def mean_fisher_z(
    weighted: Iterable[tuple[np.ndarray, float]],
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean of `arctanh(r)` over the arrays that know each cell, and their count."""
    total, weights, count = np.zeros(()), np.zeros(()), np.zeros((), int)
    for correlations, weight in weighted:
        z = as_fisher_z(correlations)
        is_known = ~np.isnan(z)
        total = total + weight * np.where(is_known, z, 0)
        weights, count = weights + weight * is_known, count + is_known
    return total / np.where(count > 0, weights, np.nan), count


def mean_correlation_map(
    parts: Iterable[tuple[np.ndarray, Volume, float]], union: Volume
) -> Volume:
    """Each part has r for the voxels of its own mask, and a weight."""
    fisher_z, _ = mean_fisher_z((carry_values(r, mask, union), weight) for r, mask, weight in parts)
    return unmask(to_correlation(fisher_z), union)


def as_fisher_z(correlations: np.ndarray) -> np.ndarray:
    return np.arctanh(np.clip(correlations, -_LARGEST_R, _LARGEST_R, dtype=np.float64))


def to_correlation(fisher_z: np.ndarray) -> np.ndarray:
    correlations = np.tanh(fisher_z)
    return np.where(correlations > 2 * _LARGEST_R - 1, 1.0, correlations)


def _unit_columns(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(axis=0, dtype=np.float64)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 0, lengths, np.nan)
