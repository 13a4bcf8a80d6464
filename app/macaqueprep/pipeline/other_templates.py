"""Linking a further standard space to the template, once for a whole output folder."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from macaqueprep.anat.preparation import find_anatomical_pose, prepare_anatomy
from macaqueprep.anat.quality import judge_anatomical_pose, judge_anatomy, measure_anatomy
from macaqueprep.derivatives.anatomy import write_warp
from macaqueprep.derivatives.dataset_files import json_value, template_reference
from macaqueprep.derivatives.journal import state_folder
from macaqueprep.derivatives.stored import StoredFiles, stored_template
from macaqueprep.derivatives.template_copy import template_writer
from macaqueprep.derivatives.template_links import TemplateLink
from macaqueprep.derivatives.writer import Writer, atlas_entities
from macaqueprep.errors import InputError, ProcessingError, UsageError
from macaqueprep.pipeline.anatomy.registration import FinishedAnatomy
from macaqueprep.progress import Progress, Work
from macaqueprep.records import names
from macaqueprep.records.details import AnatomyDetails, Details
from macaqueprep.records.findings import Finding, first_failure
from macaqueprep.records.quality import ScanRecord, TemplateCopy
from macaqueprep.resume.steps import Output, Steps, Store
from macaqueprep.settings.resources import usable_cpus
from macaqueprep.spatial import itk_transforms
from macaqueprep.spatial.images import Volume, array_digest, mask_points_mm
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE, read_header, read_volume
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import Resampler, resample, sample_at
from macaqueprep.templates.additions import find_other_template
from macaqueprep.templates.layouts import OtherTemplate
from macaqueprep.templates.loading import load_atlas, load_template
from macaqueprep.templates.model import Template

_LEAST_IN_BRAIN = 0.8  # of an atlas's voxels


def link_template(other: OtherTemplate, template: Template, store: Store) -> TemplateLink:
    """The caller holds the dataset's lock. Raises `UsageError` for a template that is unusable."""
    record = ScanRecord(name=f"tpl-{other.space}")
    step = Steps(store, record, record.details, template_writer(store.root, other.space))
    images = replace(template, parcellations=(), parts={})
    try:
        step(copy_transforms if other.transforms else register_template, other, images)
    except (InputError, ProcessingError) as error:
        raise UsageError(f"The template {other.space} is unusable. {error}") from error
    for finding in record.findings:
        store.work.progress.say(f"{finding.severity}: {other.space}: {finding.message}")
    return TemplateLink(other.space, template.space, StoredFiles(store.root, record.files))


def link_for_tools(
    root: Path, copy: TemplateCopy, texts: Sequence[str], progress: Progress
) -> None:
    """For an output folder whose call had no `--other-template`. The caller holds its lock."""
    others = [find_other_template(text, copy.space) for text in texts]
    template = load_template(replace(stored_template(root, copy), atlases=()))
    store = Store(root, state_folder(root, "dataset"), Work(progress, usable_cpus()))
    for other in others:
        link_template(other, template, store)


