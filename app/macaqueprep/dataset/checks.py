"""What names, headers and sidecars tell of a participant, and of a call's rules on behaviour."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

from macaqueprep.dataset.behaviour import FIXATION, BehaviourRules, LackingColumn, why_rejected
from macaqueprep.dataset.field_sources import FieldScans
from macaqueprep.dataset.images import read_anatomical_header
from macaqueprep.dataset.run_inputs import NotARun, RunInputs, inspect_run
from macaqueprep.dataset.scans import AnatomySet, Participant, RecordingFile, Run, Scan
from macaqueprep.dataset.task_plan import TaskPlan
from macaqueprep.errors import InputError, UsageError
from macaqueprep.records.details import Judgement, Review
from macaqueprep.records.findings import Finding, FindingOnScan, failure
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.nifti import Header, read_header

NO_ANATOMY = "There is no T1w or T2w scan, and no run. Add one as anat/*_T1w.nii.gz."
RUNS_ALONE = Finding(
    "warn",
    "dataset",
    "There is no T1w scan, so runs are registered straight to the template by an affine. Expect "
    "errors of a millimetre or two, and treat small regions with care.",
)


@dataclass(frozen=True, eq=False)
class CheckedParticipant:
    participant: Participant  # without the runs that are skipped
    anatomies: dict[Scan, Header | Finding] = field(default_factory=dict)
    runs: dict[Run, RunInputs | Finding] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # why, by the stems of those
    t2w_faults: tuple[Finding, ...] = ()  # of those beside a T1w
    lacking_columns: tuple[str, ...] = ()  # why runs fail that lack a column which a flag names

    @property
    def has_usable_scans(self) -> bool:
        """If not, it fails before any image needs to be read."""
        outcomes = (self.anatomies or self.runs).values()
        is_readable = not all(isinstance(outcome, Finding) for outcome in outcomes)
        return is_readable or self.participant.has_stored_anatomy

    @property
    def field_scans_in_use(self) -> list[Scan]:
        sources = (i.field_source for i in self.runs.values() if isinstance(i, RunInputs))
        tried = (own for source in sources if source for own in (source, *source.rivals))
        return [scan for own in tried for scan in (*own.scans, own.magnitude) if scan]

    def headers_of(self, scans: AnatomySet) -> list[Header]:
        """Of those that are registered to the template, and can be read."""
        outcomes = (self.anatomies[scan] for scan in scans.registered)
        return [outcome for outcome in outcomes if isinstance(outcome, Header)]

    def findings_on(self, scan: str | None) -> list[Finding]:
        """Those of the animal's files that concern this anatomy or run or, with None, no one."""
        return [
            finding.plain() if isinstance(finding, FindingOnScan) else finding
            for finding in self.participant.findings
            if scan == (finding.scan if isinstance(finding, FindingOnScan) else None)
        ]

    def findings(
        self, task_plan: TaskPlan | None, review: Review | None = None
    ) -> Iterator[tuple[str, Finding]]:
        """As the user reads them, each with the name of the animal or the run that it is about."""
        name = self.participant.name

        def stated(scan: str, findings: Iterable[Finding]) -> Iterator[Finding]:
            own = (review or {}).get(scan, Judgement("", ""))
            return (f if own.decision == "reject" else own.stated(f) for f in findings)

        yield from ((name, finding) for finding in self.findings_on(None))
        for anatomy in self.participant.anatomies:
            yield from ((name, f) for f in stated(anatomy.name, self.findings_on(anatomy.name)))
        if not (self.anatomies or self.participant.has_stored_anatomy):
            yield name, RUNS_ALONE if self.runs else Finding("fail", "dataset", NO_ANATOMY)
        for outcome in self.anatomies.values():
            if not isinstance(outcome, Finding):
                yield from ((name, finding) for finding in outcome.findings)
            else:
                yield name, replace(outcome, severity="warn") if self.has_usable_scans else outcome
        yield from ((name, finding) for finding in self.t2w_faults)
        for run, inputs in self.runs.items():
            findings = (inputs,) if isinstance(inputs, Finding) else inputs.findings
            findings += task_plan.events_of(run).findings if task_plan else ()
            findings += tuple(self.findings_on(run.stem))
            yield from ((run.stem, finding) for finding in stated(run.stem, findings))


