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
from macaqueprep.pipeline.models.group_model import all_visits, read_group_model
from macaqueprep.pipeline.models.sites import combine_sites, pooled_cohort, site_settings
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
        return _run_site(_plain(settings), progress, command)[0]
    root = settings.output_dir
    if settings.group_model:
        _describe_pooled(settings, _stored_sites(settings, sites))  # which may refuse the call
    with locked(root, "group", progress):
        ledger.discard(root, names.group_report_path(root))
    outcomes: dict[str, GroupResult | UsageError] = {}
    cohorts = {}
    for site, own in sites.items():
        progress.scope = site
        try:
            is_shared = own.group_model == settings.group_model
            outcomes[site], cohorts[site] = _run_site(own, progress, command, is_shared)
        except UsageError as error:
            outcomes[site] = error
    progress.scope = "all sites"
    with (
        logged_to(dataset_files.log_path(root)),
        locked(root, "group", progress),
        threadpool_limits(settings.n_threads),
    ):
        return combine_sites(settings, sites, outcomes, cohorts, progress, command)


def plan_group(settings: Settings) -> list[str]:
    """For a dry run."""
    if not (sites := site_settings(settings)):
        lines = _describe(own := _plain(settings), _cohort_as_stored(own))
    else:
        lines, cohorts = [], _stored_sites(settings, sites)
        for site, cohort in cohorts.items():
            if isinstance(cohort, UsageError):
                lines.append(f"{site} is left out. {cohort}")
            else:
                lines += _describe(sites[site], cohort, site)
        lines += _describe_pooled(settings, cohorts)
    return [*lines, f"Threshold of maps: {describe_correction(settings)}."]


def _describe(settings: Settings, cohort: Cohort, site: str = "") -> list[str]:
    start = f"{site}/sub-" if site else "sub-"
    lines = [f"{start}{animal.label} is included." for animal in cohort.included]
    lines += [f"{start}{label} is left out. {why}" for label, why in cohort.left_out.items()]
    for animal in cohort.included:
        lines += [f"warn: {start}{animal.label}: {w}" for w in standing_warnings(animal)]
    return lines + _describe_model(settings, cohort, f" of {site}" if site else "")


def _describe_model(settings: Settings, cohort: Cohort, whose: str) -> list[str]:
    doubts: list[Finding] = []
    model = read_group_model(settings, cohort, doubts)
    tests = model.design(all_visits(cohort)).describe() if model else ()
    lines = [f"Group model{whose}, {line}." for line in tests]
    return lines + [f"{doubt.severity}: {doubt.message}" for doubt in doubts]


def _describe_pooled(settings: Settings, stored: dict[str, Cohort | UsageError]) -> list[str]:
    """Raises `UsageError` if the sites together cannot answer the model."""
    cohorts = {site: own for site, own in stored.items() if isinstance(own, Cohort)}
    if pooled := pooled_cohort(cohorts, settings):
        line = f"{len(pooled.sites)} sites are pooled, and each has a mean of its own in any model."
        return [line, *_describe_model(settings, pooled, " of all sites")]
    for site, cohort in (pair for pair in cohorts.items() if pair[1].included):
        own = replace(settings, bids_dir=settings.bids_dir / site)
        read_group_model(own, replace(cohort, is_one_of_sites=False), [])
    return []


def _stored_sites(settings: Settings, sites: dict[str, Settings]) -> dict[str, Cohort | UsageError]:
    cohorts: dict[str, Cohort | UsageError] = {}
    for site, own in sites.items():
        try:
            cohorts[site] = _cohort_as_stored(own, own.group_model == settings.group_model)
        except UsageError as error:
            cohorts[site] = error
    return cohorts


def _plain(settings: Settings) -> Settings:
    return read_config(settings.config).for_site(settings, None)


def _cohort_as_stored(settings: Settings, shares_model: bool = False) -> Cohort:
    labels = chosen_labels(settings)
    study = StoredStudy.of(settings, read_reviews(settings.output_dir))
    cohort = gather_cohort(study, {label: study.read(label).record for label in labels})
    cohort = replace(cohort, is_one_of_sites=shares_model)
    check_cohort(cohort, settings)
    return cohort


def _run_site(
    settings: Settings, progress: Progress, command: str, shares_model: bool = False
) -> tuple[GroupResult, Cohort]:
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
        doubts += cohort.review_findings
        cohort = replace(cohort, review_findings=doubts, is_one_of_sites=shares_model)
        check_cohort(cohort, settings)
        with threadpool_limits(settings.n_threads):
            inputs = study.group_inputs(records)
            return process_group(cohort, inputs, settings, progress, command), cohort
