"""Every scan of a group: its row, its animal's thumbnail, and its dot in each metric's plot."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import groupby
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from macaqueprep.records import names
from macaqueprep.records.quality import AnatomyRecord, SubjectRecord, read_record
from macaqueprep_reports.colours import ORANGE
from macaqueprep_reports.facts import metric, metric_label
from macaqueprep_reports.mosaic import grey_levels
from macaqueprep_reports.pictures import data_uri
from macaqueprep_reports.reading import Files, Image, Row
from macaqueprep_reports.slices import THUMBNAIL_ROWS, Slices

logger = logging.getLogger(__name__)

_SHOWN_METRICS = (
    "brain_volume_ml",
    "local_correlation",
    "pose_score",
    "thickness_mean_mm",
    "coverage",
    "tsnr_median",
    "mean_fd_mm",
    "censored_fraction",
)
_THUMBNAIL_PIXELS = 300


class Dot(NamedTuple):
    row: int
    along: float  # from 0 to 1
    across: float  # from -1 to 1, so that equal values do not hide one another


class Strip(NamedTuple):
    site: str
    dots: list[Dot]
    median: float | None  # from 0 to 1, of the included scans


class MetricPlot(NamedTuple):
    name: str
    unit: str
    ticks: dict[str, float]
    strips: list[Strip]


@dataclass(frozen=True)
class ScanTable:
    rows: list[Row]
    columns: dict[str, str]  # the metrics, and their labels
    plots: list[MetricPlot]
    doubted: dict[str, str]  # the verdict of each animal whose own page does not say PASS
    lacking: tuple[str, ...] = ()  # the thumbnails that could not be drawn


def read_scan_table(files: Files) -> ScanTable:
    scans = files.rows(names.SCAN_TABLE) if files.has_table(names.SCAN_TABLE) else []
    thumbnails = _Thumbnails()
    rows: list[Row] = []
    doubted: dict[str, str] = {}
    for (site, name), own in groupby(scans, lambda s: (s.get("site", ""), s["participant_id"])):
        page, animal = Path(site, f"{name}.html"), Path(site, name).as_posix()
        link = quote(page.as_posix()) if (files.root / page).exists() else None
        record, thumbnail = thumbnails.of(files.root / site, name)
        listed = [_scan_row(scan) for scan in own]
        listed += _animal_rows(record, listed) if record else []
        for place, row in enumerate(listed):
            shared = {"site": site, "animal": animal, "link": link}
            rows.append({**row, **shared, "thumbnail": None if place else thumbnail})
        if record and record.verdict != "pass":
            doubted[animal] = record.verdict
    shown = [name for name in _SHOWN_METRICS if any(s.get(name) is not None for s in scans)]
    columns = {name: metric_label(name) for name in shown}
    plots = [_plot(name, rows) for name in shown]
    return ScanTable(rows, columns, plots, doubted, tuple(thumbnails.lacking))


def _scan_row(scan: Row) -> Row:
    return {
        **scan,
        "scan": scan["scan"].removeprefix(f"{scan['participant_id']}_"),
        "kind": "run" if scan["scan"].startswith("sub-") else "anatomy",
        "outliers": scan["outliers"].split(",") if scan["outliers"] else [],
    }


def _animal_rows(record: SubjectRecord, scans: Sequence[Row]) -> list[Row]:
    """One, if the animal's page has doubts about its dataset or results, which no scan shows."""
    of_scans = {scan.name for scan in record.scans}
    doubts = [f for f in record.findings() if f.about not in of_scans and f.severity != "note"]
    if not doubts:
        return []
    row = {
        "scan": "files and results",
        "kind": "animal",
        "verdict": doubts[0].severity,  # the gravest
        "included": any(scan["included"] for scan in scans),
        "outliers": [],
        "reasons": " ".join(f"{doubt.about}: {doubt.message}" for doubt in doubts),
    }
    return [dict.fromkeys(scans[0]) | row]


def _plot(name: str, rows: Sequence[Row]) -> MetricPlot:
    values = {n: row[name] for n, row in enumerate(rows) if row[name] is not None}
    least, most = min(values.values()), max(values.values())
    # A narrow range would make harmless differences look large, and give ticks that read alike.
    room = max(0.1 * max(abs(least), abs(most), 0.5 if most <= 1 else 30) - (most - least), 0) / 2
    high = min(most + room, 1) if most <= 1 else most + room  # shares and scores end at 1
    low = max(least - room, min(least, 0))
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high)

    def along(value: float) -> float:
        return round(float((value - ticks[0]) / (ticks[-1] - ticks[0])), 4)

    strips = []
    for site in dict.fromkeys(row["site"] for row in rows):
        own = [n for n in values if rows[n]["site"] == site]
        included = [values[n] for n in own if rows[n]["included"]]
        dots = [Dot(n, along(values[n]), round(n * 0.618034 % 1 * 2 - 1, 2)) for n in own]
        strips.append(Strip(site, dots, along(np.median(included)) if included else None))
    words = [metric({name: tick}, name).partition(" ") for tick in ticks]
    labels = {number: along(tick) for (number, _, _), tick in zip(words, ticks, strict=True)}
    return MetricPlot(name, words[0][2], labels, strips)


class _Thumbnails:
    """Three coronal slices in template space, inside the template's outline."""

    def __init__(self) -> None:
        self._slices = cache(_template_slices)
        self.lacking: list[str] = []

    def of(self, root: Path, name: str) -> tuple[SubjectRecord | None, str | None]:
        """The animal's record, and its picture. One that was never placed has no picture."""
        record = None
        try:
            record = read_record(names.record_path(root, name.removeprefix("sub-")), SubjectRecord)
            if (head := _head_in_template(root, record)) is None:
                return record, None
            slices = self._slices(root, record.template.files[f"{names.BRAIN_MASK}.nii.gz"])
            pixels = np.dstack([grey_levels(slices.sample(head), slices.is_brain)] * 3)
            edge = ndimage.binary_dilation(slices.is_brain) & ~slices.is_brain
            pixels[edge] = 255 * np.array(to_rgb(ORANGE))
            return record, data_uri(pixels)
        except Exception:  # one animal's lost file must not cost the page
            logger.exception("the thumbnail of %s could not be drawn", name)
            self.lacking.append(f"Thumbnail of {name}")
            return record, None


def _template_slices(root: Path, mask_path: str) -> Slices:
    mask = Files(root, {"mask.nii.gz": mask_path}).image("mask")
    return Slices(mask, rows=THUMBNAIL_ROWS, width_pixels=_THUMBNAIL_PIXELS)


def _head_in_template(root: Path, record: SubjectRecord) -> Image | None:
    for scan in record.scans:
        if isinstance(scan, AnatomyRecord):
            name = names.in_space(record.template.space, names.head(scan.details.weighting))
        elif scan.details.analysis_space:
            name = scan.details.analysis_space + names.BOLDREF
        else:
            continue
        if (files := Files(root, scan.files)).has_image(name):
            return files.image(name)
    return None
