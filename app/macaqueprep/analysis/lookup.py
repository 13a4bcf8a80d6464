"""Naming a point or a mask by every level of every atlas."""

import numpy as np
import pandas as pd

from macaqueprep.spatial.images import Grid, Volume, mask_points_mm
from macaqueprep.spatial.resampling import points_inside
from macaqueprep.spatial.transforms import PointMap, apply_affine
from macaqueprep.templates.model import Template

_SLACK = 1.6  # a millimetre in the animal is at most about this much in the template


def regions_near(
    template: Template, point_mm: np.ndarray, radius_mm: float, from_template: PointMap
) -> pd.DataFrame:
    """The region at a template point, at distance 0, and those around it, the nearest first.

    Distances are to the nearest voxel centre, in the space that `from_template` leads to.
    """
    grid, offsets = template.grid, np.ceil(_SLACK * radius_mm / template.grid.voxel_size_mm)
    centre = np.floor(apply_affine(grid.world_to_voxel, point_mm) + 0.5)
    voxels = (np.indices((2 * offsets + 1).astype(int)).reshape(3, -1).T + centre - offsets).astype(
        int
    )
    voxels = voxels[((voxels >= 0) & (voxels < grid.shape)).all(axis=1)]
    here, *around = from_template(np.vstack([point_mm, apply_affine(grid.affine, voxels * 1.0)]))
    distances_mm = np.linalg.norm(np.reshape(around, (-1, 3)) - here, axis=1)
    distances_mm = np.where((voxels == centre).all(axis=1), 0, np.maximum(distances_mm, 0.01))
    near = distances_mm <= radius_mm
    flat = np.ravel_multi_index(tuple(voxels[near].T), grid.shape)
    table = _per_region(template, flat, distances_mm[near].round(2), "min", ascending=True)
    return table.rename(columns={"value": "distance_mm"})


def regions_in(template: Template, volumes_mm3: np.ndarray, covered: np.ndarray) -> pd.DataFrame:
    """The overlap with a mask, the largest first.

    For each template voxel: how much of the mask's own volume goes there, and the share it fills.
    """
    labelled = np.flatnonzero(np.any([level.labels for level in template.parcellations], axis=0))
    flat = np.flatnonzero(volumes_mm3)
    table = _per_region(template, flat, volumes_mm3.ravel()[flat], "sum", ascending=False)
    shares = _per_region(
        template, labelled, covered.ravel()[labelled].astype(float), "mean", ascending=False
    )
    overlap_mm3 = table.pop("value")
    return table.assign(
        overlap_mm3=overlap_mm3.round(3),
        share_of_mask=(overlap_mm3 / volumes_mm3.sum()).round(4),
        share_of_region=table.merge(shares, "left")["value"].round(4),
    )


def _per_region(
    template: Template, flat: np.ndarray, values: np.ndarray, how: str, ascending: bool
) -> pd.DataFrame:
    rows, sides = [], np.where(template.is_left.ravel()[flat], "L", "R")
    for level in template.parcellations:
        regions = {region.index: region for region in level.regions}
        summary = pd.Series(values).groupby([level.labels.ravel()[flat], sides]).agg(how)
        for (index, side), value in summary.sort_values(ascending=ascending, kind="stable").items():
            if region := regions.get(index):
                names = (f"{region.name}_{side}", index, region.full_name, side)
                rows.append((level.atlas, level.level, *names, value))
    columns = ["atlas", "scale", "region", "index", "full_name", "hemisphere", "value"]
    return pd.DataFrame(rows, columns=columns).astype({"scale": "Int64"})


def volumes_in_template(mask: Volume, to_template: PointMap, grid: Grid) -> np.ndarray:
    """How many cubic millimetres of the mask land in each voxel of the template's grid."""
    # Points within each voxel are carried, so that a mask of one voxel is not missed.
    steps = np.ceil(2 * mask.grid.voxel_size_mm / grid.voxel_size_mm.min() - 0.01).astype(int)
    counts = np.zeros(grid.shape)
    centres_mm = mask_points_mm(mask)
    for offset in (np.indices(steps).reshape(3, -1).T + 0.5) / steps - 0.5:
        places_mm = to_template(centres_mm + mask.affine[:3, :3] @ offset)
        places_mm = places_mm[points_inside(grid, places_mm)]
        np.add.at(counts, grid.nearest_voxels(places_mm), 1)
    return counts * (mask.grid.voxel_volume_mm3 / steps.prod())
