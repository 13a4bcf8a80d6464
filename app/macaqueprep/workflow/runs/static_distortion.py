"""From whatever measures a run's static field to the shift on its grid."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from macaqueprep.dataset.field_sources import FieldSource
from macaqueprep.dataset.images import read_scan_header, restore_magnitude
from macaqueprep.dataset.scans import Scan
from macaqueprep.errors import InputError
from macaqueprep.func.coregistration import AnatomicalTarget, coregister, find_epi_pose
from macaqueprep.func.distortion import field_maps
from macaqueprep.func.distortion.reverse_pair import shift_from_pair
from macaqueprep.func.distortion.shifts import StaticShift
from macaqueprep.func.quality import judge_epi_pose
from macaqueprep.records.findings import verdict_of
from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.nifti import read_frames, read_volume
from macaqueprep.spatial.phase_encoding import PhaseEncoding
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample

_UNPLACED = "The field map has no image that matches the anatomy, so only the headers place it."
_UNKNOWN_SCALE = (
    "The field map's phase fills no known range, and was read as Siemens integers. "
    "Store it in radians, with Units rad."
)
_MOST_FRAMES = 12  # of a reverse scan; later ones have moved further from the first


@dataclass(frozen=True, eq=False)
class MeasuredField:
    hertz: Volume
    upright_to_field: np.ndarray | None  # None if only the headers relate it to the run
    readout_time_s: float | None = None  # replaces the run's, if that is unknown or cancels out
    doubts: tuple[str, ...] = ()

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


class FieldLibrary:
    """Measures each field map once, for all the runs of a participant that share it."""

    def __init__(self, target: AnatomicalTarget, options: RegistrationOptions) -> None:
        self._target, self._effort = target, options
        self._known: dict[object, MeasuredField] = {}
        self._has_used_the_run = False

    def field(
        self,
        source: FieldSource,
        reference: Volume,
        upright_to_epi: np.ndarray,
        encoding: PhaseEncoding,
    ) -> MeasuredField:
        # A pair's field is scaled to the run that it is for.
        key = (
            (source, encoding, round(reference.grid.voxel_volume_mm3, 3))
            if source.encodings
            else source
        )
        if key in self._known:
            return self._known[key]
        self._has_used_the_run = False
        if source.encodings:
            field = self._from_pair(source, reference, upright_to_epi, encoding)
        else:
            field = self._from_map(source, upright_to_epi)
        # What rests on one run is not shared, or a resumed call could give other numbers.
        if field.upright_to_field is not None and not self._has_used_the_run:
            self._known[key] = field
        return field

    def _from_map(self, source: FieldSource, upright_to_epi: np.ndarray) -> MeasuredField:
        first, *rest = (read_volume(read_scan_header(scan)) for scan in source.scans)
        magnitude = _median_frame(source.magnitude) if source.magnitude else None
        upright_to_field = self._place(magnitude, upright_to_epi) if magnitude else None
        to_upright = np.linalg.inv(upright_to_epi if upright_to_field is None else upright_to_field)
        brain = resample(self._target.brain_mask, first.grid, to_upright, "mask").data
        mask = field_maps.reliable_voxels(
            brain, resample(magnitude, first.grid).data if magnitude else None
        )
        doubts = (_UNPLACED,) * (upright_to_field is None)
        if not source.echo_gap_s:
            hertz = field_maps.field_from_hertz(
                first.with_data(first.data * source.hertz_per_unit), mask
            )
            return MeasuredField(hertz, upright_to_field, source.estimated_readout_time_s, doubts)
        phase_rad, is_certain = field_maps.as_radians(first.data, source.says_radians)
        if rest:
            if not rest[0].grid.matches(first.grid):
                raise InputError("its two phase images are on different grids")
            phase_rad = field_maps.as_radians(rest[0].data, source.says_radians)[0] - phase_rad
        return MeasuredField(
            field_maps.field_from_phase(first.with_data(phase_rad), source.echo_gap_s, mask),
            upright_to_field,
            source.estimated_readout_time_s,
            doubts + (_UNKNOWN_SCALE,) * (not is_certain),
        )

    def _from_pair(
        self, source: FieldSource, reference: Volume, upright_to_epi: np.ndarray, run: PhaseEncoding
    ) -> MeasuredField:
        halves = [
            (_median_frame(s), e) for s, e in zip(source.scans, source.encodings, strict=True)
        ]
        (first, encoding), (second, other) = (
            halves if len(halves) == 2 else [(reference, run), *halves]
        )
        assert run.axis is not None and run.sign
        along = [image.affine[:3, run.axis] for image in (first, second, reference)]
        lengths_mm = np.linalg.norm(along, axis=1)
        if (np.array(along) @ along[2] / lengths_mm / lengths_mm[2]).min() < 0.95:
            raise InputError("its phase-encode axis points another way than the run's")
        # Where any readout time is unknown, all are taken to be equal, and then their size cancels.
        times_s = np.array([e.readout_time_s for e in (encoding, other, run)], float)
        mm_per_hertz = lengths_mm * (times_s if np.isfinite(times_s).all() else 1)
        shift, mean = shift_from_pair(first, second, run.axis, mm_per_hertz[1] / mm_per_hertz[0])
        # The field is scaled for a readout of one second: it is then the run's shift in voxels.
        scale = run.sign * lengths_mm[0] / lengths_mm[2] * mm_per_hertz[2] / mm_per_hertz[0]
        placed = self._place(mean, upright_to_epi) if len(halves) == 2 else None
        doubts = (_UNPLACED,) * (placed is None and len(halves) == 2)
        return MeasuredField(first.with_data(shift.voxels.data * scale), placed, 1.0, doubts)

    def _place(self, image: Volume, upright_to_epi: np.ndarray) -> np.ndarray | None:
        pose = find_epi_pose(image, self._target, self._effort)
        if judge_epi_pose(pose):  # in doubt, as for a slab: the head most likely lay as in the run
            self._has_used_the_run = True
            start = self._target.anat_to_epi(upright_to_epi)
            pose = find_epi_pose(image, self._target, self._effort, start)
        if verdict_of(judge_epi_pose(pose)) == "fail":
            return None
        return coregister(image, pose.target_to_scan, self._target, self._effort).upright_to_epi


def _median_frame(scan: Scan) -> Volume:
    header = read_scan_header(scan)
    frames = np.array(list(islice(read_frames(header), _MOST_FRAMES)))
    if np.ptp(frames) == 0:
        raise InputError(f"{scan.path.name} is blank")
    restore_magnitude(frames, header)
    return Volume(np.median(frames, axis=0), header.grid.affine)
