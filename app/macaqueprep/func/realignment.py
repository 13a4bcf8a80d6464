"""Following the head through a run: the reference frame, motion, and the frames to keep."""

from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.errors import ProcessingError
from macaqueprep.func.coregistration import AnatomicalTarget
from macaqueprep.func.distortion.shifts import FrameWarps
from macaqueprep.func.frame_selection import CensorLimits, censored_frames
from macaqueprep.func.motion import (
    anatomical_axes,
    enorm,
    framewise_displacement_mm,
    motion_parameters,
)
from macaqueprep.spatial.images import Grid, mask_centre_mm
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.transforms import apply_affine

_LEAST_BRAIN_VOXELS = 500


@dataclass(frozen=True, eq=False)
class HeadFrame:
    """Where the brain lies in a run, as far as its pose tells."""

    brain_mask: np.ndarray
    centre_mm: np.ndarray
    axes: np.ndarray  # the columns that motion parameters are measured along


@dataclass(frozen=True, eq=False)
class Realignment:
    """Each array has one entry for each frame."""

    n_non_steady: int
    reference_frame: int
    reference_to_frame: np.ndarray
    parameters: np.ndarray
    outlier_fraction: np.ndarray
    limits: CensorLimits
    warps: FrameWarps | None = None
    warp_size_mm: np.ndarray | None = None
    phase_encode_column: int | None = None  # of `parameters`, if single frames show warps
    warp_shift_and_stretch: np.ndarray | None = None  # (frame, 2, point)
    excluded: np.ndarray | None = None  # by the user's own rules
    is_response: np.ndarray | None = None  # a strong response peaks there, which is no spike

    @property
    def enorm(self) -> np.ndarray:
        # A shift of the whole image along the phase-encode axis is then the field's doing.
        is_movement = np.arange(6) != self.phase_encode_column
        return enorm(self.parameters * is_movement)

    @property
    def framewise_displacement_mm(self) -> np.ndarray:
        return framewise_displacement_mm(self.parameters)

    @property
    def censored(self) -> np.ndarray:
        """Among the steady frames."""
        spoiled = censored_frames(self.enorm, self.outlier_fraction, self.n_non_steady, self.limits)
        return spoiled if self.excluded is None else spoiled | (self.excluded & self.steady)

    @property
    def steady(self) -> np.ndarray:
        return np.arange(len(self.parameters)) >= self.n_non_steady

    @property
    def kept(self) -> np.ndarray:
        return self.steady & ~self.censored

    @property
    def best_available(self) -> np.ndarray:
        """The kept frames; or all steady ones, so that even a ruined run can be looked at."""
        return self.kept if self.kept.sum() >= 5 else self.steady


def locate_head(grid: Grid, pose: Pose, target: AnatomicalTarget) -> HeadFrame:
    mask = target.brain_on(grid, pose.target_to_scan).data
    if mask.sum() < _LEAST_BRAIN_VOXELS:
        raise ProcessingError(f"Only {mask.sum()} voxels of this run lie in the brain.")
    centre_mm = apply_affine(pose.target_to_scan, mask_centre_mm(target.brain_mask))
    return HeadFrame(mask, centre_mm, anatomical_axes(grid, pose.target_to_scan))


def find_jolted(realignment: Realignment, head: HeadFrame, motion: np.ndarray) -> np.ndarray:
    """The frames that this motion would censor. Outliers are counted once the warps are undone."""
    parameters = motion_parameters(motion, head.centre_mm, head.axes)
    no_outliers = np.zeros(len(motion))
    return replace(realignment, parameters=parameters, outlier_fraction=no_outliers).censored
