"""The quality records of an animal and of a group: verdicts, reasons and the index of files."""

import hashlib
import json
import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec
from msgspec import Struct

from macaqueprep.errors import InputError
from macaqueprep.records.details import (
    DETAILS_OF_KIND,
    AnatomyDetails,
    Details,
    Judgement,
    ResultDetails,
    RunDetails,
)
from macaqueprep.records.findings import Finding, Severity, Verdict, some_of, verdict_of
from macaqueprep.records.migrations import migrate
from macaqueprep.records.names import level_title
from macaqueprep.version import __version__

FORMAT_VERSION = 1
_ORDER = ("fail", "warn", "note")
DATASET = "dataset"  # what a finding is about, if it is about no one scan
_ANATOMY_HELD = Finding(
    "warn",
    "held",
    "The run is held with its anatomy. Mend or accept the anatomy, and the run counts again.",
    holds=True,
)

if TYPE_CHECKING:
    Metric = float
else:
    Metric = int | float | None  # a count stays whole, and null stands for NaN


class ScanRecord(Struct, kw_only=True):
    """What is known of an anatomy, a run or a result. Each step adds to it, even one that fails."""

    name: str
    source: str | None = None
    findings: list[Finding] = []
    metrics: dict[str, Metric] = {}
    details: Details = msgspec.field(default_factory=Details)
    files: dict[str, str] = {}  # their paths in the output folder, by the end of their names
    methods: list[str] = []  # a sentence for each step that was done

    def __post_init__(self) -> None:
        self.metrics = {n: math.nan if v is None else v for n, v in self.metrics.items()}

    @property
    def verdict(self) -> Verdict:
        return verdict_of(self.stated_findings)

    @property
    def stated_findings(self) -> list[Finding]:
        """As the user reads them. A hold is moot once its scan has failed or is rejected."""
        review = self.details.review or Judgement("", "")
        if self.is_held or (review.decision == "accept" and not self.is_rejected):
            return [review.stated(finding) for finding in self.findings]
        return [replace(finding, holds=False) for finding in self.findings]

    @property
    def is_held(self) -> bool:
        return self.details.is_held

    @property
    def why_held(self) -> str:
        """The causes and their remedies. Empty unless it is held."""
        return " ".join(finding.message for finding in self.stated_findings if finding.holds)

    @property
    def is_left_out(self) -> bool:
        """Of all statistics, although it may not have failed."""
        return self.is_rejected or self.is_held or bool(self.details.why_outdated)

    @property
    def is_rejected(self) -> bool:
        """By the user's review or rules, which change no verdict."""
        return self.details.is_rejected

    @property
    def is_usable(self) -> bool:
        return self.verdict != "fail" and not self.is_left_out

    def as_json(self) -> dict[str, Any]:
        always = {name: getattr(self.details, name) for name in self.details.ALWAYS_WRITTEN}
        return {
            "name": self.name,
            "verdict": self.verdict,
            "source": self.source,
            "findings": _plain(self.findings),
            "metrics": {
                name: round(value, 5) if math.isfinite(value) else None
                for name, value in self.metrics.items()
            },
            "details": _plain(self.details) | _plain(always),
            "files": self.files,
            "methods": self.methods,
        }


class AnatomyRecord(ScanRecord, kw_only=True):
    details: AnatomyDetails = msgspec.field(default_factory=AnatomyDetails)

    @property
    def digest(self) -> str:
        """Of all that the change over time takes from it."""
        return digest_of([self.details.fingerprint, self.metrics.get("lesion_volume_ml")])


class RunRecord(ScanRecord, kw_only=True):
    details: RunDetails = msgspec.field(default_factory=RunDetails)

    @property
    def stated_findings(self) -> list[Finding]:
        own = super().stated_findings
        return [*own, _ANATOMY_HELD] if self.details.is_held_with_anatomy else own

    @property
    def session(self) -> str | None:
        """By its folder."""
        folder = str(self.source).split("/")[1:2]
        return next((name[4:] for name in folder if name.startswith("ses-")), None)

    def digest_for(self, kind: str) -> str:
        """Of all that a result of this kind takes from the run."""
        details = self.details
        if kind not in details.fits:
            return details.fingerprint or ""
        entry = details.fits[kind]
        return digest_of([details.fingerprint, entry.options, entry.digest, entry.has_failed])


