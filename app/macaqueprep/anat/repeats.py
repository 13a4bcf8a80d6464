"""Which repeats of an anatomical scan are worth averaging, and their mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.anat.averaging import Aligned, Aligner
from macaqueprep.anat.candidates import Candidate
from macaqueprep.anat.preparation import ManualInputs, find_anatomical_pose
from macaqueprep.errors import ProcessingError
from macaqueprep.progress import Progress
from macaqueprep.records.findings import Finding, Severity
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.pose import Pose
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.templates.model import Template

_MOST_COARSER = 1.3  # in voxel length; a coarser scan would blur more than it gains
_MOST_GROWTH = 0.03  # in brain length
_LEAST_LIKENESS = 0.75


@dataclass(frozen=True, eq=False)
class AveragedScans:
    volume: Volume  # on the first one's grid
    first: Candidate
    sources: list[str]
    findings: list[Finding]  # of the others: why one is left out, or what is odd about it


def average_repeats(
    candidates: Sequence[Candidate],
    template: Template,
    options: RegistrationOptions,
    progress: Progress,
) -> AveragedScans:
    first, *others = candidates
    if not others:
        return AveragedScans(first.scan.volume, first, [first.scan.source], [])
    used: dict[str, Aligned] = {}
    findings = []
    with progress.step(f"average {len(candidates)} scans") as advance:
        to_first = first.pose.target_to_scan
        flat = correct_bias(first.scan.volume, template.brain_mask, to_first)
        aligner = Aligner(flat, to_first, template.brain_mask, options)
        pose = _unmasked_pose(first, template, options)
        for done, other in enumerate(others, start=1):
            outcome = _unlike(other, first, pose) or _align(other, first, aligner)
            if isinstance(outcome, Finding):
                findings.append(outcome)
            else:
                used[other.scan.source] = outcome
                findings += other.scan.findings
            advance(done, len(others))
    volume = aligner.mean_with([*used.values()]) if used else first.scan.volume
    return AveragedScans(volume, first, [first.scan.source, *used], findings)


def _unmasked_pose(candidate: Candidate, template: Template, options: RegistrationOptions) -> Pose:
    """A user's mask changes the size that a pose finds, and the other scans have none."""
    if candidate.manual.brain_mask is None:
        return candidate.pose
    start = ManualInputs(start=candidate.pose.target_to_scan)
    scan = candidate.scan
    return find_anatomical_pose(scan.volume, template, options, scan.weighting, start)


def _align(other: Candidate, first: Candidate, aligner: Aligner) -> Aligned | Finding:
    try:
        aligned = aligner.align(other.scan.volume, other.pose, is_same_weighting=True)
    except ProcessingError as error:
        return _left_out(other, str(error).rstrip("."))
    if aligned.likeness >= _LEAST_LIKENESS:
        return aligned
    return _left_out(
        other,
        f"it correlates only {aligned.likeness:.2f} with {first.scan.name}. "
        "One of the two may be blurred by motion, mirrored, or of another animal",
    )


def _unlike(other: Candidate, first: Candidate, pose: Pose) -> Finding | None:
    coarser = np.cbrt(
        other.scan.volume.grid.voxel_volume_mm3 / first.scan.volume.grid.voxel_volume_mm3
    )
    growth = np.cbrt(np.linalg.det(other.pose.target_to_scan) / np.linalg.det(pose.target_to_scan))
    if coarser > _MOST_COARSER:
        return _left_out(other, "its voxels are much coarser", "note")
    if other.scan.contrast_agent != first.scan.contrast_agent:
        return _left_out(other, "it has another contrast agent", "note")
    if abs(growth - 1) > _MOST_GROWTH:
        return _left_out(
            other,
            f"its brain is {growth:.2f} times as long. For a growing animal, give "
            "--subject-anatomical-reference sessionwise",
        )
    return None


def _left_out(candidate: Candidate, reason: str, severity: Severity = "warn") -> Finding:
    return Finding(severity, "dataset", f"{candidate.scan.name} is not averaged in: {reason}.")
