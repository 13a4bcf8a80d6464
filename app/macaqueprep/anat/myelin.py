"""T1w over T2w, which follows myelin (Glasser and Van Essen, 2011).

Both scans enter as they were acquired. The coil's bias cancels in their ratio, whereas to correct
each by itself would also flatten the true gradients.
"""

import numpy as np
import pandas as pd
from scipy import stats

from macaqueprep.spatial.images import Volume
from macaqueprep.templates.hemispheres import sided_rows
from macaqueprep.templates.model import Parcellation

_DARKEST_T2W = 0.1  # of its median; vessels are black
_TRIMMED = 0.05  # at each end, for fluid and vessels


def intensity_ratio(t1w: Volume, t2w: Volume, within: np.ndarray) -> Volume:
    """With a geometric mean of 1 there, and 0 elsewhere.

    A median would lie between two tissues, where a change in one area moves it for all the others.
    """
    known = within & (t1w.data > 0) & (t2w.data > 0)
    under = t2w.data[known]
    values = t1w.data[known] / np.maximum(under, _DARKEST_T2W * np.median(under))
    ratio = np.zeros(known.shape, np.float32)
    ratio[known] = values / np.exp(stats.trim_mean(np.log(values), _TRIMMED))
    return t1w.with_data(ratio)


def region_medians(ratio: Volume, level: Parcellation, is_left: np.ndarray) -> np.ndarray:
    """For each region on each side. All are in the template, and 0 is unknown."""
    voxels, rows = sided_rows(level, is_left)
    values = pd.Series(ratio.data.ravel()[voxels]).replace(0, np.nan).groupby(rows)
    medians = values.median()[values.count() >= values.size() / 2]
    return medians.reindex(range(2 * len(level.regions))).to_numpy()
