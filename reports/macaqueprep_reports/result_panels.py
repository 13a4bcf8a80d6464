"""The panels of results that combine runs or animals: task maps, connectivity and thickness."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from macaqueprep.records import names
from macaqueprep.records.details import (
    CHANGE,
    CONNECTIVITY,
    GROUP_MODEL,
    RETINOTOPY,
    SEED_OPAQUE_R,
    SURFACES,
    TASK_MAPS,
    AmountEntry,
    ConnectivityDetails,
    MapEntry,
    ResultDetails,
    RetinotopyDetails,
    TaskDetails,
)
from macaqueprep.records.quality import AnatomyRecord, ResultRecord
from macaqueprep_reports import facts, matrices, plots, result_tables
from macaqueprep_reports.mosaic import Mosaic, bright_level
from macaqueprep_reports.pages import Cell, Panel, Section, Table, make_panel
from macaqueprep_reports.pictures import Picture
from macaqueprep_reports.reading import Files, Image
from macaqueprep_reports.retinotopy_panels import flat_panels, slice_panels
from macaqueprep_reports.shown_maps import SEED_FULL_R, SEED_LABEL, read_shown_map
from macaqueprep_reports.slices import Slices
from macaqueprep_reports.surface_panels import group_panels, map_panels, upright_turn
from macaqueprep_reports.template_view import TemplateView

_RUN_EFFECTS = names.run_effects("task")
_MOST_PLOTTED = 10  # as many as there are colours
_CLEAR_CHANGE, _MOST_CHANGE_PICTURES = 10.0, 6
_MOST_MAP_PICTURES = 12  # a design may have a hundred conditions


def result_section(number: int, result: ResultRecord, panels: Sequence[Panel]) -> Section:
    details = result.details
    title = f"{details.kind.capitalize()}: {facts.scope(details)}".rstrip(": ")
    if details.kind == GROUP_MODEL:
        title = f"{title}: {result.name}" if details.group_model else result.name.capitalize()
    return Section(f"result-{number}", title, result, panels)


def sessions_section(results: Sequence[ResultRecord]) -> Section:
    """Of the results that each session has by itself."""
    rows = [
        [
            facts.scope(result.details),
            result.details.kind,
            str(len(result.details.runs)),
            " ".join(own.message for own in result.stated_findings if own.severity != "note"),
        ]
        for result in results
    ]
    panel = Panel(
        "sessions",
        "Results of single sessions",
        "Their files are in each session's folder, with the names that the animal's have. For "
        "figures and stereotaxic maps of a session, run the same call with --session-label.",
        table=Table(
            ["Session", "Result", "Runs", "Warnings"],
            [[Cell(text, is_prose=True) for text in row] for row in rows],
        ),
    )
    return Section("sessions", "Each session by itself", None, [panel])


class ResultPanels:
    def __init__(
        self,
        root: Path,
        template: TemplateView,
        underlay: Callable[[], Image],
        anatomies: Sequence[AnatomyRecord] = (),
    ) -> None:
        self._anatomies = {anatomy.name: anatomy for anatomy in anatomies}
        self._root, self._template, self._underlay = root, template, underlay

    def sections(self, results: Sequence[ResultRecord]) -> list[Section]:
        return [
            result_section(number, result, self.panels(result))
            for number, result in enumerate(results, start=1)
        ]

    def panels(self, result: ResultRecord) -> list[Panel]:
        kinds: dict[str, Callable[[Any, Files], Iterator[Panel]]] = {
            TASK_MAPS: self._of_task,
            CONNECTIVITY: self._of_connectivity,
            SURFACES: group_panels,
            CHANGE: self._of_change,
            RETINOTOPY: self._of_retinotopy,
        }
        files = Files(self._root, result.files)
        of_kind = kinds.get(result.details.kind, self._of_any_kind)
        parts = (
            (of_kind, self._on_mesh, self._of_own_regions, self._of_sites, self._of_model)
            if result.files
            else ()
        )
        return [panel for part in parts for panel in part(result.details, files)]

    def _of_any_kind(self, details: ResultDetails, files: Files) -> Iterator[Panel]:
        entries = [(f"map-{n}", entry) for n, entry in enumerate(details.maps, start=1)]
        yield from self._of_maps(entries, details, files)

        def draw(entry: AmountEntry) -> Picture:
            image, mosaic = files.image(entry.file), Mosaic(self._template.slices, self._underlay())
            label = entry.what.partition(":")[0] + f" ({entry.units})" * (entry.units != "1")
            return mosaic.heat(image, label, bright_level(image)).picture()

        advice = "Expect more in grey matter than in white. A bright rim points to motion."
        for entry in details.amounts:
            yield make_panel(entry.label, entry.what, advice, partial(draw, entry))

    def _of_retinotopy(self, details: RetinotopyDetails, files: Files) -> Iterator[Panel]:
        yield from slice_panels(details, files, self._underlay, self._template.mask)
        if anatomy := self._anatomies.get(details.surface_anatomy or ""):
            cortex = Files(self._root, anatomy.files)
            yield from flat_panels(details, files, cortex, self._template.levels)
        yield from self._of_any_kind(details, files)

    def _of_change(self, details: ResultDetails, files: Files) -> Iterator[Panel]:
        def draw(session: str) -> Picture:
            change = files.image(details.space + names.change_map("GM", first, session))
            mosaic = Mosaic(self._template.slices, self._underlay())
            return mosaic.translucent(
                change, change, _CLEAR_CHANGE, 2 * _CLEAR_CHANGE, "change (%)"
            )

        first, *later = (name.partition("_ses-")[2] for name in details.inputs)
        yield make_panel(
            "change",
            f"Change of grey matter since ses-{first}",
            f"Colour fades under {_CLEAR_CHANGE:g}%. Scattered spots are noise. Look for a patch "
            "that follows the anatomy, and that grows from session to session.",
            lambda: {f"ses-{own}": draw(own) for own in later[-_MOST_CHANGE_PICTURES:]},
        )

    def _of_task(self, details: TaskDetails, files: Files) -> Iterator[Panel]:
        if files.has_table(names.DESIGN):
            yield make_panel(
                "design",
                "Design matrix",
                "Orange frames are censored. Each condition should differ from the others and from "
                "motion, and the table marks any correlation over 0.7. With MION, the signal falls "
                "during a response, so that is drawn dark.",
                lambda: plots.design_matrices(files.table(names.DESIGN)),
                lambda: result_tables.freedom(details.designs),
            )
            yield make_panel(
                "stimuli",
                "Censoring during each stimulus",
                "A stimulus that loses far more frames than the others makes the animal move.",
                tabulate=lambda: result_tables.stimuli(details.designs),
            )
        yield from self._of_maps(_in_reading_order(details), details, files)
        with_lags = [
            entry for entry in details.maps if files.has_table(names.time_courses(entry.prefix))
        ]
        scales = {level.atlas: level.scale for level in self._template.shown_levels}
        scales |= {names.OWN: None}
        alone = [
            e.label
            for e in details.maps
            if e.units == "%" and sum(map(bool, e.weights.values())) == 1
        ]
        if len(details.runs) > 1 and alone and files.has_table(_RUN_EFFECTS):
            yield make_panel(
                "runs",
                "Effects by condition and day",
                "Each dot is one run, in the six regions that respond most clearly. The animal's "
                "own come first. Look for a run or a day that stands apart. "
                "The table desc-task_effects has every region.",
                lambda: plots.run_effects(files.table(_RUN_EFFECTS), alone[:_MOST_PLOTTED], scales),
            )
        for number, entry in enumerate(with_lags[:_MOST_MAP_PICTURES], start=1):
            yield make_panel(
                f"course-{number}",
                f"Time courses: {entry.label}",
                "The regions with the clearest response, each with its 95% interval. Activation is "
                "positive, with MION too. A response should return to 0: if it does not, lengthen "
                "--fir-length. The table beside the maps has every region.",
                partial(_time_courses, files, entry, scales),
            )

    def _of_maps(
        self, entries: Sequence[tuple[str, MapEntry]], details: ResultDetails, files: Files
    ) -> Iterator[Panel]:
        for place, (check, entry) in enumerate(entries):
            title, look_for = _map_words(entry, details)
            is_drawn = place < _MOST_MAP_PICTURES
            yield make_panel(
                check,
                title,
                look_for + ("" if is_drawn else f" Only the first {_MOST_MAP_PICTURES} are drawn."),
                partial(self._statistic_map, entry, files, details.whole_fov) if is_drawn else None,
                partial(result_tables.clusters, files, entry, self._template.levels),
            )

    def _on_mesh(self, details: ResultDetails, files: Files) -> Iterator[Panel]:
        anatomy = self._anatomies.get(details.surface_anatomy or "")
        if anatomy and anatomy.details.surfaces:
            cortex, to_upright = Files(self._root, anatomy.files), upright_turn(anatomy.details)
            yield from map_panels(details.surface_maps, files, cortex, "", to_upright)

    def _of_own_regions(self, details: ResultDetails, files: Files) -> Iterator[Panel]:
        def draw() -> Picture:
            centres_mm = np.array([own.centre_mm for own in details.own_region_entries[:3]])
            ranks = {n + 1: n for n in range(len(details.own_region_entries))}
            layers = [files.image(name) for name in details.own_region_images]
            labels = Image(np.max([own.data for own in layers], axis=0), layers[0].affine)
            return self._mosaic(centres_mm).regions(labels, ranks).picture()

        if details.own_region_entries:
            yield make_panel(
                "regions",
                "Own regions",
                "Check that each lies where you meant it, and on that side. In the tables, their "
                "atlas is named own. No region is measured in the runs that defined it.",
                draw if details.own_region_images else None,
                lambda: result_tables.own_regions(files, details),
            )

    def _of_sites(self, details: ResultDetails, files: Files) -> Iterator[Panel]:
        if entries := details.site_effects:
            shown = entries[2 if len(entries) > 2 else 0]  # of connections, the third level
            yield make_panel(
                "site-effects",
                "Site effects, before and after",
                f"{shown.title}. Each dot is an animal, on the two main axes along which animals "
                "differ. On the right, each site's own mean is taken away, as a model does. Look "
                "there for a site that spreads far more than the others, and for a stray animal.",
                lambda: plots.site_effects(shown),
                lambda: result_tables.site_effects(files, entries, details.alpha or 0),
            )

    def _of_model(self, details: ResultDetails, files: Files) -> Iterator[Panel]:
        model = details.session_model
        if details.model_tables:
            yield make_panel(
                "model",
                f"Session model: {model.formula}"
                if model
                else f"Group model: {details.group_model}",
                "Each term is adjusted for the others. Within a row, p is corrected over all "
                "regions or connections. It is not corrected for the number of rows.",
                tabulate=lambda: result_tables.model_tests(
                    files, details.model_tables, details.alpha or 0
                ),
            )
        entries = [(f"model-{n}", entry) for n, entry in enumerate(details.model_maps, start=1)]
        yield from self._of_maps(entries, details, files)

    def _of_connectivity(self, details: ConnectivityDetails, files: Files) -> Iterator[Panel]:
        yield from matrices.panels("Mean correlations", files, names.COMBINED, self._template, True)
        for seed in details.seeds:
            yield make_panel(
                f"seed-{seed.label}",
                f"Seed map: {seed.label}",
                f"The seed is {seed.what}. Colour fades where r is under {SEED_OPAQUE_R}. Expect "
                "similar patterns in both hemispheres, and little in white matter.",
                partial(self._seed_map, files, seed.file),
            )

    def _mosaic(self, through_mm: np.ndarray, extent: Image | None = None) -> Mosaic:
        return Mosaic(
            Slices(extent or self._template.mask, through_mm=through_mm), self._underlay()
        )

    def _statistic_map(self, entry: MapEntry, files: Files, is_wide: bool) -> Picture:
        shown = read_shown_map(files, entry)
        z, under = shown.z, 0.99 * entry.threshold_z
        extent = Image(z.data != 0, z.affine) if is_wide else None
        # What lies outside the table's clusters must not look significant.
        z = Image(np.where(shown.clusters > 0, z.data, np.clip(z.data, -under, under)), z.affine)
        peaks_mm = result_tables.peaks_mm(files.table(names.clusters(entry.prefix)))
        mosaic = self._mosaic(peaks_mm[:3], extent)
        return mosaic.translucent(shown.colours, z, entry.threshold_z, shown.top, shown.label)

    def _seed_map(self, files: Files, name: str) -> Picture:
        image = files.image(name)
        peak = np.unravel_index(image.data.argmax(), image.data.shape)
        mosaic = self._mosaic(nib.affines.apply_affine(image.affine, [peak]))
        return mosaic.translucent(image, image, SEED_OPAQUE_R, SEED_FULL_R, SEED_LABEL)


def _time_courses(files: Files, entry: MapEntry, scales: Mapping[str, int | None]) -> Picture:
    return plots.time_courses(files.table(names.time_courses(entry.prefix)), scales)


def _in_reading_order(details: TaskDetails) -> list[tuple[str, MapEntry]]:
    """The tests over runs of 0.2.0 come first where there are enough runs to trust them."""
    fixed = [(f"map-{n}", e) for n, e in enumerate(details.maps, start=1) if not e.is_copy]
    random = [(f"random-{n}", e) for n, e in enumerate(details.random_maps, 1) if not e.is_copy]
    leading = [pair for pair in random if pair[1].leads]
    return [*leading, *fixed, *(pair for pair in random if not pair[1].leads)]


def _map_words(entry: MapEntry, details: ResultDetails) -> tuple[str, str]:
    label, what = entry.label, entry.what
    title = label if what == label else f"{label}: {what}"
    where = (
        "in significant clusters, formed at" if entry.corrects_clusters else "in clusters beyond"
    )
    look_for = (
        f"Voxels {where} z = {entry.threshold_z:.2f} are opaque and outlined, and weaker ones "
        f"fade. That threshold gives {entry.correction}. A typical voxel's test has "
        f"{entry.degrees_of_freedom:.0f} degrees of freedom."
    )
    if entry.term:
        title = f"{label}: the effect of {entry.term}"
        title += ", where they agree" if entry.model == "agreement" else ""
        title += f" ({entry.n_subjects} animals)" if entry.n_subjects else ""
        look_for = f"{entry.model_words}. {look_for}" if entry.model_words else look_for
    elif entry.model_words:
        kind = "where they agree" if entry.model == "agreement" else f"{entry.model} effects"
        title += f" ({kind}, {entry.n_subjects} animals)" if entry.model else ""
        look_for = f"{entry.model_words}. {look_for}"
    elif entry.n_runs:
        title += f" (random effects, {entry.n_runs} runs)"
        advice = "Report this map" if entry.leads else "With so few runs it has little power"
        look_for = f"This t test over runs allows for responses that vary. {advice}. {look_for}"
    elif isinstance(details, TaskDetails) and len(details.designs) > 1:
        title += " (fixed effects)"
        look_for = (
            "This takes the response to be the same in every block and run. If it varies, the "
            f"p values are too small. {look_for}"
        )
    if entry.variance_inflation is not None:
        look_for += f" Collinearity multiplies the variance by {entry.variance_inflation:.1f}."
    return title, look_for
