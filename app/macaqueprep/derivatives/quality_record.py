"""`sub-X_desc-qc_metrics.json`: the verdict, its reasons, and the index that the report reads."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from macaqueprep.files import write_json
from macaqueprep.findings import Finding, Verdict, verdict_of
from macaqueprep.version import __version__

FORMAT_VERSION = 1
CONNECTIVITY, TASK_MAPS = "connectivity", "task maps"  # the kinds of result


@dataclass
class ScanRecord:
    """What is known about the anatomy, a run or a result.

    It is filled step by step, so that a failure loses nothing.
    """

    name: str
    source: str | None = None
    findings: list[Finding] = field(default_factory=list)
    metrics: dict[str, float] = field(default_factory=dict)
    details: dict[str, Any] = field(default_factory=dict)
    files: dict[str, str] = field(default_factory=dict)

    @property
    def verdict(self) -> Verdict:
        return verdict_of(self.findings)


@dataclass(frozen=True)
class SubjectRecord:
    label: str
    anatomy: ScanRecord
    runs: Sequence[ScanRecord]
    dataset_findings: Sequence[Finding]
    results: Sequence[ScanRecord]  # those that combine runs
    template: Mapping[str, Any]  # its space, its atlases, and the files of its copy

    @property
    def entries(self) -> list[ScanRecord]:
        return [self.anatomy, *self.runs, *self.results]

    def findings(self) -> list[tuple[str, Finding]]:
        """Each finding with the name of what it is about, the gravest first."""
        scoped = [("dataset", finding) for finding in self.dataset_findings]
        scoped += [(s.name, finding) for s in self.entries for finding in s.findings]
        return sorted(scoped, key=lambda pair: ("fail", "warn", "note").index(pair[1].severity))

    @property
    def verdict(self) -> Verdict:
        return verdict_of(finding for _, finding in self.findings())

    @property
    def reasons(self) -> tuple[str, ...]:
        return tuple(f"{name}: {f.message}" for name, f in self.findings() if f.severity != "note")


def record_path(root: Path, label: str) -> Path:
    return root / f"sub-{label}" / f"sub-{label}_desc-qc_metrics.json"


def report_path(root: Path, label: str) -> Path:
    return root / f"sub-{label}.html"


def write_subject_record(root: Path, record: SubjectRecord, call: Mapping[str, Any]) -> Path:
    """`call` describes what all participants share: the settings and methods."""
    content = {
        "format_version": FORMAT_VERSION,
        "macaqueprep_version": __version__,
        "subject": record.label,
        "verdict": record.verdict,
        "reasons": record.reasons,
        "findings": [{"about": name, **asdict(finding)} for name, finding in record.findings()],
        "anatomy": as_json(record.anatomy),
        "runs": [as_json(run) for run in record.runs],
        "results": [as_json(result) for result in record.results],
        "template": record.template,
        **call,
    }
    write_json(record_path(root, record.label), content)
    return record_path(root, record.label)


def read_subject_record(root: Path, label: str) -> SubjectRecord | None:
    """As the latest call left it. None if there is none that can be read."""
    try:
        content = json.loads(record_path(root, label).read_bytes())
        return SubjectRecord(
            label,
            from_json(content["anatomy"]),
            [from_json(run) for run in content["runs"]],
            [
                Finding(f["severity"], f["check"], f["message"])
                for f in content["findings"]
                if f["about"] == "dataset"
            ],
            [from_json(result) for result in content["results"]],
            content["template"],
        )
    except (OSError, ValueError, LookupError, TypeError):
        return None


def from_json(content: Mapping[str, Any]) -> ScanRecord:
    findings = [Finding(**finding) for finding in content["findings"]]
    others = (dict(content[key]) for key in ("metrics", "details", "files"))
    return ScanRecord(content["name"], content["source"], findings, *others)


def set_aside_superseded(root: Path, earlier: Iterable[str], current: Iterable[str]) -> None:
    """Move an earlier call's files that this one did not rewrite to where no search finds them."""

    def with_sidecars(names: Iterable[str]) -> set[Path]:
        paths = {root / name for name in names if ".." not in Path(name).parts}
        return paths | {
            path.with_name(re.sub(r"(\.nii)?\.\w+$", ".json", path.name)) for path in paths
        }

    for path in with_sidecars(earlier) - with_sidecars(current):
        if path.is_relative_to(root) and path.is_file():
            (root / "logs/superseded").mkdir(parents=True, exist_ok=True)
            path.replace(root / "logs/superseded" / f"{path.name}.old")


def as_json(record: ScanRecord) -> dict[str, Any]:
    metrics = {
        name: round(value, 5) if value is not None and math.isfinite(value) else None
        for name, value in record.metrics.items()
    }
    return {"name": record.name, "verdict": record.verdict, **asdict(record), "metrics": metrics}
