"""From a field map or a reverse pair to the field in hertz, and its place on the anatomy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage.restoration import unwrap_phase

from macaqueprep.errors import InputError, ProcessingError
from macaqueprep.func.coregistration import AnatomicalTarget, coregister, find_epi_pose
from macaqueprep.func.distortion.shift_fit import (
    improve_shift,
    sample_shifted,
    spacing_with_axis_last,
    with_axis_last,
)
from macaqueprep.func.distortion.shifts import StaticShift
from macaqueprep.func.motion import estimate_motion
from macaqueprep.func.quality import judge_epi_pose
from macaqueprep.records.findings import verdict_of
from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Grid, Series, Volume, largest_piece, mask_centre_mm, smooth
from macaqueprep.spatial.phase_encoding import PhaseEncoding
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import Resampler, resample
from macaqueprep.spatial.similarity import local_correlation
from macaqueprep.spatial.transforms import affine_about, apply_affine

_UNPLACED = "The field map has no image that matches the anatomy, so only the headers place it."
_UNKNOWN_SCALE = (
    "The field map's phase fills no known range, and was read as Siemens integers. "
    "Store it in radians, with Units rad."
)

_SMOOTHING_MM = 1.0
_LEAST_MAGNITUDE = 0.1  # of the brain's median; phase is noise below it
_LEAST_VOXELS = 200
_UNITS_PER_TURN = (4096, 8192, 2000 * np.pi, 360)  # Siemens and others, milliradians, degrees
_RANGE_TOLERANCE = 0.03
_MOST_UNWRAPPED_RAD = 100.0
_WRAPPED_SHARE = 5e-4  # of neighbouring pairs that jump by most of the range

# Blur and knot spacing, in voxels of the phase-encode axis.
_PAIR_LEVELS = ((4.0, 16.0), (2.0, 10.0), (1.0, 6.0), (0.5, 4.0))
_LEAST_SHARED = 0.7
_LEAST_LIKENESS = 0.6  # local correlation once corrected
_PAIR_STIFFNESS = 0.02
_SHADING_VOXELS = 8.0


@dataclass(frozen=True, eq=False)
class FieldMapImages:
    images: Sequence[Volume]  # a field, a phase difference, or two phases
    magnitude: Volume | None
    echo_gap_s: float  # 0 for a field
    says_radians: bool
    hertz_per_unit: float
    readout_time_s: float | None  # an estimate for the run, if its sidecar has no true one


@dataclass(frozen=True, eq=False)
class ReversePair:
    images: Sequence[Volume]  # if there is one, the run is the other half
    encodings: Sequence[PhaseEncoding]


@dataclass(frozen=True, eq=False)
class MeasuredField:
    hertz: Volume
    upright_to_field: np.ndarray | None  # None if only the headers relate it to the run
    readout_time_s: float | None = None  # replaces the run's, if that is unknown or cancels out
    doubts: Sequence[str] = ()
    rests_on_the_run: bool = True  # and so cannot serve another
    undistorted: Volume | None = None  # the head in the field's own scans, unless the run is one
    includes_the_run: bool = False  # as one half of a reverse pair, which fixes the sign

    def shift(self, grid: Grid, upright_to_epi: np.ndarray, encoding: PhaseEncoding) -> StaticShift:
        readout_time_s = self.readout_time_s or encoding.readout_time_s
        assert encoding.axis is not None and encoding.sign and readout_time_s
        to_voxel = self.hertz.grid.world_to_voxel
        if self.upright_to_field is not None:
            to_voxel = to_voxel @ self.upright_to_field @ np.linalg.inv(upright_to_epi)
        hertz = kernels.sample_linear(
            np.ascontiguousarray(self.hertz.data, np.float32), grid.points_mm(), to_voxel
        )
        voxels = hertz.reshape(grid.shape) * np.float32(readout_time_s * encoding.sign)
        return StaticShift(Volume(voxels, grid.affine), encoding.axis)


def field_from_map(
    given: FieldMapImages,
    upright_to_epi: np.ndarray,
    target: AnatomicalTarget,
    options: RegistrationOptions,
) -> MeasuredField:
    first, *rest = given.images
    magnitude = given.magnitude
    upright_to_field, rests_on_the_run = _place(magnitude, upright_to_epi, target, options)
    to_field = upright_to_epi if upright_to_field is None else upright_to_field
    brain = target.brain_on(first.grid, to_field).data
    mask = _reliable_voxels(brain, resample(magnitude, first.grid).data if magnitude else None)
    doubts = [_UNPLACED] if upright_to_field is None else []
    if given.echo_gap_s:
        phase_rad, is_certain = as_radians(first.data, given.says_radians)
        if rest:
            if not rest[0].grid.matches(first.grid):
                raise InputError("its two phase images are on different grids")
            phase_rad = as_radians(rest[0].data, given.says_radians)[0] - phase_rad
        if not is_certain:
            doubts.append(_UNKNOWN_SCALE)
        hertz = _field_from_phase(first.with_data(phase_rad), given.echo_gap_s, mask)
    else:
        hertz = field_from_hertz(first.with_data(first.data * given.hertz_per_unit), mask)
    readout_time_s = given.readout_time_s
    return MeasuredField(
        hertz, upright_to_field, readout_time_s, doubts, rests_on_the_run, magnitude
    )


def field_from_pair(
    pair: ReversePair,
    reference: Volume,
    run: PhaseEncoding,
    upright_to_epi: np.ndarray,
    target: AnatomicalTarget,
    options: RegistrationOptions,
) -> MeasuredField:
    """It is scaled for a readout of one second, and is then the run's shift in voxels."""
    first, second = [reference, *pair.images][-2:]
    encodings = [run, *pair.encodings][-2:]
    assert run.axis is not None and run.sign
    along = [image.affine[:3, run.axis] for image in (first, second, reference)]
    lengths_mm = np.linalg.norm(along, axis=1)
    if (np.array(along) @ along[2] / lengths_mm / lengths_mm[2]).min() < 0.95:
        raise InputError("its phase-encode axis points another way than the run's")
    # Where any readout time is unknown, all are taken to be equal, and then their size cancels.
    times_s = np.array([encoding.readout_time_s for encoding in (*encodings, run)], float)
    mm_per_hertz = lengths_mm * (times_s if np.isfinite(times_s).all() else 1)
    shift, mean = shift_from_pair(first, second, run.axis, mm_per_hertz[1] / mm_per_hertz[0])
    scale = run.sign * lengths_mm[0] / lengths_mm[2] * mm_per_hertz[2] / mm_per_hertz[0]
    hertz = first.with_data(shift.voxels.data * scale)
    if len(pair.images) == 1:
        return MeasuredField(hertz, None, 1.0, includes_the_run=True)
    upright_to_field, rests_on_the_run = _place(mean, upright_to_epi, target, options)
    doubts = [_UNPLACED] if upright_to_field is None else []
    return MeasuredField(hertz, upright_to_field, 1.0, doubts, rests_on_the_run, mean)


