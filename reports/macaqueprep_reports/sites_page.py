"""The page of a folder of sites, which links to each site's group page and each animal's."""

import json
from pathlib import Path
from urllib.parse import quote

from macaqueprep_reports.facts import metric_label
from macaqueprep_reports.group_page import SHOWN_METRICS, scan_rows
from macaqueprep_reports.reading import Files
from macaqueprep_reports.sections import render


def render_sites_report(root: Path, record_path: Path) -> str:
    record = json.loads(record_path.read_bytes())
    (entry,) = record["results"]
    files = Files(root, entry["files"])
    table = files.table("desc-sites_metrics.tsv")
    sites = [
        {**row, "metrics": row}
        for row in table.astype(object).where(table.notna(), None).to_dict("records")
    ]
    scans = scan_rows(files)

    def link(name: str) -> str | None:
        return quote(name) if (root / name).exists() else None

    return render(
        "sites.html.j2",
        record=record,
        reasons=[{**finding, "about": "", "anchor": None} for finding in entry["findings"]],
        sites=sites,
        site_columns={n: metric_label(n) for n in table if n != "site" and not n.startswith("n_")},
        columns={name: metric_label(name) for name in SHOWN_METRICS if scans and name in scans[0]},
        scans=scans,
        link=link,
    )
