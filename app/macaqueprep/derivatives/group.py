"""The folder `group/`, and the record that the group page is made from."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from macaqueprep.derivatives import journal, quality_record
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.writer import Writer
from macaqueprep.files.writing import write_json
from macaqueprep.version import __version__


def group_writer(root: Path, entities: Mapping[str, str], record: ScanRecord) -> Writer:
    stem = "_".join(["group", *(f"{key}-{value}" for key, value in entities.items())])
    return Writer(root, "group", stem, (), record.files)


def read_group_entries(root: Path) -> list[ScanRecord]:
    try:
        entries = json.loads(record_path(root).read_bytes())["results"]
        return [quality_record.from_json(entry) for entry in entries]
    except (OSError, ValueError, LookupError, TypeError):
        return []


def record_path(root: Path) -> Path:
    return root / "group" / "group_desc-summary_metrics.json"


def write_group_record(root: Path, entries: Sequence[ScanRecord], facts: Mapping[str, Any]) -> Path:
    """Also sets aside what an earlier group call wrote and this one did not."""
    path, earlier = record_path(root), read_group_entries(root)
    before, now = ([n for e in records for n in e.files.values()] for records in (earlier, entries))
    journal.set_aside(root, journal.stale_files(root, "group", before, now))
    content = {
        "format_version": quality_record.FORMAT_VERSION,
        "macaqueprep_version": __version__,
        **facts,
        "results": [quality_record.as_json(entry) for entry in entries],
    }
    write_json(path, content)
    journal.start_afresh(root, "group")
    return path
