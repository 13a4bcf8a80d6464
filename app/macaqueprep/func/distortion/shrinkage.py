"""Keeping noise and brain activity out of a run's fitted warps."""

import numpy as np


def without_noise(
    warps: np.ndarray, modes: np.ndarray, noise_variances: np.ndarray, kept: np.ndarray
) -> np.ndarray:
    """A Wiener filter: each mode of each frame is kept as far as it stands out from noise.

    `warps` is (frame, coefficient). A calm frame is left nearly alone, even in a run with violent
    ones. So is a patch of activation, whose edge looks only faintly like a shift. The filter of the
    `kept` frames comes from them alone.
    """
    amounts = np.linalg.solve(modes, warps.T).T
    excess = amounts**2 / np.maximum(noise_variances, 1e-30) - 1
    ratio = _signal_to_noise(excess)
    ratio[kept] = _signal_to_noise(excess[kept])
    return (amounts * ratio / (1 + ratio)) @ modes.T


def _signal_to_noise(excess: np.ndarray) -> np.ndarray:
    """(frame, mode), as the product of each frame's level and each mode's."""
    n_frames, n_modes = excess.shape
    # Chance alone lifts a mean of squares by about this much.
    of_mode = np.maximum(excess.mean(axis=0) - np.sqrt(2 / n_frames), 0)
    of_frame = np.maximum(excess.mean(axis=1) - np.sqrt(2 / n_modes), 0)
    return np.outer(of_frame / (of_frame.mean() + 1e-30), of_mode)
