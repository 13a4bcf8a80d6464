"""Why a further scan of an animal is kept apart from its reference, and which is believed."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Literal

import numpy as np

from macaqueprep.anat.averaging import Aligned
from macaqueprep.anat.candidates import Candidate
from macaqueprep.anat.changes import Change
from macaqueprep.anat.head_match import HeadMatch
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import dilate, mask_centre_mm, mask_points_mm
from macaqueprep.spatial.resampling import sample_at

# Of two scans in such a dispute, one is wrong, and neither image can tell which.
Dispute = Literal["sides", "brain"]

_SIDES_ADVICE = (
    "Check the sides of both against a marker or a known asymmetry. Then mend the wrong header, "
    "or leave that scan out with --bids-filter-file"
)
_SESSIONWISE = "--subject-anatomical-reference sessionwise"
_MOST_COARSER = 1.3  # in voxel length; a coarser scan would blur more than it gains
_MOST_GROWTH = 0.03  # in brain length
_DISPUTED_GROWTH = 0.05  # past what scanners differ by
_SAME_BRAIN_CORRELATION = 0.85  # real scans of one animal reach 0.98, and of two about 0.7
_LEAST_LIKENESS = 0.75
_LESION_MM3 = 100.0  # a smaller change, such as an electrode's track, bends no registration
_MARKED_RIM_MM = 2.0


@dataclass(frozen=True, eq=False)
class Disagreement:
    candidate: Candidate
    reason: str  # with the remedy
    is_harmless: bool = False
    dispute: Dispute | None = None
    change: Change | None = None
    holds: bool = False  # whatever the other scans show

    def finding(self, is_outvoted: bool) -> Finding:
        message = f"{self.candidate.scan.name} is not averaged in: {self.reason}."
        if self.dispute and is_outvoted:
            message += " The animal's other scans speak against it."
        holds = self.holds or (self.dispute is not None and not is_outvoted)
        return Finding("note" if self.is_harmless else "warn", "dataset", message, holds)


def judge_whole(other: Candidate, first: Candidate, aligned: Aligned) -> Disagreement | None:
    """None if the two show one brain, and are alike enough to gain by their mean."""
    name = first.scan.name
    match = aligned.match
    if match.is_mirrored:
        reason = f"it is a mirror image of {name}, by {match.mirror_z:.0f} standard errors"
        return Disagreement(other, f"{reason}. {_SIDES_ADVICE}", dispute="sides")
    own_mm3, first_mm3 = (c.scan.volume.grid.voxel_volume_mm3 for c in (other, first))
    if np.cbrt(own_mm3 / first_mm3) > _MOST_COARSER:
        return Disagreement(other, "its voxels are much coarser", is_harmless=True)
    if other.scan.contrast_agent != first.scan.contrast_agent:
        return Disagreement(other, "it has another contrast agent", is_harmless=True)
    is_same_brain = match.correlation >= _SAME_BRAIN_CORRELATION
    size = match.size if is_same_brain else _size_by_pose(other, first)
    if abs(size - 1) > (_MOST_GROWTH if is_same_brain else _DISPUTED_GROWTH):
        reason = (
            f"its brain is {size:.2f} times as long as in {name}. For a growing animal, give "
            f"{_SESSIONWISE}. Otherwise one is of another animal, or has a wrong voxel size"
        )
        return Disagreement(
            other, reason, dispute="brain" if abs(size - 1) > _DISPUTED_GROWTH else None
        )
    if not is_same_brain:
        reason = (
            f"its folds correlate only {match.correlation:.2f} with those of {name}. One of the "
            "two is of another animal, or is badly blurred. Look at both, and leave the faulty "
            "one out with --bids-filter-file"
        )
        return Disagreement(other, reason, dispute="brain")
    if aligned.likeness < _LEAST_LIKENESS:
        reason = (
            f"it correlates only {aligned.likeness:.2f} with {name}. One of the two is noisy or "
            "blurred by motion. If that is the other, leave it out with --bids-filter-file"
        )
        return Disagreement(other, reason)
    return None


def judge_change(other: Candidate, first: Candidate, change: Change) -> Disagreement:
    x, y, z = mask_centre_mm(change.place)
    where, cause = (
        ("in the brain", "a lesion, an injection or an electrode")
        if change.is_in_brain
        else ("outside the brain", "a chamber, a grid or skull stripping")
    )
    reason = (
        f"it differs from {first.scan.name} in {change.volume_mm3:.0f} mm³ {where}, around "
        f"({x:.0f}, {y:.0f}, {z:.0f}) mm of that scan, as {cause} would make it. To give each "
        f"state its own anatomy, put them in different sessions and give {_SESSIONWISE}. To use "
        "this scan alone, choose it with --bids-filter-file"
    )
    if change.is_in_brain:
        reason += ". Mark a lesion with --lesion-mask"
    is_lesion = change.is_in_brain and change.volume_mm3 >= _LESION_MM3
    # Either the anatomy has the lesion, or it would serve a session whose brain was another.
    misleads = change.is_reference_odd or other.scan.session != first.scan.session
    holds = is_lesion and misleads and not _is_marked(change, first)
    return Disagreement(other, reason, change=change, holds=holds)


def judge_t2w(
    t2w: Candidate, match: HeadMatch, template_to_t1w: np.ndarray, t1w_sources: Sequence[str]
) -> Finding | None:
    """A T2w that contradicts the T1w casts doubt on it too, unless two sessions' T1w agree."""
    # Edges lie differently in the two contrasts, so their fits to the template must agree.
    by_pose = np.cbrt(np.linalg.det(t2w.pose.target_to_scan) / np.linalg.det(template_to_t1w))
    is_size_borne_out = np.sign(match.size - 1) * (by_pose - 1) > _MOST_GROWTH
    if match.is_mirrored:
        reason = f"is a mirror image of the T1w, by {match.mirror_z:.0f} standard errors"
        reason += f". {_SIDES_ADVICE}"
    elif abs(match.size - 1) > _DISPUTED_GROWTH and is_size_borne_out:
        reason = (
            f"shows a brain {match.size:.2f} times as long as the T1w does. For a growing animal, "
            f"give {_SESSIONWISE}. Otherwise one is of another animal, or has a wrong voxel size"
        )
    else:
        return None
    n_sessions = len({PurePosixPath(source).parent for source in t1w_sources})
    holds = n_sessions < 2 and not t2w.has_doubtful_header
    return Finding("warn", "t2w", f"The T2w is not used. {t2w.scan.name} {reason}.", holds)


def outvotes(sessions: Sequence[str | None], others: Sequence[str | None]) -> bool:
    """Whether the scans of `sessions`, one entry for each, are believed against the others.

    The scans of a session are converted alike. So between sessions, each has one vote.
    """
    if set(sessions).isdisjoint(others):
        return len(set(sessions)) > len(set(others))
    return len(sessions) > len(others)


def _size_by_pose(other: Candidate, first: Candidate) -> float:
    own, firsts = (np.linalg.det(c.pose.target_to_scan) for c in (other, first))
    return float(np.cbrt(own / firsts))


def _is_marked(change: Change, first: Candidate) -> bool:
    if first.manual.lesion is None:
        return False
    marked = sample_at(dilate(first.manual.lesion, _MARKED_RIM_MM), mask_points_mm(change.place))
    return bool(np.mean(marked < 0.5) * change.volume_mm3 < _LESION_MM3)
