"""Means over animals on the common mesh. Each counts once, however many sessions it has."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from macaqueprep.templates.model import Hemisphere, Mesh


def mean_hemisphere(weighted: Iterable[tuple[Hemisphere, int]]) -> Hemisphere:
    """Each is in template space, and comes with the number that it is divided by."""
    total_mm = np.zeros(())
    for pair, count in weighted:
        total_mm = total_mm + np.stack([pair.white.vertices_mm, pair.pial.vertices_mm]) / count
    return Hemisphere(*(Mesh(vertices_mm, pair.white.triangles) for vertices_mm in total_mm))


def animal_means(maps: Sequence[Sequence[np.ndarray]]) -> pd.DataFrame:
    """As (vertex, animal), from each animal's sessions. NaN is passed over."""
    means = [pd.DataFrame(np.column_stack(sessions)).mean(axis=1) for sessions in maps]
    return pd.concat(means, axis=1)