def check_participant(participant: Participant, settings: Settings) -> CheckedParticipant:
    anatomies: dict[Scan, Header | Finding] = {}
    for scan in participant.anatomical_scans:
        try:
            anatomies[scan] = read_anatomical_header(scan)
        except InputError as error:
            anatomies[scan] = failure(error)
    runs: dict[Run, RunInputs | Finding] = {}
    skipped = []
    lacking_columns = []
    field_scans = FieldScans(participant.field_scans)
    for run in participant.runs:
        try:
            runs[run] = inspect_run(run, field_scans, settings)
        except NotARun as error:
            skipped.append((run, str(error)))
        except LackingColumn as error:
            runs[run] = Finding("fail", "behaviour", str(error))
            lacking_columns.append(str(error))
        except InputError as error:
            runs[run] = failure(error)
    in_use = CheckedParticipant(participant, anatomies, runs).field_scans_in_use
    findings = [
        Finding("note", "skipped", f"{run.stem} is short, and serves only as a field map.")
        if run.echoes[0] in in_use
        else Finding("warn", "skipped", message)
        for run, message in skipped
    ]
    findings += _mask_faults(participant)
    kept = replace(
        participant,
        runs=tuple(runs),
        findings=tuple(dict.fromkeys([*participant.findings, *findings])),
    )
    return CheckedParticipant(
        kept,
        anatomies,
        runs,
        {run.stem: message for run, message in skipped},
        tuple(_t2w_faults(participant)),
        tuple(lacking_columns),
    )


def _mask_faults(participant: Participant) -> Iterator[Finding]:
    for scans in participant.anatomies:
        for path in scans.manual_files.masks:
            try:
                read_header(path)
            except InputError as error:
                yield failure(error)


def _t2w_faults(participant: Participant) -> Iterator[Finding]:
    for scan in (s for a in participant.anatomies if a.t1w_scans for s in a.t2w_scans):
        try:
            yield from read_anatomical_header(scan).findings
        except InputError as error:
            yield Finding("warn", "t2w", str(error))


def check_rules(
    participants: Sequence[CheckedParticipant], sites: Mapping[str | None, Settings]
) -> Iterator[str]:
    """Raises `UsageError` if no run would be left. Yields a remark for an animal that has none."""
    outcomes = [outcome for checked in participants for outcome in checked.runs.values()]
    lacking = [reason for checked in participants for reason in checked.lacking_columns]
    if lacking and not any(isinstance(outcome, RunInputs) for outcome in outcomes):
        raise UsageError(lacking[0])
    reasons = {}
    for checked in participants:
        rules = BehaviourRules.of(sites[checked.participant.site])
        runs = [run for run in checked.runs.values() if isinstance(run, RunInputs)]
        if FIXATION in dict(rules.named()):
            _refuse_shared_gaze(runs)
        if runs:
            own = [_why_lost(run, rules) for run in runs]
            reasons[checked.participant.name] = all(own) and f"In {runs[0].run.stem}, {own[0]}."
    if reasons and all(reasons.values()):
        raise UsageError(
            "--reject-run-when and --censor-when would leave no run. "
            f"{next(iter(reasons.values()))} A rule names what is left out."
        )
    yield from (f"The rules leave no run of {name}. {why}" for name, why in reasons.items() if why)


def _refuse_shared_gaze(runs: Sequence[RunInputs]) -> None:
    """BIDS lets a file serve several runs, which suits a stimulus. Gaze is one run's own."""
    first_users: dict[tuple[RecordingFile, ...], str] = {}
    for run in runs:
        names = run.behaviour.gaze_files
        files = tuple(file for file in run.run.echoes[0].recordings if file.path.name in names)
        if files and (first := first_users.setdefault(files, run.run.stem)) != run.run.stem:
            raise UsageError(
                f"{files[0].path.name} would give both {first} and {run.run.stem} their fixation, "
                "from the same StartTime. Name it like the run that it belongs to, or give each "
                "run a sidecar with its own StartTime."
            )


def _why_lost(run: RunInputs, rules: BehaviourRules) -> str | None:
    """As far as its recordings tell."""
    why = why_rejected(run.behaviour.columns, rules.reject)
    if not why and run.behaviour.censored_by(rules.censor, run.header.n_frames).all():
        return f"every frame meets {' or '.join(map(str, rules.censor))}"
    return why
