"""The template as it would look in another contrast, and which contrast a scan has."""

import numpy as np
from scipy import ndimage

from macaqueprep.spatial.images import Volume, grid_around, over_local_mean
from macaqueprep.spatial.pose import Pose, invert_contrast
from macaqueprep.spatial.resampling import Resampler, antialias, resample
from macaqueprep.templates.model import Template, Tissue

_VOXEL_MM, _N_RIM_VOXELS, _SHADING_MM = 1.0, 3, 6.0


def template_in(weighting: str, template: Template) -> Volume:
    """`weighting` is T1w or T2w."""
    return (
        template.head if weighting == "T1w" else invert_contrast(template.head, template.brain_mask)
    )


def white_over_cortex(scan: Volume, pose: Pose, template: Template) -> float:
    """Away from the brain's edge, and by the pose alone, which draws it towards 1.

    A FLAIR has the dark skull and fluid of a T1w, so only this gives it away.
    """
    grid = grid_around(template.brain_mask, 2 * _VOXEL_MM, _VOXEL_MM)
    resampler = Resampler(scan.grid, grid, pose.target_to_scan)
    image = resampler.linear(antialias(scan, _VOXEL_MM).data)
    tissues = resample(template.tissues, grid, method="labels").data
    brain = resample(template.brain_mask, grid, method="mask").data & resampler.field_of_view().data
    inner = ndimage.binary_erosion(brain, iterations=_N_RIM_VOXELS)
    flat = over_local_mean(image, inner, _SHADING_MM)
    white, cortex = (np.median(flat[inner & (tissues == t)]) for t in (Tissue.WHITE, Tissue.CORTEX))
    return float(white / max(cortex, 1e-20))
