"""Contrasts over several runs, as fixed effects.

The conditions' weights are pooled, not each run's contrast, so a run that lacks a condition still
informs the others, and two conditions can be compared that share no run.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.analysis.estimates import Estimate, FTest
from macaqueprep.analysis.task.fitting import RunFit

_RIDGE = 1e-10  # of the trace. It makes what the data cannot tell show as a huge variance.
_VALUES_PER_PIECE = 2**20


@dataclass(frozen=True, eq=False)
class Pooled:
    contrasts: list[Estimate]
    omnibus: FTest  # of all conditions together


def pool_runs(fits: Sequence[RunFit], conditions: Sequence[str], weights: np.ndarray) -> Pooled:
    """All fits have the same signals. `weights` is (contrast, condition)."""
    n_signals = len(fits[0].effects)
    n_pieces = n_signals * len(conditions) ** 2 // _VALUES_PER_PIECE + 1
    pieces = [
        _pool([fit.take(signals) for fit in fits], conditions, weights)
        for signals in np.array_split(np.arange(n_signals), min(n_pieces, n_signals))
    ]
    effects, variances, freedom, f, rank = map(np.concatenate, zip(*pieces, strict=True))
    return Pooled(
        [Estimate(e, v, freedom) for e, v in zip(effects.T, variances.T, strict=True)],
        FTest(f, rank, freedom),
    )


def _pool(
    fits: Sequence[RunFit], conditions: Sequence[str], weights: np.ndarray
) -> tuple[np.ndarray, ...]:
    n_signals, n_conditions = len(fits[0].effects), len(conditions)
    precision = np.zeros((n_signals, n_conditions, n_conditions))
    evidence, traces = np.zeros((n_signals, n_conditions)), []
    for fit in fits:
        places = np.array([conditions.index(name) for name in fit.conditions])
        own = fit.precisions[fit.noise_model] / fit.noise_variance[:, None, None]
        precision[:, places[:, None], places] += own
        evidence[:, places] += np.einsum("sij,sj->si", own, fit.effects)
        traces.append(np.einsum("sii->s", own))
    total = np.sum(traces, axis=0)
    ridge = _RIDGE * np.where(total > 0, total, 1)[:, None, None]
    covariance = np.linalg.inv(precision + ridge * np.eye(n_conditions))
    effects = np.einsum("sij,sj->si", covariance, evidence)
    unknown = ridge * covariance  # projects onto the mixes of conditions that the data cannot tell
    is_estimable = np.abs(unknown @ weights.T).max(axis=1) < 1e-3 * np.abs(weights).max(axis=1)
    rank = np.rint(n_conditions - np.einsum("sii->s", unknown))

    shares = np.array(traces) / np.where(total > 0, total, np.nan)
    freedoms = np.array([[fit.degrees_of_freedom] for fit in fits])
    # The weights are estimates themselves, which adds to the error (Meier, 1953).
    inflation = 1 + 4 * np.sum(shares * (1 - shares) / freedoms, axis=0)
    variances = np.einsum("ci,sij,cj->sc", weights, covariance, weights, optimize=True)
    return (
        np.where(is_estimable, effects @ weights.T, np.nan),
        np.where(is_estimable, variances * inflation[:, None], np.nan),
        1 / np.sum(shares**2 / freedoms, axis=0),  # Satterthwaite's
        np.sum(evidence * effects, axis=1) / (np.maximum(rank, 1) * inflation),
        rank,
    )
