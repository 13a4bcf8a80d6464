"""Which repeats of an anatomical scan show one anatomy, and their mean."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from macaqueprep.anat.averaging import Aligned, Aligner
from macaqueprep.anat.candidates import Candidate
from macaqueprep.anat.disagreements import (
    Disagreement,
    Dispute,
    judge_change,
    judge_whole,
    outvotes,
)
from macaqueprep.anat.weighting import template_in
from macaqueprep.errors import ProcessingError
from macaqueprep.progress import Progress
from macaqueprep.records.findings import Finding, verdict_of
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.templates.model import Template

_CLEARLY_BETTER_SCORE = 0.02  # two sound scans of one head differ by a tenth of that


@dataclass(frozen=True, eq=False)
class AveragedScans:
    volume: Volume  # on the first one's grid
    first: Candidate
    sources: list[str]
    findings: list[Finding]  # of the others: why one is left out, or what is odd about it


@dataclass(frozen=True, eq=False)
class _Comparison:
    """Of one reference with all other scans."""

    first: Candidate
    aligner: Aligner
    alike: dict[Candidate, Aligned]
    apart: list[Disagreement]

    def votes(self, dispute: Dispute) -> tuple[list[str | None], list[str | None]]:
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
        other.finding(other.dispute is not None and outvotes(*found.votes(other.dispute)))
        for other in found.apart
    ]
    # What their own headers left in doubt, their match with the reference has settled.
    findings += [replace(f, holds=False) for other in found.alike for f in other.scan.findings]
    volume = found.aligner.mean_with([*found.alike.values()]) if found.alike else first.scan.volume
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
        flat = correct_bias(first.scan.volume, template.brain_mask, to_first)
        aligner = Aligner(flat, to_first, template.brain_mask, options)
        for done, other in enumerate(others, start=1):
            outcome = _align(other, first, aligner, template)
            if isinstance(outcome, Disagreement):
                apart.append(outcome)
            else:
                alike[other] = outcome
            advance(done, len(others))
    return _Comparison(first, aligner, alike, apart)


def _align(
    other: Candidate, first: Candidate, aligner: Aligner, template: Template
) -> Aligned | Disagreement:
    try:
        aligned = aligner.align(other.scan.volume, other.pose, is_same_weighting=True)
    except ProcessingError as error:
        return Disagreement(other, str(error).rstrip("."))
    if disagreement := judge_whole(other, first, aligned):
        return disagreement
    change = aligner.change_in(aligned, template_in(first.scan.weighting, template))
    return judge_change(other, first, change) if change else aligned


def _better_reference(found: _Comparison) -> Candidate | None:
    """One of a majority against the reference, or one without its lesion, chamber or blur."""
    for other in found.apart:
        if other.dispute and outvotes(*reversed(found.votes(other.dispute))):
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
