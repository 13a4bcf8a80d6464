"""Stored results that a later version has found to be wrong. CHANGELOG.md gives the reasons."""

from collections.abc import Iterable

from macaqueprep.records.details import CONNECTIVITY, TASK_MAPS
from macaqueprep.records.findings import Finding, some_of
from macaqueprep.records.quality import AnatomyRecord, ResultRecord, RunRecord, ScanRecord

_FLAWS = {
    "0.1.0": "Its task maps and correlations can lose real effects and show false ones.",
    "0.2.0": (
        "It did not test events, field maps, contrast agents or gaze against the data, so a fault "
        "in them can have passed. Its task maps overstate responses that vary."
    ),
}


def judge_versions(entries: Iterable[ScanRecord]) -> list[Finding]:
    """`entries` are of one animal or one group. There is a finding for each flawed version."""
    by_version: dict[str, list[str]] = {version: [] for version in _FLAWS}
    means, ratios = [], []
    for entry in (entry for entry in entries if entry.files):
        if version := flawed_version(entry):
            by_version[version].append(entry.name)
        elif isinstance(entry, AnatomyRecord) and _is_untested_mean(entry):
            means.append(entry.name)
        if isinstance(entry, AnatomyRecord) and entry.details.t1w_to_t2w:
            ratios += [entry.name] * (not entry.details.image_digests)
    advice = "Run the participant level again without --reports-only, and then the group level."
    flaws = [f"macaqueprep {v} made {some_of(n)}. {_FLAWS[v]}" for v, n in by_version.items() if n]
    if means:
        flaws.append(
            f"An earlier macaqueprep averaged the scans of {len(means)} anatomy(s) without "
            "testing for a mirror image or a lesion among them."
        )
    if ratios:
        flaws.append(f"An earlier macaqueprep flattened T1w over T2w in {len(ratios)} anatomy(s).")
    return [Finding("warn", "version", f"{flaw} {advice}") for flaw in flaws]


def flawed_version(entry: ScanRecord) -> str | None:
    version = entry.details.macaqueprep_version or "0.1.0"
    return version if version in _FLAWS and _has_statistics(entry) else None


def _is_untested_mean(anatomy: AnatomyRecord) -> bool:
    """An anatomy names no version, but only those of the flawed ones have no digests."""
    details = anatomy.details
    return len(details.sources) > 1 and anatomy.verdict != "fail" and not details.image_digests


def _has_statistics(entry: ScanRecord) -> bool:
    if isinstance(entry, RunRecord):
        return bool(entry.details.censor_limits)
    return isinstance(entry, ResultRecord) and entry.details.kind in (CONNECTIVITY, TASK_MAPS)
