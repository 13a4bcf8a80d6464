"""Taking a run's static distortion out, together with placing it on the anatomy."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.func.coregistration import (
    AnatomicalTarget,
    Coregistration,
    coregister,
    find_epi_pose,
)
from macaqueprep.func.distortion.from_anatomy import shift_from_anatomy
from macaqueprep.func.distortion.measured_field import MeasuredField
from macaqueprep.func.distortion.shifts import StaticShift
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.phase_encoding import PhaseEncoding
from macaqueprep.spatial.registration_inputs import RegistrationOptions

_HARMFUL_DROP = 0.02  # in the match with the anatomy; smaller changes come from resampling alone
_N_ROUNDS = 2  # the shift depends on where the run lies, and that on the shift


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


def undistort_by_field(
    field: MeasuredField,
    encoding: PhaseEncoding,
    reference: Volume,
    placed: Coregistration,
    target: AnatomicalTarget,
    options: RegistrationOptions,
) -> Undistorted:
    def shift(upright_to_epi: np.ndarray) -> StaticShift:
        return field.shift(reference.grid, upright_to_epi, encoding)

    n_rounds = 1 if field.upright_to_field is None else _N_ROUNDS
    return _undistort(shift, n_rounds, reference, placed, target, options)


def undistort_by_anatomy(
    axis: int,
    reference: Volume,
    placed: Coregistration,
    target: AnatomicalTarget,
    options: RegistrationOptions,
) -> Undistorted:
    def shift(upright_to_epi: np.ndarray) -> StaticShift:
        return shift_from_anatomy(replace(placed, upright_to_epi=upright_to_epi), target, axis)

    return _undistort(shift, _N_ROUNDS, reference, placed, target, options)


def _undistort(
    shift_at: Callable[[np.ndarray], StaticShift],
    n_rounds: int,
    reference: Volume,
    placed: Coregistration,
    target: AnatomicalTarget,
    options: RegistrationOptions,
) -> Undistorted:
    def match(run: Coregistration) -> float:
        start = target.anat_to_epi(run.upright_to_epi)
        return find_epi_pose(run.flat_reference, target, options, start).score

    corrected = placed
    for _ in range(n_rounds):
        shift = shift_at(corrected.upright_to_epi)
        corrected = coregister(shift.correct(reference), corrected.upright_to_epi, target, options)
    voxels = shift.voxels.data[corrected.brain_mask(target).data]
    size_mm = float(voxels.std() * shift.voxels.grid.voxel_size_mm[shift.axis])
    return Undistorted(shift, corrected, StaticMetrics(match(placed), match(corrected), size_mm))
