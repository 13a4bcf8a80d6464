"""Later scans of a real head: with a drawn chamber and track, or as a drawn CT, in any pose."""

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation
from skimage.transform import iradon, radon


def _along_a_track(image, brain, random):
    """Each voxel's distance from a line through the brain, and its height over the brain there."""
    points_mm = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(brain.shape), 0, -1))
    axis = random.normal(size=3)
    offsets_mm = points_mm - points_mm[brain].mean(axis=0) - random.normal(0, 4, 3)
    heights_mm = offsets_mm @ (axis := axis / np.linalg.norm(axis))
    apart_mm = np.linalg.norm(offsets_mm - heights_mm[..., None] * axis, axis=-1)
    return apart_mm, heights_mm - heights_mm[brain & (apart_mm < 2)].max()


def with_chamber(image, brain, random):
    """A bright chamber with a dark wall, the void of its screws, an electrode, and another coil."""
    apart_mm, heights_mm = _along_a_track(image, brain, random)
    data, level = image.data.copy(), np.median(image.data[brain])
    data[(apart_mm < 13) & (heights_mm > -1.5) & (heights_mm < 22)] = 0
    data[(apart_mm < 9) & (heights_mm > 1) & (heights_mm < 20)] = 2.5 * level
    data[(apart_mm < 0.9) & (heights_mm > -25) & (heights_mm < 20)] = 0
    data = ndimage.gaussian_filter(data, 0.4) * np.exp(0.012 * heights_mm)
    return image.with_data(np.abs(data + random.normal(0, 0.03 * level, data.shape)))


def as_ct(image, brain, random):
    """In Hounsfield units. Bone is what is dark within the head, and a titanium ring streaks."""
    blurred = ndimage.gaussian_filter(image.data, 0.5)
    outside_mm = ndimage.distance_transform_edt(~brain, image.grid.voxel_size_mm)
    level = np.median(blurred[brain])
    head = ndimage.binary_closing((blurred > 0.3 * level) | brain, iterations=4)
    head = ndimage.binary_fill_holes(head | (outside_mm < 4))
    is_bone = head & (outside_mm > 0.5) & (blurred < 0.4 * level)
    is_bone |= (outside_mm > 0.5) & (outside_mm < 1.6)
    units = np.where(is_bone, 1100.0, np.where(head, 35.0, -1000.0))
    apart_mm, heights_mm = _along_a_track(image, brain, random)
    is_metal = (abs(apart_mm - 10) < 1) & (heights_mm > 0) & (heights_mm < 14) & ~brain
    units[is_metal] = 8000
    angles, size = np.arange(0, 180, 4.0), max(units.shape[:2])
    for k in np.flatnonzero(is_metal.any(axis=(0, 1))):  # the beam hardens in metal
        metal = np.pad(1.0 * is_metal[..., k], [(0, size - n) for n in units.shape[:2]])
        streaks = iradon(-150 * radon(metal, angles, circle=False) ** 2, angles, size, circle=False)
        units[..., k] += streaks[: units.shape[0], : units.shape[1]]
    return image.with_data(ndimage.gaussian_filter(units, 0.6) + random.normal(0, 15, units.shape))


def in_any_pose(image, random, outside=0.0):
    """Resampled at a tilt, under a header that is turned at random. With the map of its points."""
    centre = (np.array(image.data.shape) - 1) / 2
    tilt = Rotation.from_rotvec(random.normal(0, 8, 3), degrees=True).as_matrix()
    sizes_mm = image.grid.voxel_size_mm
    linear = tilt * sizes_mm / sizes_mm[:, None]
    to_voxels = nib.affines.from_matvec(linear, centre - linear @ centre + random.normal(0, 1, 3))
    data = ndimage.affine_transform(image.data, to_voxels, order=3, cval=outside)
    moved = nib.affines.from_matvec(
        Rotation.random(rng=random).as_matrix(), random.normal(0, 30, 3)
    )
    posed = nib.Nifti1Image(data.astype("f4"), moved @ image.affine @ to_voxels)
    order = np.column_stack([random.permutation(3), random.choice([-1, 1], 3)])
    return posed.as_reoriented(order), moved
