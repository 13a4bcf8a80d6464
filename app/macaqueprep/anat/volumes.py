"""Each region's volume and centre by the warp, and the grey matter that the animal has in it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import ndimage

from macaqueprep.anat.atlases import is_in_fluid
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.tissues import Tissues
from macaqueprep.spatial.images import Volume, mask_points_mm, mask_volume_ml
from macaqueprep.spatial.resampling import points_inside, resample, sample_at
from macaqueprep.templates.hemispheres import sided_regions, sided_rows
from macaqueprep.templates.model import Parcellation, Template, Tissue

_LEAST_SHARE_SEEN = 0.98  # a region that the scan cuts off has no known volume
_FURTHEST_GREY_MM = 1.5  # from the template's grey matter, to count in a region


@dataclass(frozen=True, eq=False)
class RegionVolumes:
    parcellation: Parcellation
    table: pd.DataFrame
    centres_mm: np.ndarray  # for each row of the table, in the scan; NaN where the volume is


def local_scale(anatomy: Anatomy, template: Template) -> Volume:
    """The animal's volume for each unit of the template's."""
    warp = anatomy.warp
    jacobian = warp.jacobian()
    change = resample(jacobian.with_data(jacobian.data - 1), template.grid)
    return change.with_data((1 + change.data) * np.float32(abs(np.linalg.det(warp.affine))))


def modulated_grey(anatomy: Anatomy, tissues: Tissues, scale: Volume) -> Volume:
    """The animal's grey matter in the template, scaled so that a sum gives its true volume."""
    grey = tissues.in_box(Tissue.CORTEX, Tissue.SUBCORTEX)
    warped = resample(grey, scale.grid, anatomy.warp.fixed_to_moving)
    return warped.with_data(warped.data * np.maximum(scale.data, 0))


def region_volumes(
    anatomy: Anatomy,
    grey: Volume,
    tissues: Tissues,
    template: Template,
    native_counts: list[np.ndarray],
) -> Iterator[RegionVolumes]:
    """`grey` is modulated. `native_counts` are each level's voxels in the scan, by region."""
    native = anatomy.native
    voxel_mm3 = template.grid.voxel_volume_mm3
    labelled = np.any([parcellation.labels for parcellation in template.parcellations], axis=0)
    place_of_voxel = np.cumsum(labelled, dtype=np.int32) - 1
    native_mm = anatomy.warp.fixed_to_moving(mask_points_mm(template.head.with_data(labelled)))
    native_mm3 = local_scale(anatomy, template).data[labelled].astype(float) * voxel_mm3
    native_mm3 *= ~is_in_fluid(tissues, native_mm, template.tissues.data[labelled])
    damage = sample_at(anatomy.lesion, native_mm) if anatomy.lesion else np.zeros(len(native_mm))
    is_seen = points_inside(native.head.grid, native_mm)
    strays, homes = _nearest_grey(template)
    for level, n_voxels in zip(template.parcellations, native_counts, strict=True):
        voxels, rows = sided_rows(level, template.is_left)
        table = sided_regions(level)
        places = place_of_voxel[voxels]
        own_mm3 = native_mm3[places]
        counts, n_seen, volumes_mm3, *moments = (
            np.bincount(rows, weights, len(table))
            for weights in (None, is_seen[places], own_mm3, *(native_mm[places].T * own_mm3))
        )
        is_known = (counts > 0) & (n_seen >= _LEAST_SHARE_SEEN * counts)
        damaged_mm3 = np.bincount(rows, damage[places] * own_mm3, len(table))
        volumes_mm3 = np.where(is_known, volumes_mm3, np.nan)
        divisors_mm3 = np.where(volumes_mm3 > 0, volumes_mm3, np.nan)
        voxels, rows = sided_rows(_widened(level, strays, homes), template.is_left)
        grey_mm3 = np.bincount(rows, grey.data.ravel()[voxels], len(table)) * voxel_mm3
        table["volume_mm3"] = volumes_mm3
        table["template_volume_mm3"] = np.where(counts, counts * voxel_mm3, np.nan)
        table["volume_ratio"] = volumes_mm3 / table["template_volume_mm3"]
        table["brain_share"] = volumes_mm3 / (1000 * mask_volume_ml(native.brain_mask))
        table["n_voxels"] = n_voxels
        table["lost"] = ((counts > 0) & (n_voxels == 0)).astype(int)
        table["gm_volume_mm3"] = np.where(is_known, grey_mm3, np.nan)
        table["damaged_share"] = damaged_mm3 / divisors_mm3
        yield RegionVolumes(level, table, np.transpose(moments / divisors_mm3))


def _nearest_grey(template: Template) -> tuple[np.ndarray, np.ndarray]:
    """The voxels beside the template's grey matter, and the nearest one in it, as flat indices."""
    is_grey = np.isin(template.tissues.data, [Tissue.CORTEX, Tissue.SUBCORTEX])
    distances_mm, nearest = ndimage.distance_transform_edt(
        ~is_grey, template.grid.voxel_size_mm, return_indices=True
    )
    is_beside = ~is_grey & (distances_mm <= _FURTHEST_GREY_MM)
    return np.flatnonzero(is_beside), np.ravel_multi_index(nearest[:, is_beside], is_grey.shape)


def _widened(level: Parcellation, strays: np.ndarray, homes: np.ndarray) -> Parcellation:
    """A warp never lays one cortex exactly on another, and what it leaves outside still counts."""
    labels = level.labels.flatten()
    labels[strays] = np.where(labels[strays] > 0, labels[strays], labels[homes])
    return replace(level, labels=labels.reshape(level.labels.shape))
