"""The group recipe: quality, volumes, task maps, connectivity, surfaces and the page."""

from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from macaqueprep.analysis.thresholds import Inference
from macaqueprep.derivatives import dataset_files
from macaqueprep.derivatives.cohort import Cohort, Members, gather_cohort, judge_cohort
from macaqueprep.derivatives.group_tables import write_quality_table, write_volume_tables
from macaqueprep.derivatives.methods_text import group_paragraphs
from macaqueprep.derivatives.provenance import record_provenance
from macaqueprep.derivatives.stored import stored_template
from macaqueprep.derivatives.writer import group_writer
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.group.connectivity import average_connectivity
from macaqueprep.pipeline.group.model import ModelTests, read_group_model
from macaqueprep.pipeline.group.surfaces import combine_surfaces, with_surfaces
from macaqueprep.pipeline.group.task_maps import make_group_maps
from macaqueprep.pipeline.report import GroupResult, conclude_group
from macaqueprep.progress import Progress
from macaqueprep.records import names
from macaqueprep.records.details import (
    CONNECTIVITY,
    GROUP_MODEL,
    SURFACES,
    TASK_MAPS,
    ResultDetails,
)
from macaqueprep.records.failures import failure_recorded
from macaqueprep.records.labels import as_label
from macaqueprep.records.quality import GroupRecord, ResultRecord, TemplateCopy
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.templates.loading import load_template
from macaqueprep.version import __version__


def check_group_call(settings: Settings) -> Cohort:
    """Writes nothing."""
    cohort = gather_cohort(settings)
    dataset_files.check_output_folder(settings.output_dir, settings.bids_dir)
    if not any(animal.template.files for animal in cohort.recorded):
        raise UsageError("No chosen animal has been processed, or passed its first check.")
    results = [result for _, members in cohort.results(TASK_MAPS) for result in members.values()]
    known = sorted({entry.label for result in results for entry in result.details.maps})
    asked = {
        as_label(text.partition("=")[0]) for text in (*settings.contrast, *settings.f_contrast)
    }
    if settings.glm and not (known and asked <= set(known)):
        raise UsageError(
            "The group level combines the maps that the participant level made, which are: "
            f"{', '.join(known) or 'none'}. Give it --glm and --contrast first."
        )
    if settings.surfaces and not with_surfaces(cohort):
        raise UsageError("No animal has surfaces. Give the participant level --surfaces first.")
    read_group_model(settings, cohort, [])
    return cohort


def process_group(
    cohort: Cohort, settings: Settings, progress: Progress, command: str
) -> GroupResult:
    """Each result fails alone."""
    root = settings.output_dir
    copy = _shared_template(cohort)
    template = load_template(stored_template(root, copy))
    space = SpaceRequest(template.space).entities
    names.group_report_path(root).unlink(missing_ok=True)

    tables = ResultRecord(name="group", findings=judge_cohort(cohort))
    inference = Inference.of(settings)
    model = read_group_model(settings, cohort, tables.findings)

    def tests_for(record: ResultRecord) -> ModelTests | None:
        own = replace(inference, permutes_heights=True)
        return ModelTests(model, own, group_writer(root, record), record) if model else None

    volumes = []
    with failure_recorded(tables.findings), progress.step("quality and region volumes"):
        write_quality_table(root, cohort, tables)
        volumes = write_volume_tables(root, cohort, template, tables)
    results: list[ResultRecord] = []
    record = ResultRecord(name="region volumes", details=ResultDetails(kind=GROUP_MODEL))
    if volumes and (tests := tests_for(record)):
        results.append(record)
        with failure_recorded(record.findings), progress.step("model of region volumes"):
            table = pd.concat(volumes)
            record.details.subjects = [n[4:] for n in table["participant_id"].unique()]
            tests.of_regions(
                "Region volumes", "desc-volumeModel_morph", table, "volume_mm3", "mm^3"
            )
            if len(grey := table.dropna(subset="gm_volume_mm3")):
                name = "desc-gmVolumeModel_morph"
                tests.of_regions("Grey-matter volumes", name, grey, "gm_volume_mm3", "mm^3")
    for record, members in _results_of(TASK_MAPS, cohort, space, results):
        with failure_recorded(record.findings), progress.step(record.name):
            make_group_maps(root, members, template, inference, record, tests_for(record))
    for record, members in _results_of(CONNECTIVITY, cohort, space, results):
        with failure_recorded(record.findings), progress.step(record.name):
            average_connectivity(root, members, template, record, tests_for(record))
    if with_surfaces(cohort):
        record = ResultRecord(name=SURFACES, details=ResultDetails(kind=SURFACES, space=space))
        results.append(record)
        with failure_recorded(record.findings), progress.step(record.name):
            combine_surfaces(root, cohort, template, record, tests_for(record))

    included = [animal.label for animal in cohort.included]
    group = GroupRecord(
        included=included,
        left_out=cohort.left_out,
        held=cohort.held,
        template=copy,
        results=[tables, *results],
    )
    n_rejected = sum(scan.is_rejected for animal in cohort.recorded for scan in animal.scans)
    n_rejected -= sum(bool(r.details.rejected_by_rule) for a in cohort.recorded for r in a.runs)
    methods = (
        group_paragraphs(len(included), n_rejected, len(group.held), results) if included else []
    )
    record_provenance(group, command, methods)
    with progress.step("report"):
        return conclude_group(root, group)


def _shared_template(cohort: Cohort) -> TemplateCopy:
    """Animals may have been given different atlases of the user's own."""
    copy = next(a.template for a in (*cohort.included, *cohort.recorded) if a.template.files)
    shared = [n for n in copy.atlases if all(n in a.template.atlases for a in cohort.included)]
    return TemplateCopy(copy.space, shared, copy.files)


def _results_of(
    kind: str, cohort: Cohort, space: str, results: list[ResultRecord]
) -> Iterator[tuple[ResultRecord, Members]]:
    """A new record for each set of like results, which is also added to `results`."""
    for entities, members in cohort.results(kind):
        details = ResultDetails(
            macaqueprep_version=__version__,
            kind=kind,
            entities=entities,
            agent=next(iter(members.values())).details.agent,
            space=space,
        )
        name = names.from_entities(entities)
        findings = list(cohort.judge_members(members))
        results.append(
            ResultRecord(name=f"{name} {kind}".strip(), findings=findings, details=details)
        )
        yield results[-1], members
