"""One subject's self-contained page."""

import json
from pathlib import Path

from macaqueprep_reports.panels import Panels
from macaqueprep_reports.reading import Files
from macaqueprep_reports.result_panels import ResultPanels
from macaqueprep_reports.sections import Section, render


def render_subject_report(root: Path, record_path: Path) -> str:
    """The HTML for the quality record at `record_path`, whose files lie under `root`."""
    record = json.loads(record_path.read_bytes())
    panels = {scan["name"]: Panels(root, record["template"], scan) for scan in record["anatomies"]}
    first = record["anatomies"][0]
    anatomies = [
        Section(
            f"anatomy-{n}" if n > 1 else "anatomy",
            f"A{scan['name'][1:]}",
            scan,
            list(panels[scan["name"]].of_anatomy()),
        )
        for n, scan in enumerate(record["anatomies"], start=1)
    ]
    runs = [
        Section(
            f"run-{number}",
            run["name"],
            run,
            list(panels.get(run["details"].get("anatomy"), panels[first["name"]]).of_run(run)),
        )
        for number, run in enumerate(record["runs"], start=1)
    ]
    results = ResultPanels(root, record["template"], Files(root, first["files"])).sections(
        record["results"]
    )
    sections = [*anatomies, *runs, *results]
    by_name = {section.scan["name"]: section for section in sections}
    reasons = [
        {**f, "anchor": by_name[f["about"]].anchor(f["check"]) if f["about"] in by_name else None}
        for f in record["findings"]
        if f["severity"] != "note"
    ]
    return render(
        "subject.html.j2",
        record=record,
        has_anatomy=any(scan["verdict"] != "fail" for scan in record["anatomies"]),
        sections=sections,
        runs=runs,
        results=results,
        reasons=reasons,
    )
