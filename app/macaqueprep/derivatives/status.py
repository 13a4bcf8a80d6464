"""`status.tsv`: one row for each animal of each site, kept up to date while calls run."""

import csv
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from macaqueprep.derivatives.writer import write_table

UNFINISHED = "unfinished"
_COLUMNS = ("site", "participant_id", "status", "report", "reasons")

Row = tuple[str, ...]


def read_status(root: Path) -> dict[Row, Row]:
    """By site and participant."""
    try:
        with (root / "status.tsv").open(encoding="utf-8", newline="") as stream:
            lines = list(csv.reader(stream, delimiter="\t"))[1:]
    except (FileNotFoundError, UnicodeError, csv.Error):  # the next full call rebuilds it
        return {}
    rows = (tuple("" if cell == "n/a" else cell for cell in line) for line in lines)
    return {row[:2]: row for row in rows if len(row) == len(_COLUMNS)}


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
        table = pd.DataFrame(sorted(rows.values()), columns=_COLUMNS)
        write_table(root / "status.tsv", table.mask(table == ""))
