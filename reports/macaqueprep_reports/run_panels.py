"""Which pictures a run gets, and what to look for in each."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

from macaqueprep.records import names
from macaqueprep.records.details import RunDetails
from macaqueprep_reports import matrices, plots
from macaqueprep_reports.anatomy_panels import AnatomyPanels, rejected_panel
from macaqueprep_reports.mosaic import Mosaic, bright_level
from macaqueprep_reports.pages import AFTER, BEFORE, Panel, Views, make_panel
from macaqueprep_reports.pictures import Picture
from macaqueprep_reports.reading import Files

_MOST_TRACES = 6


class ShownDetails(NamedTuple):
    """All that the panels see of a run's details, and so all that stored panels depend on."""

    analysis_space: str
    censor_limits: Mapping[str, float]
    recorded: Sequence[str]
    named_columns: Sequence[str]
    rhythms: Sequence[str]

    @classmethod
    def of(cls, details: RunDetails) -> "ShownDetails":
        return cls(*(getattr(details, name) for name in cls._fields))


def run_panels(
    files: Files, details: ShownDetails, anatomy: AnatomyPanels, is_alone: bool
) -> Iterator[Panel]:
    space = details.analysis_space
    if files.has_image(names.rejected(names.BOLDREF)):
        yield rejected_panel(files, names.rejected(names.BOLDREF))
    if not files.has_image(space + names.TSNR):
        return

    @cache
    def grey(name: str) -> Mosaic:
        return Mosaic(anatomy.template.slices, files.image(space + name))

    @cache
    def with_edges(name: str) -> Picture:
        return grey(name).picture(anatomy.edges_in_template)

    def tsnr() -> Views:
        maps = {BEFORE: files.image(space + names.RAW_TSNR), AFTER: files.image(space + names.TSNR)}
        top = bright_level(maps[AFTER])
        return {
            view: grey(names.BOLDREF).heat(m, "tSNR", top).picture() for view, m in maps.items()
        }

    is_corrected = files.has_image(space + names.DISTORTED_BOLDREF)
    target = "Anatomy" if anatomy.is_own else "Template"
    yield make_panel(
        "coregistration",
        f"Coregistration to the {target.lower()}",
        "After the coregistration, the brain outline (orange) and white matter (blue) should fit "
        f"the run{'' if is_corrected else ', except for distortion at the front and the back'}. "
        "Before it, only the headers place the run, so it may be out of view.",
        lambda: {
            BEFORE: anatomy.as_placed_by_headers(files.image(names.BOLDREF)),
            AFTER: with_edges(names.BOLDREF),
            target: anatomy.warped,
        },
    )
    if is_corrected:
        yield make_panel(
            "distortion",
            "Susceptibility distortion correction",
            "The lines should fit the run better after the correction, most of all at the front "
            "and the back of the brain.",
            lambda: {BEFORE: with_edges(names.DISTORTED_BOLDREF), AFTER: with_edges(names.BOLDREF)},
        )
    if files.has_table(names.CARPET):
        yield make_panel(
            "censoring",
            "Motion and carpet plot",
            "Shaded frames are censored, and dashed lines mark the limits for that. Each row of "
            "the carpet is a voxel. Vertical stripes outside the shading are artefacts that "
            "denoising still has to remove.",
            lambda: plots.motion_and_carpet(
                files.table(names.CONFOUNDS),
                files.table(names.CARPET),
                details.censor_limits,
                _behaviour_columns(details),
            ),
        )
    for rhythm in (names.CARDIAC, names.RESPIRATORY):
        if files.has_table(names.rhythm_peaks(rhythm)):
            yield make_panel(
                rhythm,
                f"The {rhythm} trace" + ", which is not used" * (rhythm not in details.rhythms),
                "Each cycle should have one dot. Orange dots begin cycles that are not trusted, "
                "from which nothing is removed. The first row shows the rate of every cycle.",
                partial(_rhythm, files, rhythm),
            )
    yield make_panel(
        "tsnr",
        "Temporal SNR, before and after the frames were corrected and censored",
        "Results are weak where the map is dark. The corrections should raise it at the brain's "
        "edges, although interpolation alone raises it a little. Brain without colour was outside "
        "the run's field of view.",
        tsnr,
    )
    if not is_alone:
        yield from matrices.panels("Correlations", files, "", anatomy.template, False)


def _rhythm(files: Files, name: str) -> Picture:
    peaks, excerpts = names.rhythm_peaks(name), names.rhythm_excerpts(name)
    return plots.rhythm(files.table(peaks), files.table(excerpts))


def _behaviour_columns(details: ShownDetails) -> list[str]:
    """Fixation, and what the flags name. With neither, whatever was recorded."""
    chosen = ["fixation"] * ("fixation" in details.recorded) + list(details.named_columns)
    return list(dict.fromkeys(chosen or details.recorded))[:_MOST_TRACES]
