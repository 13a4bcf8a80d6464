"""Finding cavities, signal voids, bright lesions and tracks in a registered scan.

The warp hides a lesion, by stretching a sulcus or the brain's edge over it. So the scan is compared
with the template through the smooth part of the warp alone. A lesion is a lump that is darker or
brighter than any tissue, where the template has tissue. Less evidence will do if the other side
has none.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import ndimage

from macaqueprep.anat.tracks import find_tracks
from macaqueprep.spatial.images import Grid, Volume, dilate, grid_around, over_local_mean, smooth
from macaqueprep.spatial.resampling import Resampler, antialias, resample, sample_at
from macaqueprep.spatial.transforms import Warp, apply_affine
from macaqueprep.templates.model import VENTRICLES, Template, Tissue

_VOXEL_MM, _MARGIN_MM = 1.0, 5.0
_STIFFNESS_MM = 5.0  # the SD by which the warp is smoothed
_PULL_MM = 4.0  # this near to a lesion, the warp is not trusted
_SHADING_MM, _MOST_SHADING = 8.0, 0.25
# A voxel goes from usual to odd between these multiples of the darker, or the brighter, tissue.
_DARK, _BRIGHT = (0.75, 0.55), (1.1, 1.3)
_LUMP_MM = 1.7  # the SD over which odd voxels are counted
_SURE_SHARE, _ONE_SIDED_SHARE, _LEAD_OVER_OTHER_SIDE = 0.5, 0.42, 0.27
_SHEET_MM, _SHEET_SHARE = 3.0, 0.58  # an SD and a share; sound brains reach 0.43
_BARE_MM, _BARE_SHARE = 2.0, 0.4  # and here 0.22
_EDGE_SHARE = 0.3
_FISSURE_MM = 2.0  # the hemispheres may gape by this much on each side
_LEAST_ON_A_SIDE = 0.02  # of a lump, past the fissure
_WIDE_VENTRICLE_SHARE, _VENTRICLE_RIM_MM = 0.45, 1.0
_LEAST_CHANGE = 0.1  # of the brightness, on average over a marked lesion
_DEEP_MM = 8.0  # from the brain's surface
_SULCUS_MM, _RIM_MM = 0.8, 1.8  # an outline does not follow what this blur fades, past this rim


@dataclass(frozen=True, eq=False)
class Lesions:
    """Both are on the scan's grid."""

    mask: Volume  # within the brain as it would be without them
    ignored: Volume  # that, and what is like it just outside the brain


@dataclass(frozen=True, eq=False)
class _Expected:
    """The template on the coarse grid."""

    grid: Grid
    grey: Volume
    white: Volume
    nuclei: Volume
    tissue: Volume
    brain: Volume
    from_ventricles_mm: Volume


@lru_cache(maxsize=1)
def _expected(template: Template) -> _Expected:
    grid = grid_around(template.brain_mask, _MARGIN_MM, _VOXEL_MM)
    resampler = Resampler(template.grid, grid)

    def coarse(mask: np.ndarray) -> Volume:
        share = template.head.with_data(mask.astype(np.float32))
        return resampler.linear(antialias(share, _VOXEL_MM).data)

    classes, brain = template.tissues.data, coarse(template.brain_mask.data)
    grey, white, nuclei = (
        coarse(classes == own) for own in (Tissue.CORTEX, Tissue.WHITE, Tissue.SUBCORTEX)
    )
    is_deep = ndimage.distance_transform_edt(brain.data > 0.5, _VOXEL_MM) > _DEEP_MM
    fluid = coarse(template.parts.get(VENTRICLES, classes == Tissue.CSF)).data > 0.3
    apart_mm = ndimage.distance_transform_edt(~(fluid & is_deep), _VOXEL_MM).astype(np.float32)
    tissue = grey.with_data(grey.data + white.data + nuclei.data)
    return _Expected(grid, grey, white, nuclei, tissue, brain, brain.with_data(apart_mm))


def find_lesions(
    head: Volume,
    warp: Warp,
    template: Template,
    may_be_bright: bool = True,
    earlier: Lesions | None = None,
) -> Lesions | None:
    """`head` is corrected for coil bias. `earlier` are those that this warp has ignored."""
    scan = _Comparison(head, warp, _expected(template), may_be_bright)
    known = scan.from_scan(earlier.mask) if earlier else None
    lumps = list(scan.lumps(known))
    if lumps and known is None:
        lumps = list(scan.lumps(np.any([own.core for own in lumps], axis=0)))
    parts = [*map(scan.outline, lumps), *scan.tracks()]
    if not parts:
        return None
    mask, ignored = (np.any(own, axis=0) for own in zip(*parts, strict=True))
    return Lesions(head.with_data(mask), head.with_data(ignored)) if mask.any() else None


