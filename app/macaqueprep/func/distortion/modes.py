"""Regressors for what per-frame correction leaves behind.

A warp piles tissue up or spreads it out, and so changes the signal of whole regions at once. Its
fit is never exact, and the error follows the warp. So the leading ways in which the warps stretch
the brain serve as confounds.
"""

import numpy as np
from sklearn.utils.extmath import randomized_svd

_LEAST_STRETCH_PERCENT = 0.05  # RMS; the noise of a large region's mean is about as large
_FRAMES_PER_MODE = 6  # each mode costs a degree of freedom
_MOST_MODES = 30


def distortion_modes(stretch: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """(frame, mode): principal components of (frame, point) stretch, as its RMS in percent.

    They are found in the `usable` frames, or they would describe little but the censored ones.
    """
    centred = 100 * (stretch - stretch[usable].mean(axis=0)) / np.sqrt(stretch.shape[1])
    count = int(np.clip(usable.sum() // _FRAMES_PER_MODE, 1, _MOST_MODES))
    _, sizes, patterns = randomized_svd(centred[usable], count, random_state=0)
    return centred @ patterns[sizes > _LEAST_STRETCH_PERCENT * np.sqrt(usable.sum())].T
