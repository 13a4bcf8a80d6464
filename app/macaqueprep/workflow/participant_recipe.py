"""One participant: anatomy, runs, and their results together. This runs in the worker."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

from macaqueprep.analysis.seeds import resolve_seeds
from macaqueprep.derivatives import template_copy
from macaqueprep.derivatives.quality_record import ScanRecord, SubjectRecord
from macaqueprep.derivatives.writer import atlas_entities
from macaqueprep.progress import Progress
from macaqueprep.records.findings import Finding
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.output_spaces import resolve_spaces
from macaqueprep.surface.common_mesh import CommonMesh, common_mesh
from macaqueprep.templates.loading import load_meshes, load_template
from macaqueprep.templates.model import Template
from macaqueprep.workflow import review
from macaqueprep.workflow.anatomy.recipe import make_products, process_anatomy
from macaqueprep.workflow.conclusion import NOT_PROCESSED, conclude
from macaqueprep.workflow.context import Context
from macaqueprep.workflow.orders import Order, ParticipantResult, TemplateSource
from macaqueprep.workflow.results.duplicates import without_duplicates
from macaqueprep.workflow.results.recipe import combine_runs
from macaqueprep.workflow.resume.locks import locked
from macaqueprep.workflow.resume.receipts import resume_folder
from macaqueprep.workflow.resume.stages import Stages
from macaqueprep.workflow.runs.analysis import AnalysedRun
from macaqueprep.workflow.runs.recipe import RunRecipe


def check_template(source: TemplateSource, sites: Sequence[Settings], _: Progress) -> None:
    """The checks that need the template's images. Writes nothing."""
    template = _template(source)
    resolve_seeds(sites[0].seed, template)
    if source.files.meshes:
        _common_mesh(source)
    for site in sites:
        template_copy.check_same_template(site.output_dir, template)


def process_participant(order: Order, progress: Progress) -> ParticipantResult:
    settings, participant, template = order.settings, order.participant, _template(order.template)
    template_entry = _copy_template(order, template, progress)
    folder = resume_folder(settings, f"sub-{participant.label}")
    context = Context(
        order,
        template,
        resolve_spaces(settings.output_spaces, template.space),
        resolve_seeds(settings.seed, template),
        Stages(settings.output_dir, folder, progress, order.crashes),
        progress,
        partial(_common_mesh, order.template),
    )
    anatomies, runs, analysed = _process_scans(context)
    review.mark(anatomies, runs, order.review)
    rejected = {run.name for run in runs if run.is_rejected}
    accepted = [run for run in analysed if run.source.stem not in rejected]
    accepted = without_duplicates(accepted, {run.name: run for run in runs})
    results = combine_runs(participant.label, accepted, context)
    record = SubjectRecord(
        participant.label, anatomies, runs, participant.findings, results, template_entry
    )
    return conclude(order, record, context.stages.stamps, progress)


def _process_scans(
    context: Context,
) -> tuple[list[ScanRecord], list[ScanRecord], list[AnalysedRun]]:
    """The records of the anatomies and of the runs, and what is kept of the sound runs."""
    checked, anatomies, runs, analysed = context.order.checked, [], [], []
    for scans in checked.participant.anatomies:
        anatomies.append(record := ScanRecord(scans.name))
        context.progress.scope = checked.participant.name + (
            f"_ses-{scans.session}" if scans.session else ""
        )
        anatomy = context.attempt(record, partial(process_anatomy, scans, context, record))
        if anatomy:
            context.attempt(record, partial(make_products, scans, anatomy, context))
        recipe = RunRecipe(anatomy, context) if anatomy and record.verdict != "fail" else None
        for run, inputs in checked.runs.items():
            if run.stem not in scans.run_stems:
                continue
            runs.append(record := ScanRecord(run.stem, run.echoes[0].relative_path))
            context.progress.scope, record.details["anatomy"] = run.stem, scans.name
            if isinstance(inputs, Finding):
                record.findings.append(inputs)
            elif recipe is None:
                record.findings.append(NOT_PROCESSED)
            elif result := context.attempt(record, partial(recipe.process, inputs, record)):
                analysed.append(result)
    return anatomies, runs, analysed


@lru_cache(maxsize=1)
def _template(source: TemplateSource) -> Template:
    return load_template(source.files)


@lru_cache(maxsize=1)
def _common_mesh(source: TemplateSource) -> CommonMesh:
    return common_mesh(load_meshes(source.files, _template(source)), _template(source))


def _copy_template(order: Order, template: Template, progress: Progress) -> dict[str, Any]:
    root, record = order.settings.output_dir, ScanRecord(template.space)
    with locked(root, "dataset", progress):
        template_copy.write_atlas_descriptions(root, template)
        Stages(root, resume_folder(order.settings, "dataset"), Progress(), {}).run(
            "copy",
            order.template.atlas_key,
            record,
            lambda: record.files.update(template_copy.write_template(root, template)),
        )
    atlases = [
        {"atlas": p.atlas, "scale": p.level, "entities": atlas_entities(p)}
        for p in template.parcellations
    ]
    return {"space": template.space, "atlases": atlases, "files": record.files}
