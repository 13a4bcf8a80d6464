"""Refining the template's brain mask by the animal's own images."""

import numpy as np
from scipy import ndimage

from macaqueprep.spatial.images import Volume, largest_piece, mask_box, smooth
from macaqueprep.spatial.local_means import LocalMeans
from macaqueprep.templates.model import Tissue

_REACH_MM, _LOOK_PAST_MM = 2.0, 1.0
_LEVEL_MM = 4.0
# In units of the nearby cortex.
_TISSUE, _FAT = 0.75, 1.35  # fat's is a multiple of white matter
_TISSUE_WITH_T2W, _T2W_TISSUE = 0.6, 0.7
_T1W_BONE, _T2W_BONE = 0.4, 0.3
_THINNEST_MM = 0.5  # the SD of a blur that dura does not survive


def refine_brain_mask(
    mask: Volume, t1w: Volume, t2w: Volume | None, classes: np.ndarray, lesion: Volume | None
) -> Volume:
    """Within 2 mm of its edge, it gains cortex that the warp has missed, and loses fat and bone.

    `classes` are the template's tissues. Only a T2w tells bone from fluid.
    """
    sizes_mm = mask.grid.voxel_size_mm
    box, _ = mask_box(mask, np.ceil((_REACH_MM + _LOOK_PAST_MM) / sizes_mm).astype(int) + 2)
    inside = Volume(mask.data[box], mask.affine)
    means = LocalMeans(inside.grid)
    is_sound = ~lesion.data[box] if lesion else np.True_
    cortex, white = ((classes[box] == own) & is_sound for own in (Tissue.CORTEX, Tissue.WHITE))

    def relative(image: Volume) -> np.ndarray:
        values = image.data[box]
        level = means.around(values, cortex & (values != 0), _LEVEL_MM)
        return values / np.maximum(level, 1e-20)

    def thick(voxels: np.ndarray) -> np.ndarray:
        return voxels & (smooth(inside.with_data(voxels), _THINNEST_MM).data > 0.6)

    first_values = relative(t1w)
    is_fat = first_values > _FAT * np.median(first_values[white])
    is_tissue, is_foreign = (first_values > _TISSUE) & ~is_fat, is_fat
    if t2w:
        second_values, is_seen = relative(t2w), t2w.data[box] != 0
        is_borne_out = (first_values > _TISSUE_WITH_T2W) & (second_values > _T2W_TISSUE)
        is_tissue = np.where(is_seen, is_borne_out & ~is_fat, is_tissue)
        is_foreign = is_fat | (is_seen & (second_values < _T2W_BONE) & (first_values < _T1W_BONE))
    outside_mm = ndimage.distance_transform_edt(~inside.data, sizes_mm)
    near_cortex = smooth(inside.with_data(cortex), 1.0).data > 0.02
    beyond = thick(is_tissue) & ~inside.data & (outside_mm <= _REACH_MM + _LOOK_PAST_MM)
    pieces, n_pieces = ndimage.label(beyond)
    touches = ndimage.binary_dilation(thick(is_tissue) & inside.data) & near_cortex
    # What goes on and on is muscle or a nerve.
    is_cortex = np.bincount(pieces[touches], minlength=n_pieces + 1) > 0
    is_cortex &= np.bincount(pieces[outside_mm > _REACH_MM], minlength=n_pieces + 1) == 0
    is_cortex[0] = False
    n_steps = round(_REACH_MM / sizes_mm.mean())
    lost = ndimage.binary_dilation(
        ~inside.data, iterations=n_steps, mask=is_foreign & ~white & is_sound
    )
    refined = np.zeros(mask.data.shape, bool)
    refined[box] = ndimage.binary_fill_holes(largest_piece(~lost | is_cortex[pieces]))
    return mask.with_data(refined)
