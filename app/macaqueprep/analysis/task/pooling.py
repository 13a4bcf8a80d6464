"""The conditions' weights pooled over runs by their precision, as if nothing varied but noise.

F tests start from this, since a run that lacks a condition still informs the others. So does the
group level for the results of an earlier release.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from macaqueprep.analysis.estimates import Estimate, FTest, allow_for_weighting
from macaqueprep.analysis.task.fitting import RunFit

_RIDGE = 1e-10  # of the diagonal. It makes what the data cannot tell show as a huge variance.
_VALUES_PER_PIECE = 2**22


@dataclass(frozen=True, eq=False)
class Pooled:
    contrasts: list[Estimate]
    omnibus: FTest  # of all conditions together
    f_tests: list[FTest]


def pool_runs(
    fits: Sequence[RunFit],
    conditions: Sequence[str],
    weights: np.ndarray,
    f_weights: Sequence[np.ndarray] = (),
) -> Pooled:
    """All fits have the same signals. `weights` and each of `f_weights` are (row, condition)."""
    n_signals = len(fits[0].effects)
    width = len(conditions) * max(len(conditions), len(weights))
    n_pieces = n_signals * width * len(fits) // _VALUES_PER_PIECE + 1
    f_bases = [linalg.orth(rows.T).T for rows in f_weights]
    pieces = [
        _pool([fit.take(signals) for fit in fits], conditions, weights, f_bases)
        for signals in np.array_split(np.arange(n_signals), min(n_pieces, n_signals))
    ]
    effects, variances, freedoms, *of_f = map(np.concatenate, zip(*pieces, strict=True))
    contrasts = [Estimate(*parts) for parts in zip(effects.T, variances.T, freedoms.T, strict=True)]
    omnibus, *f_tests = (FTest(*of_f[start : start + 3]) for start in range(0, len(of_f), 3))
    return Pooled(contrasts, omnibus, f_tests)


def _pool(
    fits: Sequence[RunFit],
    conditions: Sequence[str],
    weights: np.ndarray,
    f_bases: Sequence[np.ndarray],
) -> tuple[np.ndarray, ...]:
    n_signals, n_conditions = len(fits[0].effects), len(conditions)
    precision = np.zeros((n_signals, n_conditions, n_conditions))
    evidence, blocks = np.zeros((n_signals, n_conditions)), []
    for fit in fits:
        places = np.array([conditions.index(name) for name in fit.conditions])
        own = fit.precisions[fit.noise_model] / fit.noise_variance[:, None, None]
        precision[:, places[:, None], places] += own
        evidence[:, places] += np.einsum("sij,sj->si", own, fit.effects)
        blocks.append((places, own))
    diagonal = np.einsum("sii->si", precision)
    ridge = _RIDGE * np.where(diagonal > 0, diagonal, 1)
    covariance = np.linalg.inv(precision + ridge[:, :, None] * np.eye(n_conditions))
    effects = np.einsum("sij,sj->si", covariance, evidence)
    rank = np.rint(n_conditions - np.einsum("sii,si->s", covariance, ridge))

    # What each run adds to each contrast's variance, and to the rank. The rest is the ridge's.
    spread = covariance @ weights.T
    variances = np.einsum("ci,sic->sc", weights, spread)
    parts = np.array([np.sum(spread[:, p] * (own @ spread[:, p]), axis=1) for p, own in blocks])
    is_estimable = parts.sum(axis=0) > 0.99 * variances
    ranks = np.array([np.sum(covariance[:, p[:, None], p] * own, (1, 2)) for p, own in blocks])
    freedoms = np.array([fit.degrees_of_freedom for fit in fits])
    freedom, inflation = allow_for_weighting(parts, freedoms[:, None, None])
    f_freedom, f_inflation = allow_for_weighting(ranks, freedoms[:, None])
    return (
        np.where(is_estimable, effects @ weights.T, np.nan),
        np.where(is_estimable, variances * inflation, np.nan),
        np.where(is_estimable, freedom, np.nan),
        np.sum(evidence * effects, axis=1) / (np.maximum(rank, 1) * f_inflation),
        rank,
        f_freedom,
        *(
            part
            for rows in f_bases
            for part in _f_test(rows, effects, covariance, blocks, freedoms)
        ),
    )


def _f_test(
    rows: np.ndarray,
    effects: np.ndarray,
    covariance: np.ndarray,
    blocks: Sequence[tuple[np.ndarray, np.ndarray]],
    freedoms: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """F, and both degrees of freedom. `blocks` has each run's conditions and their precision."""
    spread = covariance @ rows.T
    precision = np.linalg.inv(rows @ spread)
    tested = effects @ rows.T
    ranks = np.array(
        [np.sum((own @ spread[:, p]) * (spread[:, p] @ precision), (1, 2)) for p, own in blocks]
    )
    freedom, inflation = allow_for_weighting(ranks, freedoms[:, None])
    f = np.einsum("si,sij,sj->s", tested, precision, tested) / (len(rows) * inflation)
    is_estimable = ranks.sum(axis=0) > len(rows) - 0.01
    return np.where(is_estimable, f, np.nan), np.full(len(f), len(rows)), freedom
