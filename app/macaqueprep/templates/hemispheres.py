"""Splitting an atlas's regions, which span both hemispheres, into left and right."""

import numpy as np
import pandas as pd

from macaqueprep.templates.model import Parcellation


def sided_regions(parcellation: Parcellation) -> pd.DataFrame:
    """A row for each region on the left, then for each on the right."""
    return pd.DataFrame(
        [
            (f"{region.name}_{side}", region.index, region.name, side)
            for side in "LR"
            for region in parcellation.regions
        ],
        columns=["region", "index", "name", "hemisphere"],
    )


def sided_rows(parcellation: Parcellation, is_left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat index of every labelled voxel, and its row in `sided_regions`."""
    indices = np.array([region.index for region in parcellation.regions])
    row_of_label = np.zeros(indices.max() + 1, np.intp)
    row_of_label[indices] = np.arange(len(indices))
    voxels = np.flatnonzero(parcellation.labels)
    rows = row_of_label[parcellation.labels.ravel()[voxels]]
    return voxels, rows + len(indices) * ~is_left.ravel()[voxels]
