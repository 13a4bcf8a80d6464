"""The page of a group, or of a folder of sites. Each links to its animals' pages."""

from pathlib import Path
from urllib.parse import quote

import pandas as pd

from macaqueprep_reports import plots
from macaqueprep_reports.facts import metric_label
from macaqueprep_reports.pages import Page, broken_figures, render
from macaqueprep_reports.reading import Files, Record
from macaqueprep_reports.result_panels import ResultPanels
from macaqueprep_reports.scan_table import read_scan_table
from macaqueprep_reports.sections import Section, linked, make_panel
from macaqueprep_reports.template_view import TemplateView


def render_group_report(root: Path, record: Record) -> Page:
    tables, *results = record["results"]
    files, sections = Files(root, tables["files"]), []
    if "template" in record:  # sites may each have their own
        template = TemplateView(root, record["template"])
        sections += _volumes(files, template)
        sections += ResultPanels(root, template, lambda: template.head).sections(results)
    scans = read_scan_table(files)
    sites = files.rows("desc-sites_metrics.tsv") if "desc-sites_metrics.tsv" in files else []

    def link(name: str) -> str | None:
        return quote(name) if (root / name).exists() else None

    def html_for(record: Record) -> str:
        own = record["results"][0]["findings"]
        findings = [linked(finding, None) for finding in own]
        findings += [linked(f, section) for section in sections for f in section.scan["findings"]]
        return render(
            "group.html.j2",
            sections,
            record=record,
            reasons=[
                f for severity in ("fail", "warn") for f in findings if f["severity"] == severity
            ],
            notes=[finding for finding in own if finding["severity"] == "note"],
            sites=[{**site, "metrics": site} for site in sites],
            site_columns={
                name: metric_label(name)
                for name in (sites[0] if sites else ())
                if name != "site" and not name.startswith("n_")
            },
            scans=scans,
            link=link,
        )

    return Page(html_for(record), (*broken_figures(sections), *scans.lacking), html_for)


def _volumes(files: Files, template: TemplateView) -> list[Section]:
    names = [f"{n.entities}_desc-volume_morph.tsv" for n in template.levels if n.scale == 1]
    if not names or not all(name in files for name in names):
        return []
    panel = make_panel(
        "volumes",
        "The largest divisions",
        "A dot for each animal: look for one far from the rest, or unlike sides (_L, _R). The "
        "tables in group/ hold every level of every atlas.",
        lambda: plots.region_volumes(
            pd.concat([files.table(name).select_dtypes("number") for name in names], axis=1)
        ),
    )
    nothing: Record = {
        "verdict": None,
        "source": None,
        "findings": [],
        "metrics": {},
        "details": {},
    }
    return [Section("anatomy", "Region volumes", nothing, [panel])]
