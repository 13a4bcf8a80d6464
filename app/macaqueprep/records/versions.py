"""Stored results that a later version has found to be wrong. CHANGELOG.md gives the reasons."""

from collections.abc import Iterable
from dataclasses import replace

from macaqueprep.records.details import CONNECTIVITY, TASK_MAPS
from macaqueprep.records.findings import Finding
from macaqueprep.records.quality import AnatomyRecord, ResultRecord, RunRecord, ScanRecord

_MOST_NAMES = 3
_FLAWS = {
    "0.1.0": "Its task maps and correlations can lose real effects and show false ones.",
    "0.2.0": (
        "It did not test events, field maps, contrast agents or gaze against the data, so a fault "
        "in them can have passed."
    ),
}
# Records of those versions tell these faults only by their words.
_HOLDING_WORDS = (
    "fits the mirrored anatomy better",
    "times as long in the run as in the anatomy",
    "The frames alternate between",
    "The brightness of the whole brain jumps",
    "each is an exact copy of an earlier frame",
    "Remove them, or lower --censor-outliers",
    "and one name may be wrong",
)
_WRONG_SIGN_WORDS = "looks like MION but is not labelled so"


def judge_versions(entries: Iterable[ScanRecord]) -> list[Finding]:
    """`entries` are of one animal or one group. There is a finding for each flawed version."""
    by_version: dict[str, list[str]] = {version: [] for version in _FLAWS}
    means = []
    for entry in (entry for entry in entries if entry.files):
        if version := _flawed_version(entry):
            by_version[version].append(entry.name)
        elif isinstance(entry, AnatomyRecord) and _is_untested_mean(entry):
            means.append(entry.name)
    advice = "Run the participant level again without --reports-only, and then the group level."
    flaws = [f"macaqueprep {v} made {_some(n)}. {_FLAWS[v]}" for v, n in by_version.items() if n]
    if means:
        flaws.append(
            f"An earlier macaqueprep averaged the scans of {len(means)} anatomy(s) without "
            "testing for a mirror image or a lesion among them."
        )
    return [Finding("warn", "version", f"{flaw} {advice}") for flaw in flaws]


def mark_earlier_holds(run: RunRecord) -> None:
    """The faults that a flawed version only warned of hold its runs too."""
    if _flawed_version(run):
        has_task_fit = any(name.endswith("_fit.npz") for name in run.files)
        words = (*_HOLDING_WORDS, *[_WRONG_SIGN_WORDS] * has_task_fit)
        run.findings = [
            replace(f, holds=f.severity == "warn") if any(w in f.message for w in words) else f
            for f in run.findings
        ]


def _flawed_version(entry: ScanRecord) -> str | None:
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


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if names[_MOST_NAMES:] else ""
    return ", ".join(names[:_MOST_NAMES]) + more
