"""Reading BIDS `_physio` and `_stim` recordings, and tables with a row for each frame."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np

from macaqueprep.dataset.recording_clock import Clock, stamped_clock, steady_clock
from macaqueprep.dataset.recording_tables import Loaded, RecordingTable
from macaqueprep.dataset.sidecars import as_number
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding
from macaqueprep.settings.expressions import column_name

_BIDS_STAMP = "timestamp"
_STAMPS = (_BIDS_STAMP, "timestamps", "time_stamp", "time")
_USUAL_RATES_HZ = (30, 50, 60, 100, 120, 200, 220, 240, 250, 400, 500, 1000, 2000)
_LEAST_RATE_RATIO = 1.5  # a recording may well go on for a while after its run
_MOST_OVERHANG, _MOST_OVERHANG_S = 0.1, 10.0  # together, for a recording that fits its run


@dataclass(frozen=True, eq=False)
class Recording:
    name: str  # of its file
    clock: Clock
    titles: list[str]  # of its columns of numbers
    samples: dict[str, np.ndarray]  # of the columns that are kept in memory. NaN is missing.
    sidecar: Mapping[str, object]
    doubt: str | None = None  # of its clock

    def units(self, column: str) -> str:
        return _units(self.sidecar, column)


def read_recording(
    table: RecordingTable,
    sidecar: Mapping[str, object],
    kept: Collection[str],
    frames: tuple[int, float],
    findings: list[Finding],
) -> Recording:
    """With the samples of the `kept` columns. `frames` is the run's count, and its TR in s."""
    name = table.file.path.name
    types: dict[str, type[np.floating]] = dict.fromkeys(kept, np.float32)
    if table.file.suffix == "timeseries":
        n_frames, tr_s = frames
        loaded = table.load(dict.fromkeys(kept, np.float64))
        if loaded.n_rows != n_frames:
            raise InputError(
                f"{name} has {loaded.n_rows} rows, and its run has {n_frames} frames. Give a row "
                "for each frame in the file, dummy frames included."
            )
        clock = steady_clock(n_frames, 0, tr_s)
        return Recording(name, clock, loaded.numeric, loaded.columns, sidecar)
    stamp = next((title for title in _STAMPS if title in table.titles), None)
    loaded = table.load(types | ({stamp: np.float64} if stamp else {}))
    stamps = loaded.columns.get(stamp or "")
    # A `time` that starts again is the time within a trial, and times no sample.
    is_of_trials = stamp == "time" and (stamps is None or np.any(stamps[1:] < stamps[:-1]))
    timing = None if is_of_trials else stamp
    clock = _clock(name, loaded, timing, sidecar, findings)
    titles = [title for title in loaded.numeric if title != _BIDS_STAMP]
    samples = {title: values for title, values in loaded.columns.items() if title != stamp}
    doubt = None if timing else _doubt_rate(name, clock, frames[0] * frames[1])
    return Recording(name, clock, titles, samples, sidecar, doubt)


def _doubt_rate(name: str, clock: Clock, run_s: float) -> str | None:
    """Without stamps, only its length can show that a recording is faster than its sidecar says."""
    start_s, stated_hz = float(clock.times_s[0]), 1 / clock.step_s
    overhangs_s = {rate: start_s + len(clock.times_s) / rate - run_s for rate in _USUAL_RATES_HZ}
    rate_hz = min(overhangs_s, key=lambda rate: abs(overhangs_s[rate] - _MOST_OVERHANG_S / 2))
    fits = -_MOST_OVERHANG_S < overhangs_s[rate_hz] < _MOST_OVERHANG * run_s + _MOST_OVERHANG_S
    if not fits or rate_hz < _LEAST_RATE_RATIO * stated_hz:
        return None
    return (
        f"At its SamplingFrequency of {stated_hz:g} Hz, {name} ends at {clock.end_s:.0f} s, and "
        f"its run at {run_s:g} s. At about {rate_hz} Hz the two would end together. Correct the "
        "rate or, if it is right, cut the recording at the run's end."
    )


def _clock(
    name: str,
    loaded: Loaded,
    stamp: str | None,
    sidecar: Mapping[str, object],
    findings: list[Finding],
) -> Clock:
    rate_hz = as_number(sidecar.get("SamplingFrequency"))
    start_s = as_number(sidecar.get("StartTime"))
    if rate_hz is None or not 1e-4 < rate_hz < 1e7 or start_s is None:
        raise InputError(
            f"{name} needs a sidecar with SamplingFrequency, in hertz, and StartTime, in seconds "
            "from the start of the first frame."
        )
    if not stamp:
        return steady_clock(loaded.n_rows, start_s, 1 / rate_hz)
    if (stamps := loaded.columns.get(stamp)) is None:
        raise InputError(
            f"The timestamps of {name} are not plain numbers. Give them in s, ms or us."
        )
    clock, notes = stamped_clock(name, stamps, _units(sidecar, stamp), start_s, rate_hz)
    findings += notes
    return clock


def _units(sidecar: Mapping[str, object], column: str) -> str:
    entry = next((value for key, value in sidecar.items() if column_name(key) == column), None)
    return str(entry.get("Units") or "").strip().lower() if isinstance(entry, dict) else ""
