"""Checking a whole call before any image is read, and what that tells the user."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from macaqueprep.analysis.task.contrasts import OMNIBUS
from macaqueprep.dataset.checks import CheckedParticipant, check_participant, check_rules
from macaqueprep.dataset.choosing import subject_labels
from macaqueprep.dataset.copies import judge_copies
from macaqueprep.dataset.discovery import discover
from macaqueprep.dataset.region_images import check_names, region_images, unused_images
from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.dataset.scans import AnatomySet, Participant, Run, entities_of
from macaqueprep.dataset.stimulus_positions import check_positions
from macaqueprep.dataset.study_table import StudyTable, study_table
from macaqueprep.dataset.task_plan import TaskPlan, plan_task_maps
from macaqueprep.derivatives.dataset_files import check_output_folder
from macaqueprep.derivatives.quality_record import latest_record
from macaqueprep.errors import InputError, UsageError
from macaqueprep.pipeline.job import Animal, Job, TemplateSource
from macaqueprep.records.details import Review
from macaqueprep.records.findings import some_of
from macaqueprep.records.quality import SubjectRecord
from macaqueprep.records.reviews import limit_acceptances, rejection_notes, review_of_renamed
from macaqueprep.resume.currency import raw_digests
from macaqueprep.resume.digests import Digests
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.expressions import parse_localiser
from macaqueprep.settings.flags import Settings


@dataclass(frozen=True, eq=False)
class CheckedCall:
    participants: list[CheckedParticipant]
    remarks: tuple[str, ...]  # about the dataset as a whole
    task_plan: TaskPlan | None
    sites: dict[str | None, Settings]
    unread: tuple[tuple[str, str, str], ...]
    reviews: dict[str | None, dict[str, Review]]  # by site and label
    tables: dict[str, StudyTable]  # by the participant's name
    session_tests: list[str]  # a line for each effect of the session model, in each result
    own_regions: list[str]  # a line for each localiser, and for each animal that has images

    def review_of(self, checked: CheckedParticipant) -> Review:
        return self.reviews[checked.participant.site].get(checked.participant.label, {})

    def jobs(self, template: TemplateSource, command: str) -> list[Job]:
        return [
            Job(
                self.sites[checked.participant.site],
                checked.participant.label,
                checked.participant.site,
                self.review_of(checked),
                checked,
                self.tables[checked.participant.name],
                template,
                self.task_plan and self.task_plan.only(checked.runs),
                command,
            ).with_events_noted()
            for checked in self.participants
        ]

    def warnings(self) -> Iterator[str]:
        """Lines for the terminal."""
        yield from (f"warn: {remark}" for remark in self.remarks)
        for checked in self.participants:
            participant = checked.participant
            for about, finding in checked.findings(self.task_plan, self.review_of(checked)):
                if finding.severity != "note":
                    is_placed = about == participant.name or not participant.site
                    place = about if is_placed else f"{participant.site}/{about}"
                    yield f"{finding.severity}: {place}: {finding.message}"


def check_call(settings: Settings) -> CheckedCall:
    """Writes nothing. Raises `UsageError` if nothing could be processed."""
    dataset = discover(settings)
    for own in (settings, *dataset.sites.values()):
        check_output_folder(own.output_dir, settings.bids_dir)
    work_dir = settings.work_dir
    if work_dir and work_dir.resolve().is_relative_to(settings.bids_dir.resolve()):
        raise UsageError(f"The work folder {work_dir} lies in the BIDS folder. Give another.")
    tables = {
        p.name: study_table(dataset.sites[p.site].bids_dir, dataset.folders[p.name])
        for p in dataset.participants
    }
    records = {
        p.name: latest_record(dataset.sites[p.site].output_dir, p.label)[0]
        for p in dataset.participants
    }
    participants = [
        _without_absent_scans(p, records[p.name], tables[p.name], dataset.sites[p.site])
        for p in dataset.participants
    ]
    copies = judge_copies(participants)
    checked = [
        check_participant(
            replace(p, findings=(*p.findings, *copies.get(p.name, ()))), dataset.sites[p.site]
        )
        for p in participants
    ]
    if not (dataset.unread or any(e.anatomies or e.runs or e.has_usable_scans for e in checked)):
        skips = (reason for entry in checked for reason in entry.skipped.values())
        raise UsageError(f"Nothing to process. {next(skips, '')}")
    runs = {
        run: inputs.length_s if isinstance(inputs, RunInputs) else None
        for entry in checked
        for run, inputs in entry.runs.items()
    }
    doubts = list(read_config(settings.config).findings)
    reviews = {
        site: read_reviews(own.output_dir, doubts)
        for site, own in {None: settings, **dataset.sites}.items()
    }
    for participant in dataset.participants:
        of_site, label = reviews[participant.site], participant.label
        if label in of_site:
            of_site[label] = limit_acceptances(of_site[label], records[participant.name])
    for site, own in dataset.sites.items():
        new = (p for p in dataset.participants if p.site == site and not records[p.name])
        _refuse_reviews_of_renamed({p.label: tables[p.name] for p in new}, reviews[site], own)
    task_plan = plan_task_maps(runs, settings)
    if settings.retinotopy:
        check_positions(runs)
    of_rules = check_rules(checked, dataset.sites)
    tests, of_model = _check_session_model(checked, dataset.sites, settings)
    regions, of_regions = _check_drawn_regions(participants, dataset.sites)
    regions += _check_localisers(settings, runs, task_plan, filter(None, records.values()))
    remarks = (*dataset.remarks, *(d.message for d in doubts), *of_rules, *of_model, *of_regions)
    return CheckedCall(
        checked, remarks, task_plan, dataset.sites, dataset.unread, reviews, tables, tests, regions
    )


def _check_drawn_regions(
    participants: Sequence[Participant], sites: Mapping[str | None, Settings]
) -> tuple[list[str], list[str]]:
    """Lines for a dry run, and remarks."""
    lines, remarks = [], []
    for own in (own for own in participants if sites[own.site].regions):
        try:
            found = check_names(region_images(sites[own.site].regions, own.label, own.site))
        except InputError as error:
            raise UsageError(f"--regions: {error}") from error
        if found:
            lines.append(f"{own.name}: {some_of(found, 20)}")
        else:
            remarks.append(f"--regions has no image for {own.name}.")
    for folder in dict.fromkeys(own.regions for own in sites.values() if own.regions):
        labels = (n for own in sites.values() for n in subject_labels(own.bids_dir))
        if unused := unused_images(folder, labels):
            remarks.append(f"--regions: {some_of(unused)} is for no animal, or is no NIfTI file.")
    return lines, remarks


def _check_localisers(
    settings: Settings, runs: Iterable[Run], plan: TaskPlan | None, stored: Iterable[SubjectRecord]
) -> Iterator[str]:
    """Each must name a map that this call makes, or that an earlier one has made."""
    maps: dict[str | None, set[str]] = {}
    for run in runs if plan and settings.localiser else ():
        assert plan
        made = {own.label for own in plan.contrasts_for(sorted(plan.events_of(run).conditions))[0]}
        maps.setdefault(entities_of(run.stem).get("task"), set()).update(made)
    for own in maps.values():
        own |= {n for n, parts in (plan.conjunctions if plan else {}).items() if set(parts) <= own}
    for details in (result.details for record in stored for result in record.named_results):
        if (task := details.entities.get("task")) not in maps or settings.session_label:
            maps.setdefault(task, set()).update(e.label for e in details.maps if e.label != OMNIBUS)
    for task, label in map(parse_localiser, settings.localiser):
        if label.lower() not in (own.lower() for own in maps.get(task, ())):
            known = [f"{name}:{own}" for name, labels in maps.items() for own in sorted(labels)]
            raise UsageError(
                f"--localiser {task}:{label} names no map. Give its --contrast in the same call. "
                f"There are: {some_of(known, 12) or 'none'}."
            )
        radius_mm = settings.localiser_radius
        shape = f"spheres of {radius_mm:g} mm radius at the peaks" if radius_mm else "the clusters"
        yield f"each animal: {shape} of {label} in task-{task}, cross-validated within that task"


def _check_session_model(
    checked: Sequence[CheckedParticipant], sites: Mapping[str | None, Settings], settings: Settings
) -> tuple[list[str], list[str]]:
    """Its tests and remarks. A call on all sessions is refused if no result could have it."""
    if not settings.session_model:
        return [], []
    from macaqueprep.pipeline.models.session_model import foreseen_tests  # which loads numba

    tests, remarks, causes = [], [], []
    for entry in checked:
        site, runs = entry.participant.site, [run.stem for run in entry.runs]
        days = [own.session for own in entry.participant.anatomies if own.session]
        for name, own in foreseen_tests(sites[site], entry.participant.label, runs, days).items():
            name = f"{site}/{name}" if site else name
            if not isinstance(own, Exception):
                tests += [f"{name}: {line}" for line in own.describe()]
                remarks += [f"{name}: {f.message}" for f in own.findings if f.severity != "note"]
            else:
                causes.append(f"{name}: {own}")
    if causes and not (tests or settings.session_label):
        raise UsageError(f"--session-model is refused. {causes[0]}")
    return tests, [*remarks, *(f"--session-model cannot be fitted to {own}" for own in causes)]


def _refuse_reviews_of_renamed(
    new_animals: dict[str, StudyTable], reviews: dict[str, Review], settings: Settings
) -> None:
    """Images are read only if an animal with a rejected scan has left the dataset."""
    gone = (label for label in reviews if not (settings.bids_dir / f"sub-{label}").exists())
    former_labels = {
        digest: label
        for label in gone
        if rejection_notes(reviews[label])
        and (record := latest_record(settings.output_dir, label)[0])
        for scan in record.scans
        for digest in scan.details.inputs.values()
    }
    for label, table in new_animals.items() if former_labels else ():
        rows = [row for row in table.rows.values() if not row.is_run] or table.rows.values()
        images = (path for row in rows for path in row.images)
        for digest in raw_digests(table.root, images, Digests(Path())).values():
            if digest in former_labels:
                raise review_of_renamed(former_labels[digest], label)


def _without_absent_scans(
    participant: Participant, record: SubjectRecord | None, table: StudyTable, settings: Settings
) -> Participant:
    """What an earlier call made of scans that are now elsewhere is used as it is."""
    anatomies = record.anatomies if record else []
    paths = [path for scan in (record.scans if record else ()) for path in scan.details.sources]
    paths += [path for scan in anatomies for path in scan.details.inputs]
    if not record or all((table.root / path).exists() for path in paths):
        return participant
    animal = Animal(settings, participant.label, participant.site, {})
    judged = animal.checked_against(table, record)
    absent = {s.name for s in judged.scans if s.details.is_unchecked and s.verdict != "fail"}
    stored = [scan for scan in anatomies if scan.name in absent]
    earlier_homes = {run.name: run.details.anatomy for run in record.runs}
    sets = {
        scans.name: replace(scans, run_stems=())
        for scans in participant.anatomies
        if scans.registered or not stored
    }
    for scan in stored:
        sets[scan.name] = AnatomySet(scan.name, scan.details.session, is_stored=True)
    for scans in participant.anatomies:
        for stem in (stem for stem in scans.run_stems if stem not in absent):
            home = earlier_homes.get(stem) or ""
            if home not in absent:
                home = scans.name if scans.name in sets else stored[-1].name
            sets[home] = replace(sets[home], run_stems=(*sets[home].run_stems, stem))
    runs = tuple(run for run in participant.runs if run.stem not in absent)
    return replace(participant, anatomies=tuple(sets.values()), runs=runs)
