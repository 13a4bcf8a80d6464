"""MP2RAGE's uniform image (UNI), whose air and bone are noise over its whole range.

A T1w is dark there, and pose search and registration rely on that dark skull.
"""

import numpy as np
from scipy import ndimage

from macaqueprep.spatial.images import Volume

# Of the image's range. Pure noise has a roughness near 0.2 and tissue under 0.03.
_NOISY_ROUGHNESS = 0.08
_NOISE_LEVELS = (0.35, 0.65)  # the ratio of two noises is centred on half the range
_LEAST_SHARE = 0.03  # of the voxels, both of noise and of tissue
_HALF_WEIGHT_NOISES = 2.5  # a second inversion this far over its noise keeps half of the UNI
_FADING_ROUGHNESS = (0.4, 0.7)  # of the noise's own: from where the UNI is kept to where it is dark


def has_noisy_background(scan: Volume) -> bool:
    """Whether this is a UNI image that has not been denoised, whatever its name."""
    is_noise, is_tissue, _ = _noise_and_tissue(scan)
    return bool(min(is_noise.mean(), is_tissue.mean()) >= _LEAST_SHARE)


def quiet_background(uniform: Volume, second_inversion: Volume | None = None) -> Volume:
    """Dark wherever there is no signal, and unchanged in tissue, but for starting at 0.

    As in O'Brien et al. (2014), the second inversion, on the same grid, tells where that is.
    Without it, the noise gives itself away by its roughness.
    """
    is_noise, _, roughness = _noise_and_tissue(uniform)
    if second_inversion is None:
        weight = np.interp(roughness / np.median(roughness[is_noise]), _FADING_ROUGHNESS, (1, 0))
    else:
        signal = np.abs(second_inversion.data, dtype=float)
        floor = _HALF_WEIGHT_NOISES * np.median(signal[is_noise])
        # Smoothing evens out the noise, and the minimum keeps it from widening the tissue.
        signal = np.minimum(signal, ndimage.gaussian_filter(signal, 0.7))
        weight = signal**4 / (signal**4 + floor**4 + 1e-300)
    return uniform.with_data(((uniform.data - uniform.data.min()) * weight).astype(np.float32))


def shows_the_same_head(uniform: Volume, second_inversion: Volume) -> bool:
    """Whether the second inversion is dark where the UNI is noise, and bright where it is not."""
    is_noise, is_tissue, _ = _noise_and_tissue(uniform)
    signal = np.abs(second_inversion.data)
    noise, tissue = np.median(signal[is_noise]), np.percentile(signal[is_tissue], 10)
    return bool(tissue > _HALF_WEIGHT_NOISES * noise)


def _noise_and_tissue(scan: Volume) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The voxels that are noise, those that are tissue, and the roughness that tells them apart.

    That is the local size of what alternates along all three axes, as noise does and edges do not.
    """
    data = scan.data
    alternating = unit = ((data - data.min()) / max(float(np.ptp(data)), 1e-20)).astype(np.float32)
    for axis in range(3):
        alternating = ndimage.correlate1d(alternating, np.array([1, -2, 1]) / np.sqrt(6), axis)
    roughness, level = (ndimage.uniform_filter(own, 3) for own in (np.abs(alternating), unit))
    low, high = _NOISE_LEVELS
    is_noise = (roughness > _NOISY_ROUGHNESS) & (level > low) & (level < high)
    return is_noise, (roughness < 0.75 * _NOISY_ROUGHNESS) & (unit > low), roughness
