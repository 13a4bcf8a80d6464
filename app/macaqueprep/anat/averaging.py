"""Aligning further scans of one head to the first: repeats to average, and a T2w.

Each is then asked whether it shows the same brain, at one size, and with the same side on the left.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from macaqueprep.anat.changes import REACH_MM, Change, find_change
from macaqueprep.spatial import kernels
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.greedy_engine import Metric
from macaqueprep.spatial.images import Volume, grid_around, mask_centre_mm, mask_points_mm, smooth
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.registration import register_linear
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import Resampler, antialias, resample
from macaqueprep.spatial.similarity import (
    best_step_mm,
    block_numbers,
    lead_z,
    local_correlation,
    movement,
    size_of_step,
    unit_vector,
)
from macaqueprep.spatial.transforms import rigid_part

_BLUR_MM = 0.7  # takes out noise, and the difference that interpolation makes
_NEIGHBOURHOOD_MM = 2.5  # keeps sulci and nuclei, in which sides and animals differ
_N_RIM_VOXELS = 2  # the skull is dark in every contrast, unlike what lies inside it
_N_POINTS, _N_FITTED = 20_000, 4_000
_CLEAR_MIRROR_Z = 3.0

_UPRIGHT_VOXEL_MM = 1.0


@dataclass(frozen=True)
class HeadMatch:
    correlation: float  # of fine detail, with the better of the reference and its mirror image
    mirror_z: float  # the mirror image's lead, in standard errors
    size: float  # the scan's brain over the reference's, in length

    @property
    def is_mirrored(self) -> bool:
        return self.mirror_z > _CLEAR_MIRROR_Z


def _match_heads(reference: Volume, scan: Volume, brain: Volume) -> HeadMatch:
    """The scans may differ in contrast. They lie upright on one grid, so that x is left to right.

    `brain` is the part of the brain that both scans see.
    """
    inner = brain.with_data(ndimage.binary_erosion(brain.data, iterations=_N_RIM_VOXELS))
    chosen = np.random.default_rng(0).permutation(np.count_nonzero(inner.data))[:_N_POINTS]
    points_mm = mask_points_mm(inner)[chosen]
    seen = _detail(scan)[inner.data][chosen]
    known = _detail(reference)
    centre_mm = mask_centre_mm(brain)
    to_voxel = reference.grid.world_to_voxel

    def agreement(step_mm: np.ndarray, side: int, n_points: int = _N_FITTED) -> np.ndarray:
        """Each point's part in the size of the correlation."""
        matrix = to_voxel @ np.diag([side, 1, 1, 1]) @ movement(step_mm, centre_mm)
        values = kernels.sample_linear(known, points_mm[:n_points], matrix)
        parts = unit_vector(seen[:n_points]) * unit_vector(values)
        return parts * np.sign(parts.sum())

    steps = {n: best_step_mm(partial(agreement, side=n), np.zeros(7), 30, 1e-5) for n in (1, -1)}
    parts = {side: agreement(step_mm, side, _N_POINTS) for side, step_mm in steps.items()}
    better = max(parts, key=lambda side: parts[side].sum())
    return HeadMatch(
        correlation=float(parts[better].sum()),
        mirror_z=lead_z(parts[-1] - parts[1], block_numbers(points_mm)),
        size=size_of_step(steps[better]),
    )


def _detail(image: Volume) -> np.ndarray:
    """Evened out, so that a few bright vessels or the edge of a lesion do not decide."""
    detail = smooth(image, _BLUR_MM).data - smooth(image, _NEIGHBOURHOOD_MM).data
    spread = np.sqrt(smooth(image.with_data(detail**2), _NEIGHBOURHOOD_MM).data)
    return (detail / (spread + 0.1 * spread.mean() + 1e-20)).astype(np.float32)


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
        metric: Metric = "correlation" if is_same_weighting else "information"
        to_scan = register_linear(upright, mask, flat, start, options, metric)
        small, scan_sees = self._set_upright(flat, to_scan)
        both_see = scan_sees & self._in_view
        reference_to_scan = to_scan @ np.linalg.inv(self._to_reference)
        resampler = Resampler(flat.grid, self._reference.grid, reference_to_scan)
        return Aligned(
            image=resampler.cubic(flat.data),
            in_view=resampler.field_of_view().data,
            reference_to_scan=reference_to_scan,
            likeness=abs(local_correlation(upright.data, small.data, mask.data, window=5)),
            match=_match_heads(upright, small, mask.with_data(mask.data & both_see)),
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
