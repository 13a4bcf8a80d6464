"""Which repeats of an anatomical scan are worth averaging, and their mean."""

from collections.abc import Sequence

import numpy as np

from macaqueprep.anat.averaging import Aligned, Aligner
from macaqueprep.anat.preparation import ManualInputs, find_anatomical_pose
from macaqueprep.errors import ProcessingError
from macaqueprep.records.findings import Finding, Severity
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.pose import Pose
from macaqueprep.workflow.anatomy.choice import Candidate, Examiner

_MOST_COARSER = 1.3  # in voxel length; a coarser scan would blur more than it gains
_MOST_GROWTH = 0.03  # in brain length
_LEAST_LIKENESS = 0.75


def average_repeats(
    candidates: Sequence[Candidate], examiner: Examiner
) -> tuple[Volume, list[Candidate], list[Finding]]:
    """On the first one's grid. Also returns those that went into it, and why others did not."""
    first, *others = candidates
    mask, findings = examiner.template.brain_mask, []
    if not others:
        return first.volume, [first], []
    used: dict[Candidate, Aligned] = {}
    with examiner.progress.step(f"average {len(candidates)} scans") as advance:
        flat = correct_bias(first.volume, mask, first.pose.target_to_scan, examiner.options)
        aligner = Aligner(flat, first.pose.target_to_scan, mask, examiner.options)
        if first.is_masked:  # a mask changes the size that a pose finds, and the others have none
            start = ManualInputs(start=first.pose.target_to_scan)
            template, weighting = examiner.template, first.scan.weighting
            pose = find_anatomical_pose(first.volume, template, examiner.options, weighting, start)
        else:
            pose = first.pose
        for done, other in enumerate(others, start=1):
            if not (finding := _unlike(other, first, pose)):
                try:
                    aligned = aligner.align(other.volume, other.pose, is_same_weighting=True)
                except ProcessingError as error:
                    findings.append(_left_out(other, str(error).rstrip(".")))
                    continue
                if aligned.likeness >= _LEAST_LIKENESS:
                    used[other] = aligned
                else:
                    finding = _left_out(
                        other,
                        f"it correlates only {aligned.likeness:.2f} with {first.scan.path.name}. "
                        "One of the two may be blurred by motion, mirrored, or of another animal",
                    )
            findings += [finding] if finding else other.findings
            advance(done, len(others))
    return aligner.mean_with([*used.values()]) if used else first.volume, [first, *used], findings


def _unlike(other: Candidate, first: Candidate, pose: Pose) -> Finding | None:
    coarser = np.cbrt(other.volume.grid.voxel_volume_mm3 / first.volume.grid.voxel_volume_mm3)
    growth = np.cbrt(np.linalg.det(other.pose.target_to_scan) / np.linalg.det(pose.target_to_scan))
    if coarser > _MOST_COARSER:
        return _left_out(other, "its voxels are much coarser", "note")
    if other.scan.entities.get("ce") != first.scan.entities.get("ce"):
        return _left_out(other, "it has another contrast agent", "note")
    if abs(growth - 1) > _MOST_GROWTH:
        return _left_out(
            other,
            f"its brain is {growth:.2f} times as long. For a growing animal, give "
            "--subject-anatomical-reference sessionwise",
        )
    return None


def _left_out(candidate: Candidate, reason: str, severity: Severity = "warn") -> Finding:
    return Finding(severity, "dataset", f"{candidate.scan.path.name} is not averaged in: {reason}.")