class ResultRecord(ScanRecord, kw_only=True):
    """Of several runs, or of several animals."""

    details: ResultDetails = msgspec.field(default_factory=ResultDetails)
    # Only in memory, for a result of an earlier version: the runs that a review has left in it.
    kept_runs: Sequence[RunRecord] = ()

    @property
    def stated_findings(self) -> list[Finding]:
        details = self.details
        doubts = []
        if details.is_withdrawn and details.is_rejected:
            return [Finding("note", "review", "It is withdrawn, since all its runs are rejected.")]
        if details.is_withdrawn:
            doubts.append(f"It is withdrawn, since {details.why_outdated}.")
        elif details.why_outdated:
            doubts.append(f"It is outdated, since {details.why_outdated}. Do not use it.")
        elif details.lacks:
            doubts.append(f"It lacks {some_of(details.lacks)}.")
        advice = "Run the participant level on all of its runs, with the same flags."
        if set(details.lacks) & set(details.unchosen):
            advice = "--bids-filter-file left runs out. If that is meant, reject them in a review."
        return [*self.findings, *(Finding("warn", "outdated", f"{d} {advice}") for d in doubts)]


class AtlasLevel(Struct, frozen=True):
    atlas: str
    scale: int | None
    entities: str  # like `atlas-CHARM_scale-3`

    @property
    def title(self) -> str:
        return level_title(self.atlas, self.scale)


class TemplateCopy(Struct, frozen=True):
    """The output folder's own. It has no files if the animal was not processed."""

    space: str
    atlases: list[AtlasLevel] = []
    files: dict[str, str] = {}
    others: dict[str, dict[str, str]] = {}  # the files of each further standard space


class Reference(Struct, frozen=True):
    text: str
    bibtex: str


class ScopedFinding(Struct, frozen=True):
    about: str
    severity: Severity
    check: str
    message: str
    holds: bool = False


class CallRecord(Struct, kw_only=True):
    """What the records of an animal and of a group share."""

    macaqueprep_version: str = __version__
    command: str = ""
    versions: dict[str, str] = {}
    methods: list[str] = []  # paragraphs
    references: list[Reference] = []
    # Findings on whether its parts still hold. Whoever reads the record may judge that anew.
    standing: list[Finding] = []
    lacking_figures: list[str] = []  # the titles of those that its page could not draw

    @property
    def entries(self) -> Sequence[ScanRecord]:
        raise NotImplementedError

    @property
    def own_findings(self) -> list[Finding]:
        """Those about the whole, and about no one entry."""
        if not (titles := self.lacking_figures):
            return self.standing
        message = (
            f"{len(titles)} figure(s) of the report could not be drawn, such as {titles[0]!r}. The "
            "log file in logs/ says why. Run the same call again to draw them."
        )
        return [*self.standing, Finding("warn", "figure", message)]

    @property
    def files(self) -> list[str]:
        return [name for entry in self.entries for name in entry.files.values()]

    def findings(self) -> list[ScopedFinding]:
        return [_scoped(e.name, finding) for e in self.entries for finding in e.stated_findings]

    @property
    def verdict(self) -> Verdict:
        return verdict_of(Finding(f.severity, f.check, f.message) for f in self.findings())

    @property
    def reasons(self) -> tuple[str, ...]:
        return tuple(f"{f.about}: {f.message}" for f in self.findings() if f.severity != "note")

    def as_json(self) -> dict[str, Any]:
        content: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "verdict": self.verdict,
            "reasons": self.reasons,
        }
        for entry in msgspec.structs.fields(self):
            value = getattr(self, entry.name)
            if entry.name in ("anatomies", "runs", "results"):
                content[entry.encode_name] = [scan.as_json() for scan in value]
            elif value is not None:
                content[entry.encode_name] = _plain(value)
        return content


