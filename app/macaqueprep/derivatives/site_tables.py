"""The tables that cover all sites: their own tables joined, and a row of quality for each.

`status.tsv` has one row for each animal of each site, and is kept up to date while calls run.
"""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import pandas as pd

from macaqueprep.dataset.choosing import subject_labels
from macaqueprep.derivatives.quality_record import read_group_record
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import group_writer, write_table
from macaqueprep.records import names
from macaqueprep.records.quality import ResultRecord
from macaqueprep.settings.flags import Settings

UNFINISHED = "unfinished"
_STATUS_COLUMNS = ("site", "participant_id", "status", "report", "reasons")

Row = tuple[str, ...]

_SITE_METRICS = (
    "brain_volume_ml",
    "local_correlation",
    "snr",
    "thickness_mean_mm",
    "tsnr_median",
    "mean_fd_mm",
    "censored_fraction",
)


def read_status(root: Path) -> dict[Row, Row]:
    """By site and participant."""
    try:
        with (root / "status.tsv").open(encoding="utf-8", newline="") as stream:
            lines = list(csv.reader(stream, delimiter="\t"))[1:]
    except (FileNotFoundError, UnicodeError, csv.Error):  # the next full call rebuilds it
        return {}
    rows = (tuple("" if cell == "n/a" else cell for cell in line) for line in lines)
    return {row[:2]: row for row in rows if len(row) == len(_STATUS_COLUMNS)}


def status_row(
    site: str, label: str, status: str, report: Path | None = None, reasons: Sequence[str] = ()
) -> Row:
    link = f"{site}/{report.name}" if report else ""
    return site, f"sub-{label}", status, link, " ".join(" ".join(reasons).split())


def update_status(root: Path, changed: Sequence[Row]) -> None:
    """Calls that run side by side each change only their own rows, under the dataset's lock."""
    before = read_status(root)
    rows = before | {row[:2]: row for row in changed}
    if rows != before:
        table = pd.DataFrame(sorted(rows.values()), columns=_STATUS_COLUMNS)
        write_table(root / "status.tsv", table.mask(table == ""))


def write_site_tables(
    root: Path, sites: Mapping[str, Settings], combined: Iterable[str], record: ResultRecord
) -> None:
    """`combined` are the sites whose own group level has run."""
    tables: dict[str, list[pd.DataFrame]] = {}
    for site in combined:
        for name, table in _animal_tables(sites[site].output_dir):
            tables.setdefault(name, []).append(
                pd.DataFrame({"site": site}, table.index).join(table)
            )
    writer = group_writer(root, record)
    joined = {name: pd.concat(parts) for name, parts in tables.items()}
    for name, table in joined.items():
        writer.table(name, table, {"Description": "The sites' tables of this name, in one."})
    no_scans = pd.DataFrame(columns=["site", "participant_id", "verdict", "included"])
    by_site = _quality_by_site(sites, joined.get(names.SCAN_TABLE, no_scans), read_status(root))
    description = "Animals by their worst scan's verdict; medians of included scans."
    writer.table(names.SITE_TABLE, by_site, {"Description": description})


def site_labels(site: Settings) -> list[str]:
    folders = (folder for folder in (site.bids_dir, site.output_dir) if folder.is_dir())
    labels = sorted({label for folder in folders for label in subject_labels(folder)})
    return [label for label in labels if label in (site.participant_label or labels)]


def _animal_tables(root: Path) -> Iterator[tuple[str, pd.DataFrame]]:
    """Those of a site's group level that have rows of animals."""
    record = read_group_record(root)
    for entry in record.results if record else ():
        for name in entry.files:
            if name.endswith(("_morph.tsv", f"{names.SCAN_TABLE}.tsv")) and "Model_" not in name:
                stem = name.removesuffix(".tsv")
                yield stem, StoredFiles(root, entry.files).table(stem)


def _quality_by_site(
    sites: Mapping[str, Settings], scans: pd.DataFrame, statuses: dict[Row, Row]
) -> pd.DataFrame:
    rows = []
    for site, settings in sites.items():
        own = scans[scans["site"] == site]
        worst = [
            next(verdict for verdict in ("fail", "warn", "pass") if verdict in set(verdicts))
            for _, verdicts in own.groupby("participant_id")["verdict"]
        ]
        # What failed its first check has no scan in the table, if all of its site did.
        labels = site_labels(settings)
        unlisted = {f"sub-{label}" for label in labels} - set(own["participant_id"])
        worst += ["fail" for name in unlisted if statuses.get((site, name), ())[2:3] == ("fail",)]
        counts = {f"n_{verdict}": worst.count(verdict) for verdict in ("pass", "warn", "fail")}
        sound = own[own["included"].astype(bool)]
        medians = {name: sound[name].dropna().median() for name in _SITE_METRICS if name in own}
        counts["n_unfinished"] = len(labels) - len(worst)
        rows.append({"site": site, "n_animals": len(labels), **counts, **medians})
    return pd.DataFrame(rows)
