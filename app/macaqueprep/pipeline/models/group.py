"""The level of the group: quality, volumes, each kind of model, surfaces and the page."""

import copy
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.spatial import distance

from macaqueprep.analysis.regions import Atlases, OwnLevel
from macaqueprep.analysis.thresholds import Inference
from macaqueprep.dataset.choosing import check_filter
from macaqueprep.derivatives import dataset_files
from macaqueprep.derivatives.citation import group_paragraphs
from macaqueprep.derivatives.provenance import record_provenance
from macaqueprep.derivatives.quality_record import read_subject_record, write_subject_record
from macaqueprep.derivatives.stored import stored_template
from macaqueprep.derivatives.writer import group_writer
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files import ledger
from macaqueprep.pipeline.models.admission import admitted
from macaqueprep.pipeline.models.animal import with_results_planned
from macaqueprep.pipeline.models.change import model_group_change
from macaqueprep.pipeline.models.cohort import (
    Cohort,
    Members,
    judge_cohort,
    no_animal,
    with_like_options,
)
from macaqueprep.pipeline.models.group_model import read_group_model
from macaqueprep.pipeline.models.group_tables import write_quality_table, write_volume_tables
from macaqueprep.pipeline.models.kind import AnimalSet
from macaqueprep.pipeline.models.kinds import model_kinds
from macaqueprep.pipeline.models.long_table import join_long_tables
from macaqueprep.pipeline.models.model_tests import ModelTests
from macaqueprep.pipeline.models.morphometry import combine_surfaces, why_no_surfaces, with_surfaces
from macaqueprep.pipeline.participant import make_results
from macaqueprep.pipeline.report import GroupResult, conclude_group, rebuild_page, store_record
from macaqueprep.pipeline.stored_animals import StoredAnimal, labels_in
from macaqueprep.pipeline.tasks import run_in_turn
from macaqueprep.progress import Progress, Work
from macaqueprep.records import names
from macaqueprep.records.details import (
    GROUP_MODEL,
    SURFACES,
    TASK_MAPS,
    OwnRegionEntry,
    ResultDetails,
    result_details,
)
from macaqueprep.records.findings import Finding, failure_recorded, some_of
from macaqueprep.records.names import as_label
from macaqueprep.records.quality import GroupRecord, ResultRecord, SubjectRecord, TemplateCopy
from macaqueprep.records.versions import flawed_version, judge_versions
from macaqueprep.resume.currency import awaits_comparison
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.output_spaces import SpaceRequest
from macaqueprep.templates.loading import load_template
from macaqueprep.version import __version__

_FURTHEST_NAMESAKES_MM = 10.0  # a face patch lies within about half that in most animals
_SHARED_DETAILS = ("agent", "smoothing_fwhm_mm", "roi_hemispheres", "whole_fov", "options")


def chosen_labels(settings: Settings) -> list[str]:
    """Writes nothing. An animal counts even if a call is still at work on it."""
    root = settings.output_dir
    if not (labels_in(root) or any(root.glob("logs/resume/sub-*"))):
        raise no_animal(settings)
    dataset_files.check_output_folder(root, settings.bids_dir)
    labels = sorted({*labels_in(root), *labels_in(settings.bids_dir)})
    check_filter("participant", settings.participant_label, labels)
    return list(settings.participant_label or labels)


def bring_up_to_date(found: StoredAnimal, work: Work) -> SubjectRecord | None:
    """Under its lock. If its review or its raw data has changed, its results and page follow."""
    animal, stored, record = found.animal, found.stored, found.record
    if not (stored and record):
        return None
    root = animal.settings.output_dir
    found.digests.save()
    if _standing(record) == _standing(stored) and not awaits_comparison(record, root):
        return record
    store = animal.store(work, animal.name)
    if any(map(flawed_version, record.results)):  # which stay as their release left them
        with suppress(InputError):
            rebuild_page(root, record, animal.review, names.report_path(root, animal.label))
        return record
    record, planned = with_results_planned(animal, admitted(animal, record, work))
    # If the call is killed, no half-renewed result passes for whole.
    unsettled = copy.deepcopy(stored)
    for result in (r for r in unsettled.results if r.name in {own.name for own in planned}):
        result.details.inputs = dict.fromkeys(result.details.inputs, "")
    write_subject_record(root, unsettled)
    ledger.discard(root, names.report_path(root, animal.label))
    record = run_in_turn(make_results(animal, record, planned, ()), work)
    with work.progress.step("report"):
        store_record(animal, record, stored, (), store)
    return read_subject_record(root, animal.label)


