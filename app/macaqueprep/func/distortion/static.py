"""Taking a run's static distortion out, together with placing it on the anatomy.

With no field map, the shift is a stiff warp of the run onto its anatomy, along one axis.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from macaqueprep.func.coregistration import (
    AnatomicalTarget,
    Coregistration,
    coregister,
    find_epi_pose,
)
from macaqueprep.func.distortion.measured_field import MeasuredField
from macaqueprep.func.distortion.shift_fit import (
    improve_shift,
    sample_shifted,
    spacing_with_axis_last,
    with_axis_last,
)
from macaqueprep.func.distortion.shift_match import (
    ANY_SIGN,
    CLEAR_LEAD_Z,
    NONE,
    OWN_SIGN,
    STATED,
    ChosenFactor,
    ShiftAt,
    ShiftMatch,
    ShiftMatcher,
    choose_factor,
)
from macaqueprep.func.distortion.shifts import StaticShift
from macaqueprep.spatial.images import Volume, dilate, smooth
from macaqueprep.spatial.phase_encoding import PhaseEncoding
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import Resampler, antialias

_HARMFUL_DROP = 0.02  # in the match with the anatomy; smaller changes come from resampling alone
_N_ROUNDS = 2  # the shift depends on where the run lies, and that on the shift

# Blur and knot spacing in mm. Finer knots would bend the run to fill its signal dropouts.
_WARP_LEVELS = ((2.0, 28.0), (1.0, 18.0), (0.6, 12.0))
_WARP_STIFFNESS = 1.0
_RIM_MM = 3.0
_NEIGHBOURHOOD_MM = 4.0


@dataclass(frozen=True, eq=False)
class DistortedRun:
    """A run's mean image, placed on its anatomy with the static distortion still in it."""

    reference: Volume
    placed: Coregistration
    target: AnatomicalTarget
    options: RegistrationOptions


@dataclass(frozen=True)
class StaticMetrics:
    match_before_correction: float
    match_after_correction: float
    static_distortion_mm: float  # the SD of the shift in the brain

    @property
    def is_harmful(self) -> bool:
        return self.match_after_correction < self.match_before_correction - _HARMFUL_DROP


@dataclass(frozen=True, eq=False)
class Undistorted:
    shift: StaticShift
    coregistration: Coregistration
    metrics: StaticMetrics


@dataclass(frozen=True, eq=False)
class AnatomyWarp:
    corrected: Undistorted
    helps_clearly: bool
    better_axis: int | None  # along which a warp does clearly better


def choose_field_factor(
    field: MeasuredField,
    encoding: PhaseEncoding,
    placed: Coregistration,
    target: AnatomicalTarget,
    needs_proof: bool = False,
) -> ChosenFactor:
    """Which multiple of the field's stated shift the run bears out."""
    shift_at = partial(field.shift, placed.flat_reference.grid, encoding=encoding)
    rounds = OWN_SIGN if field.includes_the_run else ANY_SIGN

    def choose(matcher: ShiftMatcher) -> ChosenFactor:
        # An enlarged field may only be making the animal's brain look like the template's.
        tried = [[n for n in own if matcher.knows_shape or abs(n) <= 1] for own in rounds]
        return choose_factor(partial(matcher.match, shift_at), tried, needs_proof)

    if field.undistorted is None or field.upright_to_field is None:
        return choose(ShiftMatcher(placed, target))
    chosen = choose(ShiftMatcher(placed, target, (field.undistorted, field.upright_to_field)))
    if chosen.factor == STATED:
        return chosen
    # Some labs give a distorted EPI as the magnitude image, so the anatomy may overrule that.
    anatomy = ShiftMatcher(placed, target)
    lead_z = anatomy.match(shift_at, STATED).lead_over(anatomy.match(shift_at, chosen.factor))
    return choose(anatomy) if lead_z > CLEAR_LEAD_Z else chosen


def undistort_by_field(
    field: MeasuredField, encoding: PhaseEncoding, factor: float, run: DistortedRun
) -> Undistorted:
    def shift(upright_to_epi: np.ndarray) -> StaticShift:
        return field.shift(run.reference.grid, upright_to_epi, encoding).scaled(factor)

    n_rounds = 1 if field.upright_to_field is None else _N_ROUNDS
    return _undistort(shift, n_rounds, run)


