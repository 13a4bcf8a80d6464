"""`status.tsv`: one row for each animal of each site, kept up to date while calls run."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path

import pandas as pd

from macaqueprep.dataset.scans import Participant
from macaqueprep.derivatives.writer import write_table
from macaqueprep.progress import Progress
from macaqueprep.workflow.orders import ParticipantResult
from macaqueprep.workflow.resume.locks import locked

UNFINISHED = "unfinished"
_COLUMNS = ("site", "participant_id", "status", "report", "reasons")

Row = tuple[str, ...]


class Status:
    """Calls that run side by side each change only their own rows. A plain dataset has no table."""

    def __init__(self, root: Path) -> None:
        self._root = root

    def expect(self, participants: Iterable[Participant]) -> None:
        self._merge(
            [(p.site, f"sub-{p.label}", UNFINISHED, "", "") for p in participants if p.site]
        )

    def update(self, results: Iterable[ParticipantResult]) -> None:
        self._merge(
            [
                (
                    result.site,
                    f"sub-{result.label}",
                    result.verdict,
                    f"{result.site}/{result.report_path.name}" if result.report_path else "",
                    " ".join(" ".join(result.reasons).split()),
                )
                for result in results
                if result.site
            ]
        )

    def rows(self) -> dict[Row, Row]:
        """By site and participant."""
        try:
            with (self._root / "status.tsv").open(encoding="utf-8", newline="") as stream:
                lines = list(csv.reader(stream, delimiter="\t"))[1:]
        except (FileNotFoundError, UnicodeError, csv.Error):  # the next full call rebuilds it
            return {}
        rows = (tuple("" if cell == "n/a" else cell for cell in line) for line in lines)
        return {row[:2]: row for row in rows if len(row) == len(_COLUMNS)}

    def _merge(self, changed: Sequence[Row]) -> None:
        if not changed:
            return
        with locked(self._root, "dataset", Progress()):
            before = self.rows()
            if (rows := before | {row[:2]: row for row in changed}) != before:
                table = pd.DataFrame(sorted(rows.values()), columns=_COLUMNS)
                write_table(self._root / "status.tsv", table.mask(table == ""))
