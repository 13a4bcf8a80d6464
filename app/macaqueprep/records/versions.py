"""Stored results that a later version has found to be wrong. CHANGELOG.md gives the reasons."""

from collections.abc import Iterable

from macaqueprep.records.details import CONNECTIVITY, TASK_MAPS
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import ResultRecord, RunRecord, ScanRecord

_MOST_NAMES = 3


def judge_versions(entries: Iterable[ScanRecord]) -> list[Finding]:
    """`entries` are of one animal or one group. Anatomy and surfaces of any version still hold."""
    old = [
        entry.name
        for entry in entries
        if entry.files and not entry.details.macaqueprep_version and _has_statistics(entry)
    ]
    if not old:
        return []
    names = ", ".join(old[:_MOST_NAMES])
    if len(old) > _MOST_NAMES:
        names += f" and {len(old) - _MOST_NAMES} more"
    message = (
        f"macaqueprep 0.1.0 made {names}. Its task maps and correlations can lose real effects and "
        "show false ones. Run the participant level again without --reports-only, and then the "
        "group level."
    )
    return [Finding("warn", "version", message)]


def _has_statistics(entry: ScanRecord) -> bool:
    if isinstance(entry, RunRecord):
        return bool(entry.details.censor_limits)
    return isinstance(entry, ResultRecord) and entry.details.kind in (CONNECTIVITY, TASK_MAPS)
