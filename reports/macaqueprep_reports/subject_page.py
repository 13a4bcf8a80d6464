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
    panels, anatomy = Panels(root, record), record["anatomy"]
    runs = [
        Section(f"run-{number}", run["name"], run, list(panels.of_run(run)))
        for number, run in enumerate(record["runs"], start=1)
    ]
    results = ResultPanels(root, record["template"], Files(root, anatomy["files"])).sections(
        record["results"]
    )
    sections = [Section("anatomy", "Anatomy", anatomy, list(panels.of_anatomy())), *runs, *results]
    by_name = {section.scan["name"]: section for section in sections}
    reasons = [
        {**f, "anchor": by_name[f["about"]].anchor(f["check"]) if f["about"] in by_name else None}
        for f in record["findings"]
        if f["severity"] != "note"
    ]
    return render(
        "subject.html.j2",
        record=record,
        sections=sections,
        runs=runs,
        results=results,
        reasons=reasons,
    )
