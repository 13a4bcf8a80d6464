"""Planted phase-encode distortion, as physics makes it: tissue is carried along, and piles up."""

import numpy as np
from scipy import ndimage


def distort(image: np.ndarray, shift_voxels: np.ndarray, axis: int) -> np.ndarray:
    """The image after the tissue of each voxel has moved by its shift along `axis`."""
    lines, shifts = (np.moveaxis(array, axis, -1) for array in (image, shift_voxels))
    places = np.arange(lines.shape[-1], dtype=float)
    # Where each voxel's signal came from. Past the ends, the shift stays as it is there.
    sources = places - np.array(
        [np.interp(places, places + shift, shift) for shift in shifts.reshape(-1, len(places))]
    ).reshape(lines.shape)
    coordinates = np.indices(lines.shape, dtype=float)
    coordinates[-1] = sources
    moved = ndimage.map_coordinates(lines, coordinates, order=3, mode="nearest")
    return np.moveaxis(moved * np.gradient(sources, axis=-1), -1, axis).astype(np.float32)


def random_field(
    brain_mask: np.ndarray, voxel_size_mm: float, width_mm: float, random: np.random.Generator
) -> np.ndarray:
    """A sum of Gaussian bumps in and near the brain, whose largest size in the brain is 1."""
    places = np.argwhere(brain_mask)
    axes = np.ogrid[tuple(slice(size) for size in brain_mask.shape)]
    field = np.zeros(brain_mask.shape)
    for centre in random.uniform(places.min(axis=0), places.max(axis=0), (6, 3)):
        sigma_voxels = width_mm * random.uniform(0.8, 1.5) / voxel_size_mm
        i, j, k = (
            np.exp(-0.5 * ((a - c) / sigma_voxels) ** 2) for a, c in zip(axes, centre, strict=True)
        )
        field += random.normal() * i * j * k
    return field / np.abs(field[brain_mask]).max()
