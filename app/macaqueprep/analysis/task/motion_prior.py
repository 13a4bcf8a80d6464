"""How much of a signal the task model hands to motion.

Regressing motion in full costs power wherever motion resembles the task, even where it leaves no
trace. Its weights are therefore random effects. Their variance is the largest that the residuals
around a voxel allow, up to what a movement can physically cause. Where the data cannot tell, that
errs on the side of motion.
"""

import numpy as np

from macaqueprep.analysis.motion_regressors import MOST_PERCENT_PER_MM
from macaqueprep.analysis.task.noise import Pool

# Variances of motion's weights, in noise variances per squared millimetre.
PRIOR_VARIANCES = 3.0 ** np.arange(-3, 14)
_N_POOLED = 10  # about how many independent voxels one pooled value stands for
_PLAUSIBLE_LOG_LIKELIHOOD = 1.0  # under the best


def log_likelihoods(scores: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(prior variance, signal), from (direction, signal) t values of independent directions.

    `information` is each direction's sum of squares, after whitening and the other regressors.
    """
    spreads = 1 + np.outer(PRIOR_VARIANCES, information)
    return -0.5 * (np.log(spreads).sum(axis=1, keepdims=True) + (1 / spreads) @ scores**2)


def choose_priors(
    likelihoods: np.ndarray, noise_variances: np.ndarray, pool: Pool | None
) -> np.ndarray:
    """For each signal, its place in `PRIOR_VARIANCES`."""
    if pool:
        likelihoods = likelihoods + _N_POOLED * np.array([pool(row) for row in likelihoods])
    is_plausible = likelihoods >= likelihoods.max(axis=0) - _PLAUSIBLE_LOG_LIKELIHOOD
    largest = len(PRIOR_VARIANCES) - 1 - is_plausible[::-1].argmax(axis=0)
    possible = np.searchsorted(PRIOR_VARIANCES, MOST_PERCENT_PER_MM**2 / noise_variances)
    return np.minimum(largest, possible)
