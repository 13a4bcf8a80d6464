"""Motion as a nuisance, in millimetres, so that a tiny movement can be told from a real one.

Least squares is blind to size: an estimate that moves by a micrometre with the response would
take all of the response. So motion is split into independent directions. The smallest are left
out, and the others may take only as much signal as a movement of their size can cause.
"""

import numpy as np
import pandas as pd

from macaqueprep.spatial.spline_basis import MM_PER_PERCENT_STRETCH

MOTION_PATTERN = r"^(trans|rot)_[xyz]$"  # of the confounds table's columns
WARP_PATTERN = r"^distortion_mode_\d+$"
# An uncorrected movement changes the signal at a sharp edge by about this much.
MOST_PERCENT_PER_MM = 20.0
# RMS movement that follows the task. A strong response alone can make about half of this.
LEAST_FOLLOWING_MM = 0.015
_LEAST_MOVEMENT_MM = 0.005  # RMS. The estimate itself is uncertain by about half of this.
_BEND_MM = 0.5  # at about a third of a voxel, the second order matters as much as the first
_N_MULTIPLIED, _MOST_PRODUCTS = 6, 4  # the largest directions; each product costs some power
_MM_PER_RADIAN = 20.0  # how far a typical point of the brain lies from the axis of a turn


def displacements_mm(confounds: pd.DataFrame) -> pd.DataFrame:
    """The six motion parameters and any modes of the per-frame warps."""
    table = confounds.filter(regex=f"{MOTION_PATTERN}|{WARP_PATTERN}").astype(float)
    table.loc[:, table.columns.str.startswith("rot_")] *= _MM_PER_RADIAN
    table.loc[:, table.columns.str.match(WARP_PATTERN)] *= MM_PER_PERCENT_STRETCH
    return table


def real_movements_mm(columns_mm: np.ndarray, others: np.ndarray) -> np.ndarray:
    """(frame, direction): uncorrelated mixes of the columns that are large enough to be real.

    What a constant and the orthonormal, centred `others` explain is taken out first.
    """
    if len(columns_mm) < 2:
        return columns_mm[:, :0]
    centred = columns_mm - columns_mm.mean(axis=0)
    courses, sizes, _ = np.linalg.svd(centred - others @ (others.T @ centred), full_matrices=False)
    return (courses * sizes)[:, sizes > _LEAST_MOVEMENT_MM * np.sqrt(len(centred))]


def with_products_mm(columns_mm: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The real movements, and the largest mixes of their products.

    What realignment leaves at an edge bends with the displacement once that passes about 0.1 mm.
    """
    real_mm = real_movements_mm(columns_mm, others)
    centred = real_movements_mm(columns_mm, others[:, :0])[:, :_N_MULTIPLIED]
    if not real_mm.shape[1]:
        return real_mm
    products_mm = (centred[:, :, None] * centred[:, None, :]).reshape(len(centred), -1) / _BEND_MM
    known = np.hstack([others, real_mm / np.linalg.norm(real_mm, axis=0)])
    return np.hstack([real_mm, real_movements_mm(products_mm, known)[:, :_MOST_PRODUCTS]])
