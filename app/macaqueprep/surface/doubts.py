"""Where the fitted surfaces and the tissues of the image disagree, so that the user can look."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from macaqueprep.surface.geometry import Neighbours, vertex_areas_mm2
from macaqueprep.surface.reach import Expected, mismatch
from macaqueprep.templates.model import Hemisphere, Parcellation

_DOUBTFUL = 0.4  # as where a flat surface is 0.8 mm off
_LEAST_AREA_MM2 = 3.0
REASONS = (
    "The white surface holds what looks like grey matter.",
    "The white surface leaves out what looks like white matter.",
    "The pial surface holds what looks like fluid, a vessel or fat.",
)


def find_doubts(pair: Hemisphere, is_measured: np.ndarray, expected: Expected) -> np.ndarray:
    """For each vertex 0, or the number of one of `REASONS`, from 1."""
    white = mismatch(pair.white, expected.in_white, expected, True)
    pial = mismatch(pair.pial, expected.in_pial, expected, False)
    signs = np.column_stack([-white, white, -pial])
    is_doubtful = is_measured & (signs.max(axis=1) > _DOUBTFUL)
    patches = Neighbours(pair.white.triangles).pieces(is_doubtful)
    is_large = np.bincount(patches, vertex_areas_mm2(pair.middle)) >= _LEAST_AREA_MM2
    return (signs.argmax(axis=1) + 1) * (is_doubtful & is_large[patches])


def doubt_table(
    hemispheres: Mapping[str, Hemisphere],
    doubts: Mapping[str, np.ndarray],
    atlas: Mapping[str, Parcellation] | None,
) -> pd.DataFrame:
    """A row for each patch, the largest first. Its place is that of its central vertex."""
    rows = []
    for side, pair in hemispheres.items():
        patches = Neighbours(pair.white.triangles).pieces(doubts[side] > 0)
        areas_mm2 = vertex_areas_mm2(pair.middle)
        names = {region.index: region.name for region in atlas[side].regions} if atlas else {}
        for patch in range(1, patches.max() + 1):
            members = np.flatnonzero(patches == patch)
            reason = int(np.bincount(doubts[side][members]).argmax())
            points_mm = (pair.pial if reason == len(REASONS) else pair.white).vertices_mm[members]
            central = np.linalg.norm(points_mm - points_mm.mean(axis=0), axis=1).argmin()
            vertex = members[central]
            region = names.get(atlas[side].labels[vertex]) if atlas else None
            place = (vertex, *points_mm[central].round(1))
            rows.append((side, region, *place, areas_mm2[members].sum(), REASONS[reason - 1]))
    columns = ["hemisphere", "name", "vertex", "x_mm", "y_mm", "z_mm", "area_mm2", "reason"]
    return pd.DataFrame(rows, columns=columns).sort_values("area_mm2", ascending=False)
