"""Further scans of one head: sound ones, and ones in which something has changed."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from macaqueprep.spatial.images import Volume


def places_mm(scan):
    """Of each voxel, as (i, j, k, 3)."""
    return (
        np.indices(scan.data.shape).transpose(1, 2, 3, 0) @ scan.affine[:3, :3].T
        + scan.affine[:3, 3]
    )


def scanned_again(scan, level, random):
    """With another pose, voxel size, field of view, distortion, contrast, coil, motion and noise.

    `level` is the brain's brightness.
    """
    sizes_mm = scan.grid.voxel_size_mm
    step = random.uniform(1, 1.25)
    shape = (np.array(scan.data.shape) * random.uniform(0.96, 1.1, 3) / step).astype(int)
    offsets_mm = (np.indices(shape).T - (shape - 1) / 2) * step * sizes_mm
    turn = Rotation.from_rotvec(random.uniform(-6, 6, 3), degrees=True).as_matrix()
    bent_mm = offsets_mm + 0.4 * np.sin(offsets_mm[..., ::-1] / 20 + random.uniform(0, 6, 3))
    source = (bent_mm @ turn.T / sizes_mm + (np.array(scan.data.shape) - 1) / 2).T
    data = ndimage.map_coordinates(scan.data / level, source, order=1, mode="nearest").clip(0)
    data **= random.uniform(0.8, 1.25)
    moved = ndimage.shift(data, random.uniform(-1, 1, 3) / sizes_mm, order=1, mode="nearest")
    ghost = np.roll(data, shape[1] // 3, axis=1)
    data += random.uniform(0, 0.3) * (moved - data) + random.uniform(0, 0.04) * ghost
    towards_coil = Rotation.random(random_state=random).as_matrix()[0]
    from_coil_mm = np.linalg.norm(offsets_mm - 55 * towards_coil, axis=-1).T
    data *= 1 + random.uniform(0, 3) * np.exp(-(from_coil_mm - 20) / 25)
    noise = random.normal(0, 1 / random.uniform(15, 60), (2, *shape))
    data = np.hypot(data + noise[0], noise[1]) * random.uniform(100, 1000)
    return Volume(data.astype(np.float32), scan.affine @ np.diag([step, step, step, 1]))


def moved_during(scan, sd_mm, random):
    """Each plane of k-space is acquired with the head at a place of its own."""
    spectrum = np.fft.fftn(scan.data)
    frequencies = np.meshgrid(*map(np.fft.fftfreq, scan.data.shape), indexing="ij", sparse=True)
    shifts = random.normal(0, sd_mm, (scan.data.shape[1], 3)) / scan.grid.voxel_size_mm
    turns = sum(k * shifts[None, :, None, axis] for axis, k in enumerate(frequencies))
    return scan.with_data(np.abs(np.fft.ifftn(spectrum * np.exp(2j * np.pi * turns))).astype("f4"))


def mirrored(scan):
    return scan.with_data(np.ascontiguousarray(scan.data[::-1]))


def with_ball(scan, centre_mm, radius_mm, value):
    inside = np.linalg.norm(places_mm(scan) - centre_mm, axis=-1) <= radius_mm
    return scan.with_data(np.where(inside, np.float32(value), scan.data))


def with_chamber(scan, base_mm, axis, value, has_grid):
    """A cylinder 14 mm wide and 12 mm high. A grid leaves rods of 1 mm, every 2 mm."""
    across = np.linalg.svd(np.array([axis], float))[2]
    across[0] *= np.sign(across[0] @ axis)
    height, u, v = np.moveaxis((places_mm(scan) - base_mm) @ across.T, -1, 0)
    inside = (height >= 0) & (height <= 12) & (np.hypot(u, v) <= 7)
    filled = (u % 2 < 1) & (v % 2 < 1) if has_grid else inside
    return scan.with_data(np.where(inside, np.float32(value) * filled, scan.data))
