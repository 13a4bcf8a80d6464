"""Telling a template's head on another scale of intensity from another head."""

import numpy as np

from macaqueprep.spatial.images import Volume

_TOLERANCE = 0.01  # of the range; rounding to 8 bits moves a value by up to 0.004
_LEAST_UNCLIPPED = 0.9  # of the brain


def is_rescaled(head: Volume, other: Volume, brain: np.ndarray) -> bool:
    """Whether one gain and one offset give every voxel, but for rounding and for clipped ends."""
    if not head.grid.matches(other.grid):
        return False
    is_unclipped = _is_between_extremes(head.data) & _is_between_extremes(other.data)
    if is_unclipped[brain].mean() < _LEAST_UNCLIPPED:
        return False
    given = head.data[is_unclipped]
    wanted = other.data[is_unclipped]
    if not (np.ptp(given) and np.ptp(wanted)):
        return False
    gain = wanted.std(dtype=np.float64) / given.std(dtype=np.float64)
    offset = wanted.mean(dtype=np.float64) - gain * given.mean(dtype=np.float64)
    scaled = np.float32(gain) * head.data + np.float32(offset)
    low = max(scaled.min(), other.data.min())
    high = min(scaled.max(), other.data.max())
    difference = scaled.clip(low, high) - other.data.clip(low, high)
    return bool(np.abs(difference).max() <= _TOLERANCE * (high - low))


def _is_between_extremes(data: np.ndarray) -> np.ndarray:
    return (data > data.min()) & (data < data.max())
