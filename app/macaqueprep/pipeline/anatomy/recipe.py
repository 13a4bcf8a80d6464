"""One anatomy, from its raw scans to its files."""

from collections.abc import Mapping
from dataclasses import replace

from macaqueprep.dataset.scans import AnatomySet
from macaqueprep.dataset.unused_masks import judge_unused_masks
from macaqueprep.derivatives.surfaces import StoredSurfaces
from macaqueprep.derivatives.template_links import TemplateLink
from macaqueprep.pipeline.anatomy.products import (
    align_t2w,
    carry_atlases_to_native,
    make_region_meshes,
    measure_volume_thickness,
)
from macaqueprep.pipeline.anatomy.registration import (
    FinishedAnatomy,
    average_scans,
    check_pose,
    find_poses,
    note_missing_anatomy,
    note_unused_masks,
    read_registered_anatomy,
    register_anatomy,
    use_template_as_anatomy,
)
from macaqueprep.pipeline.anatomy.surfaces import measure_surfaces, reconstruct_surfaces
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
from macaqueprep.pipeline.other_templates import carry_to_other_template
from macaqueprep.pipeline.template import LoadedTemplate
from macaqueprep.records.details import AnatomyDetails
from macaqueprep.resume.steps import Steps
from macaqueprep.settings.flags import Settings
from macaqueprep.settings.output_spaces import resolve_spaces
from macaqueprep.spatial.registration_inputs import registration_options


def process_anatomy(
    scans: AnatomySet,
    template: LoadedTemplate,
    settings: Settings,
    step: Steps[AnatomyDetails],
) -> FinishedAnatomy:
    """All that its runs need."""
    if not scans.registered:
        stand_in = step(note_missing_anatomy, template.images.space, settings.surfaces)
        images = step.defer(use_template_as_anatomy, template.images)
        tissues = step.defer(classify_tissues, stand_in, images, template.images)
        return FinishedAnatomy(stand_in, images, tissues)
    options = registration_options(settings)
    standard = template.images
    from_header = settings.anat_init == "header"

    posed = step.defer(
        find_poses, scans.registered, scans.manual_files, from_header, standard, options
    )
    head = step.defer(average_scans, posed, standard, options)
    if unused := judge_unused_masks(scans, settings):
        step(note_unused_masks, unused)
    step(check_pose, head, standard.space)
    step.stop_if_failed()
    stored = step(
        register_anatomy, head, scans.manual_files, standard, options, settings.denoise_anat
    )
    step.stop_if_failed()
    # Always from its files, so that a resumed call gives the same numbers as an unbroken one.
    images = step.defer(read_registered_anatomy, stored)
    anatomy = FinishedAnatomy(
        stored, images, step.defer(classify_tissues, stored, images, standard)
    )
    edits = step(take_edits, stored, scans.tissue_edits) if scans.tissue_edits else None

    t2w = None
    surfaces = None
    if scans.t1w_scans and scans.t2w_scans:
        with step.optional("T2w"):
            t2w = step(align_t2w, anatomy, scans.t2w_scans, standard, options)
    if settings.surfaces:
        with step.optional("surfaces"):
            mesh = (template.mesh, template.source.mesh_digest)
            surfaces = step(reconstruct_surfaces, anatomy, t2w, edits, standard, *mesh)
    return replace(anatomy, surfaces=surfaces, edits=edits)


def describe_anatomy(
    finished: FinishedAnatomy,
    template: LoadedTemplate,
    links: Mapping[str, TemplateLink],
    settings: Settings,
    step: Steps[AnatomyDetails],
) -> None:
    """Its maps and measures. No run waits for them."""
    options = registration_options(settings)
    standard = template.images
    surfaces = finished.surfaces
    # So that surfaces and edits redo only the steps that are given them.
    anatomy = replace(finished, surfaces=None, edits=None)
    tissues = step.defer(refine_tissues, anatomy, surfaces, finished.edits)
    maps = step(write_tissues, anatomy, tissues, standard, surfaces is not None)
    counts = step(carry_atlases_to_native, anatomy, template.whole)
    step(measure_regions, anatomy, maps, counts, template.whole)
    if settings.roi_surfaces:
        with step.optional("region meshes"):
            step(make_region_meshes, anatomy, tissues, template.whole)
    if settings.volume_thickness:
        with step.optional("thickness"):
            step(measure_volume_thickness, anatomy, tissues, template.whole, options)
    output_spaces = [space.name for space in resolve_spaces(settings.output_spaces, standard.space)]
    for space, link in links.items():
        step.within(f"{space}_")(carry_to_other_template, anatomy, link, space in output_spaces)
    if surfaces:
        _describe_surfaces(anatomy, surfaces, template, settings, step)
    step.fail_if_crashed()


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
