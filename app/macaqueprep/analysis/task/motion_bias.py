"""The trace of motion that each run's limit spares, and that adds up over runs.

A run's motion is regressed only as far as its trace shows. One too faint for that does not average
out if the head follows the task alike in every run. But it is then clear in the runs' mean.
"""

from collections.abc import Sequence

import numpy as np

from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.variation import Neighbourhoods

_CLEAR_SDS = 2.0  # by which a neighbourhood must exceed its noise


def motion_bias(
    contrasts: Sequence[tuple[RunFit, np.ndarray]],
    shares: np.ndarray,
    neighbourhoods: Neighbourhoods,
) -> tuple[np.ndarray, np.ndarray]:
    """The bias of a contrast's mean over two runs or more, and the variance of that estimate.

    Each fit comes with the contrast's weights, and `shares` is its (run, signal) part in the mean.
    """
    spared, variances = np.swapaxes([_spared(*contrast) for contrast in contrasts], 0, 1)
    shares = np.nan_to_num(shares)
    mean, variance = np.sum(shares * spared, axis=0), np.sum(shares**2 * variances, axis=0)
    is_known = np.count_nonzero(shares * variances, axis=0) > 1
    # The difference between two runs has no bias, and shows how smooth the noise is.
    first, second = np.argsort(-np.sum(shares**2 * variances, axis=1), kind="stable")[:2]
    apart = (spared[first] - spared[second]) / np.sqrt(variances[first] + variances[second] + 1e-30)
    n_samples = neighbourhoods.n_samples(apart[None], is_known)
    (ratios,) = neighbourhoods.means(mean[None] ** 2 / (variance + 1e-30), is_known)
    is_clear = ratios > 1 + _CLEAR_SDS * np.sqrt(2 / n_samples)
    share = is_known * neighbourhoods.spread(np.where(is_clear, 1 - 1 / np.maximum(ratios, 1), 0))
    return share * mean, share * variance


def _spared(fit: RunFit, weights: np.ndarray) -> np.ndarray:
    """What regressing all motion would take from the contrast, and the variance of that."""
    if fit.spared is None or fit.spared_covariances is None:
        return np.zeros((2, len(fit.effects)))
    variance = (fit.spared_covariances @ weights @ weights)[fit.noise_model] * np.nan_to_num(
        fit.noise_variance, posinf=0
    )
    return np.array([np.where(variance > 0, fit.spared @ weights, 0), variance])
