"""The end of a group call: its record, its page and its result."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from macaqueprep.derivatives import dataset_files, group
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.files.writing import write_text
from macaqueprep.records.findings import Verdict, verdict_of
from macaqueprep.workflow.failures import lacking_figures
from macaqueprep_reports import render_group_report


@dataclass(frozen=True)
class GroupResult:
    verdict: Verdict
    reasons: tuple[str, ...]
    included: tuple[str, ...]
    left_out: dict[str, str]
    report_path: Path


def conclude_group(
    root: Path,
    entries: Sequence[ScanRecord],
    included: Sequence[str],
    left_out: dict[str, str],
    facts: Mapping[str, Any],
) -> GroupResult:
    """The first of `entries` is about the group as a whole."""
    facts = {"included": included, "left_out": left_out, **facts}
    record = _write_record(root, entries, facts)
    page = render_group_report(root, record)
    html = page.html
    if page.lacking:
        entries[0].findings.append(lacking_figures(page.lacking))
        record = _write_record(root, entries, facts)
        html = page.html_for(record)
    report_path = dataset_files.group_report_path(root)
    write_text(report_path, html)
    reasons = tuple(record["reasons"])
    return GroupResult(record["verdict"], reasons, tuple(included), left_out, report_path)


def _write_record(
    root: Path, entries: Sequence[ScanRecord], facts: Mapping[str, Any]
) -> dict[str, Any]:
    """Returns the record as a later call would read it."""
    findings = [(entry.name, finding) for entry in entries for finding in entry.findings]
    verdict = verdict_of(finding for _, finding in findings)
    reasons = [f"{name}: {f.message}" for name, f in findings if f.severity != "note"]
    outcome = {"verdict": verdict, "reasons": reasons, **facts}
    return json.loads(group.write_group_record(root, entries, outcome).read_bytes())
