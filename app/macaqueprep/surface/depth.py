"""Sulcal depth: how far a surface lies under the envelope that a rolling ball leaves on it."""

import numpy as np
from scipy import ndimage

from macaqueprep.spatial.images import Volume, smooth, upright_grid
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.surface.raster import inside_share
from macaqueprep.templates.model import Mesh

_BALL_MM = 5.0  # its radius; it enters no macaque's sulcus
_VOXEL_MM = 0.7


def sulcal_depth_mm(middle: Mesh) -> np.ndarray:
    """In a straight line. It is about 0 on the crown of a gyrus."""
    grid = upright_grid(middle.vertices_mm, _BALL_MM + 2 * _VOXEL_MM, _VOXEL_MM)
    is_outside = inside_share(middle, grid) < 0.5
    is_swept = ndimage.distance_transform_edt(is_outside, _VOXEL_MM) <= _BALL_MM
    from_centres_mm = Volume(ndimage.distance_transform_edt(is_swept, _VOXEL_MM), grid.affine)
    depths_mm = sample_at(smooth(from_centres_mm, _VOXEL_MM / 2), middle.vertices_mm) - _BALL_MM
    return np.maximum(depths_mm, 0)
