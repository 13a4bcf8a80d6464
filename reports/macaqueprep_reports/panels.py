"""Which pictures the anatomy and each run get, and what to look for in each."""

from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from macaqueprep_reports import plots
from macaqueprep_reports.mosaic import Mosaic, Slices
from macaqueprep_reports.reading import Files, Image
from macaqueprep_reports.sections import Panel, Record, make_panel
from macaqueprep_reports.surface_panels import animal_panels

_ORANGE, _BLUE = "#ff8c1a", "#1a7dff"
_SHOWN_SCALE = 3  # fine enough to show a misplaced border, coarse enough to read
_TEMPLATE_WHITE_MATTER = 4

MATRIX_ADVICE = (
    "With the sides apart, expect a diagonal in the off-centre quarters too, where each region "
    "meets its twin. An all-red matrix points to a global artefact. Grey is n/a."
)


class Panels:
    def __init__(self, root: Path, template: Record, anatomy: Record) -> None:
        self._root, self._atlases, self._details = root, template["atlases"], anatomy["details"]
        self._space = template["space"]
        self._contrast = anatomy["details"].get("contrast")
        self._template = Files(root, template["files"])
        self._anatomy = Files(root, anatomy["files"])

    def of_anatomy(self) -> Iterator[Panel]:
        files, space = self._anatomy, self._space
        if (name := f"desc-rejected_{self._contrast}.nii.gz") in files:
            yield _rejected(files, name, "pose")
        if "dseg.nii.gz" not in files:
            return
        yield make_panel(
            "brain-mask",
            "Brain mask",
            "The line should follow the brain's surface, and leave out skull, eyes and muscle.",
            lambda: (
                self._native().outline(files.image("desc-brain_mask.nii.gz"), _ORANGE, 1.1).figure
            ),
        )
        yield make_panel(
            "registration",
            f"Edges of {space} over the warped anatomy",
            "The template's outline (orange) and white matter (blue) should lie on this animal's.",
            self._template_edges,
        )
        yield make_panel(
            "tissues",
            "Tissues",
            "Blue should enclose the white matter, and orange the fluid in ventricles and sulci.",
            lambda: (
                self._native()
                .outline(files.image("label-CSF_probseg.nii.gz"), _ORANGE, 0.6)
                .outline(files.image("label-WM_probseg.nii.gz"), _BLUE, 0.8)
                .figure
            ),
        )
        yield from self._of_options()
        yield from animal_panels(files, self._details)
        for title, entities in shown_atlases(self._atlases):
            if (name := f"{entities}_dseg.nii.gz") in files:
                look_for = "Colours should stay on grey matter, and match between left and right."
                yield make_panel(
                    entities, f"{title} in native space", look_for, partial(self._atlas, name)
                )

    def _of_options(self) -> Iterator[Panel]:
        files = self._anatomy
        if "desc-lesion_mask.nii.gz" in files:
            yield make_panel(
                "lesion",
                "What registration ignored",
                "The line should enclose all of the lesion or implant.",
                lambda: (
                    self._native().outline(files.image("desc-lesion_mask.nii.gz"), _ORANGE).figure
                ),
            )
        if "stat-T1wOverT2w_anatmap.nii.gz" in files:
            yield make_panel(
                "t2w",
                "The T1w's edges over the T2w",
                "The brain's outline (orange) and white matter (blue) should fit the T2w.",
                self._t2w,
            )
        if "stat-thickness_anatmap.nii.gz" in files:
            yield make_panel(
                "thickness",
                "Cortical thickness",
                "Expect about 2 mm. Fused sulci and thin white blades read too thick.",
                lambda: (
                    self._native().heat(files.image("stat-thickness_anatmap.nii.gz"), "mm").figure
                ),
            )

    def _t2w(self) -> Figure:
        (slices, _, is_brain), image = self._native_view, self._anatomy.image
        mosaic = Mosaic(slices, slices.sample(image("desc-preproc_T2w.nii.gz")), is_brain)
        mosaic.outline(image("desc-brain_mask.nii.gz"), _ORANGE)
        return mosaic.outline(image("label-WM_probseg.nii.gz"), _BLUE, 0.8).figure

    def of_run(self, run: Record) -> Iterator[Panel]:
        files, space = Files(self._root, run["files"]), run["details"].get("analysis_space")
        if "desc-rejected_boldref.nii.gz" in files:
            yield _rejected(files, "desc-rejected_boldref.nii.gz", "coregistration")
        if f"{space}stat-tsnr_boldmap.nii.gz" not in files:
            return

        def over(name: str) -> Mosaic:
            return self._in_template(
                *(files.image(f"{space}{n}.nii.gz") for n in (name, "desc-brain_mask"))
            )

        is_corrected = f"{space}desc-distorted_boldref.nii.gz" in files
        caveat = (
            "" if is_corrected else " Static distortion is not corrected, so look at the poles."
        )
        yield make_panel(
            "coregistration",
            "The anatomy's edges over the run",
            f"The outline (orange) and white matter (blue) should fit the run.{caveat}",
            lambda: self._with_edges(over("boldref")),
        )
        if is_corrected:
            yield make_panel(
                "distortion",
                "The same, before static distortion was corrected",
                "The edges should fit less well here than above, most at the poles.",
                lambda: self._with_edges(over("desc-distorted_boldref")),
            )
        if "desc-carpet_timeseries.tsv" in files:
            yield make_panel(
                "censoring",
                "Motion and carpet plot",
                "Shaded frames are left out; dashes mark the limits. Vertical stripes in the "
                "carpet outside the shading are artefacts that remain before denoising.",
                lambda: plots.motion_and_carpet(
                    files.table("desc-confounds_timeseries.tsv"),
                    files.table("desc-carpet_timeseries.tsv"),
                    run["details"]["censor_limits"],
                ),
            )
        yield make_panel(
            "tsnr",
            "Temporal signal-to-noise ratio",
            "Results are weak where it is dark. Brain with no colour was outside the run.",
            lambda: (
                over("boldref").heat(files.image(f"{space}stat-tsnr_boldmap.nii.gz"), "tSNR").figure
            ),
        )
        for title, entities in shown_atlases(self._atlases)[:1]:
            if (name := f"{entities}_stat-pearsoncorrelation_relmat.tsv") in files:
                yield make_panel(
                    "matrix",
                    f"Correlations, {title}",
                    MATRIX_ADVICE,
                    partial(lambda name: plots.correlation_matrix(files.table(name)), name),
                )

    @cached_property
    def _native_view(self) -> tuple[Slices, np.ndarray, np.ndarray]:
        mask = self._anatomy.image("desc-brain_mask.nii.gz")
        slices = Slices(mask, np.array(self._details["upright_to_native"]))
        head = slices.sample(self._anatomy.image(f"desc-preproc_{self._contrast}.nii.gz"))
        return slices, head, slices.sample(mask) > 0.5

    @cached_property
    def _template_slices(self) -> Slices:
        return Slices(self._template.image("desc-brain_mask.nii.gz"))

    def _native(self) -> Mosaic:
        return Mosaic(*self._native_view)

    def _atlas(self, name: str) -> Figure:
        return self._native().regions(self._anatomy.image(name)).figure

    def _in_template(self, background: Image, mask: Image) -> Mosaic:
        slices = self._template_slices
        return Mosaic(slices, slices.sample(background), slices.sample(mask) > 0.5)

    @cached_property
    def _template_outlines(self) -> tuple[Image, Image]:
        mask, tissues = (
            self._template.image(f"desc-{n}.nii.gz") for n in ("brain_mask", "tissue_dseg")
        )
        return mask, Image(
            (tissues.data == _TEMPLATE_WHITE_MATTER).astype(np.uint8), tissues.affine
        )

    def _template_edges(self) -> Figure:
        mask, white = self._template_outlines
        head = self._anatomy.image(f"space-{self._space}_desc-preproc_{self._contrast}.nii.gz")
        return (
            self._in_template(head, mask).outline(mask, _ORANGE).outline(white, _BLUE, 0.8).figure
        )

    def _with_edges(self, mosaic: Mosaic) -> Figure:
        """The animal's own white matter, or the template's if it has no anatomy."""
        (mask, white), own = self._template_outlines, f"space-{self._space}_label-WM_probseg.nii.gz"
        white = self._anatomy.image(own) if own in self._anatomy else white
        return mosaic.outline(mask, _ORANGE).outline(white, _BLUE, 0.8).figure


def shown_atlases(atlases: Sequence[Record]) -> list[tuple[str, str]]:
    """The title and file entities of one level of each atlas."""
    shown = []
    for name in dict.fromkeys(entry["atlas"] for entry in atlases):
        levels = [entry for entry in atlases if entry["atlas"] == name]
        entry = min(levels, key=lambda entry: abs((entry["scale"] or 0) - _SHOWN_SCALE))
        shown.append(
            (f"{name} level {entry['scale']}" if entry["scale"] else name, entry["entities"])
        )
    return shown


def _rejected(files: Files, name: str, check: str) -> Panel:
    def draw() -> Figure:
        image = files.image(name)
        whole = Image(np.ones(image.data.shape, np.uint8), image.affine)
        slices = Slices(whole)
        return Mosaic(slices, slices.sample(image), slices.sample(whole) > 0.5, marked=False).figure

    look_for = "Shown as its header says, since no pose was found. Is this the scan you meant?"
    return make_panel(check, "The scan that was rejected", look_for, draw)
