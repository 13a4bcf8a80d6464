"""`sub-X_desc-qc_metrics.json`: the verdict, its reasons, and the index that the report reads."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from macaqueprep.derivatives.journal import state_folder
from macaqueprep.files.writing import write_json
from macaqueprep.records.findings import Finding, Verdict, verdict_of
from macaqueprep.version import __version__

FORMAT_VERSION = 1
CONNECTIVITY, TASK_MAPS, SURFACES = "connectivity", "task maps", "surfaces"  # the kinds of result
DUPLICATE_OF = "duplicate_of"  # among a run's details: the run that counts in its place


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

    @property
    def is_rejected(self) -> bool:
        """By the user's review, which changes no verdict."""
        return bool(self.details.get("is_rejected"))

    @property
    def is_usable(self) -> bool:
        return self.verdict != "fail" and not self.is_rejected


@dataclass(frozen=True)
class SubjectRecord:
    label: str
    anatomies: Sequence[ScanRecord]  # one, or one for each session
    runs: Sequence[ScanRecord]
    dataset_findings: Sequence[Finding]
    results: Sequence[ScanRecord]  # those that combine runs
    template: Mapping[str, Any]  # its space, its atlases, and the files of its copy
    command: str = ""  # of the call that wrote it, in a record that was read back

    @property
    def entries(self) -> list[ScanRecord]:
        return [*self.anatomies, *self.runs, *self.results]

    @property
    def files(self) -> list[str]:
        return [name for entry in self.entries for name in entry.files.values()]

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
    """`call` describes what all participants share: the settings and provenance."""
    content = {
        "format_version": FORMAT_VERSION,
        "macaqueprep_version": __version__,
        "subject": record.label,
        "verdict": record.verdict,
        "reasons": record.reasons,
        "findings": [{"about": name, **asdict(finding)} for name, finding in record.findings()],
        "anatomies": [as_json(anatomy) for anatomy in record.anatomies],
        "runs": [as_json(run) for run in record.runs],
        "results": [as_json(result) for result in record.results],
        "template": record.template,
        **call,
    }
    write_json(record_path(root, record.label), content)
    _withdrawn_path(root, record.label).unlink(missing_ok=True)
    return record_path(root, record.label)


def read_subject_record(root: Path, label: str) -> SubjectRecord | None:
    """As the latest call left it. None if that did not finish."""
    return _read(record_path(root, label), label)


def withdraw(root: Path, label: str) -> None:
    """Take away the verdict and the report, which would not hold for half-renewed files."""
    if record_path(root, label).exists():
        state_folder(root, f"sub-{label}").mkdir(parents=True, exist_ok=True)
        record_path(root, label).replace(_withdrawn_path(root, label))
    report_path(root, label).unlink(missing_ok=True)


def read_withdrawn_record(root: Path, label: str) -> SubjectRecord | None:
    return _read(_withdrawn_path(root, label), label)


def _withdrawn_path(root: Path, label: str) -> Path:
    return state_folder(root, f"sub-{label}") / "withdrawn.json"


def _read(path: Path, label: str) -> SubjectRecord | None:
    try:
        content = json.loads(path.read_bytes())
        return SubjectRecord(
            label,
            [from_json(anatomy) for anatomy in content["anatomies"]],
            [from_json(run) for run in content["runs"]],
            [
                Finding(f["severity"], f["check"], f["message"])
                for f in content["findings"]
                if f["about"] == "dataset"
            ],
            [from_json(result) for result in content["results"]],
            content["template"],
            content.get("command", ""),
        )
    except (OSError, ValueError, LookupError, TypeError):
        return None


def from_json(content: Mapping[str, Any]) -> ScanRecord:
    findings = [Finding(**finding) for finding in content["findings"]]
    others = (dict(content[key]) for key in ("metrics", "details", "files"))
    return ScanRecord(content["name"], content["source"], findings, *others)


def as_json(record: ScanRecord) -> dict[str, Any]:
    metrics = {
        name: round(value, 5) if value is not None and math.isfinite(value) else None
        for name, value in record.metrics.items()
    }
    return {"name": record.name, "verdict": record.verdict, **asdict(record), "metrics": metrics}
