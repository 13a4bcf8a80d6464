"""With which shim and when a scan was taken, to find the field map that is nearest to a run."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from macaqueprep.dataset.scans import Scan
from macaqueprep.dataset.sidecars import as_number, as_numbers
from macaqueprep.dataset.tables import read_table
from macaqueprep.errors import InputError

_DAY_S = 86_400


@dataclass(frozen=True)
class Circumstances:
    """None is unknown."""

    session: str | None
    shim: tuple[float, ...] | None
    date_time_s: float | None
    time_of_day_s: float | None
    series_number: float | None

    def shares_shim(self, other: "Circumstances") -> bool | None:
        return self.shim == other.shim if self.shim and other.shim else None

    def by_nearness(self, others: Sequence["Circumstances"]) -> list[int]:
        """Their indices, from the nearest in shim and then in time. Equals keep their order."""
        return sorted(range(len(others)), key=lambda index: self._distance(others[index]))

    def _distance(self, other: "Circumstances") -> tuple[float, ...]:
        shares_shim = self.shares_shim(other)
        clock_s = _gap(self.time_of_day_s, other.time_of_day_s)
        if math.isfinite(clock_s):
            clock_s = min(clock_s, _DAY_S - clock_s)  # a session may pass midnight
        return (
            shares_shim is False,
            self.session != other.session,
            shares_shim is None,
            _gap(self.date_time_s, other.date_time_s),
            clock_s,
            _gap(self.series_number, other.series_number),
        )


def read_circumstances(
    scan: Scan, metadata: dict[str, Any], listed_times: Mapping[str, str | None]
) -> Circumstances:
    date_time_s = _date_time_s(metadata.get("AcquisitionDateTime"))
    listed_s = _date_time_s(listed_times.get(scan.path.name))
    return Circumstances(
        session=scan.session,
        shim=as_numbers(metadata.get("ShimSetting")),
        date_time_s=listed_s if date_time_s is None else date_time_s,
        time_of_day_s=_time_of_day_s(metadata.get("AcquisitionTime")),
        series_number=as_number(metadata.get("SeriesNumber")),
    )


def _gap(first: float | None, second: float | None) -> float:
    return math.inf if first is None or second is None else abs(first - second)


def read_listed_times(session_folder: Path) -> dict[str, str | None]:
    """The `acq_time` of each file name in a session's `_scans.tsv`."""
    times: dict[str, str | None] = {}
    for path in sorted(session_folder.glob("sub-*_scans.tsv")):
        with suppress(InputError, KeyError):  # the sidecars' times then decide
            columns = read_table(path, "filename").columns
            for name, time in zip(columns["filename"], columns["acq_time"], strict=True):
                times.setdefault((name or "").replace("\\", "/").split("/")[-1], time)
    return times


def _date_time_s(value: Any) -> float | None:
    try:
        moment = datetime.fromisoformat(str(value).strip())
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _time_of_day_s(value: Any) -> float | None:
    """dcm2niix has written `9:5:3.25` as well as `09:05:03.250000`."""
    parts = as_numbers(str(value).split(":"))
    if parts is None or len(parts) not in (2, 3):
        return None
    return sum(part * unit_s for part, unit_s in zip(parts, (3600, 60, 1), strict=False))
