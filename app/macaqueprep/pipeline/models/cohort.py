"""Which animals of an output folder the group level uses, and why it leaves out the others."""

import copy
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from statistics import median
from typing import TypeVar

import msgspec

from macaqueprep.analysis.group_design import Visit
from macaqueprep.dataset.choosing import check_filter, selection_label
from macaqueprep.dataset.scans import entities_of
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.models.animal_results import without_left_out
from macaqueprep.pipeline.stored_animals import StoredStudy, labels_in
from macaqueprep.records.details import CHANGE, MapEntry, Options, Review, SeedEntry
from macaqueprep.records.findings import Finding, copy_across_animals, first_failure
from macaqueprep.records.names import animal_name
from macaqueprep.records.quality import (
    AnatomyRecord,
    ResultRecord,
    RunRecord,
    SubjectRecord,
    digest_of,
)
from macaqueprep.records.reviews import (
    limit_acceptances,
    rejected_scans,
    rejection_notes,
    review_of_renamed,
)
from macaqueprep.records.versions import flawed_version
from macaqueprep.resume.currency import judge_scans, judged
from macaqueprep.settings.flags import Settings, chooses_run

Member = TypeVar("Member")
Entry = TypeVar("Entry", MapEntry, SeedEntry)
Members = dict[str, ResultRecord]  # one kind of result, by animal

_ANATOMY_HELD = "Its anatomy is held."


@dataclass(frozen=True)
class Cohort:
    recorded: list[SubjectRecord]  # with only the chosen tasks and sessions
    left_out: dict[str, str]  # the reason for each animal, also for those with no record
    review_findings: list[Finding]
    is_one_of_sites: bool = False  # which share a group model

    @property
    def sites(self) -> list[str]:
        """If it pools several. Its labels are then like `site-amu/01`."""
        return list(dict.fromkeys(filter(None, (site_of(own.label) for own in self.recorded))))

    @property
    def included(self) -> list[SubjectRecord]:
        return [record for record in self.recorded if record.label not in self.left_out]

    @property
    def held(self) -> dict[str, str]:
        """The reason for each held scan, by a name that tells its animal."""
        return {
            _full_name(animal, name): reason
            for animal in self.recorded
            for name, reason in animal.held.items()
        }

    def results(self, kind: str) -> list[tuple[dict[str, str], Members]]:
        """Like results of all animals, with the entities that name them. MION is kept apart."""
        alike: dict[tuple[str | None, ...], Members] = {}
        for record in self.included:
            for result in record.results:
                if result.details.kind == kind and result.files and result.is_usable:
                    members = alike.setdefault(_meaning(result), {})
                    members.setdefault(record.label, result)
        sets = []
        for meaning, members in alike.items():
            if all(result.details.is_brief for result in members.values()):
                continue
            entities = dict(next(iter(members.values())).details.entities)
            if meaning[0] == "MION" and ("BOLD", entities.get("ce"), *meaning[2:]) in alike:
                entities["ce"] = f"{entities.get('ce', '')}MION"
            sets.append((entities, members))
        return sets

    def visits(self, members: Members, by_session: bool) -> dict[Visit, ResultRecord]:
        """The members' results or, if asked for and at hand, those of each of their sessions."""
        found = {}
        for animal in (animal for animal in self.included if animal.label in members):
            whole = members[animal.label]
            runs = {run.name for run in whole.kept_runs} or set(whole.details.runs)
            days = {
                _sessions(own.details.runs): own
                for own in (animal.results if by_session else ())
                if own.details.kind == whole.details.kind
                and (own.files and own.is_usable and len(_sessions(own.details.runs)) == 1)
                and own.details.options.items() >= whole.details.options.items()
                and own.details.runs.items() <= whole.details.runs.items()
            }
            if {run for own in days.values() for run in own.details.runs} != runs:
                days = {_sessions(runs): whole}
            lengths = [own.metrics.get("degrees_of_freedom", 1) for own in days.values()]
            for (sessions, own), length in zip(days.items(), lengths, strict=True):
                found[Visit(animal.label, sessions, min(length / median(lengths), 1))] = own
        return found

    def lacking_runs(self, members: Members) -> list[str]:
        """Those that no call has processed, or that the members' own results lack."""
        lacking = [name for result in members.values() for name in result.details.lacks]
        unprocessed = {name for animal in self.recorded for name in animal.unprocessed}
        missing = (name for runs in self._missing(members).values() for name in runs)
        return lacking + [name for name in missing if name in unprocessed]

    def _missing(self, members: Members) -> dict[str, list[str]]:
        """By label, the other animals' runs of this task and these sessions."""
        details = next(iter(members.values())).details
        missing: dict[str, list[str]] = {}
        for animal in (animal for animal in self.recorded if animal.label not in members):
            own_runs = () if animal.label in self.left_out else animal.runs
            runs = (run.name for run in own_runs if run.is_usable or run.details.why_outdated)
            for name in (*runs, *animal.unprocessed):
                own = entities_of(name)
                is_chosen = not details.sessions or own.get("ses") in details.sessions
                if is_chosen and details.has_task_of(name):
                    missing.setdefault(animal.label, []).append(name)
        return missing

    def judge_members(self, members: Members) -> Iterator[Finding]:
        """Who had runs of this task and is missing, and whose own result has a warning."""
        details = next(iter(members.values())).details
        if missing := [animal_name(label) for label in self._missing(members)]:
            message = (
                f"Not in this result, though they have runs of the task: {', '.join(missing)}. "
                "Their own result is missing or withdrawn, or differs in contrast agent, "
                "acq-, rec- or --session-label."
            )
            yield Finding("warn", "left-out", message)
        if doubted := [animal_name(n) for n, result in members.items() if result.verdict == "warn"]:
            message = f"The {details.kind} of {', '.join(doubted)} have warnings. Read those first."
            yield Finding("warn", "animals", message)


