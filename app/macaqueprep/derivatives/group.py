"""The folder `group/`, and the record that the group page is made from."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from macaqueprep.derivatives import journal, quality_record
from macaqueprep.derivatives.quality_record import ScanRecord
from macaqueprep.derivatives.writer import Writer
from macaqueprep.files import write_json
from macaqueprep.version import __version__


def group_writer(root: Path, entities: Mapping[str, str], record: ScanRecord) -> Writer:
    stem = "_".join(["group", *(f"{key}-{value}" for key, value in entities.items())])
    return Writer(root, "group", stem, (), record.files)


def group_report_path(root: Path) -> Path:
    return root / "group.html"


def write_group_record(root: Path, entries: Sequence[ScanRecord], facts: Mapping[str, Any]) -> Path:
    """Also sets aside what an earlier group call wrote and this one did not."""
    path = root / "group" / "group_desc-summary_metrics.json"
    try:
        earlier = [quality_record.from_json(e) for e in json.loads(path.read_bytes())["results"]]
    except (OSError, ValueError, LookupError, TypeError):
        earlier = []
    journal.set_aside_all_but(
        root,
        "group",
        [name for entry in earlier for name in entry.files.values()],
        [name for entry in entries for name in entry.files.values()],
    )
    content = {
        "format_version": quality_record.FORMAT_VERSION,
        "macaqueprep_version": __version__,
        **facts,
        "results": [quality_record.as_json(entry) for entry in entries],
    }
    write_json(path, content)
    return path
