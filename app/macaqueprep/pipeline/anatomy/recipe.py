"""One anatomy, from its raw scans to its files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from macaqueprep.dataset.manual_masks import masks_by_contrast
from macaqueprep.dataset.scans import AnatomySet
from macaqueprep.dataset.unused_masks import judge_unused_masks
from macaqueprep.derivatives.anatomy import StoredAnatomy, anatomy_writer
from macaqueprep.derivatives.surfaces import StoredSurfaces
from macaqueprep.derivatives.template_links import TemplateLink
from macaqueprep.pipeline.anatomy.products import (
    carry_atlases_to_native,
    make_region_meshes,
    measure_volume_thickness,
    take_landmarks,
)
from macaqueprep.pipeline.anatomy.registration import (
    FinishedAnatomy,
    average_scans,
    check_pose,
    find_poses,
    note_image_digests,
    note_missing_anatomy,
    note_unused_masks,
    read_registered_anatomy,
    register_anatomy,
)
from macaqueprep.pipeline.anatomy.surfaces import measure_surfaces, reconstruct_surfaces
from macaqueprep.pipeline.anatomy.t2w import with_masks_of_t2w
from macaqueprep.pipeline.anatomy.tissues import (
    classify_tissues,
    measure_regions,
    refine_tissues,
    take_edits,
    write_tissues,
)
from macaqueprep.pipeline.anatomy.viewers import (
    write_flat_maps,
    write_freesurfer_folder,
    write_specs,
)
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.other_templates import carry_to_other_template
from macaqueprep.pipeline.template import LoadedTemplate, loaded_template, template_links
from macaqueprep.progress import Work
from macaqueprep.records.details import ANATOMY_FLAGS, AnatomyDetails, options_of
from macaqueprep.records.quality import AnatomyRecord
from macaqueprep.resume.steps import Steps
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.output_spaces import resolve_spaces
from macaqueprep.spatial.registration_inputs import registration_options
from macaqueprep.templates.model import Template


def register_anatomy_task(job: Job, scans: AnatomySet, work: Work) -> AnatomyRecord:
    """All that its runs need."""
    with _attempt(job, scans, work) as (record, step):
        process_anatomy(job, scans, record, step)
    return record


def describe_anatomy_task(job: Job, scans: AnatomySet, work: Work) -> AnatomyRecord:
    """Its whole record, with the maps and measures that no run waits for."""
    with _attempt(job, scans, work) as (record, step):
        anatomy = process_anatomy(job, scans, record, step)
        if scans.registered:
            template = loaded_template(job.template)
            describe_anatomy(anatomy, template, template_links(job), job.with_threads(work), step)
    return record


@contextmanager
def _attempt(
    job: Job, scans: AnatomySet, work: Work
) -> Iterator[tuple[AnatomyRecord, Steps[AnatomyDetails]]]:
    store = job.store(work, f"{job.name}_ses-{scans.session}" if scans.session else job.name)
    options = options_of(vars(job.settings), (*ANATOMY_FLAGS, "surfaces"))
    details = AnatomyDetails(session=scans.session, inputs=job.inputs[scans.name], options=options)
    findings = job.checked.findings_on(scans.name)
    record = AnatomyRecord(name=scans.name, findings=findings, details=details)
    writer = anatomy_writer(store.root, job.label, scans.session)
    with store.attempt(record, details, writer) as step:
        yield record, step
        step.fail_if_crashed()


def finished_anatomy(
    record: AnatomyRecord, template: Template, step: Steps[Any]
) -> FinishedAnatomy:
    """Always from its files, so that a resumed call gives the same numbers as an unbroken one."""
    stored = StoredAnatomy.of(step.store.root, record, template.space)
    images = step.share(read_registered_anatomy, stored, template)
    return FinishedAnatomy(stored, images, step.share(classify_tissues, images, template))


def process_anatomy(
    job: Job, scans: AnatomySet, record: AnatomyRecord, step: Steps[AnatomyDetails]
) -> FinishedAnatomy:
    settings = job.with_threads(step.store.work)
    template = loaded_template(job.template)
    if not scans.registered:
        step(note_missing_anatomy, settings.surfaces)
        return finished_anatomy(record, template.images, step)
    options = registration_options(settings)
    standard = template.images
    from_header = settings.anat_init == "header"

    on_first, on_t2w = masks_by_contrast(scans)
    posed = step.defer(find_poses, scans.registered, on_first, from_header, standard, options)
    head = step.defer(average_scans, posed, standard, options)
    if unused := judge_unused_masks(scans, settings):
        step(note_unused_masks, unused)
    step(check_pose, head, standard.space)
    step.stop_if_failed()
    choices = (settings.denoise_anat, "lesions" not in settings.ignore)
    t2w = None
    if scans.t1w_scans and scans.t2w_scans:
        posed = step.defer(find_poses, scans.t2w_scans, on_t2w, False, standard, options)
        t2w = step.defer(average_scans, posed, standard, options)
        if on_t2w.masks:
            head = step.defer(with_masks_of_t2w, head, t2w, standard, options)
    step(register_anatomy, head, t2w, scans.manual_files, standard, options, *choices)
    step.stop_if_failed()
    anatomy = finished_anatomy(record, standard, step)
    edits = step(take_edits, anatomy.stored, scans.tissue_edits) if scans.tissue_edits else None
    if scans.landmarks:
        step(take_landmarks, anatomy.stored, scans.landmarks)

    surfaces = None
    if settings.surfaces:
        with step.optional("surfaces"):
            mesh = (template.mesh, template.source.mesh_digest)
            surfaces = step(reconstruct_surfaces, anatomy, edits, standard, *mesh)
    step.stop_if_failed()
    step(note_image_digests, job.checked.headers_of(scans))
    return replace(anatomy, surfaces=surfaces, edits=edits)


def describe_anatomy(
    finished: FinishedAnatomy,
    template: LoadedTemplate,
    links: Mapping[str, TemplateLink],
    settings: Settings,
    step: Steps[AnatomyDetails],
) -> None:
    options = registration_options(settings)
    standard = template.images
    surfaces = finished.surfaces
    # So that surfaces and edits redo only the steps that are given them.
    anatomy = replace(finished, surfaces=None, edits=None)
    framed = replace(anatomy, stored=anatomy.stored.with_frame(step.details.frame))
    tissues = step.defer(refine_tissues, anatomy, surfaces, finished.edits)
    maps = step(write_tissues, anatomy, tissues, standard, surfaces is not None)
    counts = step(carry_atlases_to_native, framed, template.whole)
    step(measure_regions, framed, maps, counts, template.whole)
    if settings.roi_surfaces:
        with step.optional("region meshes"):
            step(make_region_meshes, framed, tissues, template.whole)
    if settings.volume_thickness:
        with step.optional("thickness"):
            step(measure_volume_thickness, anatomy, tissues, template.whole, options)
    output_spaces = [space.name for space in resolve_spaces(settings.output_spaces, standard.space)]
    for space, link in links.items():
        step.within(f"{space}_")(carry_to_other_template, anatomy, link, space in output_spaces)
    if surfaces:
        _describe_surfaces(anatomy, surfaces, template, settings, step)


def _describe_surfaces(
    anatomy: FinishedAnatomy,
    surfaces: StoredSurfaces,
    template: LoadedTemplate,
    settings: Settings,
    step: Steps[AnatomyDetails],
) -> None:
    stored = anatomy.stored
    standard = (template.whole, template.mesh)
    on_mesh = [surfaces.files]
    with step.optional("surface measures"):
        on_mesh.append(step(measure_surfaces, stored, surfaces, *standard, settings.surface_fwhm))
    with step.optional("flat maps"):
        on_mesh.append(step(write_flat_maps, stored, template.mesh))
    with step.optional("spec files"):
        step(write_specs, stored, on_mesh)
    if settings.freesurfer_output:
        with step.optional("FreeSurfer folder"):
            step(write_freesurfer_folder, anatomy, surfaces, on_mesh, *standard)