def register_template(out: Output[Details], other: OtherTemplate, template: Template) -> None:
    """Like an animal's, and with no flag of the call, so that every call finds the same one."""
    assert other.head
    head = read_volume(read_header(other.head))
    fingerprint = _fingerprint(head)
    _refuse_to_replace(out.writer, other.space, fingerprint)
    options = RegistrationOptions(out.n_threads)
    weighting = "T2w" if "T2w" in other.head.name else "T1w"
    with out.progress.step(f"pose of {other.space}"):
        pose = find_anatomical_pose(head, template, options, weighting)
    _note(out, judge_anatomical_pose(pose))
    anatomy = prepare_anatomy(head, pose, template, options, out.progress)
    _note(out, judge_anatomy(measure_anatomy(anatomy, template, weighting)))
    mask = anatomy.native.brain_mask
    atlases = [load_atlas(entry.image, entry.table, entry.atlas) for entry in other.atlases]
    for entry, (_, labels) in zip(other.atlases, atlases, strict=True):
        if (sample_at(mask, mask_points_mm(labels)) > 0).mean() < _LEAST_IN_BRAIN:
            raise InputError(f"Much of {entry.image.name} lies outside its brain.")
    writer = out.writer
    code = TEMPLATE_SPACE_CODE
    own = {"SpatialReference": template_reference(other.space, names.BRAIN_MASK)}
    warped = {"SpatialReference": template_reference(template.space)}
    whole = {"SkullStripped": False}
    writer.volume(weighting, head, code, {**own, **whole})
    writer.volume(names.BRAIN_MASK, mask, code, {**own, "Type": "Brain", "Origin": fingerprint})
    name = names.in_space(template.space, weighting)
    writer.volume(name, anatomy.in_template.head, code, {**warped, **whole})
    for atlas, labels in atlases:
        name = names.atlas_labels(atlas_entities(atlas))
        writer.segmentation(name, labels, atlas.regions, code, own)
        carried = resample(labels, template.grid, anatomy.warp.fixed_to_moving, "labels")
        name = names.in_space(template.space, name)
        writer.segmentation(name, carried, atlas.regions, code, warped)
    write_warp(writer, anatomy.warp, template.space, other.space)


def copy_transforms(out: Output[Details], other: OtherTemplate, template: Template) -> None:
    warp = itk_transforms.read_warp(*other.transforms)
    mask = resample(template.brain_mask, warp.grid, warp.fixed_to_moving, "mask")
    fingerprint = _fingerprint(template.brain_mask)
    _refuse_to_replace(out.writer, other.space, fingerprint)
    sidecar = {
        "Description": f"The brain of {template.space}, warped.",
        "SpatialReference": template_reference(other.space, names.BRAIN_MASK),
        "Type": "Brain",
        "Origin": fingerprint,
    }
    out.writer.volume(names.BRAIN_MASK, mask, TEMPLATE_SPACE_CODE, sidecar)
    write_warp(out.writer, warp, other.space, template.space)


def carry_to_other_template(
    out: Output[AnatomyDetails], finished: FinishedAnatomy, link: TemplateLink, is_output: bool
) -> None:
    """Its atlases come to the animal. If it is an output space, the anatomy also goes there."""
    anatomy = finished.images.load()
    native, warp = anatomy.native, anatomy.warp
    outputs = finished.stored.writer(out.writer)
    inward, outward = link.point_maps()
    if is_output:
        grid = link.brain_mask().grid
        resampler = Resampler(native.head.grid, grid, lambda p: warp.fixed_to_moving(inward(p)))
        head, mask = resampler.cubic(native.head.data), resampler.mask(native.brain_mask.data)
        outputs.in_other_template(link.space, head, mask)
        out.methods.append(
            f"{link.space} was reached through one further warp, between it and "
            f"{link.template_space}, which was composed with the other transforms."
        )
    for atlas, labels in link.atlases():
        points_mm = outward(warp.moving_to_fixed(mask_points_mm(native.brain_mask)))
        carried = np.zeros(native.head.data.shape, labels.data.dtype)
        carried[native.brain_mask.data] = labels.data[labels.grid.nearest_voxels(points_mm)]
        outputs.other_atlas(atlas, Volume(carried, native.head.affine), link.space)


def _fingerprint(image: Volume) -> str:
    return array_digest(image.affine.astype(np.float32), image.data)[:16]


def _note(out: Output[Details], findings: list[Finding]) -> None:
    if reason := first_failure(findings):
        raise InputError(reason)
    out.findings += findings


def _refuse_to_replace(writer: Writer, space: str, fingerprint: str) -> None:
    """Results in that space would no longer match it."""
    sidecar = writer.root / writer.folder / f"{writer.stem}_{names.BRAIN_MASK}.json"
    if sidecar.exists() and json_value(sidecar, "Origin") != fingerprint:
        raise UsageError(
            f"{writer.root} holds another template that is named {space}. Use that one, another "
            "name, or a new output folder."
        )