def site_of(label: str) -> str:
    """Its folder. Empty unless the cohort pools sites."""
    return label.rpartition("/")[0]


def _sessions(scans: Iterable[str]) -> tuple[str | None, ...]:
    """From their names or paths."""
    found = {entities_of(PurePosixPath(name).name).get("ses") for name in scans}
    return tuple(sorted(found, key=str))


def sessions_of(animal: SubjectRecord) -> tuple[str | None, ...]:
    """Those that have a scan which counts."""
    return _sessions(path for s in animal.scans if s.is_usable for path in s.details.sources)


def visit_of(animal: str, anatomy: AnatomyRecord) -> Visit:
    return Visit(animal, _sessions(anatomy.details.sources))


def _meaning(result: ResultRecord) -> tuple[str | None, ...]:
    """Labs spell MION in `ce-` in many ways, or only in a sidecar."""
    agent = result.details.agent
    entities = result.details.entities
    spelling = None if agent == "MION" else entities.get("ce")
    return (agent, spelling, *(entities.get(key) for key in ("ses", "task", "acq", "rec")))


def gather_cohort(study: StoredStudy, judged_records: dict[str, SubjectRecord | None]) -> Cohort:
    """`judged_records` are by label."""
    settings = study.settings
    records = copy.deepcopy(judged_records)
    if not any(records.values()):
        raise no_animal(settings)
    known = {*labels_in(settings.output_dir), *labels_in(settings.bids_dir)}
    findings = [
        Finding("warn", "review", f"A review names sub-{label}, but there is no such animal.")
        for label in study.reviews
        if label not in known
    ]
    if not study.tables:
        message = "BIDS_DIR holds no animal, so no result could be checked against its raw data."
        findings.append(Finding("note", "unchecked", message))
    runs = [entities_of(run.name) for record in records.values() if record for run in record.runs]
    check_filter("task", settings.task_id, (run.get("task") for run in runs))
    sessions = [a.details.session for r in records.values() if r for a in r.anatomies]
    check_filter("session", settings.session_label, [*sessions, *(run.get("ses") for run in runs)])
    renamed = _renamed([record for record in records.values() if record])
    for label in (label for label in renamed if rejection_notes(study.reviews.get(label, {}))):
        raise review_of_renamed(label, renamed[label])
    records = {label: record for label, record in records.items() if label not in renamed}
    hold_copies([record for record in records.values() if record], study.reviews)
    for label, record in records.items():
        if record:
            review = study.reviews.get(label, {})
            records[label] = again = judged(record, limit_acceptances(review, record))
            findings += (own for own in again.standing if own.check in ("review", "held"))
    recorded = [_chosen_part(record, settings) for record in records.values() if record]
    left_out = {
        label: "It is not processed, or not to the end. Run the participant level on it."
        for label, record in records.items()
        if record is None
    }
    for label, new in renamed.items():
        left_out[label] = f"It is no longer in the dataset, where sub-{new} has its scans."
    left_out |= {record.label: reason for record in recorded if (reason := _failure(record))}
    spaces = {r.label: r.template.space for r in recorded if r.label not in left_out}
    for label, space in spaces.items():
        if space != (usual := Counter(spaces.values()).most_common(1)[0][0]):
            left_out[label] = f"It is in {space}, and the others are in {usual}."
    return Cohort(recorded, dict(sorted(left_out.items())), findings)


