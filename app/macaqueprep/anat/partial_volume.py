"""The share of each tissue in each voxel, from the animal's own intensities.

A voxel on a border is a mix of two tissues, and its brightness lies between theirs in proportion.
Those two brightnesses are estimated around every voxel, from a blurred drawing of the tissues.
The template gives the first drawing, and then only tells apart what brightness cannot.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from macaqueprep.anat.tissues import Tissues, template_classes
from macaqueprep.errors import ProcessingError
from macaqueprep.spatial.images import Grid, Volume, mask_box, smooth
from macaqueprep.spatial.local_means import LocalMeans
from macaqueprep.spatial.resampling import Resampler, antialias, resample
from macaqueprep.spatial.threads import call_in_threads, map_in_threads
from macaqueprep.spatial.transforms import Warp, no_warp
from macaqueprep.templates.model import Template, Tissue

_MARGIN_MM = 2.0
_FINEST_VOXEL_MM = 0.4  # finer scans are noisier, and the cost grows with the cube
_BLUR_VOXELS = 0.5
_PRIOR_BLUR_MM = 0.5  # about the error of the warp
# Blades of white matter differ from their neighbours within a millimetre or two.
_WHITE_MM, _GREY_MM, _FLUID_MM = 1.0, 4.0, 3.0
_SHARPENING = 2.5  # undoes the blur, and keeps noise from putting one tissue inside another
_FAINTEST_CONTRAST = 0.3  # of the usual one between white and grey
_DARKEST_NUCLEUS = 0.25  # of the way from cortex to fluid. A darker one would pass for a cyst.
_PRIOR_WEIGHT = 0.1
_DURA_IN_T2W, _FLUID_IN_T2W = (0.4, 0.6), (1.4, 1.8)  # from and to, in units of the cortex
_EDGE_FLUID = 0.2  # the template's share of fluid
_BRIGHTEST_WHITE = 2.5  # in steps from grey to white. Fat and arteries are brighter.
_LEAST_STEP = 0.3  # of grey matter's brightness, where white matter is hardly brighter


@dataclass(frozen=True, eq=False)
class _Priors:
    """What the template says of each voxel."""

    sharp_white: np.ndarray
    sharp_fluid: np.ndarray
    white: np.ndarray
    fluid: np.ndarray
    cortex: np.ndarray
    in_nuclei: np.ndarray  # of the grey matter here, the share that is not cortex
    near_white: np.ndarray  # 0 to 1, as is the next
    near_grey: np.ndarray


@dataclass(frozen=True, eq=False)
class _Levels:
    """The brightness of each pure tissue, around each voxel."""

    white: np.ndarray
    grey: np.ndarray
    fluid: np.ndarray


def segment_tissues(
    head: Volume,
    brain_mask: Volume,
    template: Template,
    warp: Warp,
    n_threads: int = 1,
    t2w: Volume | None = None,
) -> Tissues:
    """A `t2w` lies on the head's grid, and is 0 where it saw nothing."""
    if np.count_nonzero(head.data[brain_mask.data]) < 1000:
        raise ProcessingError("The brain mask holds almost no signal. Look at the raw scan.")
    margin = np.ceil(_MARGIN_MM / head.grid.voxel_size_mm).astype(int)
    box, grid = mask_box(head.with_data(brain_mask.data), margin)
    images = [Volume(own.data[box], grid.affine) for own in (head, t2w) if own]
    mask = brain = Volume(brain_mask.data[box], grid.affine)
    if is_too_fine := grid.voxel_size_mm.min() < 0.9 * _FINEST_VOXEL_MM:
        grid = grid.with_voxel_size(np.maximum(grid.voxel_size_mm, _FINEST_VOXEL_MM))
        images = [resample(antialias(image, _FINEST_VOXEL_MM), grid) for image in images]
        brain = Volume(resample(mask, grid).data > 0, grid.affine)
    priors = _priors(template, grid, warp, n_threads)
    shares = _Unmixer(images[0], brain.data, priors, n_threads).shares()
    if t2w:
        shares = _with_t2w(shares, images[0], images[1], priors)
    if is_too_fine:
        shares = Tissues(shares, np.zeros(3, int), grid).carried(mask, None).shares
    return Tissues(shares, np.array([axis.start for axis in box]), head.grid)


def segment_together(
    mean: Volume, images: Iterable[Volume], brain_mask: Volume, template: Template, n_threads: int
) -> Iterator[Tissues]:
    """Scans of one brain that lie on the template, by each tissue's brightness in their mean."""
    priors = _priors(template, mean.grid, no_warp(np.eye(4)), n_threads)
    unmixer = _Unmixer(mean, brain_mask.data, priors, n_threads)
    for image in images:
        yield Tissues(unmixer.shares(image), np.zeros(3, int), mean.grid)