def _place(
    image: Volume | None,
    upright_to_epi: np.ndarray,
    target: AnatomicalTarget,
    options: RegistrationOptions,
) -> tuple[np.ndarray | None, bool]:
    """From points of the upright anatomy to the image, and whether the run had a say in that."""
    if image is None:
        return None, True
    pose = find_epi_pose(image, target, options)
    is_in_doubt = bool(judge_epi_pose(pose))
    if is_in_doubt:  # as for a slab: the head most likely lay as in the run
        pose = find_epi_pose(image, target, options, target.anat_to_epi(upright_to_epi))
    if verdict_of(judge_epi_pose(pose)) == "fail":
        return None, True
    return coregister(image, pose.target_to_scan, target, options).upright_to_epi, is_in_doubt


def as_radians(phase: np.ndarray, says_radians: bool = False) -> tuple[np.ndarray, bool]:
    """The phase, and whether its scale is certain: a wrapped image fills one turn of its unit.

    Scanner integers are often labelled as radians, so the label counts only for small values.
    """
    low, high = float(phase.min()), float(phase.max())
    if max(-low, high) < (_MOST_UNWRAPPED_RAD if says_radians else 4 * np.pi):
        return phase, True
    for turn in _UNITS_PER_TURN:
        start = -turn / 2 if low < 0 else 0
        if max(abs(low - start), abs(high - start - turn)) < _RANGE_TOLERANCE * turn:
            return (phase - start) * (2 * np.pi / turn) - np.pi, True
    return (phase * np.pi / 4096 if low < 0 else phase * np.pi / 2048 - np.pi), False


def _reliable_voxels(brain_mask: np.ndarray, magnitude: np.ndarray | None) -> np.ndarray:
    """The largest connected part of the brain that has signal."""
    mask = brain_mask
    if magnitude is not None and mask.any():
        mask = mask & (magnitude > _LEAST_MAGNITUDE * np.median(magnitude[mask]))
    if mask.sum() < _LEAST_VOXELS:
        raise ProcessingError("it has almost no signal where the brain is")
    return largest_piece(mask)


def _field_from_phase(phase_rad: Volume, echo_gap_s: float, mask: np.ndarray) -> Volume:
    """`phase_rad` is the later echo's phase minus the earlier one's."""
    hertz = _unwrapped(phase_rad.data, mask) / (2 * np.pi * echo_gap_s)
    return _smooth_and_extend(phase_rad.with_data(hertz), mask)


def field_from_hertz(field: Volume, mask: np.ndarray) -> Volume:
    """Some scanners write a field in hertz and leave it wrapped, so that is looked for."""
    hertz, span = field.data, float(np.ptp(field.data))
    inside = np.where(mask, hertz, np.nan)
    n_jumps = sum(np.sum(np.abs(np.diff(inside, axis=axis)) > 0.7 * span) for axis in range(3))
    if n_jumps > _WRAPPED_SHARE * mask.sum():
        hertz = _unwrapped(hertz * (2 * np.pi / span), mask) * (span / (2 * np.pi))
    return _smooth_and_extend(field.with_data(hertz), mask)


