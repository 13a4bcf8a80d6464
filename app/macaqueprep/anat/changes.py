"""Places where two aligned scans of one head differ, as after a lesion or with a chamber."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from macaqueprep.spatial.images import Volume, dilate, mask_centre_mm, mask_points_mm, smooth
from macaqueprep.spatial.resampling import sample_at

REACH_MM = 20.0  # from the brain; takes in chambers and grids
# Brightness is given in units of the brain's median.
_BLUR_MM = 0.5
_SHADING_MM = 8.0
_LEAST_STEP_IN_BRAIN = 0.25
_LEAST_STEP_IN_NOISE = 4.0  # standard deviations
_LEAST_IN_BRAIN_MM3 = 15.0
_SKULL_MM = 5.0  # from the brain; farther out, coils and ear bars push muscle and skin aside
_SKULL_SHIFT_VOXELS, _SCALP_SHIFT_VOXELS = 1, 2
_GAIN_OUTSIDE = 1.5  # the bias field is not fitted outside the brain
_LEAST_STEP_OUTSIDE = 0.2
_GAIN_IN_GRAIN, _LEAST_STEP_IN_GRAIN = 2.0, 0.1
_LEAST_OUTSIDE_MM3 = 100.0


@dataclass(frozen=True, eq=False)
class Change:
    place: Volume  # a mask
    is_in_brain: bool
    is_reference_odd: bool  # whether the reference is clearly the less usual of the two there

    @property
    def volume_mm3(self) -> float:
        return int(np.count_nonzero(self.place.data)) * self.place.grid.voxel_volume_mm3


def find_change(
    reference: Volume, scan: Volume, in_view: np.ndarray, brain: Volume, template: Volume
) -> Change | None:
    """The largest change in the brain, or else on top of it.

    All lie upright on one grid of 1 mm. The scans are corrected for coil bias, and `in_view` is
    what both of them see. The template only tells which of the two is the usual one.
    """
    in_view = ndimage.binary_erosion(in_view)
    inside = brain.data & in_view
    first, second, usual = (_levelled(image, inside) for image in (reference, scan, template))
    in_brain = _change_in_brain(first, second, usual, inside)
    return in_brain or _change_on_top(first, second, in_view, brain)


def _change_in_brain(
    first: Volume, second: Volume, template: Volume, inside: np.ndarray
) -> Change | None:
    first, second, template = (smooth(image, _BLUR_MM) for image in (first, second, template))
    matched = _matched(second, first.data, inside)
    noise = 1.48 * np.median(np.abs(matched - first.data)[inside])
    step = max(_LEAST_STEP_IN_BRAIN, _LEAST_STEP_IN_NOISE * noise)
    differs = _stands_out(first.data, matched, step) | _stands_out(matched, first.data, step)
    place = _largest_patch(first.with_data(differs & inside), _LEAST_IN_BRAIN_MM3)
    if place is None:
        return None
    usual = _matched(template, first.data, inside)[place.data]
    return Change(place, True, _is_odd(first.data[place.data], matched[place.data], usual))


def _change_on_top(
    first: Volume, second: Volume, in_view: np.ndarray, brain: Volume
) -> Change | None:
    # Lower down, the jaw, the eyes and the neck move between any two scans.
    heights_mm = brain.grid.points_mm()[:, 2].reshape(brain.data.shape)
    on_top = heights_mm > mask_centre_mm(brain)[2]
    around = dilate(brain, REACH_MM).data & ~brain.data & on_top & in_view
    skull = dilate(brain, _SKULL_MM).data
    grains = [_grain(image.data, in_view) for image in (first, second)]
    first, second = (smooth(image, _BLUR_MM) for image in (first, second))
    levels = (first.data, second.data, _GAIN_OUTSIDE, _LEAST_STEP_OUTSIDE)
    differs = _one_exceeds(*levels, _SCALP_SHIFT_VOXELS)
    differs |= _one_exceeds(*levels, _SKULL_SHIFT_VOXELS) & skull
    differs |= _one_exceeds(grains[0], grains[1], _GAIN_IN_GRAIN, _LEAST_STEP_IN_GRAIN, 1)
    place = _largest_patch(brain.with_data(differs & around), _LEAST_OUTSIDE_MM3)
    if place is None:
        return None
    opposite_mm = mask_points_mm(place) * [-1, 1, 1]
    usual = (sample_at(first, opposite_mm) + sample_at(second, opposite_mm)) / 2
    return Change(place, False, _is_odd(first.data[place.data], second.data[place.data], usual))


def _levelled(image: Volume, brain: np.ndarray) -> Volume:
    return image.with_data(image.data / max(float(np.median(image.data[brain])), 1e-20))


def _matched(scan: Volume, reference: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """The scan with the reference's contrast and shading, as another sequence or coil needs."""
    shares = np.linspace(5, 95, 10)
    own, wanted = (np.percentile(data[brain], shares) for data in (scan.data, reference))
    # Past the usual tissues the contrast is kept, or a lesion would be mapped to one of them.
    matched = scan.data + np.interp(scan.data, own, wanted - own)
    alike = brain & (np.abs(matched - reference) < _LEAST_STEP_IN_BRAIN)
    target, found = (
        smooth(scan.with_data(data * alike), _SHADING_MM).data for data in (reference, matched)
    )
    return matched * (target + 1e-6) / (found + 1e-6)


def _stands_out(image: np.ndarray, other: np.ndarray, step: float) -> np.ndarray:
    """Where no neighbour in the other is like it, so that a shifted edge does not count."""
    near = ndimage.generate_binary_structure(3, 1)
    is_brighter = image > ndimage.maximum_filter(other, footprint=near) + step
    return is_brighter | (image < ndimage.minimum_filter(other, footprint=near) - step)


def _grain(image: np.ndarray, in_view: np.ndarray) -> np.ndarray:
    """The strength of detail as fine as a grid's holes. A plain edge has none."""
    return ndimage.uniform_filter(np.abs(image - ndimage.median_filter(image, 3)) * in_view, 3)


def _one_exceeds(
    first: np.ndarray, second: np.ndarray, gain: float, step: float, shift_voxels: int
) -> np.ndarray:
    """Where either image is far above all that the other has nearby."""
    near_first, near_second = (
        ndimage.maximum_filter(image, 2 * shift_voxels + 1) for image in (first, second)
    )
    return (first > gain * near_second + step) | (second > gain * near_first + step)


def _largest_patch(differs: Volume, least_mm3: float) -> Volume | None:
    """Voxels up to two apart are one patch, as the holes of a grid are."""
    joined = ndimage.maximum_filter(differs.data, 3)
    patches = ndimage.label(joined)[0] * differs.data
    volumes_mm3 = np.bincount(patches.ravel(), minlength=2)[1:] * differs.grid.voxel_volume_mm3
    if volumes_mm3.max() < least_mm3:
        return None
    return differs.with_data(patches == volumes_mm3.argmax() + 1)


def _is_odd(values: np.ndarray, other: np.ndarray, usual: np.ndarray) -> bool:
    return bool(np.abs(values - usual).mean() > 1.5 * np.abs(other - usual).mean())
