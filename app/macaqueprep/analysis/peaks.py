"""The local maxima of a map's clusters.

They are placed by the effect. Its z also follows the error, which is largest where a response
varies most, and so peaks beside the response.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

_SMOOTHING_VOXELS = 0.7  # SD
_SURE_SHARE = 0.5  # of a cluster's largest z. A large effect with less is damped: it may be noise.
# A peak stands out by this share of its height, and by this many errors.
_LEAST_DIP, _LEAST_DIP_ERRORS = 0.2, 2.0
_USUAL_VOXEL_MM = 1.5  # in coarser voxels, smoothing fills more of a dip, and so less is asked
_MOST_CANDIDATES = 60  # in one cluster


@dataclass(frozen=True, eq=False)
class Peak:
    cluster: int
    place_voxels: np.ndarray  # the centre of its top
    top: np.ndarray  # the flat indices of those voxels


def find_peaks(
    numbers: np.ndarray,
    z: np.ndarray,
    effect: np.ndarray,
    error: np.ndarray,
    voxel_size_mm: np.ndarray,
) -> Iterator[Peak]:
    """Each cluster's, the highest first. NaN is untested."""
    is_known = np.isfinite(effect)
    least_dip = _LEAST_DIP * min(_USUAL_VOXEL_MM / voxel_size_mm.mean(), 1)
    sums, shares = (
        ndimage.gaussian_filter(own, _SMOOTHING_VOXELS, output=np.float32)
        for own in (np.where(is_known, effect, 0), 1.0 * is_known)
    )
    indices = np.arange(z.size).reshape(z.shape)
    for cluster, box in enumerate(ndimage.find_objects(numbers), start=1):
        inside = numbers[box] == cluster
        own_z = np.where(inside, z[box], 0)
        trust = np.minimum(np.abs(own_z) / (_SURE_SHARE * np.abs(own_z).max()), 1)
        smooth = np.sign(own_z) * sums[box] / np.maximum(shares[box], 1e-6)
        heights = np.where(inside, np.maximum(smooth * trust, 1e-12), 0)
        first = np.array([side.start for side in box])
        for place, top in _tops(heights, error[box], least_dip):
            yield Peak(cluster, first + place, indices[box][top])


def _tops(
    heights: np.ndarray, error: np.ndarray, least_dip: float
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each one's centre and mask. A top reaches down by a dip, and holds no other peak."""

    def excess_at(voxel: tuple[int, ...], share: float) -> np.ndarray:
        dip = max(share * heights[voxel], _LEAST_DIP_ERRORS * error[voxel])
        excess = np.maximum(heights - max(heights[voxel] - dip, 0), 0)
        pieces = ndimage.label(excess)[0]
        return excess * (pieces == pieces[voxel])

    is_maximum = (heights > 0) & (heights == ndimage.maximum_filter(heights, 3))
    candidates = np.argwhere(is_maximum)[np.argsort(-heights[is_maximum], kind="stable")]
    seen, peaks = np.zeros(heights.shape, bool), []
    for voxel in map(tuple, candidates[:_MOST_CANDIDATES]):
        if not seen[voxel]:
            top = excess_at(voxel, least_dip) > 0
            peaks += [voxel] * (not seen[top].any())
            seen |= top
    for voxel in peaks:
        excess = excess_at(voxel, _LEAST_DIP)
        if any(excess[other] for other in peaks if other != voxel):
            excess = excess_at(voxel, least_dip)
        centre = np.array(ndimage.center_of_mass(excess**2))
        is_inside = excess[tuple(np.rint(centre).astype(int))]  # a curved top may miss its centre
        yield centre if is_inside else np.array(voxel, float), excess > 0
