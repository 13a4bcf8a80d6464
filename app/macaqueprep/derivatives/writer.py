"""Writing images and tables with their sidecars, under one prefix."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from macaqueprep.derivatives.journal import note_begun
from macaqueprep.files.private_paths import shareable, without_folders
from macaqueprep.files.writing import atomic_path, write_json, write_text
from macaqueprep.records.quality import ResultRecord
from macaqueprep.settings.output_spaces import ANATOMY, is_nmt
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.nifti import TEMPLATE_SPACE_CODE, Meaning, write_frames, write_volume
from macaqueprep.templates.model import Parcellation, Region

Sidecar = Mapping[str, object]
_TSV = {"sep": "\t", "index": False, "na_rep": "n/a", "lineterminator": "\n"}
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d+)?(e[-+]\d+)?")
_NUMBER, _WIDE = "%.8g", 30


@dataclass(frozen=True)
class Writer:
    """Writes `root/folder/stem_NAME.EXTENSION`, and remembers each file by NAME and extension."""

    root: Path
    folder: str
    stem: str
    sources: Sequence[str] = ()  # the raw scans, from the raw dataset's root
    written: dict[str, str] = field(default_factory=dict)

    def path(self, name: str, extension: str, sidecar: Sidecar) -> Path:
        """Write the sidecar, and return where its file goes."""
        sources = {"Sources": [f"bids:raw:{path}" for path in self.sources]} if self.sources else {}
        relative = f"{self.folder}/{self.stem}_{name}{extension}"
        note_begun(self.root, relative)
        content = shareable({**sidecar, **sources})
        write_json(self.root / self.folder / f"{self.stem}_{name}.json", content)
        self.written[name + extension] = relative
        return self.root / relative

    def uri(self, name: str) -> str:
        """The BIDS URI of one of its images."""
        return f"bids::{self.folder}/{self.stem}_{name}.nii.gz"

    def plain_path(self, name: str) -> Path:
        """For a file that another tool names, in a folder under ours. It has no sidecar."""
        relative = f"{self.folder}/{name}"
        note_begun(self.root, relative)
        self.written[name] = relative
        return self.root / relative

    def volume(
        self, name: str, volume: Volume, space_code: int, sidecar: Sidecar, **meaning: Any
    ) -> None:
        """The further arguments are fields of `Meaning`."""
        given = replace(meaning_of(f"{self.stem}_{name}", space_code), **meaning)
        write_volume(self.path(name, ".nii.gz", sidecar), volume, given)

    def frames(
        self,
        name: str,
        frames: Iterable[np.ndarray],
        shape: tuple[int, Grid],
        step_s: float,
        space_code: int,
        sidecar: Mapping[str, Any],
    ) -> None:
        """`shape` is their number and their grid."""
        meaning = meaning_of(name, space_code)
        meaning = replace(meaning, start_time_s=sidecar.get("StartTime", 0.0))
        write_frames(self.path(name, ".nii.gz", sidecar), frames, *shape, step_s, meaning)

    def table(self, name: str, table: pd.DataFrame, sidecar: Sidecar) -> None:
        write_table(self.path(name, ".tsv", sidecar), table)

    def long_table(self, name: str, parts: Iterable[pd.DataFrame], sidecar: Sidecar) -> None:
        """The parts have the same columns. Only one is in memory at a time."""
        with (
            atomic_path(self.path(name, ".tsv", sidecar)) as path,
            path.open("w", encoding="utf-8") as file,
        ):
            for part in parts:
                _as_plain_text(part).to_csv(
                    file, header=not file.tell(), float_format="%.6g", **_TSV
                )

    def segmentation(
        self,
        name: str,
        labels: Volume,
        regions: Sequence[Region],
        space_code: int,
        sidecar: Sidecar,
    ) -> None:
        """A `dseg` image and its lookup table, which share one sidecar."""
        rows = [(region.index, region.name, region.full_name) for region in regions]
        sidecar = {**sidecar, "full_name": {"Description": "The name written out"}}
        self.volume(name, labels, space_code, sidecar, labels={n: text for n, text, _ in rows})
        self.table(name, pd.DataFrame(rows, columns=["index", "name", "full_name"]), sidecar)


def meaning_of(name: str, space_code: int) -> Meaning:
    """As far as a file's name tells it. A native image has just the code of its raw scan."""
    match = re.search(r"(?:^|_)(?:space|tpl)-([A-Za-z0-9]+)", name)
    space = match[1] if match else ""
    if space_code == TEMPLATE_SPACE_CODE and space != ANATOMY:
        space = "NMT2" if is_nmt(space) else space
    else:
        space = "ORIG" * (space not in ("", ANATOMY))
    return Meaning(space_code, space, "z score" if "_stat-z_" in name else "none")


def group_writer(root: Path, record: ResultRecord) -> Writer:
    """For the folder `group/`. It lists its files in `record`."""
    pairs = (f"{key}-{value}" for key, value in record.details.entities.items())
    return Writer(root, "group", "_".join(["group", *pairs]), (), record.files)


def write_table(path: Path, table: pd.DataFrame) -> None:
    table = _as_plain_text(table)
    first, others = table.iloc[:, :1], table.iloc[:, 1:]
    if others.shape[1] < _WIDE or any(dtype.kind != "f" for dtype in others.dtypes):
        return write_text(path, table.to_csv(float_format=_NUMBER, **_TSV))
    # A matrix or a set of series. Row by row, it is written several times as fast as by pandas.
    row = f"\t{_NUMBER}" * others.shape[1] + "\n"
    numbers = ((row % tuple(own)).replace("nan", "n/a") for own in others.to_numpy(float).tolist())
    starts = first.to_csv(float_format=_NUMBER, header=False, **_TSV).split("\n")[:-1]
    rows = map("".join, zip(starts, numbers, strict=True))
    return write_text(path, table.head(0).to_csv(**_TSV) + "".join(rows))


def _as_plain_text(table: pd.DataFrame) -> pd.DataFrame:
    """A spreadsheet would run a cell that starts like a formula; an apostrophe prevents that."""

    @cache
    def quoted(value: str) -> str:
        text = without_folders(value)
        is_formula = text.startswith(tuple("=+-@")) and not _NEGATIVE_NUMBER.fullmatch(text)
        return f"'{text}" if is_formula else text

    def quote(value: object) -> object:
        return quoted(value) if isinstance(value, str) else value

    table = table.rename(columns=quote)
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind == "O":
            table.isetitem(place, table.iloc[:, place].map(quote))
    return table


def atlas_entities(parcellation: Parcellation) -> str:
    scale = "" if parcellation.level is None else f"_scale-{parcellation.level}"
    return f"atlas-{parcellation.atlas}{scale}"


REGION_COLUMNS: Sidecar = {
    "region": {"Description": "Name and hemisphere, as in the header of the time series"},
    "index": {"Description": "The label in the atlas image, the same in both hemispheres"},
    "name": {"Description": "The region's abbreviation"},
    "hemisphere": {
        "Description": "The animal's side",
        "Levels": {"L": "left", "R": "right", "both": "joined"},
    },
}
