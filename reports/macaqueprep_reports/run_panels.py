"""Which pictures a run gets, and what to look for in each."""

from collections.abc import Iterator
from functools import cache
from pathlib import Path

from macaqueprep_reports import matrices, plots
from macaqueprep_reports.anatomy_panels import AnatomyPanels, rejected_panel
from macaqueprep_reports.mosaic import Mosaic, bright_level
from macaqueprep_reports.pictures import Picture
from macaqueprep_reports.reading import Files, Record
from macaqueprep_reports.sections import AFTER, BEFORE, Panel, Views, make_panel


def run_panels(root: Path, run: Record, anatomy: AnatomyPanels, is_alone: bool) -> Iterator[Panel]:
    """The matrix of a run that `is_alone` in its result is shown there."""
    files, space = Files(root, run["files"]), run["details"].get("analysis_space")
    if "desc-rejected_boldref.nii.gz" in files:
        yield rejected_panel(files, "desc-rejected_boldref.nii.gz")
    if f"{space}stat-tsnr_boldmap.nii.gz" not in files:
        return

    @cache
    def grey(name: str) -> Mosaic:
        return Mosaic(anatomy.template.slices, files.image(f"{space}{name}.nii.gz"))

    @cache
    def with_edges(name: str) -> Picture:
        return grey(name).picture(anatomy.edges_in_template)

    def tsnr() -> Views:
        maps = {
            view: files.image(f"{space}stat-tsnr_{desc}boldmap.nii.gz")
            for view, desc in ((BEFORE, "desc-raw_"), (AFTER, ""))
        }
        top = bright_level(maps[AFTER])
        return {view: grey("boldref").heat(m, "tSNR", top).picture() for view, m in maps.items()}

    is_corrected = f"{space}desc-distorted_boldref.nii.gz" in files
    target = "Anatomy" if anatomy.is_own else "Template"
    yield make_panel(
        "coregistration",
        f"Registration to the {target.lower()}",
        "After it, the outline (orange) and white matter (blue) should fit the run"
        f"{'' if is_corrected else ', but for distortion at the poles'}. Before it, the headers "
        "alone place the run, which may be out of view.",
        lambda: {
            BEFORE: anatomy.as_placed_by_headers(files.image("boldref.nii.gz")),
            AFTER: with_edges("boldref"),
            target: anatomy.warped,
        },
    )
    if is_corrected:
        yield make_panel(
            "distortion",
            "Static distortion",
            "The edges should fit better after the correction, most at the poles.",
            lambda: {BEFORE: with_edges("desc-distorted_boldref"), AFTER: with_edges("boldref")},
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
        "Temporal SNR, before and after the frames were corrected and censored",
        "Results are weak where it is dark. It should rise at edges; interpolation alone raises "
        "it a little. Brain with no colour was outside the run.",
        tsnr,
    )
    if not is_alone:
        ending = "stat-pearsoncorrelation_relmat.tsv"
        yield from matrices.panels("Correlations", files, ending, anatomy.template, False)
