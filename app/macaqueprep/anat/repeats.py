"""Which repeats of an anatomical scan show one anatomy, their mean, and why others stay apart."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import Literal

import numpy as np

from macaqueprep.anat.averaging import Aligned, Aligner, HeadMatch
from macaqueprep.anat.candidates import Candidate
from macaqueprep.anat.changes import Change
from macaqueprep.anat.weighting import template_in
from macaqueprep.errors import ProcessingError
from macaqueprep.progress import Progress
from macaqueprep.records.findings import Finding, verdict_of
from macaqueprep.spatial.bias import estimate_bias, with_bias, without_bias
from macaqueprep.spatial.images import Volume, dilate, mask_centre_mm, mask_points_mm
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.templates.model import Template

# Of two scans in such a dispute, one is wrong, and neither image can tell which.
_Dispute = Literal["sides", "brain"]

_SIDES_ADVICE = (
    "Check the sides of both against a marker or a known asymmetry. Then mend the wrong header, "
    "or leave that scan out with --bids-filter-file"
)
_SESSIONWISE = "--subject-anatomical-reference sessionwise"
_SIZE_ADVICE = (
    f"For a growing animal, give {_SESSIONWISE}. Otherwise one is of another animal, or has a "
    "wrong voxel size"
)
_MOST_COARSER = 1.3  # in voxel length; a coarser scan would blur more than it gains
_MOST_GROWTH = 0.03  # in brain length
_DISPUTED_GROWTH = 0.05  # past what scanners differ by
_SAME_BRAIN_CORRELATION = 0.85  # real scans of one animal reach 0.98, and of two about 0.7
_LEAST_LIKENESS = 0.75
_LESION_MM3 = 100.0  # a smaller change, such as an electrode's track, bends no registration
_MARKED_RIM_MM = 2.0

_CLEARLY_BETTER_SCORE = 0.02  # two sound scans of one head differ by a tenth of that


@dataclass(frozen=True, eq=False)
class _Disagreement:
    candidate: Candidate
    reason: str  # with the remedy
    is_harmless: bool = False
    dispute: _Dispute | None = None
    change: Change | None = None
    holds: bool = False  # whatever the other scans show

    def finding(self, is_outvoted: bool) -> Finding:
        message = f"{self.candidate.scan.name} is not averaged in: {self.reason}."
        if self.dispute and is_outvoted:
            message += " The animal's other scans speak against it."
        holds = self.holds or (self.dispute is not None and not is_outvoted)
        return Finding("note" if self.is_harmless else "warn", "dataset", message, holds)


def _judge_whole(other: Candidate, first: Candidate, aligned: Aligned) -> _Disagreement | None:
    """None if the two show one brain, and are alike enough to gain by their mean."""
    name = first.scan.name
    match = aligned.match
    if match.is_mirrored:
        reason = f"it is a mirror image of {name}, by {match.mirror_z:.0f} standard errors"
        return _Disagreement(other, f"{reason}. {_SIDES_ADVICE}", dispute="sides")
    own_mm3, first_mm3 = (c.scan.volume.grid.voxel_volume_mm3 for c in (other, first))
    if np.cbrt(own_mm3 / first_mm3) > _MOST_COARSER:
        return _Disagreement(other, "its voxels are much coarser", is_harmless=True)
    if other.scan.contrast_agent != first.scan.contrast_agent:
        return _Disagreement(other, "it has another contrast agent", is_harmless=True)
    is_same_brain = match.correlation >= _SAME_BRAIN_CORRELATION
    size = match.size if is_same_brain else _size_by_pose(other, first.pose.target_to_scan)
    if abs(size - 1) > (_MOST_GROWTH if is_same_brain else _DISPUTED_GROWTH):
        reason = f"its brain is {size:.2f} times as long as in {name}. {_SIZE_ADVICE}"
        return _Disagreement(
            other, reason, dispute="brain" if abs(size - 1) > _DISPUTED_GROWTH else None
        )
    if not is_same_brain:
        reason = (
            f"its folds correlate only {match.correlation:.2f} with those of {name}. One of the "
            "two is of another animal, or is badly blurred. Look at both, and leave the faulty "
            "one out with --bids-filter-file"
        )
        return _Disagreement(other, reason, dispute="brain")
    if aligned.likeness < _LEAST_LIKENESS:
        reason = (
            f"it correlates only {aligned.likeness:.2f} with {name}. One of the two is noisy or "
            "blurred by motion. If that is the other, leave it out with --bids-filter-file"
        )
        return _Disagreement(other, reason)
    return None


def _judge_change(other: Candidate, first: Candidate, change: Change) -> _Disagreement:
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
    return _Disagreement(other, reason, change=change, holds=holds)


def judge_t2w(
    t2w: Candidate, match: HeadMatch, template_to_t1w: np.ndarray, t1w_sources: Sequence[str]
) -> Finding | None:
    """A T2w that contradicts the T1w casts doubt on it too, unless two sessions' T1w agree."""
    # Edges lie differently in the two contrasts, so their fits to the template must agree.
    by_pose = _size_by_pose(t2w, template_to_t1w)
    is_size_borne_out = np.sign(match.size - 1) * (by_pose - 1) > _MOST_GROWTH
    if match.is_mirrored:
        reason = f"is a mirror image of the T1w, by {match.mirror_z:.0f} standard errors"
        reason += f". {_SIDES_ADVICE}"
    elif abs(match.size - 1) > _DISPUTED_GROWTH and is_size_borne_out:
        reason = f"shows a brain {match.size:.2f} times as long as the T1w does. {_SIZE_ADVICE}"
    else:
        return None
    n_sessions = len({PurePosixPath(source).parent for source in t1w_sources})
    holds = n_sessions < 2 and not t2w.has_doubtful_header
    return Finding("warn", "t2w", f"The T2w is not used. {t2w.scan.name} {reason}.", holds)


