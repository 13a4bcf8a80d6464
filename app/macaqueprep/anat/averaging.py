"""Aligning further scans of one head to the first: repeats to average, and a T2w."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.anat.changes import REACH_MM, Change, find_change
from macaqueprep.anat.head_match import HeadMatch, match_heads
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.images import Volume, grid_around, mask_centre_mm
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.registration import register_across_contrasts, register_rigid
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import Resampler, antialias, resample
from macaqueprep.spatial.similarity import local_correlation
from macaqueprep.spatial.transforms import rigid_part

_UPRIGHT_VOXEL_MM = 1.0


@dataclass(frozen=True, eq=False)
class Aligned:
    image: Volume  # corrected for coil bias, on the reference's grid
    in_view: np.ndarray
    reference_to_scan: np.ndarray
    likeness: float  # the size of its local correlation with the reference
    match: HeadMatch
    upright: Volume  # on the grid on which scans are compared
    both_see: np.ndarray  # on that grid


class Aligner:
    """`reference` is corrected for coil bias. The template's mask tells where brains lie."""

    def __init__(
        self,
        reference: Volume,
        template_to_reference: np.ndarray,
        mask: Volume,
        options: RegistrationOptions,
    ) -> None:
        self._reference, self._template_mask, self._options = reference, mask, options
        # Registration sees both scans upright, so that their headers cannot matter.
        self._to_reference = rigid_part(template_to_reference, mask_centre_mm(mask))
        self._grid = grid_around(mask, REACH_MM, _UPRIGHT_VOXEL_MM)
        self._upright, self._in_view = self._set_upright(reference, self._to_reference)
        self._to_template = np.linalg.inv(template_to_reference) @ self._to_reference
        self._mask = resample(mask, self._grid, self._to_template, "mask")

    def _set_upright(self, scan: Volume, to_scan: np.ndarray) -> tuple[Volume, np.ndarray]:
        """With the voxels that the scan sees."""
        resampler = Resampler(scan.grid, self._grid, to_scan)
        upright = resampler.linear(antialias(scan, _UPRIGHT_VOXEL_MM).data)
        return upright, resampler.field_of_view().data

    def align(self, scan: Volume, pose: Pose, is_same_weighting: bool) -> Aligned:
        options, upright, mask = self._options, self._upright, self._mask
        flat = correct_bias(scan, self._template_mask, pose.target_to_scan)
        start = rigid_part(pose.target_to_scan, mask_centre_mm(self._template_mask))
        if is_same_weighting:
            to_scan = register_rigid(upright, mask, flat, start, options)
        else:
            to_scan = register_across_contrasts(upright, mask, flat, start, options, rigid=True)
        small, scan_sees = self._set_upright(flat, to_scan)
        both_see = scan_sees & self._in_view
        reference_to_scan = to_scan @ np.linalg.inv(self._to_reference)
        resampler = Resampler(flat.grid, self._reference.grid, reference_to_scan)
        return Aligned(
            image=resampler.cubic(flat.data),
            in_view=resampler.field_of_view().data,
            reference_to_scan=reference_to_scan,
            likeness=abs(local_correlation(upright.data, small.data, mask.data, window=5)),
            match=match_heads(upright, small, mask.with_data(mask.data & both_see)),
            upright=small,
            both_see=both_see,
        )

    def change_in(self, repeat: Aligned, template_head: Volume) -> Change | None:
        """Its place is in the reference's coordinates. The template has the scans' contrast."""
        usual = resample(antialias(template_head, _UPRIGHT_VOXEL_MM), self._grid, self._to_template)
        change = find_change(self._upright, repeat.upright, repeat.both_see, self._mask, usual)
        if change is None:
            return None
        place = Volume(change.place.data, self._to_reference @ self._grid.affine)
        return replace(change, place=place)

    def mean_with(self, repeats: Sequence[Aligned]) -> Volume:
        """At the reference's brightness, and of those scans that see each voxel."""
        reference = self._reference
        brain = resample(self._mask, reference.grid, np.linalg.inv(self._to_reference), "mask").data
        total, counts = reference.data.copy(), np.ones(reference.data.shape, np.float32)
        for repeat in repeats:
            shared = brain & repeat.in_view
            gain = np.median(reference.data[shared]) / np.median(repeat.image.data[shared])
            total += gain * repeat.image.data
            counts += repeat.in_view
        return reference.with_data(total / counts)


def intensity_ratio(t1w: Volume, t2w: Volume, brain_mask: Volume) -> Volume:
    """T1w over T2w in the brain, with each at a median of 1."""
    known = brain_mask.data & (t2w.data > 0)
    over, under = (image.data[known] / np.median(image.data[known]) for image in (t1w, t2w))
    ratio = np.zeros(known.shape, np.float32)
    ratio[known] = over / np.maximum(under, 0.1)  # vessels are black in a T2w
    return t1w.with_data(ratio)