def no_animal(settings: Settings) -> UsageError:
    root = settings.output_dir
    return UsageError(f"{root} holds no processed animal. Run the participant level first.")


def _renamed(animals: Sequence[SubjectRecord]) -> dict[str, str]:
    """The new label of each animal that the dataset now has under another."""
    scans = [(animal.label, scan) for animal in animals for scan in animal.scans if scan.files]
    present = {label for label, scan in scans if not scan.details.is_unchecked}
    owners = {
        d: label for label, scan in scans if label in present for d in scan.details.image_digests
    }
    return {
        label: owners[digest]
        for label, scan in scans
        for digest in scan.details.image_digests
        if label not in present and digest in owners
    }


def hold_copies(animals: Sequence[SubjectRecord], reviews: Mapping[str, Review]) -> None:
    """Adds a finding to each of two animals that were processed apart, and that share a scan.

    Once the review rejects one of the two, the other is no copy.
    """
    owners: dict[str, list[tuple[str, AnatomyRecord | RunRecord]]] = {}
    for animal in animals:
        rejected = rejected_scans(animal.anatomies, animal.runs, reviews.get(animal.label, {}))
        for scan in (scan for scan in animal.scans if scan.name not in rejected):
            for digest in scan.details.image_digests:
                owners.setdefault(digest, []).append((f"sub-{animal.label}", scan))
    for copies in owners.values():
        for name, scan in copies:
            judgement = scan.details.review
            is_decided = scan.is_held or (judgement and judgement.decision == "accept")
            # One that has left the dataset was the misfiled one.
            is_gone = scan.details.is_unchecked
            others = (
                c for c in copies if c[0] != name and (is_gone or not c[1].details.is_unchecked)
            )
            if not is_decided and (other := next(others, None)):
                finding = copy_across_animals("This scan", other[1].name, other[0])
                scan.findings = list(dict.fromkeys([*scan.findings, finding]))


def judge_cohort(cohort: Cohort) -> list[Finding]:
    findings = [
        Finding("warn", "left-out", f"sub-{label} is left out. {reason}")
        for label, reason in cohort.left_out.items()
    ]
    findings += [
        Finding("warn", "held", f"{_full_name(animal, name)}: {reason}")
        for animal in cohort.recorded
        for name, reason in animal.held.items()
        if not cohort.left_out.get(animal.label, "").startswith(_ANATOMY_HELD)
    ]
    findings += cohort.review_findings
    if not cohort.included:
        findings.append(Finding("fail", "left-out", "No animal is left to combine."))
    for animal in cohort.included:
        if failed := [entry.name for entry in animal.entries if entry.verdict == "fail"]:
            message = f"These failed, and are left out: {', '.join(failed)}."
            findings.append(Finding("warn", "left-out", message))
        if by_rule := [run.name for run in animal.runs if run.details.rejected_by_rule]:
            message = f"--reject-run-when leaves out {', '.join(by_rule)}."
            findings.append(Finding("note", "review", message))
        if rejected := [e.name for e in animal.entries if e.is_rejected and e.name not in by_rule]:
            message = f"The review of sub-{animal.label} leaves out {', '.join(rejected)}."
            findings.append(Finding("note", "review", message))
        findings += [
            Finding("warn", "animals", f"sub-{animal.label}: {finding.message}")
            for finding in animal.dataset_findings
            if finding.severity == "fail"
        ]
        findings += [
            replace(f, message=f"sub-{animal.label}: {f.message}") for f in judge_scans(animal)
        ]
        used = {
            run for own in animal.named_results if not own.is_left_out for run in own.details.runs
        }
        usable = {run.name for run in animal.runs if run.is_usable}
        used |= {run.name for run in animal.runs if run.details.duplicate_of in usable}
        if unused := [r.name for r in animal.runs if r.is_usable and r.name not in used]:
            message = (
                f"No combined result of the chosen scans has {', '.join(unused)}. Run the "
                "participant level on just the sessions and tasks that the group should have. That "
                "is also needed once you accept a held run."
            )
            findings.append(Finding("warn", "left-out", message))
    return findings