def _standing(record: SubjectRecord) -> list[object]:
    unchecked = [scan.details.is_unchecked for scan in record.scans]
    details = [entry.details for entry in record.entries]
    return [
        unchecked,
        *((d.is_rejected, d.is_held, d.why_outdated, list(d.lacks)) for d in details),
    ]


def check_cohort(cohort: Cohort, settings: Settings) -> None:
    """Writes nothing."""
    if not any(animal.template.files for animal in cohort.recorded):
        raise UsageError("No chosen animal has been processed, or passed its first check.")
    results = [
        result
        for animal in cohort.included
        for result in animal.results
        if result.details.kind == TASK_MAPS
    ]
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
        causes = (f"{some_of(own)}: {why}" for why, own in why_no_surfaces(cohort, {}).items())
        raise UsageError(" ".join(["No animal has surfaces.", *causes]))
    read_group_model(settings, cohort, [])


def process_group(
    cohort: Cohort, inputs: dict[str, str], settings: Settings, progress: Progress, command: str
) -> GroupResult:
    root = settings.output_dir
    ledger.discard(root, names.group_report_path(root))
    tables = ResultRecord(name="group", findings=judge_cohort(cohort))
    with failure_recorded(tables.findings), progress.step("quality"):
        write_quality_table(root, cohort, tables)
    included = [animal.label for animal in cohort.included]
    group = GroupRecord(
        included=included,
        left_out=cohort.left_out,
        held=cohort.held,
        results=[tables],
        inputs=inputs,
    )
    add_results(group, cohort, settings, progress, command)
    with progress.step("report"):
        return conclude_group(root, group)


def add_results(
    group: GroupRecord, cohort: Cohort, settings: Settings, progress: Progress, command: str
) -> None:
    """And their methods, to a record that has only its tables. Each result fails alone."""
    root, (tables,) = settings.output_dir, group.results
    group.template = _shared_template(cohort)
    template = load_template(stored_template(root, group.template))
    space = SpaceRequest(template.space).entities
    inference = Inference.of(settings)
    model = read_group_model(settings, cohort, tables.findings)

    def tests_for(record: ResultRecord) -> ModelTests | None:
        own = replace(inference, permutes_heights=True)
        return ModelTests(model, own, group_writer(root, record), record) if model else None

    volumes = []
    with failure_recorded(tables.findings), progress.step("region volumes"):
        volumes = write_volume_tables(root, cohort, template, tables)
    results: list[ResultRecord] = []
    record = ResultRecord(
        name="region volumes", details=ResultDetails(kind=GROUP_MODEL, space=space)
    )
    if volumes and (tests := tests_for(record)):
        results.append(record)
        with failure_recorded(record.findings), progress.step("model of region volumes"):
            is_done = bool(tests.model.repeated) and model_group_change(
                root, cohort, template, tests
            )
            _test_volumes(pd.concat(volumes), cohort, tests, is_done)
    for kind in model_kinds().values():
        for entities, found in cohort.results(kind.name):
            if cohort.sites and not AnimalSet.sites(found):
                continue  # its site has it
            record, members = _blank_result(kind.name, entities, found, cohort, space)
            results.append(record)
            atlases = Atlases(
                template, record.details.roi_hemispheres, _shared_regions(members, record)
            )
            visits = cohort.visits(members, by_session=bool(model and model.changing))
            given = (members, visits, atlases, inference, tests_for(record), record)
            with failure_recorded(record.findings), progress.step(record.name):
                kind.combine_animals(AnimalSet(*given, group_writer(root, record)))
                join_long_tables(kind.label, members, group_writer(root, record))
    if with_surfaces(cohort):
        record = ResultRecord(name=SURFACES, details=ResultDetails(kind=SURFACES, space=space))
        results.append(record)
        with failure_recorded(record.findings), progress.step(record.name):
            combine_surfaces(root, cohort, template, record, tests_for(record))
    group.results += results
    group.standing = judge_versions(entry for animal in cohort.included for entry in animal.entries)
    n_rejected = sum(scan.is_rejected for animal in cohort.recorded for scan in animal.scans)
    n_rejected -= sum(bool(r.details.rejected_by_rule) for a in cohort.recorded for r in a.runs)
    methods = group_paragraphs(
        template.space, cohort.included, n_rejected, len(group.held), results
    )
    record_provenance(group, command, methods if cohort.included else [])


