"""The page of a group, or of a folder of sites. Each links to its animals' pages."""

from pathlib import Path
from urllib.parse import quote

import pandas as pd

from macaqueprep.records import names
from macaqueprep.records.quality import GroupRecord
from macaqueprep_reports import plots
from macaqueprep_reports.facts import metric_label
from macaqueprep_reports.pages import (
    Page,
    Section,
    broken_figures,
    linked,
    make_panel,
    page_of_all_sites,
    render,
)
from macaqueprep_reports.reading import Files
from macaqueprep_reports.result_panels import ResultPanels
from macaqueprep_reports.scan_table import read_scan_table
from macaqueprep_reports.template_view import TemplateView


def render_group_report(root: Path, record: GroupRecord) -> Page:
    tables, *results = record.results
    files = Files(root, tables.files)
    sections = []
    if record.template:
        template = TemplateView(root, record.template)
        sections += _volumes(files, template)
        sections += ResultPanels(root, template, lambda: template.head).sections(results)
    scans = read_scan_table(files)
    sites = files.rows(names.SITE_TABLE) if files.has_table(names.SITE_TABLE) else []

    def link(name: str) -> str | None:
        return quote(name) if (root / name).exists() else None

    def html_for(record: GroupRecord) -> str:
        own = record.own_findings
        findings = [linked(finding, "", None) for finding in own]
        findings += [linked(f, s.title, s) for s in sections if s.scan for f in s.scan.findings]
        return render(
            "group.html.j2",
            sections,
            record=record,
            reasons=[
                f for severity in ("fail", "warn") for f in findings if f.severity == severity
            ],
            notes=[finding for finding in own if finding.severity == "note"],
            sites=sites,
            site_columns={
                name: metric_label(name)
                for name in (sites[0] if sites else ())
                if name != "site" and not name.startswith("n_")
            },
            scans=scans,
            link=link,
            pages_above=page_of_all_sites(root),
        )

    return Page(html_for(record), (*broken_figures(sections), *scans.lacking), html_for)


def _volumes(files: Files, template: TemplateView) -> list[Section]:
    tables = [names.region_volumes(n.entities) for n in template.levels if n.scale == 1]
    if not tables or not all(map(files.has_table, tables)):
        return []
    panel = make_panel(
        "volumes",
        "Volumes of the largest atlas regions",
        "Each dot is an animal. Look for a dot far from the rest, or for a difference between left "
        "(_L) and right (_R). The tables in group/ hold every level of every atlas.",
        lambda: plots.region_volumes(pd.concat([_by_animal(files, n) for n in tables], axis=1)),
    )
    return [Section("anatomy", "Region volumes", None, [panel])]


def _by_animal(files: Files, name: str) -> pd.DataFrame:
    """The table's numbers, with each row named by its site, animal and session."""
    table = files.table(name)
    heads = table.filter(["site", "participant_id", "session_id"]).to_numpy(object)
    labels = ["/".join(str(part) for part in row if pd.notna(part)) for row in heads]
    return table.select_dtypes("number").set_axis(labels)