def _with_t2w(shares: np.ndarray, t1w: Volume, t2w: Volume, priors: _Priors) -> np.ndarray:
    """Dura and veins are as grey as cortex in a T1w, and so is fluid that is mixed with fat.

    Where the template has fluid nearby, a T2w shows the first two as dark and the last as bright.
    """
    cortex, means = shares[Tissue.CORTEX - 1], LocalMeans(t1w.grid)
    is_seen = t2w.data != 0
    first, second = (
        own.data / np.maximum(means.around(own.data, _purity(cortex) * is_seen, _GREY_MM), 1e-20)
        for own in (t1w, t2w)
    )
    doubted = cortex * (is_seen & (priors.fluid > _EDGE_FLUID))
    # A voxel that is partly bone is darker in both.
    dark = doubted * np.interp(second / np.clip(first, 0.1, 1), _DURA_IN_T2W, (1, 0))
    bright = doubted * np.interp(second, _FLUID_IN_T2W, (0, 1))
    shares[Tissue.CORTEX - 1] -= np.minimum(dark + bright, cortex)
    shares[Tissue.VESSEL - 1] += dark
    shares[Tissue.CSF - 1] += bright
    return shares


def _priors(template: Template, grid: Grid, warp: Warp, n_threads: int) -> _Priors:
    resampler = Resampler(template.grid, grid, warp.moving_to_fixed)
    classes = template_classes(template)
    cortex, nuclei, white = map_in_threads(
        lambda tissue: resampler.linear(classes == tissue),
        (Tissue.CORTEX, Tissue.SUBCORTEX, Tissue.WHITE),
        n_threads,
    )
    fluid = white.with_data(np.clip(1 - cortex.data - nuclei.data - white.data, 0, 1))
    soft_cortex, soft_nuclei, soft_white, soft_fluid = map_in_threads(
        lambda share: smooth(share, _PRIOR_BLUR_MM), (cortex, nuclei, white, fluid), n_threads
    )
    wide_cortex, wide_nuclei, wide_white = map_in_threads(
        lambda share: smooth(share, 0.7).data, (soft_cortex, soft_nuclei, soft_white), n_threads
    )
    own_nuclei = soft_nuclei.data + 0.01 * wide_nuclei
    return _Priors(
        white.data,
        fluid.data,
        soft_white.data,
        soft_fluid.data,
        soft_cortex.data,
        own_nuclei / (own_nuclei + soft_cortex.data + 0.01 * wide_cortex + 1e-9),
        *(np.minimum(30 * wide, 1) for wide in (wide_white, wide_cortex + wide_nuclei)),
    )


