"""Removing the smooth intensity gradient that receive coils leave in an image.

The method is N4 (Tustison et al., 2010). ITK's treats the voxels as scattered points. On a grid its
spline fit separates into one small matrix for each axis, which gives the same field about thirty
times faster.
"""

import numpy as np
from scipy import fft
from scipy.interpolate import BSpline

from macaqueprep.errors import ProcessingError
from macaqueprep.spatial.images import Volume, grid_around
from macaqueprep.spatial.resampling import antialias, resample, sample_at

_FIT_VOXEL_MM = 2.0  # the field is smooth, so a coarse grid gives it at a fraction of the cost
_MARGIN_MM = 6.0
_N_LEVELS = 3  # spline spacing down to about 20 mm: finer ones begin to flatten anatomy
_LEAST_VOXELS = 500

_N_ITERATIONS = 30  # for each level
_LEAST_CHANGE = 1e-6  # the coefficient of variation of one iteration's field
# These three are ANTs' defaults.
_N_BINS = 200
_BLUR_FWHM = 0.15  # of the histogram, in log intensity
_WIENER_NOISE = 0.01
_N_PADDED_BINS = 512


def correct_bias(
    image: Volume,
    brain_mask: Volume,
    mask_to_image: np.ndarray,
) -> Volume:
    return without_bias(image, estimate_bias(image, brain_mask, mask_to_image))


def without_bias(image: Volume, field: Volume) -> Volume:
    return image.with_data(image.data / _at_voxels(field, image))


def with_bias(image: Volume, field: Volume) -> Volume:
    return image.with_data(image.data * _at_voxels(field, image))


def _at_voxels(field: Volume, image: Volume) -> np.ndarray:
    return sample_at(field, image.grid.points_mm()).reshape(image.data.shape)


def estimate_bias(
    image: Volume,
    brain_mask: Volume,
    mask_to_image: np.ndarray,
    ignored: Volume | None = None,
) -> Volume:
    """A coarse N4 field that is fitted in the brain, and holds constant away from it.

    The fit runs on a grid that follows `brain_mask`, so the scan's orientation and field of view
    do not change it. The brain's median intensity is kept.
    """
    grid = grid_around(brain_mask, _MARGIN_MM, _FIT_VOXEL_MM)
    small = resample(antialias(image, _FIT_VOXEL_MM), grid, mask_to_image)
    mask = resample(brain_mask, grid, method="mask").data & (small.data > 0)
    if ignored:
        mask &= resample(antialias(ignored, _FIT_VOXEL_MM), grid, mask_to_image).data < 0.05
    if mask.sum() < _LEAST_VOXELS:
        raise ProcessingError("The scan has almost no positive values where the brain should be.")
    # N4 works on logarithms, where near-empty voxels would outweigh the tissue.
    mask &= small.data > 0.02 * np.percentile(small.data[mask], 90)
    field = n4_bias_field(small.data, mask, _N_LEVELS)
    field *= np.median(small.data[mask] / field[mask]) / np.median(small.data[mask])
    field = np.clip(field, field[mask].min(), field[mask].max())  # the spline is free outside
    return Volume(field, mask_to_image @ grid.affine)


def n4_bias_field(image: np.ndarray, mask: np.ndarray, n_levels: int) -> np.ndarray:
    """The multiplicative field. Each level halves the spline spacing, from the whole grid."""
    logs = np.log(image[mask], dtype=float)
    log_field = np.zeros(image.shape)
    for level in range(n_levels):
        spline = _Spline(mask, 2**level)
        for _ in range(_N_ITERATIONS):
            corrected = logs - log_field[mask]
            change = spline.through(corrected - _sharpened(corrected))
            log_field += change
            ratios = np.exp(-change[mask])
            if ratios.std() < _LEAST_CHANGE * ratios.mean():
                break
    return np.exp(log_field).astype(np.float32)


class _Spline:
    """The cubic B-spline approximation of Lee et al. (1997), from the voxels of a mask."""

    def __init__(self, mask: np.ndarray, n_spans: int) -> None:
        knots = np.arange(-3.0, n_spans + 4)
        self._mask = mask
        self._bases = [
            BSpline.design_matrix(np.linspace(0, n_spans, size), knots, 3).toarray()
            for size in mask.shape
        ]
        x, y, z = (np.sum(basis**2, axis=1) for basis in self._bases)
        self._squares = (x[:, None, None] * y[:, None] * z)[mask]
        self._weights = _along_axes(1.0 * mask, [basis.T**2 for basis in self._bases])

    def through(self, values: np.ndarray) -> np.ndarray:
        """On the whole grid, from a value for each voxel of the mask."""
        placed = np.zeros(self._mask.shape)
        placed[self._mask] = values / self._squares
        sums = _along_axes(placed, [basis.T**3 for basis in self._bases])
        lattice = sums / np.where(self._weights > 0, self._weights, 1)
        return _along_axes(lattice, self._bases)


def _along_axes(values: np.ndarray, matrices: list[np.ndarray]) -> np.ndarray:
    for matrix in matrices:
        values = np.tensordot(values, matrix, (0, 1))
    return values


def _sharpened(logs: np.ndarray) -> np.ndarray:
    """Each value's expected true one, if the histogram is a sharper one that the field blurs."""
    width = np.ptp(logs) / (_N_BINS - 1)
    if not width:
        return logs
    places = (logs - logs.min()) / width + (_N_PADDED_BINS - _N_BINS) // 2
    lower = places.astype(np.intp)
    counts = np.bincount(lower, lower + 1 - places, _N_PADDED_BINS)
    counts += np.bincount(lower + 1, places - lower, _N_PADDED_BINS)
    bins = np.arange(_N_PADDED_BINS)
    sd = _BLUR_FWHM / width / np.sqrt(8 * np.log(2))
    distances = np.minimum(bins, _N_PADDED_BINS - bins)
    blur = fft.rfft(np.exp(-0.5 * (distances / sd) ** 2) / (sd * np.sqrt(2 * np.pi))).real
    sharp = np.maximum(fft.irfft(fft.rfft(counts) * blur / (blur**2 + _WIENER_NOISE)), 0)
    moments, totals = fft.irfft(fft.rfft([bins * sharp, sharp]) * blur)
    expected = moments / np.where(totals != 0, totals, 1)
    return logs + width * (np.interp(places, bins, expected) - places)
