"""What a template with only a T1w and a mask lacks: tissue classes, sides and an atlas."""

from collections.abc import Mapping, Sequence

import numpy as np

from macaqueprep.errors import InputError
from macaqueprep.spatial.images import Volume, mask_points_mm, over_local_mean
from macaqueprep.templates.model import CEREBELLUM, Parcellation, Region, Tissue

PRIOR_TISSUES = {"CSF": Tissue.CSF, "GM": Tissue.CORTEX, "WM": Tissue.WHITE}
_SHADING_MM = 10.0
# In a macaque's brain, about the darkest seventh is fluid, and the brightest 30% white matter.
_STARTING_PERCENTILES = (7, 42, 85)
_LEAST_SYMMETRY = 0.9


def tissues_from_priors(priors: Mapping[str, np.ndarray], brain: np.ndarray) -> np.ndarray:
    labels = np.array([PRIOR_TISSUES[name] for name in priors], np.int16)
    return labels[np.argmax(list(priors.values()), axis=0)] * brain


def tissues_from_intensity(head: Volume, brain: np.ndarray) -> np.ndarray:
    """Three classes by k-means. Deep nuclei become grey or white matter, by their brightness."""
    values = over_local_mean(head, brain, _SHADING_MM)[brain]
    values = np.minimum(values, np.percentile(values, 98))  # vessels would get a class of their own
    means = np.percentile(values, _STARTING_PERCENTILES)
    for _ in range(20):
        classes = np.digitize(values, (means[1:] + means[:-1]) / 2)
        means = np.bincount(classes, values, 3) / np.maximum(np.bincount(classes, minlength=3), 1)
        means.sort()
    tissues = np.zeros(brain.shape, np.int16)
    tissues[brain] = np.array(list(PRIOR_TISSUES.values()))[classes]
    return tissues


def left_of_midline(brain_mask: Volume, name: str) -> np.ndarray:
    """By x, for a template that lies upright."""
    points_mm = mask_points_mm(brain_mask)
    midline_mm = float(points_mm[:, 0].mean(dtype=np.float64))
    mirrored_mm = points_mm * [-1, 1, 1] + [2 * midline_mm, 0, 0]
    is_hit = brain_mask.data[brain_mask.grid.nearest_voxels(mirrored_mm)]
    if is_hit.mean() < _LEAST_SYMMETRY or points_mm.std(axis=0).argmax() != 1:
        raise InputError(
            f"{name} does not lie upright, with x to the right and y to the front. Reorient it."
        )
    return brain_mask.grid.points_mm()[:, 0].reshape(brain_mask.data.shape) < midline_mm


def tissue_atlas(tissues: np.ndarray) -> Parcellation:
    """Stands in where a template has no atlas."""
    present = [tissue for tissue in Tissue if (tissues == tissue).any()]
    regions = tuple(Region(t.value, t.name.lower(), t.name.lower()) for t in present)
    return Parcellation("Tissue", None, np.where(np.isin(tissues, present), tissues, 0), regions)


def parts_from_atlases(levels: Sequence[Parcellation]) -> dict[str, np.ndarray]:
    """SARM has a cerebellum, for a copy of NMT that lacks the mask of it."""
    for level in (level for level in levels if (level.atlas, level.level) == ("SARM", 2)):
        for region in (region for region in level.regions if region.name == "Cb"):
            return {CEREBELLUM: level.labels == region.index}
    return {}