def changed_part(lesion: Volume, head: Volume, warp: Warp, usual: Volume, brain: Volume) -> Volume:
    """The pieces of a marked lesion that are darker or brighter than the template, `usual`.

    The others, such as many excitotoxic ones, still show where their own borders lie.
    """
    grid = grid_around(brain, 0, _VOXEL_MM)
    pieces, n_pieces = ndimage.label(lesion.data, np.ones((3, 3, 3)))
    numbers = resample(lesion.with_data(pieces), grid, warp.fixed_to_moving, "labels").data
    is_brain = resample(brain, grid, method="mask").data
    found = resample(antialias(head, _VOXEL_MM), grid, warp.fixed_to_moving)
    wanted = resample(antialias(usual, _VOXEL_MM), grid)
    is_sound = is_brain & (numbers == 0) & (found.data > 0)
    seen, expected = (over_local_mean(own, is_sound, _SHADING_MM) for own in (found, wanted))
    slope = np.std(seen[is_sound]) / np.std(expected[is_sound])  # the scans differ in contrast
    is_marked = (numbers > 0).astype(np.float32)
    sums, weights = (
        smooth(found.with_data(own), _LUMP_MM).data
        for own in ((seen - 1 - slope * (expected - 1)) * is_marked, is_marked)
    )
    differences = np.abs(sums) / np.maximum(weights, 1e-6)
    totals = np.bincount(numbers.ravel(), differences.ravel(), n_pieces + 1)
    is_changed = totals >= _LEAST_CHANGE * np.bincount(numbers.ravel(), minlength=n_pieces + 1)
    return lesion.with_data(is_changed[pieces] & lesion.data)


@dataclass(frozen=True, eq=False)
class _Lump:
    core: np.ndarray  # on the coarse grid
    sign: int  # 1 if it is bright, and -1 if it is dark
    border: float  # the brightness that is half way from tissue to it


