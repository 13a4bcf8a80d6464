"""The cerebellum and the ventricles of an animal: its own tissue, where the template has them."""

import numpy as np
from scipy import ndimage

from macaqueprep.anat.tissues import Tissues, template_classes
from macaqueprep.spatial.images import Volume, smooth
from macaqueprep.spatial.resampling import Resampler
from macaqueprep.spatial.transforms import Warp
from macaqueprep.templates.model import CEREBELLUM, VENTRICLES, Template, Tissue

_REACHES_MM = {CEREBELLUM: 0.7, VENTRICLES: 1.5}  # ventricles differ more than a warp can follow
_MADE_OF = {
    CEREBELLUM: (Tissue.CORTEX, Tissue.SUBCORTEX, Tissue.WHITE),
    VENTRICLES: (Tissue.CSF,),
}


def part_shares(tissues: Tissues, template: Template, warp: Warp) -> dict[str, Volume]:
    """For each part that the template has, its share of each voxel of the scan."""
    resampler = Resampler(template.grid, tissues.box_grid, warp.moving_to_fixed)
    classes = template_classes(template)
    shares = {}
    for name, mask in template.parts.items():
        rivals = np.isin(classes, _MADE_OF[name]) & ~mask
        own, other = (resampler.linear(data) for data in (mask, rivals))
        near_own, near_other = (smooth(share, _REACHES_MM[name]).data for share in (own, other))
        is_nearer = (near_own > near_other) | (own.data > 0.5)
        share = tissues.in_box(*_MADE_OF[name]).data * (is_nearer & (other.data < 0.5))
        pieces, _ = ndimage.label(share > 0.1)
        is_reached = np.bincount(pieces.ravel(), own.data.ravel()) > 0
        is_reached[0] = False
        shares[name] = tissues.whole(share * is_reached[pieces])
    return shares
