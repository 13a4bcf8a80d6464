"""Stored results that a later version has found to be wrong. CHANGELOG.md gives the reasons."""

from collections.abc import Iterable

from macaqueprep.derivatives.quality_record import CONNECTIVITY, TASK_MAPS, ScanRecord
from macaqueprep.records.findings import Finding

MADE_BY = "macaqueprep_version"  # among the details of a run or a result; 0.1.0 did not write it
_MOST_NAMES = 3


def judge_versions(entries: Iterable[ScanRecord]) -> list[Finding]:
    """`entries` are of one animal or one group. Anatomy and surfaces of any version still hold."""
    old = [
        entry.name
        for entry in entries
        if MADE_BY not in entry.details
        and entry.files
        and ("censor_limits" in entry.details or _is_statistic(entry))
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


def _is_statistic(entry: ScanRecord) -> bool:
    return entry.details.get("kind") in (CONNECTIVITY, TASK_MAPS)
