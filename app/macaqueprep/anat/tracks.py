"""Finding the thin, straight and dark lines that electrodes and cannulas leave in a scan."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.spatial.transforms import apply_affine

_SCALE_VOXELS = 0.9
_LEAST_CURVATURE, _LEAST_ROUNDNESS = 0.035, 0.45  # across a line; a sulcus is curved one way only
_MOST_CANDIDATES, _MOST_TRIES = 1500, 30
_NEAR_LINE_MM, _LEAST_ALIGNMENT = 1.0, 0.9
_RING_MM, _N_AROUND = 2.5, 12
_LEAST_DARKENING = 0.2  # against all sides but the darkest
_STEP_MM, _LONGEST_GAP_MM, _REACH_MM = 0.5, 4.0, 40.0
_LEAST_LENGTH_MM, _LEAST_IN_SOLID_MM = 12.0, 4.0
_LEAST_CLEAR_SHARE = 0.4  # of its way from the surface
_DARKER_THAN_TISSUE = 0.8


def find_tracks(image: Volume, brain: np.ndarray, solid: np.ndarray) -> Iterator[np.ndarray]:
    """For each, every voxel's depth within it, in mm. `image` has tissue at 1, and cubic voxels.

    Vessels run straight too, but in sulci. So a track must cross `solid` tissue, which has none.
    """
    points_mm, headings = _line_voxels(image, ndimage.binary_erosion(brain))
    is_solid = solid[image.grid.nearest_voxels(points_mm)]
    offsets_mm = points_mm - points_mm[:, None]
    along_mm = np.einsum("ijk,ik->ij", offsets_mm, headings)
    across_mm2 = np.sum(offsets_mm**2, axis=2) - along_mm**2
    is_in_line = across_mm2 < (_NEAR_LINE_MM + 0.1 * np.abs(along_mm)) ** 2
    is_in_line &= (np.abs(headings @ headings.T) > _LEAST_ALIGNMENT) & (np.abs(along_mm) < 10)
    is_in_line[~is_solid] = False
    inside, solid_share = image.with_data(brain), image.with_data(solid)
    for _ in range(min(_MOST_TRIES, len(points_mm))):
        members = is_in_line[is_in_line.sum(axis=1).argmax()].copy()
        if members.sum() < _LEAST_IN_SOLID_MM:
            return
        chosen = members
        for _ in range(2):
            centre_mm = points_mm[chosen].mean(axis=0)
            axes = np.linalg.svd(points_mm[chosen] - centre_mm, full_matrices=False)[2]
            apart_mm = np.linalg.norm((points_mm - centre_mm) @ axes[1:].T, axis=1)
            is_aligned = np.abs(headings @ axes[0]) > _LEAST_ALIGNMENT
            chosen = members | ((apart_mm < _NEAR_LINE_MM) & is_aligned)
        is_in_line[:, chosen] = False
        if found := _dark_stretch(image, inside, solid_share, centre_mm, axes):
            first_mm, last_mm, radius_mm = found
            places_mm = (image.grid.points_mm() - centre_mm) @ axes.T
            places_mm[:, 0] -= places_mm[:, 0].clip(first_mm, last_mm)
            yield radius_mm - np.linalg.norm(places_mm, axis=1).reshape(brain.shape)


def _line_voxels(image: Volume, within: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those that lie in a dark tube, by the image's Hessian, and each tube's direction."""
    blurred = ndimage.gaussian_filter(np.minimum(image.data, 1.3), _SCALE_VOXELS)
    is_dip = within & (ndimage.laplace(blurred) > 2 * _LEAST_CURVATURE)
    slopes = np.gradient(blurred)
    hessians = np.empty((np.count_nonzero(is_dip), 3, 3), np.float32)
    for a, b in combinations_with_replacement(range(3), 2):
        hessians[:, a, b] = hessians[:, b, a] = np.gradient(slopes[a], axis=b)[is_dip]
    curvatures, axes = np.linalg.eigh(hessians)
    along, lesser, greater = curvatures.T
    is_tube = (lesser > _LEAST_CURVATURE) & (lesser > _LEAST_ROUNDNESS * greater)
    scores = np.where(is_tube, lesser - 2 * np.abs(along), 0)
    best = np.argsort(-scores)[: min(_MOST_CANDIDATES, np.count_nonzero(scores > 0))]
    to_world = image.affine[:3, :3] / image.grid.voxel_size_mm
    points_mm = apply_affine(image.affine, np.argwhere(is_dip)[best].astype(np.float32))
    return points_mm, (axes[best, :, 0] @ to_world.T).astype(np.float32)


def _dark_stretch(
    image: Volume, brain: Volume, solid: Volume, centre_mm: np.ndarray, axes: np.ndarray
) -> tuple[float, float, float] | None:
    """Its ends along the first axis, and its radius; if the line is darker than all around it."""
    along_mm = np.arange(-_REACH_MM, _REACH_MM, _STEP_MM)
    line_mm = centre_mm + along_mm[:, None] * axes[0]
    angles = np.linspace(0, 2 * np.pi, _N_AROUND, endpoint=False)
    spokes = np.column_stack([np.cos(angles), np.sin(angles)]) @ axes[1:]
    radii_mm = np.linspace(0, _RING_MM, 11)
    points_mm = line_mm[:, None, None] + radii_mm[:, None, None] * spokes
    values = sample_at(image, points_mm.reshape(-1, 3)).reshape(points_mm.shape[:3])
    middle, around = values[:, 0, 0], np.sort(values[:, -1], axis=1)[:, 1]
    in_brain = sample_at(brain, line_mm) > 0.5
    is_clear = in_brain & (
        middle < np.minimum((1 - _LEAST_DARKENING) * around, _DARKER_THAN_TISSUE)
    )
    is_clear &= around > _DARKER_THAN_TISSUE
    n_gap = round(_LONGEST_GAP_MM / _STEP_MM)
    stretches = ndimage.label(ndimage.maximum_filter(is_clear, n_gap))[0] * is_clear
    counts = np.bincount(stretches, minlength=2)[1:]
    if counts.max() * _STEP_MM < _LEAST_LENGTH_MM:
        return None
    own = stretches == counts.argmax() + 1
    if np.sum(sample_at(solid, line_mm[own])) * _STEP_MM < _LEAST_IN_SOLID_MM:
        return None
    profile = np.median(values[own], axis=(0, 2))
    radius_mm = np.interp(0.5 * (profile[0] + profile[-1]), np.sort(profile), radii_mm)
    # It goes on through sulci and to the surface, where it is as dark but no longer stands out.
    is_dark = in_brain & (middle < 0.5 * (profile[0] + profile[-1]))
    is_track = ndimage.binary_propagation(own, mask=ndimage.maximum_filter(own | is_dark, n_gap))
    is_from_outside = not in_brain[is_track].all()
    if not is_from_outside or own[is_track & in_brain].mean() < _LEAST_CLEAR_SHARE:
        return None
    ends_mm = along_mm[is_track & (own | is_dark)][[0, -1]]
    return float(ends_mm[0]), float(ends_mm[1]), float(radius_mm)
