"""Faults of acquisition and other sequences, made from a sound scan with numpy and scipy alone."""

import numpy as np
from scipy import ndimage


def folded(data, axis, n_slices):
    """A field of view that is too short: its first slices are added onto the last ones."""
    slices = np.moveaxis(data, axis, 0)
    kept = slices[n_slices:].copy()
    kept[-n_slices:] += slices[:n_slices]
    return np.moveaxis(kept, 0, axis)


def mp2rage(t1w, white_level, seed=0):
    """The uniform image, from 0 to 4095, and the second inversion (Marques et al., 2010)."""
    level = t1w / white_level
    density = np.interp(ndimage.gaussian_filter(level, 0.5), (0.12, 0.3), (0, 1))
    first_over_second = np.interp(level, (0, 1, 1.5), (-0.9, 0.35, 0.9))
    real, imaginary = np.random.default_rng(seed).normal(0, 0.025, (2, 2, *t1w.shape))
    first, second = np.stack([density * first_over_second, density]) + real + 1j * imaginary
    ratio = (first.conj() * second).real / (abs(first) ** 2 + abs(second) ** 2)
    return np.round(4095 * (ratio + 0.5)), 500 * abs(second)
