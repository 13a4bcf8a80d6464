"""Which pictures an anatomy gets, and what to look for in each."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path

import nibabel as nib
import numpy as np
from markupsafe import Markup
from scipy import ndimage

from macaqueprep.records import names
from macaqueprep.records.quality import AnatomyRecord, AtlasLevel, ResultRecord
from macaqueprep_reports.colours import BLUE, ORANGE
from macaqueprep_reports.explorer import atlas_explorer
from macaqueprep_reports.mosaic import Mosaic, brain_edges, bright_level, outline
from macaqueprep_reports.pages import AFTER, BEFORE, Cell, Panel, Table, Views, make_panel
from macaqueprep_reports.pictures import Picture
from macaqueprep_reports.reading import Files, Image
from macaqueprep_reports.slices import Slices
from macaqueprep_reports.surface_panels import animal_panels
from macaqueprep_reports.template_view import TemplateView

_FIELD_PADDING = 40  # voxels of the coarse bias field, which is constant past its edge
_MOST_LESIONS_SHOWN, _LEAST_LISTED_DAMAGE = 6, 0.01


class AnatomyPanels:
    """Also holds what the pictures of its runs share. The template stands in for a missing one."""

    def __init__(self, root: Path, template: TemplateView, anatomy: AnatomyRecord) -> None:
        self._name = anatomy.name
        self.template = template
        self.details = anatomy.details
        self._files = Files(root, anatomy.files)
        self._weighting = anatomy.details.weighting
        self.is_own = self._files.has_image(names.BRAIN_MASK)

    def panels(self) -> Iterator[Panel]:
        files, template = self._files, self.template
        if files.has_image(name := names.rejected(self._weighting)):
            yield rejected_panel(files, name)
        if not self.is_own:
            return
        if files.has_image(names.LESION_MASK):
            origin = "It was found in the image" if self.details.has_found_lesion else "You gave it"
            yield make_panel(
                "lesion",
                "Lesion mask",
                f"{origin}. The line should enclose the lesion or implant, and no more.",
                self._lesion,
                self._damage,
            )
        yield make_panel(
            "brain-mask",
            "Brain mask",
            "The line should follow the brain's surface, and leave out skull, eyes and muscle.",
            lambda: self._plain.picture(self._outline(names.BRAIN_MASK, ORANGE, 1.8)),
        )
        yield make_panel(
            "registration",
            f"Registration to {template.space}",
            "After the registration, the template's brain outline (orange) and white matter "
            "(blue) should fit this animal's brain. Before it, the head is only turned upright.",
            self._registration,
        )
        yield make_panel(
            "bias",
            "Bias field correction",
            "After the correction, white matter should be equally bright all over the brain.",
            self._bias,
        )
        if files.has_image(names.TISSUES):
            yield make_panel(
                "tissues",
                "Tissue segmentation",
                "Blue should enclose white matter, and orange the fluid in ventricles and sulci.",
                lambda: self._plain.picture(
                    self._outline(names.tissue_probability("CSF"), ORANGE, 1),
                    self._outline(names.tissue_probability("WM"), BLUE),
                ),
            )
        yield from self._of_options()
        yield from animal_panels(files, self.details)
        if levels := [
            n for n in template.shown_levels if files.has_image(names.atlas_labels(n.entities))
        ]:
            yield make_panel(
                "native-atlases",
                "Atlases on the raw scan's grid",
                "These are the label files that overlay on the raw scan. Colours should stay on "
                "grey matter, and match between left and right.",
                lambda: {level.title: self._atlas(level) for level in levels},
            )

    def explorer(self, results: Sequence[ResultRecord]) -> Iterator[Panel]:
        """Apart from the others, since it changes with the results."""
        own = [r for r in results if r.details.stereotaxic_anatomy == self._name]
        if self._files.has_image(names.in_space(names.STEREOTAXIC, names.SIDES)):
            yield make_panel(
                "atlases",
                "Atlas explorer",
                "This is the animal's own brain, in stereotaxic space. Colours should stay on "
                "grey matter, and match between left and right."
                + (
                    " Choose a map to lay it over the brain. Rings mark the peaks of its table."
                    if own
                    else ""
                ),
                partial(atlas_explorer, self._files, self.details, self.template, own),
            )

    @property
    def shown_with_runs(self) -> list[str]:
        """The files that the pictures of its runs draw on."""
        shown = (names.BRAIN_MASK, names.tissue_probability("WM"), names.head(self._weighting))
        endings = tuple(f"{name}.nii.gz" for name in shown)
        return [path for name, path in self._files.paths.items() if name.endswith(endings)]

    @cached_property
    def edges_in_template(self) -> Markup:
        template = self.template
        if not self.is_own:
            return template.edges
        white = self._files.image(names.in_space(template.space, names.tissue_probability("WM")))
        return brain_edges(template.slices, template.mask, white)

    @cached_property
    def head_in_template(self) -> Image:
        name = names.in_space(self.template.space, names.head(self._weighting))
        return self._files.image(name) if self.is_own else self.template.head

    @cached_property
    def warped(self) -> Picture:
        return Mosaic(self.template.slices, self.head_in_template).picture(self.edges_in_template)

    def as_placed_by_headers(self, image: Image) -> Picture:
        """An image in the raw anatomy's world, on the template's slices, with no warp."""
        slices = self.template.slices
        return Mosaic(slices, self._upright(image)).picture(self._upright_edges)

    def _of_options(self) -> Iterator[Panel]:
        if self._files.has_image(names.TISSUE_EDITS):
            yield make_panel(
                "edits",
                "Your corrections",
                "Orange encloses the painted voxels, where a slice meets them. Blue is the white "
                "matter that resulted.",
                lambda: self._plain.picture(
                    self._outline(names.TISSUE_EDITS, ORANGE),
                    self._outline(names.tissue_probability("WM"), BLUE, 1),
                ),
            )
        for space, files in self.template.others.items():
            heads = (names.in_space(self.template.space, suffix) for suffix in ("T1w", "T2w"))
            for name in filter(files.has_image, heads):
                yield make_panel(
                    f"template-{space}",
                    f"{space}, warped to {self.template.space}",
                    "The outline (orange) and the white matter (blue) should lie on this second "
                    "template's. Results in its space pass through this warp.",
                    partial(self._other_template, files, name),
                )
        if self._files.has_image(names.T1W_OVER_T2W):
            yield make_panel(
                "t2w",
                "Alignment of the T2w",
                "After the alignment, the T1w's brain outline (orange) and white matter (blue) "
                "should fit the T2w.",
                self._t2w,
            )
        if self._files.has_image(names.THICKNESS):
            yield make_panel(
                "thickness",
                "Cortical thickness",
                "Expect about 2 mm. The values are too high where the scan does not resolve a "
                "sulcus or a thin blade of white matter.",
                self._thickness,
            )

    def _lesion(self) -> Picture:
        """The slices pass through the largest pieces."""
        lesion, to_native = (
            self._files.image(names.LESION_MASK),
            np.array(self.details.upright_to_native),
        )
        pieces, _ = ndimage.label(lesion.data)
        largest = np.argsort(-np.bincount(pieces.ravel())[1:])[:_MOST_LESIONS_SHOWN] + 1
        centres = ndimage.center_of_mass(lesion.data, pieces, largest)
        centres_mm = nib.affines.apply_affine(np.linalg.inv(to_native) @ lesion.affine, centres)
        slices = Slices(self._files.image(names.BRAIN_MASK), to_native, centres_mm)
        return Mosaic(slices, self._head).picture(outline(slices, lesion, ORANGE, 1.5))

    def _damage(self) -> Table:
        rows = []
        for level in self.template.shown_levels:
            name = names.region_volumes(level.entities)
            regions = self._files.rows(name) if self._files.has_table(name) else []
            hit = (r for r in regions if (r.get("damaged_share") or 0) >= _LEAST_LISTED_DAMAGE)
            for row in sorted(hit, key=lambda own: -own["damaged_share"]):
                share, volume_mm3 = row["damaged_share"], row["volume_mm3"]
                texts = (row["region"], level.title, f"{share:.0%}", f"{share * volume_mm3:.0f}")
                rows.append([*map(Cell, texts)])
        note = "Each desc-volume_morph.tsv has this for all regions, as damaged_share."
        return Table(["Region", "Atlas", "Damaged share", "Damaged volume (mm³)"], rows, note)

    def _other_template(self, files: Files, name: str) -> Picture:
        return Mosaic(self.template.slices, files.image(name)).picture(self.template.edges)

    def _registration(self) -> Views:
        template = self.template
        heads = {
            BEFORE: self._upright(self._head),
            AFTER: self.head_in_template,
            "Template": template.head,
        }
        return {n: Mosaic(template.slices, h).picture(template.edges) for n, h in heads.items()}

    def _bias(self) -> Views:
        field, shift = self._files.image(names.BIAS_FIELD), np.eye(4)
        shift[:3, 3] = -_FIELD_PADDING
        wide = Image(np.pad(field.data, _FIELD_PADDING, "edge"), field.affine @ shift)
        before = Mosaic(self._slices, self._head, gain=wide)
        return {BEFORE: before.picture(), AFTER: self._plain.picture()}

    def _t2w(self) -> Views:
        slices, t2w = self._slices, self._files.image(names.head("T2w"))
        edges = brain_edges(
            slices,
            self._files.image(names.BRAIN_MASK),
            self._files.image(names.tissue_probability("WM")),
        )
        unmoved = t2w.seen_through(np.linalg.inv(np.array(self.details.t1w_to_t2w)))
        images = {BEFORE: unmoved, AFTER: t2w, "T1w": self._head}
        return {name: Mosaic(slices, image).picture(edges) for name, image in images.items()}

    def _thickness(self) -> Picture:
        image = self._files.image(names.THICKNESS)
        return self._plain.heat(image, "mm", bright_level(image)).picture()

    def _atlas(self, level: AtlasLevel) -> Picture:
        labels = self._files.image(names.atlas_labels(level.entities))
        return self._plain.regions(labels, self.template.ranks(level)).picture()

    def _outline(self, name: str, colour: str, width: float = 1.5) -> Markup:
        return outline(self._slices, self._files.image(name), colour, width)

    def _upright(self, native: Image) -> Image:
        return native.seen_through(np.array(self.details.upright_to_native or np.eye(4)))

    @cached_property
    def _upright_edges(self) -> Markup:
        if not self.is_own:
            return self.template.edges
        images = (
            self._files.image(name) for name in (names.BRAIN_MASK, names.tissue_probability("WM"))
        )
        return brain_edges(self.template.slices, *map(self._upright, images))

    @cached_property
    def _head(self) -> Image:
        return self._files.image(names.head(self._weighting))

    @cached_property
    def _slices(self) -> Slices:
        return Slices(self._files.image(names.BRAIN_MASK), np.array(self.details.upright_to_native))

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
