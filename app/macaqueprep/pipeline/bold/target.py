"""What the runs of one anatomy share. Nothing is loaded until a step has work to do."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.tissues import Tissues, tissues_of_template
from macaqueprep.derivatives.anatomy import StoredAnatomy
from macaqueprep.derivatives.runs import SpaceCodes
from macaqueprep.derivatives.surfaces import StoredSurfaces
from macaqueprep.derivatives.template_links import TemplateLink
from macaqueprep.func.anatomy_match import AverageBrain
from macaqueprep.func.coregistration import AnatomicalTarget, make_target
from macaqueprep.func.output_grids import OutputGrids
from macaqueprep.pipeline.anatomy.recipe import finished_anatomy
from macaqueprep.pipeline.job import Job
from macaqueprep.pipeline.template import LoadedTemplate, loaded_template, template_links
from macaqueprep.progress import Work
from macaqueprep.records import names
from macaqueprep.records.details import RunDetails
from macaqueprep.records.quality import AnatomyRecord
from macaqueprep.resume.keys import Deferred
from macaqueprep.resume.steps import Steps
from macaqueprep.settings.output_spaces import ANATOMY
from macaqueprep.spatial.nifti import Header
from macaqueprep.spatial.resampling import resample
from macaqueprep.templates.model import Template, Tissue


@dataclass(frozen=True, eq=False)
class RunTarget:
    stored: StoredAnatomy
    surfaces: StoredSurfaces | None
    template: LoadedTemplate
    target: Deferred[AnatomicalTarget]
    average: Deferred[AverageBrain | None]
    grids: Deferred[OutputGrids]
    links: Mapping[str, TemplateLink]

    @classmethod
    def of(cls, job: Job, record: AnatomyRecord, step: Steps[RunDetails]) -> "RunTarget":
        """From the anatomy's stored files alone."""
        template = loaded_template(job.template)
        standard = template.images
        anatomy = finished_anatomy(record, standard, step)
        given = (anatomy.images, anatomy.tissues, standard)
        return cls(
            anatomy.stored,
            StoredSurfaces.of(step.store.root, record),
            template,
            step.share(_make_target, *given),
            step.share(_make_average_brain, anatomy.images, standard),
            step.share(_make_grids, *given, job.settings.whole_fov),
            template_links(job),
        )

    @property
    def is_own(self) -> bool:
        """False where the template stands in."""
        return bool(self.stored.files.files)

    def space_codes(self, run: Header) -> SpaceCodes:
        details = self.stored.details
        head = self.stored.files.files.get(f"{names.head(details.weighting)}.nii.gz")
        target = ANATOMY if self.is_own else self.stored.space
        return SpaceCodes(run.space_code, details.space_code, f"bids::{head}", target)


def _make_target(
    work: Work, images: Deferred[Anatomy], found: Deferred[Tissues], template: Template
) -> AnatomicalTarget:
    anatomy = images.load()
    native = anatomy.native
    tissues = found.load().named()
    return make_target(
        native.head,
        tissues,
        anatomy.upright_to_native,
        template.brain_mask,
        anatomy.is_own,
        found.load().in_box(Tissue.SUBCORTEX),
    )


def _make_average_brain(
    work: Work, images: Deferred[Anatomy], template: Template
) -> AverageBrain | None:
    anatomy = images.load()
    if not anatomy.is_own:
        return None
    tissues = tissues_of_template(template).named()
    target = make_target(template.head, tissues, np.eye(4), template.brain_mask, is_own=False)
    return AverageBrain(target, anatomy.warp)


def _make_grids(
    work: Work,
    images: Deferred[Anatomy],
    found: Deferred[Tissues],
    template: Template,
    whole_fov: bool,
) -> OutputGrids:
    anatomy = images.load()
    warped = found.load().carried(anatomy.in_template.brain_mask, anatomy.warp.fixed_to_moving)
    tissues = warped.named()
    warp = anatomy.warp
    lesion = anatomy.lesion and resample(anatomy.lesion, template.grid, warp.fixed_to_moving)
    return OutputGrids(template, warp, anatomy.native.brain_mask, tissues, whole_fov, lesion)
