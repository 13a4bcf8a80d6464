"""The template as it would look in other contrasts, and which of them a scan has."""

import numpy as np

from macaqueprep.spatial.images import Volume, smooth
from macaqueprep.spatial.pose import Pose, refine_pose
from macaqueprep.spatial.pose_features import invert_contrast
from macaqueprep.templates.model import Template, Tissue

_FLAIR_LEVELS = {Tissue.CSF: 0.45, Tissue.CORTEX: 1, Tissue.SUBCORTEX: 0.85, Tissue.WHITE: 0.7}


def template_in(contrast: str, template: Template) -> Volume:
    """`contrast` is T1w, T2w or FLAIR."""
    head, brain = template.head, template.brain_mask
    if contrast == "T1w":
        return head
    if contrast == "T2w":
        return invert_contrast(head, brain)
    data = 0.5 * np.clip(head.data / np.percentile(head.data[brain.data], 98), 0, 1)
    for tissue, level in _FLAIR_LEVELS.items():
        data[template.tissues.data == tissue] = level
    return smooth(head.with_data(data), 0.4)


def best_contrast(scan: Volume, pose: Pose, template: Template) -> str:
    """A FLAIR has the dark skull and fluid of a T1w, so its pose alone does not give it away."""
    targets = {name: template_in(name, template) for name in ("T1w", "T2w", "FLAIR")}
    return refine_pose(scan, targets, template.brain_mask, pose.target_to_scan, True).contrast
