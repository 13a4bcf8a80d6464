"""T1w over T2w, which follows myelin (Glasser and Van Essen, 2011).

Both scans enter as they were acquired. The coil's bias cancels in their ratio, whereas to correct
each by itself would also flatten the true gradients.
"""

import numpy as np
import pandas as pd

from macaqueprep.spatial.images import Volume
from macaqueprep.templates.hemispheres import sided_rows
from macaqueprep.templates.model import Parcellation

_DARKEST_T2W = 0.1  # of its median; vessels are black


def intensity_ratio(t1w: Volume, t2w: Volume, within: np.ndarray) -> Volume:
    """With each scan at a median of 1 there, and 0 elsewhere."""
    known = within & (t2w.data > 0)
    over, under = (image.data[known] / np.median(image.data[known]) for image in (t1w, t2w))
    ratio = np.zeros(known.shape, np.float32)
    ratio[known] = over / np.maximum(under, _DARKEST_T2W)
    return t1w.with_data(ratio)


def region_medians(ratio: Volume, level: Parcellation, is_left: np.ndarray) -> np.ndarray:
    """For each region on each side. All are in the template, and 0 is unknown."""
    voxels, rows = sided_rows(level, is_left)
    values = pd.Series(ratio.data.ravel()[voxels]).replace(0, np.nan).groupby(rows)
    medians = values.median()[values.count() >= values.size() / 2]
    return medians.reindex(range(2 * len(level.regions))).to_numpy()
