"""From a field map or a reverse pair to the field in hertz, and its place on the anatomy."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.errors import InputError
from macaqueprep.func.coregistration import AnatomicalTarget, coregister, find_epi_pose
from macaqueprep.func.distortion import field_maps
from macaqueprep.func.distortion.reverse_pair import shift_from_pair
from macaqueprep.func.distortion.shifts import StaticShift
from macaqueprep.func.quality import judge_epi_pose
from macaqueprep.records.findings import verdict_of
from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.phase_encoding import PhaseEncoding
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample

_UNPLACED = "The field map has no image that matches the anatomy, so only the headers place it."
_UNKNOWN_SCALE = (
    "The field map's phase fills no known range, and was read as Siemens integers. "
    "Store it in radians, with Units rad."
)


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
    to_upright = np.linalg.inv(upright_to_epi if upright_to_field is None else upright_to_field)
    brain = resample(target.brain_mask, first.grid, to_upright, "mask").data
    mask = field_maps.reliable_voxels(
        brain, resample(magnitude, first.grid).data if magnitude else None
    )
    doubts = [_UNPLACED] if upright_to_field is None else []
    if given.echo_gap_s:
        phase_rad, is_certain = field_maps.as_radians(first.data, given.says_radians)
        if rest:
            if not rest[0].grid.matches(first.grid):
                raise InputError("its two phase images are on different grids")
            phase_rad = field_maps.as_radians(rest[0].data, given.says_radians)[0] - phase_rad
        if not is_certain:
            doubts.append(_UNKNOWN_SCALE)
        hertz = field_maps.field_from_phase(first.with_data(phase_rad), given.echo_gap_s, mask)
    else:
        hertz = field_maps.field_from_hertz(
            first.with_data(first.data * given.hertz_per_unit), mask
        )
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