class SubjectRecord(CallRecord, kw_only=True):
    label: str = msgspec.field(name="subject")
    dataset_findings: list[Finding] = []
    anatomies: list[AnatomyRecord]  # one, or one for each session
    runs: list[RunRecord] = []
    results: list[ResultRecord] = []
    template: TemplateCopy
    settings: dict[str, object] = {}
    # The rows of the study's table that it has no entry for.
    skipped: list[str] = []  # a call has passed them over
    unprocessed: list[str] = []  # no call has chosen them
    # For each run that the review rejects: its note, and the image that the name then stood for.
    rejected_images: dict[str, tuple[str, str]] = {}

    @property
    def comparable_anatomies(self) -> dict[str, AnatomyRecord]:
        """Those of single sessions that count and have the usual contrast, as `sub-X_ses-Y`."""
        found = [a for a in self.anatomies if a.details.session and a.files and a.is_usable]
        weightings = [own.details.weighting for own in found]
        usual = max(sorted(set(weightings)), key=weightings.count, default="")
        return {
            f"sub-{self.label}_ses-{own.details.session}": own
            for own in found
            if own.details.weighting == usual
        }

    @property
    def scans(self) -> list[AnatomyRecord | RunRecord]:
        return [*self.anatomies, *self.runs]

    @property
    def entries(self) -> Sequence[ScanRecord]:
        return [*self.scans, *self.results]

    @property
    def named_results(self) -> list[ResultRecord]:
        """Those that a call asked for, without the brief ones of their sessions."""
        return [result for result in self.results if not result.details.is_brief]

    @property
    def held(self) -> dict[str, str]:
        """The reason for each held scan, by its name."""
        return {scan.name: scan.why_held for scan in self.scans if scan.is_held}

    @property
    def own_findings(self) -> list[Finding]:
        return list(dict.fromkeys([*self.dataset_findings, *super().own_findings]))

    def findings(self) -> list[ScopedFinding]:
        """The gravest come first."""
        scoped = [_scoped(DATASET, finding) for finding in self.own_findings]
        # A session's doubts are those of the whole, or come of its few runs. Its table has them.
        brief = {result.name for result in self.results if result.details.is_brief}
        scoped += (f for f in super().findings() if f.about not in brief or f.severity == "fail")
        return sorted(scoped, key=lambda f: (_ORDER.index(f.severity), not f.holds))

    def as_json(self) -> dict[str, Any]:
        return {**super().as_json(), "findings": _plain(self.findings())}


class GroupRecord(CallRecord, kw_only=True):
    included: list[str] = []
    left_out: dict[str, str] = {}  # the reason for each
    held: dict[str, str] = {}  # the reason for each held scan
    template: TemplateCopy | None = None  # None at the top of sites that are not pooled
    results: list[ResultRecord]  # the first is about the group as a whole, and has its tables
    inputs: dict[str, str] = {}  # a digest of each animal's record, and of each table that was read
    changed_inputs: list[str] = []  # those that were since found not to hold

    @property
    def entries(self) -> Sequence[ScanRecord]:
        return self.results

    @property
    def outdated(self) -> list[Finding]:
        message = (
            f"The group's results are outdated, since {some_of(self.changed_inputs)} changed after "
            "they were made. Do not use them. Run the group level again."
        )
        return [Finding("warn", "outdated", message)] if self.changed_inputs else []

    @property
    def own_findings(self) -> list[Finding]:
        findings = [*self.outdated, *self.results[0].findings, *super().own_findings]
        return list(dict.fromkeys(findings))

    def findings(self) -> list[ScopedFinding]:
        whole, *others = self.results
        scoped = [_scoped(whole.name, finding) for finding in self.own_findings]
        return scoped + [_scoped(r.name, f) for r in others for f in r.stated_findings]


Record = TypeVar("Record", SubjectRecord, GroupRecord)


def read_record(path: Path, kind: type[Record]) -> Record:
    """Of any version up to this one. Raises `InputError` for any other file."""
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path.name} is from a later macaqueprep. Use that version.")
        return as_record(migrate(content), kind)
    except (OSError, ValueError, LookupError, TypeError, msgspec.ValidationError) as error:
        raise InputError(
            f"{path.name} is missing or damaged. Run macaqueprep again, without --reports-only."
        ) from error


def as_record(content: dict[str, Any], kind: type[Record]) -> Record:
    record = msgspec.convert(content, kind, strict=False)
    for result, plain in zip(record.results, content["results"], strict=True):
        own = DETAILS_OF_KIND.get(result.details.kind, ResultDetails)
        result.details = msgspec.convert(plain["details"], own, strict=False)
    return record


def digest_of(value: object) -> str:
    return hashlib.sha256(json.dumps(_plain(value), sort_keys=True).encode()).hexdigest()[:16]


def _scoped(about: str, finding: Finding) -> ScopedFinding:
    return ScopedFinding(about, finding.severity, finding.check, finding.message, finding.holds)


def _plain(value: object) -> Any:
    return msgspec.to_builtins(value, enc_hook=lambda numpy_scalar: numpy_scalar.item())
