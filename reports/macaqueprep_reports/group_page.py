"""The group's page, which links to each subject's."""

import json
from pathlib import Path
from typing import Any
from urllib.parse import quote

import pandas as pd

from macaqueprep_reports import plots
from macaqueprep_reports.facts import metric_label
from macaqueprep_reports.reading import Files
from macaqueprep_reports.result_panels import ResultPanels
from macaqueprep_reports.sections import Panel, Record, make_panel, render

SHOWN_METRICS = (
    "brain_volume_ml",
    "local_correlation",
    "pose_score",
    "thickness_mean_mm",
    "coverage",
    "tsnr_median",
    "mean_fd_mm",
    "censored_fraction",
)


def render_group_report(root: Path, record_path: Path) -> str:
    record = json.loads(record_path.read_bytes())
    tables, *results = record["results"]
    files = Files(root, tables["files"])
    sections = ResultPanels(root, record["template"], Files(root, {})).sections(results)
    findings = [{**f, "about": "", "anchor": None} for f in tables["findings"]]
    findings += [
        {**f, "about": section.title, "anchor": section.anchor(f["check"])}
        for section in sections
        for f in section.scan["findings"]
    ]
    labels = (*record["included"], *record["left_out"])
    scans = scan_rows(files)
    return render(
        "group.html.j2",
        record=record,
        reasons=[finding for finding in findings if finding["severity"] != "note"],
        notes=[finding for finding in tables["findings"] if finding["severity"] == "note"],
        links={n: quote(f"sub-{n}.html") for n in labels if (root / f"sub-{n}.html").exists()},
        columns={name: metric_label(name) for name in SHOWN_METRICS if scans and name in scans[0]},
        scans=scans,
        volumes=_volumes(files, record["template"]),
        sections=sections,
    )


def scan_rows(files: Files) -> list[dict[str, Any]]:
    table = files.table("desc-qc_metrics.tsv") if "desc-qc_metrics.tsv" in files else pd.DataFrame()
    rows = table.astype(object).where(table.notna(), None).to_dict("records")
    return [
        {
            **row,
            "label": row["participant_id"].removeprefix("sub-"),
            "scan": row["scan"].removeprefix(f"{row['participant_id']}_"),
            "outliers": (row["outliers"] or "").split(","),
            "metrics": row,
        }
        for row in rows
    ]


def _volumes(files: Files, template: Record) -> list[Panel]:
    names = [
        f"{level['entities']}_desc-volume_morph.tsv"
        for level in template["atlases"]
        if level["scale"] == 1
    ]
    if not names or not all(name in files for name in names):
        return []
    look_for = "A dot for each animal. The tables in group/ hold every level of every atlas."
    return [
        make_panel(
            "volumes",
            "The largest divisions",
            look_for,
            lambda: plots.region_volumes(
                pd.concat([files.table(n).select_dtypes("number") for n in names], axis=1)
            ),
        )
    ]