def _outvotes(sessions: Sequence[str | None], others: Sequence[str | None]) -> bool:
    """Whether the scans of `sessions`, one entry for each, are believed against the others.

    The scans of a session are converted alike. So between sessions, each has one vote.
    """
    if set(sessions).isdisjoint(others):
        return len(set(sessions)) > len(set(others))
    return len(sessions) > len(others)


def _size_by_pose(other: Candidate, template_to_reference: np.ndarray) -> float:
    """The length of its brain over the reference's, by their fits to the template."""
    volume_ratio = np.linalg.det(other.pose.target_to_scan) / np.linalg.det(template_to_reference)
    return float(np.cbrt(volume_ratio))


def _is_marked(change: Change, first: Candidate) -> bool:
    if first.manual.lesion is None:
        return False
    marked = sample_at(dilate(first.manual.lesion, _MARKED_RIM_MM), mask_points_mm(change.place))
    return bool(np.mean(marked < 0.5) * change.volume_mm3 < _LESION_MM3)


@dataclass(frozen=True, eq=False)
class AveragedScans:
    volume: Volume  # on the first one's grid, and with its coil bias
    first: Candidate
    sources: list[str]
    findings: list[Finding]  # of the others: why one is left out, or what is odd about it


@dataclass(frozen=True, eq=False)
class _Comparison:
    """Of one reference with all other scans."""

    first: Candidate
    bias: Volume  # the first's
    aligner: Aligner
    alike: dict[Candidate, Aligned]
    apart: list[_Disagreement]

    def votes(self, dispute: _Dispute) -> tuple[list[str | None], list[str | None]]:
        """The sessions of the scans that side with the reference, and of those that do not."""
        # A scan that has changed in one place has passed the tests of the whole brain.
        changed = [other.candidate for other in self.apart if other.change]
        against = [other.candidate for other in self.apart if other.dispute == dispute]
        return _voters([self.first, *self.alike, *changed]), _voters(against)


def average_repeats(
    candidates: Sequence[Candidate],
    template: Template,
    options: RegistrationOptions,
    progress: Progress,
) -> AveragedScans:
    """The first is the reference, unless the others speak against it and the user has not."""
    first = candidates[0]
    if len(candidates) == 1 or verdict_of(first.doubts) == "fail":
        return AveragedScans(first.scan.volume, first, [first.scan.source], [])
    found = _compare(first, candidates, template, options, progress)
    if not first.manual.is_given and (rival := _better_reference(found)):
        first = rival
        found = _compare(first, candidates, template, options, progress)
    findings = [
        other.finding(other.dispute is not None and _outvotes(*found.votes(other.dispute)))
        for other in found.apart
    ]
    # What their own headers left in doubt, their match with the reference has settled.
    findings += [replace(f, holds=False) for other in found.alike for f in other.scan.findings]
    volume = first.scan.volume
    if found.alike:
        volume = with_bias(found.aligner.mean_with([*found.alike.values()]), found.bias)
    sources = [candidate.scan.source for candidate in (first, *found.alike)]
    return AveragedScans(volume, first, sources, findings)


def _compare(
    first: Candidate,
    candidates: Sequence[Candidate],
    template: Template,
    options: RegistrationOptions,
    progress: Progress,
) -> _Comparison:
    others = [candidate for candidate in candidates if candidate is not first]
    alike = {}
    apart = []
    with progress.step(f"average {len(candidates)} scans") as advance:
        to_first = first.pose.target_to_scan
        bias = estimate_bias(first.scan.volume, template.brain_mask, to_first)
        aligner = Aligner(
            without_bias(first.scan.volume, bias), to_first, template.brain_mask, options
        )
        for done, other in enumerate(others, start=1):
            outcome = _align(other, first, aligner, template)
            if isinstance(outcome, _Disagreement):
                apart.append(outcome)
            else:
                alike[other] = outcome
            advance(done, len(others))
    return _Comparison(first, bias, aligner, alike, apart)


def _align(
    other: Candidate, first: Candidate, aligner: Aligner, template: Template
) -> Aligned | _Disagreement:
    try:
        aligned = aligner.align(other.scan.volume, other.pose, is_same_weighting=True)
    except ProcessingError as error:
        return _Disagreement(other, str(error).rstrip("."))
    if disagreement := _judge_whole(other, first, aligned):
        return disagreement
    change = aligner.change_in(aligned, template_in(first.scan.weighting, template))
    return _judge_change(other, first, change) if change else aligned


def _better_reference(found: _Comparison) -> Candidate | None:
    """One of a majority against the reference, or one without its lesion, chamber or blur."""
    for other in found.apart:
        if other.dispute and _outvotes(*reversed(found.votes(other.dispute))):
            return other.candidate
    intact = (o.candidate for o in found.apart if o.change and o.change.is_reference_odd)
    clearer = (
        other.candidate
        for other in found.apart
        if not (found.alike or other.change or other.is_harmless or other.dispute == "sides")
        and other.candidate.pose.score > found.first.pose.score + _CLEARLY_BETTER_SCORE
    )
    return next((c for c in (*intact, *clearer) if not c.has_doubtful_header), None)


def _voters(candidates: Sequence[Candidate]) -> list[str | None]:
    return [c.scan.session for c in candidates if not c.has_doubtful_header]
