"""One scan under two animals that were processed apart, and so met first at the group level."""

from collections.abc import Mapping, Sequence

from macaqueprep.records.details import Review
from macaqueprep.records.findings import Finding, copy_across_animals
from macaqueprep.records.quality import AnatomyRecord, RunRecord, SubjectRecord
from macaqueprep.records.reviews import rejected_scans


def hold_copies(animals: Sequence[SubjectRecord], reviews: Mapping[str, Review]) -> None:
    """Adds a finding to each. Once the review rejects one of two, the other is no copy."""
    owners: dict[str, list[tuple[str, AnatomyRecord | RunRecord]]] = {}
    for animal in animals:
        rejected = rejected_scans(animal.anatomies, animal.runs, reviews.get(animal.label, {}))
        for scan in (scan for scan in animal.scans if scan.name not in rejected):
            for digest in scan.details.image_digests:
                owners.setdefault(digest, []).append((f"sub-{animal.label}", scan))
    for copies in owners.values():
        for name, scan in copies:
            others = (copy for copy in copies if copy[0] != name)
            if (other := next(others, None)) and not any(map(_is_copy, scan.findings)):
                scan.findings.append(copy_across_animals("This scan", other[1].name, other[0]))


def _is_copy(finding: Finding) -> bool:
    return finding.check == "duplicate" and finding.holds
