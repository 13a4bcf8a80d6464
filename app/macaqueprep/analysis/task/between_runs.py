"""Contrasts over runs as random effects: a one-sample t test of each run's own estimate.

Fixed effects take every block for the same. Attention and anaesthesia vary, and only the spread
between runs shows by how much.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.permutation import LinearTest
from macaqueprep.analysis.task.fitting import RunFit

LEAST_RUNS = 4  # with fewer, no voxel can pass a correction
RUNS_TO_LEAD = 8  # under this, a corrected t test finds little


def run_estimates(fits: Sequence[RunFit], weights: Mapping[str, float]) -> list[Estimate]:
    """Of each run that can tell the contrast by itself. `weights` are by condition."""
    estimates = []
    for fit in (fit for fit in fits if set(weights) <= set(fit.conditions)):
        # In units of each regressor's own size, so that a brief event does not look like none.
        sizes = np.sqrt(np.einsum("mii->mi", fit.precisions)) + 1e-30
        precisions = fit.precisions / (sizes[:, :, None] * sizes[:, None, :])
        contrast = np.array([weights.get(name, 0) for name in fit.conditions])
        scaled = contrast / sizes
        spread = np.einsum("mij,mj->mi", np.linalg.pinv(precisions, 1e-10, hermitian=True), scaled)
        if np.allclose(precisions[0] @ spread[0], scaled[0], atol=1e-4 * np.abs(scaled[0]).max()):
            variance = np.sum(spread * scaled, axis=1)[fit.noise_model] * fit.noise_variance
            effect = np.where(np.isfinite(variance), fit.effects @ contrast, np.nan)
            estimates.append(Estimate(effect, variance, fit.degrees_of_freedom))
    return estimates


def over_runs(runs: Sequence[Estimate]) -> LinearTest:
    """Each signal is tested over the runs that have it, if they are enough."""
    return LinearTest(np.array([run.effect for run in runs]), least_units=LEAST_RUNS)


def excess_variance(runs: Sequence[Estimate], chosen: np.ndarray) -> float:
    """Over the `chosen` signals, how many times more the runs differ than their noise explains.

    It is Cochran's Q over its degrees of freedom, so 1 if every run has the same true effect.
    """
    effects = np.array([run.effect[chosen] for run in runs])
    precisions = np.array([1 / run.variance[chosen] for run in runs])
    effects = np.nan_to_num(effects)
    mean = np.sum(effects * precisions, axis=0) / (precisions.sum(axis=0) + 1e-30)
    freedom = np.maximum(np.count_nonzero(precisions, axis=0) - 1, 0).sum()
    return float(np.sum(precisions * (effects - mean) ** 2) / max(freedom, 1))
