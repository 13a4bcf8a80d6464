"""The template's atlases in the animal's own space, with each region's volume and centre."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from macaqueprep.anat.labels import carry_atlases
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.spatial.images import Grid, Volume, mask_points_mm, mask_volume_ml
from macaqueprep.spatial.resampling import points_inside, sample_at
from macaqueprep.templates.hemispheres import sided_regions, sided_rows
from macaqueprep.templates.model import Parcellation, Template

_LEAST_SHARE_SEEN = 0.98  # a region that the scan cuts off has no known volume


@dataclass(frozen=True, eq=False)
class NativeAtlas:
    parcellation: Parcellation
    labels: Volume
    is_left: np.ndarray
    volumes: pd.DataFrame
    centres_mm: np.ndarray  # for each row of `volumes`, in the scan; NaN where the volume is


class Sides:
    """Labels are the same in both hemispheres, so this tells them apart: 1 right, 2 left."""

    def __init__(self, grid: Grid) -> None:
        self.volume = Volume(np.zeros(grid.shape, np.uint8), grid.affine)

    def add(self, labels: Volume, is_left: np.ndarray) -> None:
        is_new = (labels.data > 0) & (self.volume.data == 0)
        self.volume.data[is_new] = 1 + is_left[is_new]


def atlases_in_native(anatomy: Anatomy, template: Template) -> Iterator[NativeAtlas]:
    """Volumes come from the Jacobian, so a nucleus's does not depend on the scan's voxel size."""
    native, warp, voxel_mm3 = anatomy.native, anatomy.warp, template.grid.voxel_volume_mm3
    labelled = np.any([parcellation.labels for parcellation in template.parcellations], axis=0)
    place_of_voxel = np.cumsum(labelled, dtype=np.int32) - 1
    template_mm = mask_points_mm(template.head.with_data(labelled))
    native_mm = warp.fixed_to_moving(template_mm)
    native_mm3 = (
        sample_at(warp.jacobian(), template_mm) * abs(np.linalg.det(warp.affine)) * voxel_mm3
    )
    is_seen = points_inside(native.head.grid, native_mm)

    carried = carry_atlases(template, native.head.grid, warp.moving_to_fixed, warp.fixed_to_moving)
    for parcellation, labels, is_left in carried:
        voxels, rows = sided_rows(parcellation, template.is_left)
        table, places = sided_regions(parcellation), place_of_voxel[voxels]
        counts, n_seen, volumes_mm3, *moments = (
            np.bincount(rows, weights, len(table))
            for weights in (
                None,
                is_seen[places],
                native_mm3[places],
                *(native_mm[places].T * native_mm3[places]),
            )
        )
        volumes_mm3 = np.where(
            (counts > 0) & (n_seen >= _LEAST_SHARE_SEEN * counts), volumes_mm3, np.nan
        )
        native_rows = sided_rows(replace(parcellation, labels=labels.data), is_left)[1]
        table["volume_mm3"] = volumes_mm3
        table["template_volume_mm3"] = np.where(counts, counts * voxel_mm3, np.nan)
        table["volume_ratio"] = volumes_mm3 / table["template_volume_mm3"]
        table["brain_share"] = volumes_mm3 / (1000 * mask_volume_ml(native.brain_mask))
        table["n_voxels"] = np.bincount(native_rows, minlength=len(table))
        table["lost"] = ((counts > 0) & (table["n_voxels"] == 0)).astype(int)
        yield NativeAtlas(parcellation, labels, is_left, table, np.transpose(moments / volumes_mm3))