def undistort_by_anatomy(axis: int, run: DistortedRun) -> AnatomyWarp:
    """The warp is fitted to the anatomy, so it always seems to help. It must do so clearly."""
    placed, target = run.placed, run.target

    def shift(upright_to_epi: np.ndarray) -> StaticShift:
        return _shift_from_anatomy(replace(placed, upright_to_epi=upright_to_epi), target, axis)

    corrected = _undistort(shift, _N_ROUNDS, run)
    matcher = ShiftMatcher(placed, target)

    def match(fitted: StaticShift, factor: float = STATED) -> ShiftMatch:
        return matcher.match(lambda _: fitted, factor)

    stated = match(corrected.shift)
    helps = stated.lead_over(match(corrected.shift, NONE)) > CLEAR_LEAD_Z
    others = {n: match(_shift_from_anatomy(placed, target, n)) for n in range(3) if n != axis}
    rival = max(others, key=lambda n: others[n].correlation)
    is_rival_better = others[rival].lead_over(stated) > CLEAR_LEAD_Z
    return AnatomyWarp(corrected, helps, rival if is_rival_better else None)


def _undistort(shift_at: ShiftAt, n_rounds: int, run: DistortedRun) -> Undistorted:
    placed, target, options = run.placed, run.target, run.options

    def match(own: Coregistration) -> float:
        start = target.anat_to_epi(own.upright_to_epi)
        return find_epi_pose(own.flat_reference, target, options, start).score

    corrected = placed
    for _ in range(n_rounds):
        shift = shift_at(corrected.upright_to_epi)
        undistorted = shift.correct(run.reference)
        corrected = coregister(undistorted, corrected.upright_to_epi, target, options)
    voxels = shift.voxels.data[corrected.brain_mask(target).data]
    size_mm = float(voxels.std() * shift.voxels.grid.voxel_size_mm[shift.axis])
    return Undistorted(shift, corrected, StaticMetrics(match(placed), match(corrected), size_mm))


def _shift_from_anatomy(placed: Coregistration, target: AnatomicalTarget, axis: int) -> StaticShift:
    epi = placed.flat_reference
    grid = epi.grid
    resampler = Resampler(target.head.grid, grid, np.linalg.inv(placed.upright_to_epi))
    region = dilate(resampler.mask(target.brain_mask.data), _RIM_MM).data
    # What the run would look like undistorted: its best fit from the animal's tissues and scalp.
    parts = [*target.tissue_shares.values(), target.head.data * ~target.brain_mask.data]
    blurred = (antialias(target.head.with_data(p), grid.voxel_size_mm.max()).data for p in parts)
    features = np.stack(
        [np.ones(grid.shape), *(resampler.linear(b).data for b in blurred)], axis=-1
    )
    predicted = epi.with_data(features @ np.linalg.lstsq(features[region], epi.data[region])[0])

    shift, weights = with_axis_last(np.zeros(grid.shape), axis), with_axis_last(region, axis)
    for blur_mm, spacing_mm in _WARP_LEVELS:
        moving, fixed = (
            with_axis_last(_contrast(image, blur_mm, region), axis) for image in (epi, predicted)
        )

        def residuals(
            shift: np.ndarray, _: np.ndarray, moving: np.ndarray = moving, fixed: np.ndarray = fixed
        ) -> tuple[np.ndarray, np.ndarray, float]:
            values, slopes = sample_shifted(moving, shift)
            return weights * (values - fixed), weights * slopes, 0.0

        spacing = spacing_with_axis_last(spacing_mm, grid.voxel_size_mm, axis)
        shift = improve_shift(shift, residuals, spacing, _WARP_STIFFNESS)
    return StaticShift(epi.with_data(with_axis_last(shift, axis)), axis)


def _contrast(image: Volume, blur_mm: float, region: np.ndarray) -> np.ndarray:
    image = smooth(image, blur_mm)
    detail = image.data - smooth(image, _NEIGHBOURHOOD_MM).data
    spread = np.sqrt(smooth(image.with_data(detail**2), _NEIGHBOURHOOD_MM).data)
    return detail / (spread + 0.5 * np.median(spread[region]))