class _Unmixer:
    """Works as if on a T1w. Where white matter is darker than grey, the image is negated."""

    def __init__(self, image: Volume, brain: np.ndarray, priors: _Priors, n_threads: int) -> None:
        self._brain = brain
        self._priors = priors
        self._n_threads = n_threads
        self._means = LocalMeans(image.grid)
        usual = np.abs(image.data[brain]).mean()
        values = (image.data / usual).astype(np.float32)
        white, grey = (
            float(np.median(values[self._purest(prior)])) for prior in (priors.white, priors.cortex)
        )
        sign = 1 if white >= grey else -1
        self._values, self._unit = sign * values, sign * usual
        self._contrast = max(abs(white - grey), 0.01)
        self._grey = sign * grey
        fluid = float(np.percentile(self._values[self._purest(priors.fluid)], 10))
        self._fluid = min(fluid, self._grey - 0.5 * self._contrast)
        # What lies just outside the mask darkens the rim of the brain too.
        around = smooth(image.with_data(brain), 0.7).data > 0.08
        self._may_be_fluid = around & (self._values < self._grey) & (image.data != 0)
        self._is_deep = smooth(image.with_data(brain), 1.0).data > 0.9

    @cached_property
    def _levels(self) -> _Levels:
        one = np.ones(self._brain.shape, np.float32)
        levels = _Levels(one * (self._grey + self._contrast), one * self._grey, one * self._fluid)
        levels = self._better_levels(levels, self._priors.sharp_white, self._priors.sharp_fluid)
        return self._better_levels(levels, *self._unmix(self._values, levels)[:2])

    def shares(self, alike: Volume | None = None) -> np.ndarray:
        """Of its own image, or of one that has the same brightness."""
        priors, levels = self._priors, self._levels
        values = (alike.data / self._unit).astype(np.float32) if alike else self._values
        white, fluid, intruders = self._unmix(values, levels)
        grey = np.clip(1 - white - fluid - intruders, 0, 1)
        # At a ventricle's wall, a mix of white matter and fluid only looks grey.
        false_grey = grey * (1 - priors.near_grey) * (_blurred(fluid, 1.0) > 0.02)
        whiteness = (levels.grey - levels.fluid) / (levels.white - levels.fluid + 1e-6)
        whiteness = np.clip(whiteness, 0, 1)
        grey -= false_grey
        shares = [
            fluid + false_grey * (1 - whiteness),
            grey * (1 - priors.in_nuclei),
            grey * priors.in_nuclei,
            white + false_grey * whiteness,
            intruders,
        ]
        return np.array(shares, np.float32) * self._brain

    def _purest(self, prior: np.ndarray) -> np.ndarray:
        return self._brain & (prior >= 0.8 * prior[self._brain].max())

    def _better_levels(self, levels: _Levels, white: np.ndarray, fluid: np.ndarray) -> _Levels:
        """Each takes up what the drawing leaves unexplained, where its tissue is purest."""
        priors, around = self._priors, self._means.around
        drawn = white, np.where(self._brain, fluid, 1)
        white, fluid = map_in_threads(_blurred, drawn, self._n_threads)
        grey = np.clip(1 - white - fluid, 0, 1)
        values = np.minimum(self._values, self._grey + 2.5 * self._contrast)
        excess = values - (levels.white * white + levels.grey * grey + levels.fluid * fluid)
        nuclei = grey * priors.in_nuclei
        of_grey = levels.grey + excess
        outside, level, of_nuclei, of_white = call_in_threads(
            self._n_threads,
            lambda: around(levels.fluid + excess, fluid**3 * self._may_be_fluid, _FLUID_MM),
            lambda: around(of_grey, _purity(grey - nuclei) * self._brain, _GREY_MM),
            lambda: around(of_grey, _purity(nuclei) * self._brain, _WHITE_MM),
            lambda: around(levels.white + excess, white * white * self._brain, _WHITE_MM),
        )
        if (_purity(nuclei) * self._brain).any():
            darkest = level - _DARKEST_NUCLEUS * (level - self._fluid)
            level += priors.in_nuclei * (np.maximum(of_nuclei, darkest) - level)
        least_white = level + _FAINTEST_CONTRAST * self._contrast * (1 - priors.in_nuclei)
        return _Levels(np.maximum(of_white, least_white), level, np.minimum(outside, self._fluid))

    def _unmix(
        self, values: np.ndarray, levels: _Levels
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The shares of white matter, of fluid, and of vessels and fat."""
        priors = self._priors
        brighter = values - levels.grey
        contrast = levels.white - levels.grey
        # In a nucleus that is as bright as white matter, only the template can tell.
        doubt = (0.25 * self._contrast) ** 2
        whiteness = (brighter * contrast + doubt * priors.white) / (contrast**2 + doubt)
        darkness = -brighter / np.maximum(levels.grey - levels.fluid, 0.25 * self._contrast)
        fluid = _sharpened(darkness + _PRIOR_WEIGHT * (priors.fluid - 0.5))
        bright = np.minimum(_sharpened(whiteness), 1 - fluid) * self._brain
        step = max(self._contrast, _LEAST_STEP * abs(self._grey))
        is_glaring = (brighter > _BRIGHTEST_WHITE * step) & (priors.white < 0.7)
        is_joined, spread = call_in_threads(
            self._n_threads,
            lambda: self._joined_to_white(bright > 0.5),
            lambda: _blurred(bright, 1.0),
        )
        may_be_white = np.maximum(priors.near_white, is_joined)
        white = bright * may_be_white * ~is_glaring
        # Noise and myelin in the cortex are faint or scattered, and stay grey.
        is_stray = (bright - white > 0.5) & (brighter > 0.7 * step) & (spread > 0.3)
        is_intruder = is_stray | is_glaring
        is_rim = ndimage.binary_dilation(is_intruder) & (priors.fluid > 0.5)
        return white, fluid, (1 - white - fluid) * (is_intruder | is_rim)

    def _joined_to_white(self, is_bright: np.ndarray) -> np.ndarray:
        """A fold that the template lacks hangs on the white matter. Fat lies apart from it."""
        pieces, _ = ndimage.label(is_bright & self._is_deep)
        is_white = np.bincount(pieces.ravel(), self._priors.sharp_white.ravel()) > 10
        is_white[0] = False
        return ndimage.binary_dilation(is_white[pieces])


def _blurred(share: np.ndarray, sigma_voxels: float = _BLUR_VOXELS) -> np.ndarray:
    return ndimage.gaussian_filter(share, sigma_voxels, truncate=2.5, mode="nearest")


def _purity(share: np.ndarray) -> np.ndarray:
    squared = share * share
    return squared * squared * squared


def _sharpened(share: np.ndarray) -> np.ndarray:
    return np.clip(0.5 + _SHARPENING * (share - 0.5), 0, 1)
