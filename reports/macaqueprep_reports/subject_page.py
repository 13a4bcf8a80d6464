"""One subject's self-contained page."""

from collections.abc import Mapping
from pathlib import Path

from macaqueprep_reports import steps
from macaqueprep_reports.anatomy_panels import AnatomyPanels
from macaqueprep_reports.pages import Page, broken_figures, render
from macaqueprep_reports.reading import Record
from macaqueprep_reports.result_panels import ResultPanels
from macaqueprep_reports.run_panels import run_panels
from macaqueprep_reports.sections import Section, linked
from macaqueprep_reports.template_view import TemplateView


def render_subject_report(root: Path, record: Record, review: Mapping[str, Record]) -> Page:
    """The record's files lie under `root`. `review` has a `decision` and a `note`, by scan."""
    template = TemplateView(root, record["template"])
    panels = {scan["name"]: AnatomyPanels(root, template, scan) for scan in record["anatomies"]}
    first = next((own for own in panels.values() if own.is_own), next(iter(panels.values())))
    anatomies = [
        Section(
            f"anatomy-{number}" if number > 1 else "anatomy",
            f"A{scan['name'][1:]}",
            scan,
            list(panels[scan["name"]].panels()),
        )
        for number, scan in enumerate(record["anatomies"], start=1)
    ]
    combined = [
        list(result["details"].get("runs", ()))
        for result in record["results"]
        if result["details"]["kind"] == "connectivity"
    ]
    runs = [
        Section(
            f"run-{number}",
            run["name"].removeprefix(f"sub-{record['subject']}_"),
            run,
            list(
                run_panels(
                    root,
                    run,
                    panels.get(run["details"].get("anatomy"), first),
                    is_alone=[run["name"]] in combined,
                )
            ),
        )
        for number, run in enumerate(record["runs"], start=1)
    ]
    results = ResultPanels(root, template, lambda: first.head_in_template).sections(
        record["results"]
    )
    sections = [*anatomies, *runs, *results]
    by_name = {section.scan["name"]: section for section in sections}
    scans = (*record["anatomies"], *record["runs"])
    named = {name for name, judgement in review.items() if judgement["decision"] == "reject"}
    rejected = {s["name"] for s in scans if named & {s["name"], s["details"].get("anatomy")}}
    used = {run for result in record["results"] for run in result["details"].get("runs", ())}
    left_out = {run["name"] for run in record["runs"] if run["details"].get("is_rejected")} - used

    def html_for(record: Record) -> str:
        return render(
            "subject.html.j2",
            sections,
            record=record,
            has_anatomy=any(scan["verdict"] != "fail" for scan in record["anatomies"]),
            anatomies=anatomies,
            runs=runs,
            results=results,
            reasons=[
                linked(finding, by_name.get(finding["about"]))
                for finding in record["findings"]
                if finding["severity"] != "note"
            ],
            review=review,
            rejected=rejected,
            is_review_applied=not (rejected & used) and rejected >= left_out,
            site=root.name if root.name.startswith("site-") else "",
            steps=steps,
        )

    return Page(html_for(record), broken_figures(sections), html_for)
