"""Which scans of an animal are left out: those that a fault holds or the user rejects."""

from collections.abc import Iterator, Sequence

from macaqueprep.errors import UsageError
from macaqueprep.records.details import Judgement, Review
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import AnatomyRecord, RunRecord, ScanRecord, SubjectRecord


def mark_left_out(
    anatomies: Sequence[AnatomyRecord], runs: Sequence[RunRecord], review: Review
) -> None:
    """In place of any earlier review."""
    rejected = rejected_scans(anatomies, runs, review)
    for scan in (*anatomies, *runs):
        scan.details.is_rejected = scan.name in rejected
    for run in runs:
        run.details.is_rejected |= bool(run.details.rejected_by_rule)
    held = held_scans(anatomies, runs, review)
    for scan in (*anatomies, *runs):
        scan.details.is_held = scan.name in held
        judgement = review.get(scan.name)
        scan.details.review = judgement and _covering(judgement, scan)
    for run in runs:
        run.details.is_held_with_anatomy = held >= {run.name, run.details.anatomy}


def has_hold(scan: ScanRecord, review: Review) -> bool:
    """For a fault of its own, which the review does not accept."""
    judgement = review.get(scan.name, Judgement("", ""))
    return any(finding.holds and not judgement.lifts(finding) for finding in scan.findings)


def limit_acceptances(review: Review, record: SubjectRecord | None) -> Review:
    """An acceptance covers the holds that the record had when that row of the review was new."""
    limited = dict(review)
    for scan in (scan for scan in (record.scans if record else ()) if scan.name in review):
        given, known = review[scan.name], scan.details.review
        is_known = known and (known.decision, known.note) == (given.decision, given.note)
        limited[scan.name] = _covering(known if known and is_known else given, scan)
    return limited


def _covering(judgement: Judgement, scan: ScanRecord) -> Judgement:
    if judgement.decision != "accept" or judgement.covers is not None:
        return judgement
    checks = tuple(sorted({finding.check for finding in scan.findings if finding.holds}))
    return Judgement(judgement.decision, judgement.note, checks)


def held_scans(
    anatomies: Sequence[AnatomyRecord], runs: Sequence[RunRecord], review: Review
) -> set[str]:
    """By name. A run is held with its anatomy, and what is out for another cause is not held."""
    out = rejected_scans(anatomies, runs, review)
    out |= {run.name for run in runs if run.details.rejected_by_rule}
    out |= {scan.name for scan in (*anatomies, *runs) if scan.verdict == "fail"}
    held = {scan.name for scan in (*anatomies, *runs) if has_hold(scan, review)} - out
    return held | {run.name for run in runs if run.details.anatomy in held} - out


def rejected_scans(
    anatomies: Sequence[AnatomyRecord], runs: Sequence[RunRecord], review: Review
) -> set[str]:
    """By name. A run falls with its anatomy."""
    named = rejection_notes(review).keys()
    rejected = {anatomy.name for anatomy in anatomies if anatomy.name in named}
    return rejected | {run.name for run in runs if named & {run.name, run.details.anatomy}}


def rejection_notes(review: Review) -> dict[str, str]:
    """By the name of each scan that the review rejects."""
    return {name: own.note for name, own in review.items() if own.decision == "reject"}


def review_of_renamed(former_label: str, label: str) -> UsageError:
    """A review goes by the label, so a renamed animal would get its rejected scans back."""
    return UsageError(
        f"The review rejects scans of sub-{former_label}, which the dataset now has as "
        f"sub-{label}. Give those rows the new names, or remove them."
    )


def judge_review(record: SubjectRecord, review: Review) -> Iterator[Finding]:
    """Decisions that can have no effect, and rules that leave nothing."""
    by_rule = [run.name for run in record.runs if run.details.rejected_by_rule]
    if by_rule and not any(run.is_usable for run in record.runs):
        message = f"--reject-run-when leaves no run of sub-{record.label}, so it has no results."
        yield Finding("warn", "review", message)
    if any(run.is_held for run in record.runs) and not any(run.is_usable for run in record.runs):
        message = f"No run of sub-{record.label} counts while these are held, so it has no results."
        yield Finding("warn", "held", message)
    for name in (name for name in by_rule if name in review and review[name].decision == "accept"):
        message = f"The review accepts {name}, but --reject-run-when still leaves it out."
        yield Finding("warn", "review", message)
    scans = {scan.name: scan for scan in record.scans}
    for name, judgement in review.items():
        if name not in scans and (judgement.decision == "reject" or record.held):
            verb = f"{judgement.decision or 'name'}s"
            message = f"The review {verb} {name}, but sub-{record.label} has no such scan."
            yield Finding("warn", "review", f"{message} Mend or remove that row.")
        elif name in scans and (scans[name].verdict, judgement.decision) == ("fail", "accept"):
            message = (
                f"The review accepts {name} of sub-{record.label}, but it failed and stays out."
            )
            yield Finding("note", "review", message)
