"""The template as the recipes need it. A worker loads it once for all its participants."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

from macaqueprep.analysis.joint_regions import joint_levels
from macaqueprep.analysis.seeds import resolve_seeds
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.template_copy import (
    check_same_template,
    template_writer,
    write_atlas_descriptions,
    write_template,
)
from macaqueprep.derivatives.template_links import TemplateLink
from macaqueprep.derivatives.writer import atlas_entities
from macaqueprep.errors import UsageError
from macaqueprep.pipeline.job import Job, TemplateSource
from macaqueprep.pipeline.models.session_model import gain_seed
from macaqueprep.pipeline.other_templates import link_template
from macaqueprep.progress import Work
from macaqueprep.records.details import Details
from macaqueprep.records.names import JOINT, OWN
from macaqueprep.records.quality import AtlasLevel, ScanRecord, TemplateCopy
from macaqueprep.resume.receipts import resume_folder
from macaqueprep.resume.steps import Output, Steps, Store
from macaqueprep.settings.flags import Settings
from macaqueprep.surface.common_mesh import CommonMesh, common_mesh
from macaqueprep.templates.loading import load_meshes, load_template
from macaqueprep.templates.model import Template


@dataclass(frozen=True, eq=False)
class LoadedTemplate:
    source: TemplateSource
    whole: Template

    @cached_property
    def images(self) -> Template:
        """Without the atlases, so that `--atlas` redoes no registration."""
        return replace(self.whole, parcellations=())

    @cached_property
    def mesh(self) -> CommonMesh:
        return common_mesh(load_meshes(self.source.files, self.whole), self.whole)


@lru_cache(maxsize=1)
def loaded_template(source: TemplateSource) -> LoadedTemplate:
    return LoadedTemplate(source, load_template(source.files))


def template_links(job: Job) -> dict[str, TemplateLink]:
    """To each further standard space."""
    copy = job.template_copy
    assert copy
    return {
        space: TemplateLink(space, copy.space, StoredFiles(job.settings.output_dir, files))
        for space, files in copy.others.items()
    }


def check_template(source: TemplateSource, sites: Sequence[Settings], work: Work) -> None:
    """The checks that need the template's images. Writes nothing."""
    template = loaded_template(source)
    resolve_seeds(sites[0].seed, template.whole)
    joint_levels(sites[0].joint_matrix, template.whole)
    gain_seed(sites[0].gain_region, template.whole)
    if any(entry.atlas.lower() == JOINT for entry in source.files.atlases):
        raise UsageError(
            f"The matrix of several atlases is named {JOINT}. Give --atlas NAME=IMAGE."
        )
    has_own_regions = any(site.regions or site.localiser for site in sites)
    if has_own_regions and any(entry.atlas.lower() == OWN for entry in source.files.atlases):
        raise UsageError(f"The animals' own regions are named {OWN}. Give --atlas NAME=IMAGE.")
    if source.files.meshes:
        _ = template.mesh  # unusable meshes raise
    for site in sites:
        check_same_template(site.output_dir, template.whole)


def copy_template(source: TemplateSource, settings: Settings, work: Work) -> TemplateCopy:
    """Into the output folder, under the dataset's lock."""
    template = loaded_template(source).whole
    root = settings.output_dir
    write_atlas_descriptions(root, template)
    record = ScanRecord(name=template.space)
    store = Store(root, resume_folder(settings, "dataset"), work)
    step = Steps(store, record, record.details, template_writer(root, template.space))
    step(write_template_copy, template)
    levels = [AtlasLevel(p.atlas, p.level, atlas_entities(p)) for p in template.parcellations]
    links = [link_template(other, template, store) for other in source.files.others]
    others = {link.space: dict(link.files.files) for link in links}
    return TemplateCopy(template.space, levels, record.files, others)


def write_template_copy(out: Output[Details], template: Template) -> None:
    write_template(out.writer, template)
