"""One subject's self-contained page and, if it has many runs, a page for each."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from macaqueprep.records import names
from macaqueprep.records.details import CONNECTIVITY, Review
from macaqueprep.records.quality import SubjectRecord
from macaqueprep.records.reviews import rejected_scans
from macaqueprep_reports import steps
from macaqueprep_reports.anatomy_panels import AnatomyPanels
from macaqueprep_reports.pages import (
    Drawer,
    Drawing,
    Page,
    Section,
    broken_figures,
    linked,
    page_of_all_sites,
    render,
    site_of,
)
from macaqueprep_reports.reading import Files
from macaqueprep_reports.result_panels import ResultPanels, result_section, sessions_section
from macaqueprep_reports.run_panels import ShownDetails, run_panels
from macaqueprep_reports.template_view import TemplateView

_MOST_RUNS_ON_A_PAGE = 16  # each adds about 0.7 MB


def subject_drawings(root: Path, record: SubjectRecord) -> list[Drawing]:
    """Each anatomy's and its explorer's, then each result's, and then each run's."""
    template = TemplateView(root, record.template)
    scans = {scan.name: AnatomyPanels(root, template, scan) for scan in record.anatomies}
    first = next((own for own in scans.values() if own.is_own), next(iter(scans.values())))
    of_results = ResultPanels(root, template, lambda: first.head_in_template, record.anatomies)
    combined = [
        list(r.details.runs) for r in record.named_results if r.details.kind == CONNECTIVITY
    ]
    standard = [*template.files.paths.values()]
    others = [path for files in template.others.values() for path in files.paths.values()]
    cortices = [
        (scan.details.surfaces, scan.details.upright_to_native) for scan in record.anatomies
    ]
    drawings = []
    for scan in record.anatomies:
        own = scans[scan.name]
        files = sorted([*scan.files.values(), *standard, *others])
        drawings.append(Drawing(scan.name, own.panels, (scan.details, template.levels), files))
        drawings.append(Drawing(scan.name, partial(own.explorer, record.named_results)))
    for result in record.named_results:
        files = [path for entry in (result, *record.anatomies) for path in entry.files.values()]
        inputs = (result.as_json()["details"], template.levels, cortices)
        files = sorted([*files, *standard])
        drawings.append(Drawing(result.name, partial(of_results.panels, result), inputs, files))
    for run in record.runs:
        own = scans.get(run.details.anatomy or "", first)
        is_alone = [run.name] in combined  # its matrix is then shown with that result
        files = sorted([*run.files.values(), *own.shown_with_runs, *standard])
        shown = ShownDetails.of(run.details)
        placed = (own.details.upright_to_native, template.levels, is_alone)
        draw = partial(run_panels, Files(root, run.files), shown, own, is_alone)
        drawings.append(Drawing(run.name, draw, (shown, placed), files))
    return drawings


def _sections(
    root: Path, record: SubjectRecord, drawer: Drawer, of_run: Callable[[int, Section], Section]
) -> list[list[Section]]:
    """Those of the anatomies, the runs and the results. Each run's is passed through `of_run`."""
    drawn = (list(drawer(drawing)) for drawing in subject_drawings(root, record))
    anatomies = [
        Section(
            f"anatomy-{n}" if n > 1 else "anatomy",
            f"A{scan.name[1:]}",
            scan,
            next(drawn) + next(drawn),
        )
        for n, scan in enumerate(record.anatomies, start=1)
    ]
    results = [
        result_section(n, r, next(drawn)) for n, r in enumerate(record.named_results, start=1)
    ]
    if brief := [result for result in record.results if result.details.is_brief]:
        results.append(sessions_section(brief))
    runs = [
        of_run(n, Section(f"run-{n + 1}", run.name.partition("_")[2], run, next(drawn)))
        for n, run in enumerate(record.runs)
    ]
    return [anatomies, runs, results]


def _run_page(root: Path, record: SubjectRecord, number: int, section: Section) -> str:
    home = f"../../{names.report_path(root, record.label).name}#{section.id}"
    neighbours = {f"sub-{record.label}": home}
    for word, other in (("Previous run", number - 1), ("Next run", number + 1)):
        if 0 <= other < len(record.runs):
            neighbours[word] = names.run_page_path(root, record.label, record.runs[other].name).name
    given = {"section": section, "neighbours": neighbours, "pages_above": {}, "steps": steps}
    return render("run.html.j2", [section], record=record, **given)


def render_subject_report(
    root: Path,
    record: SubjectRecord,
    review: Review,
    drawer: Drawer = lambda own: own.draw(),
    store_page: Callable[[Path, str, bool], None] | None = None,
) -> Page:
    """The record's files lie under `root`, and it is judged by `review` already.

    If there are many runs, `store_page` is given each one's page, and whether it has all figures.
    """
    lacking: list[str] = []

    def of_run(number: int, section: Section) -> Section:
        if not store_page or len(record.runs) <= _MOST_RUNS_ON_A_PAGE:
            return section
        path = names.run_page_path(root, record.label, record.runs[number].name)
        lacking.extend(broken := broken_figures([section]))
        store_page(path, _run_page(root, record, number, section), not broken)
        return replace(section, panels=(), page=path.relative_to(root).as_posix())

    anatomies, runs, results = _sections(root, record, drawer, of_run)
    sections = [*anatomies, *runs, *results]
    by_name = {section.scan.name: section for section in sections if section.scan}
    review = {**{s.name: s.details.review for s in record.scans if s.details.review}, **review}
    rejected = rejected_scans(record.anatomies, record.runs, review)
    by_rule = [by_name[run.name] for run in record.runs if run.details.rejected_by_rule]

    def html_for(record: SubjectRecord) -> str:
        doubts = (finding for finding in record.findings() if finding.severity != "note")
        return render(
            "subject.html.j2",
            sections,
            record=record,
            has_anatomy=any(scan.verdict != "fail" for scan in record.anatomies),
            anatomies=anatomies,
            runs=runs,
            results=results,
            reasons=[linked(doubt, doubt.about, by_name.get(doubt.about)) for doubt in doubts],
            review=review,
            rejected=rejected,
            by_rule=by_rule,
            has_fixation=any("mean_fixation" in run.metrics for run in record.runs),
            held=[section for section in sections if section.scan and section.scan.is_held],
            site=site_of(root),
            pages_above={"Group": names.group_report_path(root).name, **page_of_all_sites(root)},
            steps=steps,
        )

    return Page(html_for(record), (*broken_figures(sections), *lacking), html_for)
