"""Which pictures an anatomy gets, and what to look for in each."""

from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from markupsafe import Markup

from macaqueprep_reports.colours import BLUE, ORANGE
from macaqueprep_reports.explorer import atlas_explorer
from macaqueprep_reports.mosaic import Mosaic, brain_edges, bright_level, outline
from macaqueprep_reports.pictures import Picture
from macaqueprep_reports.reading import Files, Image, Record
from macaqueprep_reports.sections import AFTER, BEFORE, Panel, Views, make_panel
from macaqueprep_reports.slices import Slices
from macaqueprep_reports.surface_panels import animal_panels
from macaqueprep_reports.template_view import Level, TemplateView

_FIELD_PADDING = 40  # voxels of the coarse bias field, which is constant past its edge


class AnatomyPanels:
    """Also holds what the pictures of its runs share. The template stands in for a missing one."""

    def __init__(self, root: Path, template: TemplateView, anatomy: Record) -> None:
        self.template, self.details = template, anatomy["details"]
        self._files, self._contrast = Files(root, anatomy["files"]), self.details.get("contrast")
        self.is_own = "dseg.nii.gz" in self._files

    def panels(self) -> Iterator[Panel]:
        files, template = self._files, self.template
        if (name := f"desc-rejected_{self._contrast}.nii.gz") in files:
            yield rejected_panel(files, name)
        if not self.is_own:
            return
        yield make_panel(
            "brain-mask",
            "Brain mask",
            "The line should follow the brain's surface, and leave out skull, eyes and muscle.",
            lambda: self._plain.picture(self._outline("desc-brain_mask", ORANGE, 1.8)),
        )
        yield make_panel(
            "registration",
            f"Registration to {template.space}",
            "After it, the template's outline (orange) and white matter (blue) should lie on this "
            "animal's. Before it, the head is only turned upright.",
            self._registration,
        )
        yield make_panel(
            "bias",
            "Coil bias",
            "After the correction, white matter should be equally bright all over the brain.",
            self._bias,
        )
        yield make_panel(
            "tissues",
            "Tissues",
            "Blue should enclose the white matter, and orange the fluid in ventricles and sulci.",
            lambda: self._plain.picture(
                self._outline("label-CSF_probseg", ORANGE, 1),
                self._outline("label-WM_probseg", BLUE),
            ),
        )
        yield from self._of_options()
        yield from animal_panels(files, self.details)
        if "space-Stereotaxic_desc-hemi_mask.nii.gz" in files:
            yield make_panel(
                "atlases",
                "Atlas explorer",
                "This animal's own brain, in stereotaxic space. Colours should stay on grey "
                "matter, and match between left and right.",
                partial(atlas_explorer, files, self._contrast, template),
            )
        if levels := [n for n in template.shown_levels if f"{n.entities}_dseg.nii.gz" in files]:
            yield make_panel(
                "native-atlases",
                "Atlases on the raw scan's grid",
                "These are the label files that overlay on the raw scan. Look for the same.",
                lambda: {level.title: self._atlas(level) for level in levels},
            )

    @cached_property
    def edges_in_template(self) -> Markup:
        template = self.template
        if not self.is_own:
            return template.edges
        white = self._image(f"space-{template.space}_label-WM_probseg")
        return brain_edges(template.slices, template.mask, white)

    @cached_property
    def head_in_template(self) -> Image:
        name = f"space-{self.template.space}_desc-preproc_{self._contrast}"
        return self._image(name) if self.is_own else self.template.head

    @cached_property
    def warped(self) -> Picture:
        return Mosaic(self.template.slices, self.head_in_template).picture(self.edges_in_template)

    def as_placed_by_headers(self, image: Image) -> Picture:
        """An image in the raw anatomy's world, on the template's slices, with no warp."""
        slices = self.template.slices
        return Mosaic(slices, self._upright(image)).picture(self._upright_edges)

    def _of_options(self) -> Iterator[Panel]:
        if "desc-lesion_mask.nii.gz" in self._files:
            yield make_panel(
                "lesion",
                "What registration ignored",
                "The line should enclose all of the lesion or implant.",
                lambda: self._plain.picture(self._outline("desc-lesion_mask", ORANGE)),
            )
        if "stat-T1wOverT2w_anatmap.nii.gz" in self._files:
            yield make_panel(
                "t2w",
                "Alignment of the T2w",
                "After it, the T1w's outline (orange) and white matter (blue) should fit the T2w.",
                self._t2w,
            )
        if "stat-thickness_anatmap.nii.gz" in self._files:
            yield make_panel(
                "thickness",
                "Cortical thickness",
                "Expect about 2 mm. Fused sulci and thin white blades read too thick.",
                self._thickness,
            )

    def _registration(self) -> Views:
        template = self.template
        heads = {
            BEFORE: self._upright(self._head),
            AFTER: self.head_in_template,
            "Template": template.head,
        }
        return {n: Mosaic(template.slices, h).picture(template.edges) for n, h in heads.items()}

    def _bias(self) -> Views:
        field, shift = self._image("stat-bias_anatmap"), np.eye(4)
        shift[:3, 3] = -_FIELD_PADDING
        wide = Image(np.pad(field.data, _FIELD_PADDING, "edge"), field.affine @ shift)
        before = Mosaic(self._slices, self._head, gain=wide)
        return {BEFORE: before.picture(), AFTER: self._plain.picture()}

    def _t2w(self) -> Views:
        slices, t2w = self._slices, self._image("desc-preproc_T2w")
        edges = brain_edges(slices, self._image("desc-brain_mask"), self._image("label-WM_probseg"))
        unmoved = t2w.seen_through(np.linalg.inv(self.details["t1w_to_t2w"]))
        images = {BEFORE: unmoved, AFTER: t2w, "T1w": self._head}
        return {name: Mosaic(slices, image).picture(edges) for name, image in images.items()}

    def _thickness(self) -> Picture:
        image = self._image("stat-thickness_anatmap")
        return self._plain.heat(image, "mm", bright_level(image)).picture()

    def _atlas(self, level: Level) -> Picture:
        labels = self._image(f"{level.entities}_dseg")
        return self._plain.regions(labels, self.template.ranks(level)).picture()

    def _image(self, name: str) -> Image:
        return self._files.image(f"{name}.nii.gz")

    def _outline(self, name: str, colour: str, width: float = 1.5) -> Markup:
        return outline(self._slices, self._image(name), colour, width)

    def _upright(self, native: Image) -> Image:
        return native.seen_through(np.array(self.details.get("upright_to_native", np.eye(4))))

    @cached_property
    def _upright_edges(self) -> Markup:
        if not self.is_own:
            return self.template.edges
        images = (self._image(name) for name in ("desc-brain_mask", "label-WM_probseg"))
        return brain_edges(self.template.slices, *map(self._upright, images))

    @cached_property
    def _head(self) -> Image:
        return self._image(f"desc-preproc_{self._contrast}")

    @cached_property
    def _slices(self) -> Slices:
        return Slices(self._image("desc-brain_mask"), np.array(self.details["upright_to_native"]))

    @cached_property
    def _plain(self) -> Mosaic:
        return Mosaic(self._slices, self._head)


def rejected_panel(files: Files, name: str) -> Panel:
    def draw() -> Picture:
        image = files.image(name)
        slices = Slices(Image(np.ones(image.data.shape, np.uint8), image.affine))
        return Mosaic(slices, image).picture(doubt="?")

    look_for = (
        "Shown and marked as its header says, since no pose was found. Is this the scan you meant?"
    )
    return make_panel("rejected", "The scan that could not be placed", look_for, draw)
