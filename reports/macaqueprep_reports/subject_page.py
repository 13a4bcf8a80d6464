"""One subject's self-contained page."""

from functools import partial
from pathlib import Path

from macaqueprep.records.details import CONNECTIVITY, Review
from macaqueprep.records.quality import SubjectRecord
from macaqueprep.records.reviews import held_scans, rejected_scans
from macaqueprep_reports import steps
from macaqueprep_reports.pages import Page, broken_figures, render
from macaqueprep_reports.result_panels import ResultPanels, result_section
from macaqueprep_reports.scan_drawings import ScanDrawings
from macaqueprep_reports.sections import Drawer, Drawing, Section, draw_in_turn, linked
from macaqueprep_reports.template_view import TemplateView


def _sections(root: Path, record: SubjectRecord, drawer: Drawer) -> list[list[Section]]:
    """Those of the anatomies, of the runs and of the results."""
    template = TemplateView(root, record.template)
    scans = {scan.name: ScanDrawings(root, template, scan) for scan in record.anatomies}
    first = next((own for own in scans.values() if own.panels.is_own), next(iter(scans.values())))
    of_results = ResultPanels(
        root, template, lambda: first.panels.head_in_template, record.anatomies
    )
    combined = [list(r.details.runs) for r in record.results if r.details.kind == CONNECTIVITY]
    drawings = []
    for name, own in scans.items():
        drawings += [own.of_anatomy(), Drawing(name, partial(own.panels.explorer, record.results))]
    drawings += [Drawing(r.name, partial(of_results.panels, r)) for r in record.results]
    drawings += [
        scans.get(run.details.anatomy or "", first).of_run(run, [run.name] in combined)
        for run in record.runs
    ]
    drawn = iter(drawer(drawings))
    anatomies = [
        Section(
            f"anatomy-{n}" if n > 1 else "anatomy",
            f"A{scan.name[1:]}",
            scan,
            next(drawn) + next(drawn),
        )
        for n, scan in enumerate(record.anatomies, start=1)
    ]
    results = [result_section(n, r, next(drawn)) for n, r in enumerate(record.results, start=1)]
    runs = [
        Section(f"run-{n}", run.name.removeprefix(f"sub-{record.label}_"), run, next(drawn))
        for n, run in enumerate(record.runs, start=1)
    ]
    return [anatomies, runs, results]


def render_subject_report(
    root: Path, record: SubjectRecord, review: Review, drawer: Drawer = draw_in_turn
) -> Page:
    """The record's files lie under `root`."""
    anatomies, runs, results = _sections(root, record, drawer)
    sections = [*anatomies, *runs, *results]
    by_name = {section.scan.name: section for section in sections if section.scan}
    rejected = rejected_scans(record.anatomies, record.runs, review)
    used = {run for result in record.results for run in result.details.runs}
    left_out = {run.name for run in record.runs if run.is_rejected} - used
    by_rule = [by_name[run.name] for run in record.runs if run.details.rejected_by_rule]
    left_out -= {run.name for run in record.runs if run.details.rejected_by_rule}
    held = held_scans(record.anatomies, record.runs, review)
    released = {run.name for run in record.runs if run.is_held} - held - rejected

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
            is_review_applied=not ((rejected | held) & used or released) and rejected >= left_out,
            held=[section for section in sections if section.scan and section.scan.is_held],
            site=root.name if root.name.startswith("site-") else "",
            steps=steps,
        )

    return Page(html_for(record), broken_figures(sections), html_for)
