"""Checking a whole call before any image is read, and what that tells the user."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from macaqueprep.dataset.checks import CheckedParticipant, check_participant
from macaqueprep.dataset.copies import judge_copies
from macaqueprep.dataset.discovery import discover
from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.dataset.rule_checks import check_rules
from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.dataset.task_plan import TaskPlan, plan_task_maps
from macaqueprep.derivatives.dataset_files import check_output_folder
from macaqueprep.derivatives.quality_record import latest_record
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.job import Job, TemplateSource
from macaqueprep.records.details import Review
from macaqueprep.records.reviews import limit_acceptances
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings


@dataclass(frozen=True, eq=False)
class CheckedCall:
    participants: list[CheckedParticipant]
    remarks: tuple[str, ...]  # about the dataset as a whole
    task_plan: TaskPlan | None
    sites: dict[str | None, Settings]
    unread: tuple[tuple[str, str, str], ...]
    reviews: dict[str | None, dict[str, Review]]  # by site and label

    def review_of(self, checked: CheckedParticipant) -> Review:
        return self.reviews[checked.participant.site].get(checked.participant.label, {})

    def jobs(self, template: TemplateSource, command: str) -> list[Job]:
        return [
            Job(
                self.sites[checked.participant.site],
                checked,
                template,
                self.task_plan and self.task_plan.only(checked.runs),
                self.review_of(checked),
                command,
            )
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
    copies = judge_copies(dataset.participants)
    checked = [
        check_participant(
            replace(p, findings=(*p.findings, *copies.get(p.name, ()))), dataset.sites[p.site]
        )
        for p in dataset.participants
    ]
    if not dataset.unread and not any(entry.anatomies or entry.runs for entry in checked):
        skips = (f.message for e in checked for f in e.participant.findings if f.check == "skipped")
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
            record, _ = latest_record(dataset.sites[participant.site].output_dir, label)
            of_site[label] = limit_acceptances(of_site[label], record)
    task_plan = plan_task_maps(runs, settings)
    of_rules = check_rules(checked, dataset.sites)
    remarks = (*dataset.remarks, *(doubt.message for doubt in doubts), *of_rules)
    return CheckedCall(checked, remarks, task_plan, dataset.sites, dataset.unread, reviews)
