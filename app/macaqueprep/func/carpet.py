"""A sample of a run's voxels, small enough for a report to plot."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from macaqueprep.spatial.large_arrays import take_columns

_N_VOXELS = {"GM": 160, "WM": 60, "CSF": 30}


def carpet_sample(signals: np.ndarray, tissue_shares: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Evenly spread columns of (frame, voxel) `signals`, named like `GM_000`."""
    likeliest = np.argmax([tissue_shares[name] for name in _N_VOXELS], axis=0)
    columns: dict[str, np.ndarray] = {}
    for label, (name, count) in enumerate(_N_VOXELS.items()):
        voxels = np.flatnonzero(likeliest == label)
        chosen = voxels[np.linspace(0, len(voxels) - 1, min(count, len(voxels))).astype(int)]
        courses = take_columns(signals, chosen).T
        columns |= {f"{name}_{n:03d}": course for n, course in enumerate(courses)}
    return pd.DataFrame(columns)