def _shared_template(cohort: Cohort) -> TemplateCopy:
    """Animals may have been given different atlases of the user's own."""
    first = next(a.template for a in (*cohort.included, *cohort.recorded) if a.template.files)
    shared = [n for n in first.atlases if all(n in a.template.atlases for a in cohort.included)]
    return TemplateCopy(first.space, shared, first.files)


def _shared_regions(members: Members, record: ResultRecord) -> OwnLevel | None:
    """The animals' own regions whose name several have. They are added to the record."""
    alike: dict[str, list[OwnRegionEntry]] = {}
    for entry in (own for result in members.values() for own in result.details.own_region_entries):
        alike.setdefault(entry.name.casefold(), []).append(entry)
    if lone := [own[0].name for own in alike.values() if len(own) == 1 < len(members)]:
        message = (
            f"Own regions are matched by name, and only one animal has {some_of(lone)}. To match "
            "them, rename them in their tables and give those to --regions."
        )
        record.findings.append(Finding("note", "regions", message))
    entries = []
    for found in (own for own in alike.values() if len(own) > 1):
        name, centres_mm = found[0].name, np.array([own.centre_mm for own in found])
        if (gap_mm := distance.pdist(centres_mm).max()) > _FURTHEST_NAMESAKES_MM:
            message = f"The animals' regions named {name} lie up to {gap_mm:.0f} mm apart."
            record.findings.append(Finding("warn", "regions", f"{message} Check their names."))
        size_mm3 = round(float(np.mean([own.volume_mm3 for own in found])), 1)
        centre_mm = centres_mm.mean(axis=0).round(1).tolist()
        entries.append(OwnRegionEntry(name, f"{len(found)} animals", size_mm3, centre_mm))
    record.details.own_region_entries = entries
    if entries:
        record.methods.append("Each animal's own regions were matched by their names.")
    return OwnLevel([entry.name for entry in entries]) if entries else None


def _test_volumes(
    table: pd.DataFrame, cohort: Cohort, tests: ModelTests, only_myelin: bool
) -> None:
    """Surfaces refine the tissues, and so change the grey matter alone."""
    options = {
        animal.label: next(scan for scan in animal.anatomies if scan.is_usable).details.options
        for animal in cohort.included
    }
    findings = tests.record.findings
    whole = with_like_options(
        options, lambda own: {n: own[n] for n in own if n != "--surfaces"}, findings
    )
    labels = table["visit"].map(lambda visit: visit.animal)
    if len(myelin := table[labels.isin(whole)].dropna(subset="myelin")):
        tests.of_regions("Myelin", "desc-myelinModel_morph", myelin, "myelin", "1")
    if only_myelin:
        return
    tests.record.details.subjects = [label for label in labels.unique() if label in whole]
    tests.of_regions(
        "Region volumes", "desc-volumeModel_morph", table[labels.isin(whole)], "volume_mm3", "mm^3"
    )
    is_alike = labels.isin(with_like_options(whole, dict, findings))
    if len(grey := table[is_alike].dropna(subset="gm_volume_mm3")):
        name = "desc-gmVolumeModel_morph"
        tests.of_regions("Grey-matter volumes", name, grey, "gm_volume_mm3", "mm^3")


def _blank_result(
    kind: str, entities: dict[str, str], found: Members, cohort: Cohort, space: str
) -> tuple[ResultRecord, Members]:
    """With those of the animals that were made alike."""
    findings = list(cohort.judge_members(found))
    members = with_like_options(found, lambda result: result.details.options, findings)
    first = next(iter(members.values())).details
    details = result_details(
        kind,
        macaqueprep_version=__version__,
        entities=entities,
        space=space,
        sessions=first.sessions,
        subjects=list(members),
        lacks=cohort.lacking_runs(members),
        **{name: getattr(first, name) for name in _SHARED_DETAILS},
    )
    name = f"{names.from_entities(entities)} {kind}".strip()
    return ResultRecord(name=name, findings=findings, details=details), members
