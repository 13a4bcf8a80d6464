"""Applying the user's review to an animal's records."""

from collections.abc import Iterator, Sequence

from macaqueprep.dataset.reviews import Review
from macaqueprep.derivatives.quality_record import ScanRecord, SubjectRecord
from macaqueprep.records.findings import Finding


def mark(anatomies: Sequence[ScanRecord], runs: Sequence[ScanRecord], review: Review) -> None:
    """In place of any earlier review. A run falls with its anatomy."""
    rejected = {name for name, judgement in review.items() if judgement["decision"] == "reject"}
    for scan in (*anatomies, *runs):
        for key in ("review", "is_rejected"):
            scan.details.pop(key, None)
        if scan.name in review:
            scan.details["review"] = dict(review[scan.name])
        if rejected & {scan.name, scan.details.get("anatomy")}:
            scan.details["is_rejected"] = True


def judge_review(record: SubjectRecord, review: Review) -> Iterator[Finding]:
    """Decisions that can have no effect."""
    scans = {scan.name: scan for scan in (*record.anatomies, *record.runs)}
    for name, judgement in review.items():
        if name not in scans and judgement["decision"] == "reject":
            message = f"The review rejects {name}, but sub-{record.label} has no such scan."
            yield Finding("warn", "review", f"{message} Mend or remove that row.")
        elif name in scans and (scans[name].verdict, judgement["decision"]) == ("fail", "accept"):
            message = (
                f"The review accepts {name} of sub-{record.label}, but it failed and stays out."
            )
            yield Finding("note", "review", message)
