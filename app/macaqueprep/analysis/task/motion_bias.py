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
    shares: Sequence[np.ndarray],
    neighbourhoods: Neighbourhoods,
) -> tuple[np.ndarray, np.ndarray]:
    """The bias of a contrast's mean over two runs or more, and the variance of that estimate.

    Each fit comes with the contrast's weights, and `shares` has its part in the mean.
    """
    mean, variance, n_runs = np.zeros((3, len(shares[0])))
    sizes = []
    for contrast, share in zip(contrasts, map(np.nan_to_num, shares), strict=True):
        spared, of_spared = _spared(*contrast)
        part = share**2 * of_spared
        mean += share * spared
        variance += part
        n_runs += share * of_spared != 0
        sizes.append(part.sum())
    is_known = n_runs > 1
    # The difference between two runs has no bias, and shows how smooth the noise is.
    first, second = (
        _spared(*contrasts[n]) for n in np.argsort(-np.array(sizes), kind="stable")[:2]
    )
    apart = (first[0] - second[0]) / np.sqrt(first[1] + second[1] + 1e-30)
    n_samples = neighbourhoods.n_samples([apart[None]], is_known)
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
