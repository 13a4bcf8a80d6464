"""Finding the head in a run that may wrap round its field of view, or have a faked voxel size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.func.coregistration import AnatomicalTarget, epi_weightings
from macaqueprep.func.quality import judge_epi_pose
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Grid, Volume, mask_points_mm
from macaqueprep.spatial.nifti import Header
from macaqueprep.spatial.pose import Pose, refine_pose
from macaqueprep.spatial.resampling import points_inside
from macaqueprep.spatial.transforms import mean_apart_mm
from macaqueprep.spatial.voxel_scale import advise_voxel_scale, likely_voxel_scale
from macaqueprep.spatial.wrap_around import NO_ROLL, Roll, WrapAround, find_wrap_around

_SIZES_OF_ANIMALS = 0.25  # two macaques' brains can differ so much in length
_RESCALED_SCORE = 0.53  # a human brain, shrunk to fit, can reach the score that only warns
_SCORE_TOLERANCE, _MOST_MOVED_MM = 0.03, 3.0  # between two runs of a head that stays fixed
_SIZE_TOLERANCE = 0.05
_TEMPLATE_SIZE_TOLERANCE = 0.15
_LEAST_MAPPED = 0.9  # of the wrapped part, in the field map's own field of view


@dataclass(frozen=True, eq=False)
class RollObstacles:
    slice_axis: int | None  # if the slices are shifted in time
    field_grids: Sequence[Grid]  # of the run's field map


def pose_like(known: Pose, frame: Volume, target: AnatomicalTarget) -> Pose | None:
    """The pose of another run, refined for this one. None if the head no longer lies there.

    The rivals that the other run's search met are this one's too, so its lead carries over.
    """
    weighting = {known.weighting: epi_weightings(target)[known.weighting]}
    mask = target.brain_mask
    pose = refine_pose(frame, weighting, mask, known.target_to_scan, fit_scale=not target.is_own)
    pose = replace(pose, margin=known.margin + pose.score - known.score)
    moved_mm = mean_apart_mm(pose.target_to_scan, known.target_to_scan, mask_points_mm(mask)[::101])
    is_alike = pose.score >= known.score - _SCORE_TOLERANCE and moved_mm <= _MOST_MOVED_MM
    if not is_alike or judge_epi_pose(pose):
        return None
    return None if find_run_wrap_around(frame, pose, target, None) else pose


def find_run_wrap_around(
    frame: Volume, pose: Pose, target: AnatomicalTarget, search: Callable[[Roll], Pose] | None
) -> WrapAround | None:
    """`search` finds the pose in the rolled frame. It is used only if `pose` is in doubt."""
    return find_wrap_around(
        frame,
        pose,
        epi_weightings(target),
        target.brain_mask,
        fit_scale=not target.is_own,
        search=search if judge_epi_pose(pose) else None,
    )


def decide_roll(
    wrap: WrapAround, header: Header, obstacles: RollObstacles, target: AnatomicalTarget
) -> tuple[Roll, Finding]:
    """The roll is empty if the run must stay as it is."""
    opening = wrap.describe(header.path.name)
    if wrap.roll is None:
        why = "It may lie on other tissue there. Scan with a larger or better centred field of view"
    elif obstacles.slice_axis in wrap.axes:
        why = (
            "Slices that are acquired one by one cannot wrap, so their order or their times are "
            "wrong. Convert the run again, or give --ignore slicetiming"
        )
    elif not _is_mapped(wrap, header.grid, obstacles.field_grids, target):
        why = "The field map does not reach that part. Give --ignore fieldmaps to keep it"
    else:
        message = f"{opening} It was rolled back. Outputs on the raw grid stay wrapped like it."
        return wrap.roll, Finding("note", "coverage", message)
    message = (
        f"{opening} It was not rolled back, so that part is lost, and the run covers "
        f"{wrap.coverage:.2f} of the brain. {why}."
    )
    return NO_ROLL, Finding("warn", "coverage", message)


def _is_mapped(
    wrap: WrapAround, raw: Grid, grids: Sequence[Grid], target: AnatomicalTarget
) -> bool:
    """A field map with the run's field of view is wrapped too, and would bend that part wrongly."""
    if not grids:
        return True
    assert wrap.roll is not None
    points_mm = mask_points_mm(target.brain_mask)
    to_run = wrap.pose.target_to_scan
    is_regained = points_inside(wrap.roll.unwrapped_grid(raw), points_mm, to_run)
    points_mm = points_mm[is_regained & ~points_inside(raw, points_mm, to_run)]
    n_mapped = min(np.sum(points_inside(grid, points_mm, to_run)) for grid in grids)
    return bool(n_mapped >= _LEAST_MAPPED * len(points_mm))


def judge_run_size(
    frame: Volume, given_scale: float, target: AnatomicalTarget, n_threads: int
) -> list[Finding]:
    """For a run whose pose is poor: whether another voxel size would explain that."""
    tolerance = _SIZE_TOLERANCE if target.is_own else _TEMPLATE_SIZE_TOLERANCE
    factor = likely_voxel_scale(
        frame, epi_weightings(target), target.brain_mask, _RESCALED_SCORE, tolerance, n_threads
    )
    if factor is None:
        return []
    advice = advise_voxel_scale(frame.grid.voxel_size_mm, factor, given_scale, "func")
    if target.is_own and abs(factor - 1) < _SIZES_OF_ANIMALS:
        advice = f"Check first that the run is of this animal, at the age of its anatomy. {advice}"
    return [Finding("fail", "coregistration", f"The brain has the wrong size. {advice}")]