def _agreeing(
    members: dict[str, Member],
    choice: Callable[[Member], Hashable],
    what: str,
    findings: list[Finding],
) -> dict[str, Member]:
    """Those made with the commonest choice. A mean over unlike analyses would mean nothing."""
    usual = Counter(map(choice, members.values())).most_common(1)[0][0]
    if odd := [animal_name(label) for label, result in members.items() if choice(result) != usual]:
        message = (
            f"Left out, because the other animals had another {what}: {', '.join(odd)}. "
            "Run the participant level on all with the same flags."
        )
        findings.append(Finding("warn", "settings", message))
    return {label: result for label, result in members.items() if choice(result) == usual}


def of_one_meaning(
    entries: dict[str, Entry],
    label: str,
    noun: str,
    animals: Iterable[str],
    findings: list[Finding],
) -> dict[str, Entry]:
    """Of the animals' maps with this label, those that mean what most do."""
    if lacking := [animal_name(animal) for animal in animals if animal not in entries]:
        message = f"These have no map of {label}, and are left out of it: {', '.join(lacking)}."
        findings.append(Finding("warn", "maps", message))
    return _agreeing(entries, lambda own: own.what.casefold(), f"{noun} named {label}", findings)


def with_like_options(
    members: dict[str, Member], options_of: Callable[[Member], Options], findings: list[Finding]
) -> dict[str, Member]:
    """Those that agree with most others in each option that they have."""
    for name in dict.fromkeys(name for member in members.values() for name in options_of(member)):
        having = {n: options_of(m)[name] for n, m in members.items() if name in options_of(m)}
        alike = _agreeing(having, _hashable, name, findings) if having else {}
        members = {n: member for n, member in members.items() if n in alike or n not in having}
    return members


def _hashable(value: object) -> Hashable:
    return digest_of(value) if isinstance(value, list | dict) else value


def _full_name(animal: SubjectRecord, scan: str) -> str:
    """A run's name has its animal's already."""
    return scan if scan.startswith("sub-") else f"sub-{animal.label} {scan}"


def _chosen_part(record: SubjectRecord, settings: Settings) -> SubjectRecord:
    runs = [run for run in record.runs if chooses_run(settings, entities_of(run.name))]
    by_name = {run.name: run for run in runs}
    unchosen = {run.name for run in record.runs} - set(by_name)
    results = [
        (result.is_left_out and flawed_version(result) and without_left_out(result, by_name))
        or result
        for result in record.results
        if (runs or result.details.kind == CHANGE) and not unchosen & set(result.details.runs)
    ]
    if sessions := sorted(set(settings.session_label)):
        whole = [own for own in results if not own.details.sessions]
        named = [own for own in results if own.details.sessions]
        exact = [own for own in named if list(own.details.sessions) == sessions]
        results = [
            *(own for own in named if set(own.details.sessions) < set(sessions)),
            *(_as_selection(own, sessions) for own in (*exact, *whole)),
        ]
    used = {run.details.anatomy for run in runs}
    anatomies = [
        anatomy
        for anatomy in record.anatomies
        if not settings.session_label
        or anatomy.name in used
        or anatomy.details.session in (None, *settings.session_label)
    ]
    return msgspec.structs.replace(record, anatomies=anatomies, runs=runs, results=results)


def _as_selection(result: ResultRecord, sessions: list[str]) -> ResultRecord:
    """Of just these sessions, so that the group has it, and names it as chosen."""
    result = copy.deepcopy(result)
    result.details.sessions, result.details.is_brief = sessions, False
    result.details.entities = {"ses": selection_label(sessions), **result.details.entities}
    return result


def _failure(record: SubjectRecord) -> str | None:
    """An animal that has one sound run is used, without its failed ones."""
    if not record.anatomies:
        return "It has no scan in the chosen sessions."
    for scans, subject in ((record.anatomies, "Its anatomy"), (record.runs, "Every run")):
        if scans and all(scan.verdict == "fail" for scan in scans):
            return f"{subject} failed. {first_failure(scans[0].findings)}"
    if not any(anatomy.is_usable for anatomy in record.anatomies):
        if held := next((anatomy for anatomy in record.anatomies if anatomy.is_held), None):
            return f"{_ANATOMY_HELD} {held.why_held}"
        if not any(anatomy.is_rejected for anatomy in record.anatomies):
            why = next(filter(None, (scan.details.why_outdated for scan in record.anatomies)))
            return f"Its anatomy is outdated, since {why}. Run the participant level on it."
        return "Its anatomy was rejected in the review."
    if not any(scan.is_usable and scan.files for scan in record.scans):
        return "Every run that did not fail is held or was rejected, and it has no anatomy."
    return None
