"""The end of a group call: its record, its page and its result."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from macaqueprep.derivatives import dataset_files, group
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.files import write_text
from macaqueprep.findings import Verdict, verdict_of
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
    findings = [(entry.name, finding) for entry in entries for finding in entry.findings]
    verdict = verdict_of(finding for _, finding in findings)
    reasons = tuple(f"{name}: {f.message}" for name, f in findings if f.severity != "note")
    outcome = {"verdict": verdict, "reasons": reasons, "included": included, "left_out": left_out}
    record = json.loads(group.write_group_record(root, entries, {**outcome, **facts}).read_bytes())
    report_path = dataset_files.group_report_path(root)
    write_text(report_path, render_group_report(root, record).html)
    return GroupResult(verdict, reasons, tuple(included), left_out, report_path)
