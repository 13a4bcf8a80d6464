"""With which shim and when a scan was taken, to find the field map that is nearest to a run."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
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


def read_circumstances(scan: Scan, metadata: dict[str, Any]) -> Circumstances:
    date_time_s = _date_time_s(metadata.get("AcquisitionDateTime"))
    return Circumstances(
        session=scan.session,
        shim=as_numbers(metadata.get("ShimSetting")),
        date_time_s=_date_time_s(_listed_time(scan)) if date_time_s is None else date_time_s,
        time_of_day_s=_time_of_day_s(metadata.get("AcquisitionTime")),
        series_number=as_number(metadata.get("SeriesNumber")),
    )


def _gap(first: float | None, second: float | None) -> float:
    return math.inf if first is None or second is None else abs(first - second)


def _listed_time(scan: Scan) -> str | None:
    """The scan's `acq_time` in the `_scans.tsv` of its session."""
    folder = scan.path.parents[1]
    for path in sorted(folder.glob("sub-*_scans.tsv")):
        with suppress(InputError, KeyError):  # the sidecars' times then decide
            columns = read_table(path, "filename").columns
            for name, time in zip(columns["filename"], columns["acq_time"], strict=True):
                if name and name.replace("\\", "/").split("/")[-1] == scan.path.name:
                    return time
    return None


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