class _Comparison:
    """On the template's coarse grid, to which the affine alone has carried the scan."""

    def __init__(self, head: Volume, warp: Warp, expected: _Expected, may_be_bright: bool) -> None:
        self._head, self._warp, self._expected = head, warp, expected
        self._signs = (-1, 1) if may_be_bright else (-1,)
        self._resampler = Resampler(head.grid, expected.grid, warp.affine)
        self._blurred_head = antialias(head, _VOXEL_MM).data
        self._image = image = self._resampler.linear(self._blurred_head)
        self._points_mm = expected.grid.points_mm()
        self._warped_mm = warp.moving_to_fixed(apply_affine(warp.affine, self._points_mm))
        grey, white, brain = (
            self._at(own, self._warped_mm)
            for own in (expected.grey, expected.white, expected.brain)
        )
        self._seen = self._resampler.field_of_view().data & ~_blanked(image.data, brain > 0.5)
        self._brain = (brain > 0.5) & self._seen
        levels = [float(np.median(image.data[_purest(own, self._seen)])) for own in (grey, white)]
        self._is_fluid_bright = levels[0] > levels[1]
        self._levels = {-1: min(levels), 1: max(levels)}
        predicted = grey * levels[0] + white * levels[1]
        self._gain = self._shading(predicted, self._brain & (grey + white > 0.9))
        self._values = image.data / self._gain
        self._stiff_mm = self._points_mm

    def from_scan(self, mask: Volume) -> np.ndarray:
        return self._resampler.mask(mask.data).data

    def lumps(self, known: np.ndarray | None) -> Iterator[_Lump]:
        """`known` is where some were seen before."""
        self._stiff_mm = self._stiff_points(known)
        tissue = self._at(self._expected.tissue, self._stiff_mm) * self._seen
        for sign in self._signs:
            usual, sure = _BRIGHT if sign > 0 else _DARK
            odd = np.clip((self._values / self._levels[sign] - usual) / (sure - usual), 0, 1)
            is_fluid_like = (sign > 0) == self._is_fluid_bright
            where = tissue * ~self._ventricles(odd) if is_fluid_like else tissue
            seeds = self._seeds(odd * where, sign, known)
            if is_fluid_like:
                seeds |= self._lost_cortex(odd * (where > 0)) & (odd * where > 0.5)
            pieces, _ = ndimage.label(seeds)
            for number in range(1, pieces.max() + 1):
                seed = pieces == number
                level = np.median(self._values[dilate(self._on_grid(seed), 1).data & (odd > 0.5)])
                border = float(level + self._levels[sign]) / 2
                is_like = sign * (self._values - border) > 0
                core = self._blurred(is_like * where, _LUMP_MM) > _EDGE_SHARE
                yield _Lump(ndimage.binary_propagation(seed, mask=core | seed), sign, border)

    def outline(self, lump: _Lump) -> tuple[np.ndarray, np.ndarray]:
        """On the scan's grid: within the brain, and also outside it."""
        apart_mm = ndimage.distance_transform_edt(~lump.core, _VOXEL_MM)
        voxels, at = self._near(apart_mm <= _PULL_MM + 1)
        blurred = self._blurred_head.flat[voxels]
        is_like = lump.sign * (blurred / at(self._gain) - lump.border) > 0
        in_brain = at(self._at(self._expected.brain, self._stiff_mm)) > 0.5
        is_thick = self._blurred(lump.sign * (self._values - lump.border) > 0, _SULCUS_MM) > 0.75
        from_thick_mm = ndimage.distance_transform_edt(~(is_thick & lump.core), _VOXEL_MM)
        inside = in_brain & is_like & (at(from_thick_mm) <= _RIM_MM)
        x_mm = self._stiff_mm[:, 0].reshape(lump.core.shape)
        for side in (-1, 1):  # the fissure is as dark as a cavity, and would lead it across
            if (
                np.mean(side * x_mm[lump.core] > _FISSURE_MM)
                < _LEAST_ON_A_SIDE
                < np.mean(-side * x_mm[lump.core] > _FISSURE_MM)
            ):
                inside &= side * at(x_mm) < 0
        mask = ndimage.binary_fill_holes(self._placed(voxels[inside]))
        return mask, mask | self._placed(voxels[~in_brain & (at(apart_mm) <= _PULL_MM)])

    def tracks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        relative = self._on_grid(self._values / self._levels[-1])
        white, nuclei = (
            self._at(own, self._warped_mm) for own in (self._expected.white, self._expected.nuclei)
        )
        for track in find_tracks(relative, self._brain, white + nuclei > 0.9):
            voxels, at = self._near(track > -_VOXEL_MM)
            mask = self._placed(voxels[(at(track) > 0) & (at(self._brain) > 0.5)])
            yield mask, mask

    def _seeds(self, odd: np.ndarray, sign: int, known: np.ndarray | None) -> np.ndarray:
        x_mm = self._stiff_mm[:, 0].reshape(odd.shape)
        share = self._blurred(odd * (np.abs(x_mm) > _FISSURE_MM), _LUMP_MM)
        # The smooth warp is nearly undone by its opposite.
        shifts_mm = (self._stiff_mm - self._points_mm).T.reshape(3, *odd.shape)
        opposite_mm = self._stiff_mm * [-1, 1, 1]
        opposite_mm -= np.column_stack(
            [sample_at(self._on_grid(s), opposite_mm) for s in shifts_mm]
        )
        other = self._at(self._on_grid(ndimage.maximum_filter(share, 3)), opposite_mm)
        is_one_sided = (share > _ONE_SIDED_SHARE) & (share - other > _LEAD_OVER_OTHER_SIDE)
        is_sure = share > _SURE_SHARE
        if self._is_fluid_bright and sign < 0:  # iron darkens nuclei in a T2w
            nuclei = self._blurred(self._at(self._expected.nuclei, self._stiff_mm), _LUMP_MM)
            is_sure &= nuclei < 0.5
        is_known = False if known is None else known & (share > _EDGE_SHARE)
        return is_sure | is_one_sided | is_known

    def _lost_cortex(self, is_fluid: np.ndarray) -> np.ndarray:
        """A sheet of cortex is too thin to make a lump, and is often removed on both sides.

        Fluid then fills most of its place, or lies right on the white matter under it.
        """

        def cortex(points_mm: np.ndarray) -> np.ndarray:
            is_aside = np.abs(points_mm[:, 0].reshape(is_fluid.shape)) > _FISSURE_MM
            return self._at(self._expected.grey, points_mm) * self._seen * is_aside

        def filled_share(place: np.ndarray, sigma_mm: float) -> np.ndarray:
            amounts = self._blurred(place, sigma_mm)
            least = 0.6 * np.median(amounts[place > 0.5 * place.max()])  # a sliver tells little
            return self._blurred(is_fluid * place, sigma_mm) / np.maximum(amounts, least)

        white = self._blurred(self._at(self._expected.white, self._warped_mm), _VOXEL_MM)
        deepest = cortex(self._warped_mm) * np.minimum(4 * white, 1)
        is_bare = filled_share(deepest, _BARE_MM) > _BARE_SHARE
        return is_bare | (filled_share(cortex(self._stiff_mm), _SHEET_MM) > _SHEET_SHARE)

    def _ventricles(self, is_fluid: np.ndarray) -> np.ndarray:
        """The template's, widened on each side as far as fluid follows much of their wall."""
        apart_mm = self._at(self._expected.from_ventricles_mm, self._stiff_mm)
        is_left = self._stiff_mm[:, 0].reshape(apart_mm.shape) < 0
        shells = np.ceil(apart_mm / _VOXEL_MM).astype(int)
        widths = []
        for side in (is_left & self._brain, ~is_left & self._brain):
            shares = np.bincount(shells[side], is_fluid[side], 2) / (
                np.bincount(shells[side], minlength=2) + 1
            )
            widths.append(np.argmax(shares[1:] < _WIDE_VENTRICLE_SHARE) * _VOXEL_MM)
        return apart_mm <= 1.5 * np.where(is_left, widths[0], widths[1]) + _VENTRICLE_RIM_MM

    def _stiff_points(self, known: np.ndarray | None) -> np.ndarray:
        """Where the smooth part of the warp puts each voxel in the template."""
        is_trusted = self._brain
        if known is not None:
            is_trusted = is_trusted & ~dilate(self._on_grid(known), _PULL_MM).data
        shifts_mm = (self._warped_mm - self._points_mm).T.reshape(3, *is_trusted.shape)
        weights = self._blurred(is_trusted, _STIFFNESS_MM) + 1e-4
        means_mm = [self._blurred(own * is_trusted, _STIFFNESS_MM) / weights for own in shifts_mm]
        return self._points_mm + np.reshape(means_mm, (3, -1)).T

    def _shading(self, predicted: np.ndarray, is_pure: np.ndarray) -> np.ndarray:
        """What coil bias is left, since a large lesion misleads its correction."""
        gain, floor = np.ones(predicted.shape, np.float32), 1e-3 * self._levels[1]
        for _ in range(2):
            fits = is_pure & (
                np.abs(self._image.data - predicted * gain) < _MOST_SHADING * predicted
            )
            found, wanted = (
                self._blurred(own * fits, _SHADING_MM) for own in (self._image.data, predicted)
            )
            gain = (found + floor) / (wanted + floor)
        return gain

    def _near(self, coarse: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """The scan's voxels within a coarse mask, and a reader of coarse images at them."""
        grid, to_coarse = self._head.grid, np.linalg.inv(self._warp.affine)
        voxels = np.flatnonzero(resample(self._on_grid(coarse), grid, to_coarse, "labels").data)
        indices = np.column_stack(np.unravel_index(voxels, grid.shape)).astype(np.float32)
        points_mm = apply_affine(to_coarse @ grid.affine, indices)
        return voxels, lambda data: sample_at(self._on_grid(data), points_mm)

    def _placed(self, voxels: np.ndarray) -> np.ndarray:
        mask = np.zeros(self._head.data.shape, bool)
        mask.flat[voxels] = True
        return mask

    def _on_grid(self, data: np.ndarray) -> Volume:
        return self._image.with_data(data)

    def _blurred(self, data: np.ndarray, sigma_mm: float) -> np.ndarray:
        return smooth(self._on_grid(data.astype(np.float32)), sigma_mm).data

    def _at(self, image: Volume, points_mm: np.ndarray) -> np.ndarray:
        return sample_at(image, points_mm).reshape(self._expected.grid.shape)


def _purest(share: np.ndarray, is_seen: np.ndarray) -> np.ndarray:
    return is_seen & (share >= 0.85 * share[is_seen].max())


def _blanked(image: np.ndarray, brain: np.ndarray) -> np.ndarray:
    """The zeros with which a cropped head was padded. Around a stripped brain, they are none."""
    is_zero = image == 0
    if is_zero[~brain].mean() > 0.5:
        return np.zeros(image.shape, bool)
    return ndimage.binary_dilation(is_zero & ~ndimage.binary_fill_holes(~is_zero))
