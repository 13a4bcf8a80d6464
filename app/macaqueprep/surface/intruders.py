"""Keeping vessels, dura, fat and the cerebellum from passing for cortex."""

import numpy as np

from macaqueprep.surface.appearance import Levels

_LEAST_VESSEL_EXCESS = 0.3  # over grey matter
_NOISE_ALLOWANCE = 0.05
# Of the T2w in mid-cortex. Upper layers are brighter, and blur keeps dura from being black.
_DURA_IN_T2W, _DARKEST_GREY_IN_T2W = 0.4, 0.8


def without_intruders(
    seen: np.ndarray,
    drawn: np.ndarray,
    in_white: np.ndarray,
    levels: Levels,
    t2w_ratio: np.ndarray | None,
) -> np.ndarray:
    """The T1w's profiles across the pial surface, with fluid in place of what cannot be cortex.

    All are (vertex, step), from the inside out. `t2w_ratio` is the T2w over its level in cortex.
    """
    is_clear_of_white = in_white < 0.05
    # Arteries and fat are as bright as white matter.
    ceiling = levels.upper_grey + np.maximum(0.7 * levels.white_step, _LEAST_VESSEL_EXCESS)
    seen = np.where(is_clear_of_white & (seen > ceiling), levels.outside, seen)
    if t2w_ratio is not None:
        # Dura and vessels are dark in a T2w, so it bounds the share of grey matter.
        share = np.maximum(t2w_ratio - _DURA_IN_T2W, 0) / (_DARKEST_GREY_IN_T2W - _DURA_IN_T2W)
        bounded = np.minimum(seen, levels.outside + levels.pial_step * share)
        seen = np.where(is_clear_of_white & (share < 1), bounded, seen)
    # Cortex ends at the first dark line. Past it, only the facing bank may brighten the scan again.
    rise = drawn - np.minimum.accumulate(drawn, axis=1)
    return np.minimum(seen, np.minimum.accumulate(seen, axis=1) + rise + _NOISE_ALLOWANCE)
