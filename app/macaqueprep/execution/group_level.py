"""The `group` analysis level: each site under its lock, and then all of them together."""

from dataclasses import replace

from threadpoolctl import threadpool_limits

from macaqueprep.dataset.reviews import read_reviews
from macaqueprep.derivatives import dataset_files
from macaqueprep.derivatives.provenance import equivalent_command, shareable_command
from macaqueprep.errors import UsageError
from macaqueprep.execution.locks import locked
from macaqueprep.execution.log_file import logged_to
from macaqueprep.execution.reports_only import rebuild_group_reports
from macaqueprep.files import ledger
from macaqueprep.pipeline.models.cohort import Cohort, gather_cohort
from macaqueprep.pipeline.models.group import (
    bring_up_to_date,
    check_cohort,
    chosen_labels,
    process_group,
)
from macaqueprep.pipeline.models.group_model import read_group_model
from macaqueprep.pipeline.models.sites import combine_sites, site_settings
from macaqueprep.pipeline.report import GroupResult
from macaqueprep.pipeline.stored_animals import StoredStudy
from macaqueprep.progress import Progress, Work
from macaqueprep.records import names
from macaqueprep.records.findings import Finding
from macaqueprep.resume.currency import standing_warnings
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings, describe_correction


def run_group_level(settings: Settings) -> GroupResult:
    """Sum up the animals that `settings.output_dir` already holds.

    The result has `verdict`, `reasons`, `report_path`, the labels that are `included`, and for each
    that is `left_out` the reason. `MacaqueprepError` means that nothing could be started. With
    sites, a label is given as `site-amu/01`.
    """
    settings = read_config(settings.config).applied_to(settings)
    return run_with_progress(settings, Progress(), equivalent_command(settings, "group"))


def run_with_progress(settings: Settings, progress: Progress, command: str) -> GroupResult:
    if settings.reports_only:
        return rebuild_group_reports(settings, progress)
    command = shareable_command(command, settings)
    sites = site_settings(settings)
    if not sites:
        return _run_site(_plain(settings), progress, command)
    root = settings.output_dir
    with locked(root, "group", progress):
        ledger.discard(root, names.group_report_path(root))
    outcomes: dict[str, GroupResult | UsageError] = {}
    for site, own in sites.items():
        progress.scope = site
        try:
            outcomes[site] = _run_site(own, progress, command)
        except UsageError as error:
            outcomes[site] = error
    progress.scope = ""
    with locked(root, "group", progress), progress.step("tables and page of all sites"):
        return combine_sites(root, sites, outcomes, command)


def plan_group(settings: Settings) -> list[str]:
    """For a dry run."""
    lines = []
    sites = site_settings(settings)
    for site, own in (sites or {"": _plain(settings)}).items():
        try:
            cohort = _cohort_as_stored(own)
        except UsageError as error:
            if not sites:
                raise
            lines.append(f"{site} is left out. {error}")
            continue
        start = f"{site}/sub-" if site else "sub-"
        lines += [f"{start}{animal.label} is included." for animal in cohort.included]
        lines += [f"{start}{label} is left out. {why}" for label, why in cohort.left_out.items()]
        for animal in cohort.included:
            lines += [f"warn: {start}{animal.label}: {w}" for w in standing_warnings(animal)]
        doubts: list[Finding] = []
        if model := read_group_model(own, cohort, doubts):
            design = model.design([animal.label for animal in cohort.included])
            effects = "; ".join(effect.words for effect in design.effects)
            lines.append(f"Group model, over {len(design.animals)} animals: {effects}.")
            lines += [f"warn: {doubt.message}" for doubt in doubts]
    return [*lines, f"Threshold of maps: {describe_correction(settings)}."]


def _plain(settings: Settings) -> Settings:
    return read_config(settings.config).for_site(settings, None)


def _cohort_as_stored(settings: Settings) -> Cohort:
    labels = chosen_labels(settings)
    study = StoredStudy.of(settings, read_reviews(settings.output_dir))
    cohort = gather_cohort(study, {label: study.read(label).record for label in labels})
    check_cohort(cohort, settings)
    return cohort


def _run_site(settings: Settings, progress: Progress, command: str) -> GroupResult:
    root = settings.output_dir
    labels = chosen_labels(settings)
    doubts: list[Finding] = []
    reviews = read_reviews(root, doubts)
    with (
        logged_to(dataset_files.log_path(root)),
        locked(root, "group", progress),
        threadpool_limits(1),
    ):
        study = StoredStudy.of(settings, reviews)
        records = {}
        scope = progress.scope
        with progress.step("check each animal's results"):
            for label in labels:
                with locked(root, f"sub-{label}", progress):
                    work = Work(progress, settings.n_threads)
                    records[label] = bring_up_to_date(study.read(label), work)
            progress.scope = scope
        cohort = gather_cohort(study, records)
        cohort = replace(cohort, review_findings=[*doubts, *cohort.review_findings])
        check_cohort(cohort, settings)
        with threadpool_limits(settings.n_threads):
            return process_group(cohort, study.group_inputs(records), settings, progress, command)
