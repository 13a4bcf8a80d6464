"""The group recipe: quality, volumes, connectivity, task maps, surfaces and the page."""

from functools import partial

from threadpoolctl import threadpool_limits

from macaqueprep.derivatives import dataset_files
from macaqueprep.derivatives.methods_text import group_paragraphs
from macaqueprep.derivatives.provenance import equivalent_command, provenance
from macaqueprep.derivatives.quality_record import CONNECTIVITY, SURFACES, TASK_MAPS, ScanRecord
from macaqueprep.derivatives.stored import stored_template
from macaqueprep.errors import UsageError
from macaqueprep.progress import Progress
from macaqueprep.records.labels import as_label
from macaqueprep.settings.config_file import read_config
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.templates.loading import load_template
from macaqueprep.templates.model import Template
from macaqueprep.version import __version__
from macaqueprep.workflow.failures import failure_recorded
from macaqueprep.workflow.group.cohort import Cohort, gather_cohort, judge_cohort
from macaqueprep.workflow.group.conclusion import GroupResult, conclude_group
from macaqueprep.workflow.group.connectivity import average_connectivity
from macaqueprep.workflow.group.sites import combine_sites, site_settings
from macaqueprep.workflow.group.surfaces import combine_surfaces, with_surfaces
from macaqueprep.workflow.group.tables import write_quality_table, write_volume_tables
from macaqueprep.workflow.group.task_maps import make_group_maps
from macaqueprep.workflow.log_file import logged_to
from macaqueprep.workflow.outdated import MADE_BY
from macaqueprep.workflow.reports_only import rebuild_group_reports
from macaqueprep.workflow.resume.locks import locked


def run_group_level(settings: Settings) -> GroupResult:
    """Sum up the animals that `settings.output_dir` already holds.

    The result has `verdict`, `reasons`, `report_path`, the labels that are `included`, and for each
    that is `left_out` the reason. `MacaqueprepError` means that nothing could be started. With
    sites, a label is given as `site-amu/01`.
    """
    settings = read_config(settings.config).applied_to(settings)
    return run_with_progress(settings, Progress(), equivalent_command(settings, "group"))


def check_group_call(settings: Settings) -> Cohort:
    """Writes nothing."""
    cohort = gather_cohort(settings)
    dataset_files.check_output_folder(settings.output_dir, settings.bids_dir)
    if not any(animal.template["files"] for animal in cohort.recorded):
        raise UsageError("No chosen animal has been processed, or passed its first check.")
    results = [result for _, members in cohort.results(TASK_MAPS) for result in members.values()]
    known = sorted({entry["label"] for result in results for entry in result.details["maps"]})
    asked = {as_label(text.partition("=")[0]) for text in settings.contrast}
    if settings.glm and not (known and asked <= set(known)):
        raise UsageError(
            "The group level combines the maps that the participant level made, which are: "
            f"{', '.join(known) or 'none'}. Give it --glm and --contrast first."
        )
    if settings.surfaces and not with_surfaces(cohort):
        raise UsageError("No animal has surfaces. Give the participant level --surfaces first.")
    return cohort


def plan_group(settings: Settings) -> list[str]:
    """For a dry run."""
    lines, sites = [], site_settings(settings)
    for site, own in (sites or {"": _plain(settings)}).items():
        try:
            cohort, start = check_group_call(own), f"{site}/sub-" if site else "sub-"
        except UsageError as error:
            if not sites:
                raise
            lines.append(f"{site} is left out. {error}")
            continue
        lines += [f"{start}{animal.label} is included." for animal in cohort.included]
        lines += [f"{start}{label} is left out. {why}" for label, why in cohort.left_out.items()]
    return lines


def run_with_progress(settings: Settings, progress: Progress, command: str) -> GroupResult:
    if settings.reports_only:
        return rebuild_group_reports(settings, progress)
    run_site = partial(_run_site, progress=progress, command=command)
    if sites := site_settings(settings):
        return combine_sites(settings.output_dir, sites, run_site, progress, command)
    return run_site(_plain(settings))


def _plain(settings: Settings) -> Settings:
    return read_config(settings.config).for_site(settings, None)


def _run_site(settings: Settings, progress: Progress, command: str) -> GroupResult:
    root = settings.output_dir
    with progress.step("read the quality records"):
        cohort = check_group_call(settings)
        template_entry = next(
            a.template for a in (*cohort.included, *cohort.recorded) if a.template["files"]
        )
        # Animals may have been given different atlases of the user's own.
        shared = [
            a
            for a in template_entry["atlases"]
            if all(a in r.template["atlases"] for r in cohort.included)
        ]
        template_entry = {**template_entry, "atlases": shared}
        template = load_template(stored_template(root, template_entry))
    with (
        logged_to(dataset_files.log_path(root)),
        locked(root, "group", progress),
        threadpool_limits(settings.n_threads),
    ):
        dataset_files.group_report_path(root).unlink(missing_ok=True)
        tables = ScanRecord("group", findings=judge_cohort(cohort))
        with failure_recorded(tables.findings), progress.step("quality and region volumes"):
            write_quality_table(root, cohort, tables)
            write_volume_tables(root, cohort, template, tables)
        results = _combine_results(cohort, template, settings, progress)
        included = [animal.label for animal in cohort.included]
        n_rejected = sum(scan.is_rejected for a in cohort.recorded for scan in a.entries)
        methods = group_paragraphs(len(included), n_rejected, results) if included else []
        facts = {"template": template_entry, **provenance(command, methods)}
        with progress.step("report"):
            return conclude_group(root, [tables, *results], included, cohort.left_out, facts)


def _combine_results(
    cohort: Cohort, template: Template, settings: Settings, progress: Progress
) -> list[ScanRecord]:
    records = []
    for kind in (TASK_MAPS, CONNECTIVITY):
        for entities, members in cohort.results(kind):
            name = "_".join(f"{key}-{value}" for key, value in entities.items())
            details = {
                MADE_BY: __version__,
                "kind": kind,
                "entities": entities,
                "agent": next(iter(members.values())).details["agent"],
                "space": SpaceRequest(template.space).entities,
            }
            records.append(record := ScanRecord(f"{name} {kind}".strip(), details=details))
            record.findings += cohort.judge_members(members)
            with failure_recorded(record.findings), progress.step(record.name):
                if kind == TASK_MAPS:
                    make_group_maps(settings, members, template, record)
                else:
                    average_connectivity(settings.output_dir, members, template, record)
    if with_surfaces(cohort):
        details = {"kind": SURFACES, "entities": {}, "space": SpaceRequest(template.space).entities}
        records.append(record := ScanRecord(SURFACES, details=details))
        with failure_recorded(record.findings), progress.step(record.name):
            combine_surfaces(settings.output_dir, cohort, template, record)
    return records
