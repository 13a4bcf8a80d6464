"""How much of a signal the task model hands to motion.

Regressing motion in full costs power wherever motion resembles the task, even where it leaves no
trace. Its weights are therefore random effects. Their variance is the largest that the residuals
around a voxel allow, up to what a movement can physically cause. It is raised where the motion
that most resembles the task leaves a larger trace than the rest.
"""

import numpy as np

from macaqueprep.analysis.motion_regressors import LEAST_FOLLOWING_MM, MOST_PERCENT_PER_MM
from macaqueprep.analysis.task.noise import Pool

# Variances of motion's weights, in noise variances per squared millimetre.
PRIOR_VARIANCES = 3.0 ** np.arange(-3, 14)
_N_JUDGED_ALONE = 2
_N_POOLED = 10  # about how many independent voxels one pooled value stands for
_PLAUSIBLE_LOG_LIKELIHOOD = 1.0  # under the best
_CLEAR_LOG_LIKELIHOOD = 0.5  # by which a direction alone must prefer a larger variance


def log_likelihoods(scores: np.ndarray, information: np.ndarray) -> np.ndarray:
    """(prior variance, signal), from (direction, signal) t values of independent directions.

    `information` is each direction's sum of squares, after whitening and the other regressors.
    """
    spreads = 1 + np.outer(PRIOR_VARIANCES, information)
    values = -0.5 * (np.log(spreads).sum(axis=1, keepdims=True) + (1 / spreads) @ scores**2)
    return values.astype(np.float32)


def count_like_the_task(shared_mm: np.ndarray, n_frames: int) -> int:
    """How many mixes of motion really follow the task, and would do harm if under-regressed.

    They must each be judged alone, or harmless directions would outvote them. `shared_mm` is
    (response, motion), in an orthonormal basis of the responses.
    """
    following_mm = np.linalg.svd(shared_mm, compute_uv=False) / np.sqrt(n_frames)
    return min(int(np.sum(following_mm >= LEAST_FOLLOWING_MM)), _N_JUDGED_ALONE)


def choose_priors(
    together: np.ndarray, alone: np.ndarray, noise_variances: np.ndarray, pool: Pool | None
) -> np.ndarray:
    """For each signal, its place in `PRIOR_VARIANCES`.

    The log likelihoods are of all directions `together`, and of each one like the task `alone`.
    """
    together = _pooled(together, pool)
    is_plausible = together >= together.max(axis=0) - _PLAUSIBLE_LOG_LIKELIHOOD
    chosen = len(PRIOR_VARIANCES) - 1 - is_plausible[::-1].argmax(axis=0)
    for own in alone:
        own = _pooled(own, pool)
        lead = own.max(axis=0) - np.take_along_axis(own, chosen[None], axis=0)[0]
        # One direction says little of its variance, so a clear trace gets the benefit of the doubt.
        raised = np.where(lead > _CLEAR_LOG_LIKELIHOOD, own.argmax(axis=0) + 1, 0)
        chosen = np.maximum(chosen, raised)
    possible = np.searchsorted(PRIOR_VARIANCES, MOST_PERCENT_PER_MM**2 / noise_variances)
    return np.minimum(chosen, np.minimum(possible, len(PRIOR_VARIANCES) - 1))


def _pooled(likelihoods: np.ndarray, pool: Pool | None) -> np.ndarray:
    if pool is None:
        return likelihoods
    return likelihoods + _N_POOLED * np.array([pool(row) for row in likelihoods])