def _unwrapped(phase_rad: np.ndarray, mask: np.ndarray) -> np.ndarray:
    wrapped = np.ma.array((phase_rad.astype(float) + np.pi) % (2 * np.pi) - np.pi, mask=~mask)
    unwrapped = unwrap_phase(wrapped, rng=0).filled(0)
    # Whole turns are unknown. The scanner tunes to the brain, so its median is near zero.
    return unwrapped - 2 * np.pi * np.round(np.median(unwrapped[mask]) / (2 * np.pi))


def _smooth_and_extend(field: Volume, mask: np.ndarray) -> Volume:
    nearest = ndimage.distance_transform_edt(
        ~mask, field.grid.voxel_size_mm, return_distances=False, return_indices=True
    )
    despiked = ndimage.median_filter(field.data[tuple(nearest)], 3)
    return smooth(field.with_data(despiked), _SMOOTHING_MM)


def shift_from_pair(
    first: Volume, second: Volume, axis: int, readout_ratio: float = 1.0
) -> tuple[StaticShift, Volume]:
    """The shift of `first`, and the mean of both images once corrected, on the grid of `first`.

    `readout_ratio` is the second image's shift over the first's, without the sign. The head may
    have moved a little between the two.
    """
    grid, size_mm = first.grid, first.grid.voxel_size_mm[axis]
    shift = with_axis_last(np.zeros(grid.shape), axis)
    head = first.data > 0.25 * np.percentile(first.data, 98)
    movement = _rough_movement(first, second, head, axis)
    for blur_voxels, spacing_voxels in _PAIR_LEVELS:
        resampler = Resampler(second.grid, grid, movement)
        other, seen = resampler.cubic(second.data), resampler.field_of_view().data
        other = other.with_data(other.data * first.data[seen].mean() / other.data[seen].mean())
        # Dividing by the local level gives dim and bright parts of the coil's field one weight.
        level = smooth(first.with_data(first.data + other.data), _SHADING_VOXELS * size_mm).data / 2
        weights = seen / (level + 0.2 * np.percentile(level, 98))
        images = (
            smooth(image, blur_voxels * size_mm).data
            for image in (first, other.with_data(np.where(seen, other.data, first.data)))
        )
        difference = _Difference(
            *(with_axis_last(a, axis) for a in (*images, weights)), ratio=readout_ratio
        )
        spacing = spacing_with_axis_last(spacing_voxels * size_mm, grid.voxel_size_mm, axis)
        shift = improve_shift(shift, difference, spacing, _PAIR_STIFFNESS)

        voxels = with_axis_last(shift, axis)
        corrected = [
            StaticShift(first.with_data(factor * voxels), axis).correct(image).data
            for image, factor in ((first, 1.0), (other, -readout_ratio))
        ]
        if blur_voxels in (2.0, 1.0):
            (step,) = estimate_motion(
                Series(corrected[1][None], grid.affine), corrected[0], head & seen
            )
            movement = movement @ step
    if local_correlation(corrected[0], corrected[1], head & seen) < _LEAST_LIKENESS:
        raise ProcessingError("its two directions could not be made to match")
    mean = np.where(seen, (corrected[0] + corrected[1]) / 2, corrected[0])
    return StaticShift(first.with_data(voxels), axis), first.with_data(mean)


def _rough_movement(first: Volume, second: Volume, head: np.ndarray, axis: int) -> np.ndarray:
    """A shift across the phase-encode axis, which distortion cannot have made."""
    resampler = Resampler(second.grid, first.grid)
    shared = head & resampler.field_of_view().data
    if shared.sum() < _LEAST_SHARED * head.sum():
        raise ProcessingError("by their headers, its two directions hardly overlap")
    other = Series(resampler.linear(second.data).data[None], first.affine)
    (movement,) = estimate_motion(other, first.data, shared)
    centre_mm = mask_centre_mm(first.with_data(shared))
    moved_mm, along = apply_affine(movement, centre_mm) - centre_mm, first.affine[:3, axis]
    return affine_about(
        np.eye(3), np.zeros(3), moved_mm - along * (moved_mm @ along) / (along @ along)
    )


class _Difference:
    def __init__(self, *images: np.ndarray, ratio: float) -> None:
        (self._first, self._second, self._weights), self._ratio = images, np.float32(ratio)

    def __call__(
        self, shift: np.ndarray, slope: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        ratio, weights = self._ratio, self._weights
        a, a_slope = sample_shifted(self._first, shift)
        b, b_slope = sample_shifted(self._second, -ratio * shift)
        a_gain, b_gain = 1 + slope, 1 - ratio * slope
        by_shift = a_slope * a_gain + ratio * b_slope * b_gain
        return weights * (a * a_gain - b * b_gain), weights * by_shift, weights * (a + ratio * b)
