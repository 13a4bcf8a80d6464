"""Reading BIDS `_physio` and `_stim` recordings, and tables with a row for each frame."""

import gzip
import io
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from macaqueprep.dataset.scans import RecordingFile
from macaqueprep.dataset.sidecars import as_number, read_sidecars
from macaqueprep.errors import InputError
from macaqueprep.files.code_pages import decode
from macaqueprep.files.reading import refuse_dangling_link
from macaqueprep.records.findings import Finding
from macaqueprep.settings.rules import column_name

_LARGEST_MB = 500  # unpacked. Two eyes at 2 kHz for an hour take about 300.
_MOST_COLUMNS = 1000
_MISSING = ["n/a", "N/A", "na", "NA", "nan", "NaN", ".", ""]
_LEAST_COVERED = 0.5  # of a frame's time
_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "\N{MICRO SIGN}s": 1e-6}


@dataclass(frozen=True, eq=False)
class Recording:
    name: str  # of its file
    times_s: np.ndarray  # at which each sample starts, from the start of the run's first frame
    step_s: float
    columns: dict[str, np.ndarray]  # NaN is a missing value
    sidecar: Mapping[str, object]

    def units(self, column: str) -> str:
        return _units(self.sidecar, column)

    def frame_means(self, values: np.ndarray, n_frames: int, tr_s: float) -> np.ndarray:
        """Each sample holds until the next is due. NaN for a frame that is under half covered."""
        is_known = np.isfinite(values)
        covered_s, known_s, sums = (
            self._frame_integrals(part, n_frames, tr_s)
            for part in (np.ones(len(values)), is_known, np.where(is_known, values, 0))
        )
        has_value = (covered_s >= _LEAST_COVERED * tr_s - 1e-6) & (known_s > 1e-9)
        # Rounding keeps a constant exact, as a rule such as `lick>0` needs.
        return np.where(has_value, sums / np.maximum(known_s, 1e-9), np.nan).round(8)

    def uncovered_frames(self, n_frames: int, tr_s: float) -> np.ndarray:
        return np.isnan(self.frame_means(np.ones(len(self.times_s)), n_frames, tr_s))

    def _frame_integrals(self, values: np.ndarray, n_frames: int, tr_s: float) -> np.ndarray:
        spans_s = np.minimum(np.diff(self.times_s, append=np.inf), self.step_s)
        totals = np.concatenate([[0], np.cumsum(values * spans_s, dtype=np.longdouble)])
        edges_s = tr_s * np.arange(n_frames + 1)
        latest = np.maximum(np.searchsorted(self.times_s, edges_s, "right") - 1, 0)
        begun_s = np.clip(edges_s - self.times_s[latest], 0, spans_s[latest])
        return np.diff(totals[latest] + values[latest] * begun_s).astype(float)


def read_recording(
    file: RecordingFile, n_frames: int, tr_s: float, findings: list[Finding]
) -> Recording:
    name = file.path.name
    sidecar = read_sidecars(file.sidecars, findings)
    listed = sidecar.get("Columns")
    columns = _read_columns(file, listed if isinstance(listed, list) else None)
    n_rows = len(next(iter(columns.values())))
    if file.suffix == "timeseries":
        if n_rows != n_frames:
            raise InputError(
                f"{name} has {n_rows} rows, and its run has {n_frames} frames. Give a row for "
                "each frame in the file, dummy frames included."
            )
        return Recording(name, tr_s * np.arange(n_frames), tr_s, columns, sidecar)
    rate_hz = as_number(sidecar.get("SamplingFrequency"))
    start_s = as_number(sidecar.get("StartTime"))
    if rate_hz is None or not 1e-4 < rate_hz < 1e7 or start_s is None:
        raise InputError(
            f"{name} needs a sidecar with SamplingFrequency, in hertz, and StartTime, in seconds "
            "from the start of the first frame."
        )
    elapsed_s = _elapsed_s(name, columns.pop("timestamp", None), sidecar, n_rows, rate_hz)
    return Recording(name, start_s + elapsed_s, 1 / rate_hz, columns, sidecar)


def _elapsed_s(
    name: str, stamps: np.ndarray | None, sidecar: Mapping[str, object], n_rows: int, rate_hz: float
) -> np.ndarray:
    """By the rate, but for the samples that the device's own clock shows to be dropped."""
    counts = np.arange(n_rows, dtype=float)
    steps = np.empty(0) if stamps is None else np.diff(stamps)
    if len(steps) and np.all(steps > 0):
        usual = np.mean(steps[steps < 1.5 * np.median(steps)])
        unit_s = _SECONDS.get(_units(sidecar, "timestamp"))
        if unit_s and abs(usual * unit_s * rate_hz - 1) > 0.05:
            raise InputError(
                f"The timestamps of {name} give {1 / (usual * unit_s):.4g} Hz, and its "
                f"SamplingFrequency is {rate_hz:g}. Mend the one that is wrong."
            )
        counts[1:] = np.cumsum(np.where(steps > 2.5 * usual, steps / usual, 1))
    return counts / rate_hz


def _units(sidecar: Mapping[str, object], column: str) -> str:
    entry = next((value for key, value in sidecar.items() if column_name(key) == column), None)
    return str(entry.get("Units", "")).strip().lower() if isinstance(entry, dict) else ""


def _read_columns(file: RecordingFile, listed: list[object] | None) -> dict[str, np.ndarray]:
    """Those that hold numbers. They are named by a header line, or else by the sidecar."""
    import pandas as pd  # only here, so that a dataset without recordings is checked quickly

    name = file.path.name
    text = _read_text(file)
    first, _, rest = text.partition("\n")
    delimiter = next((mark for mark in "\t;," if mark in first), "\t")
    cells = [cell.strip().strip('"') for cell in first.split(delimiter)]
    n_cells = len(cells)
    if n_cells > 1 and not cells[-1] and n_cells != len(listed or ()):
        cells.pop()  # each line ends in a delimiter
    if file.suffix == "timeseries" and len(cells) > 1:  # whose rows are counted afterwards
        rest = "\n".join(line for line in rest.split("\n") if line.strip(f" {delimiter}"))
    has_header = not any(cell in _MISSING or as_number(cell) is not None for cell in cells)
    titles = [column_name(str(title)) for title in (cells if has_header else listed or ())]
    if not titles:
        raise InputError(
            f"{name} has no names for its columns. Give them as its first line, or "
            "as Columns in a sidecar."
        )
    if len(titles) != len(cells) or len(set(titles)) < len(titles) or len(titles) > _MOST_COLUMNS:
        raise InputError(
            f"{name} has {len(cells)} column(s), and {len(set(titles))} different name(s) for "
            f"them. Give each of at most {_MOST_COLUMNS} columns a name of its own."
        )
    try:
        table = pd.read_csv(
            io.StringIO(rest if has_header else text),
            sep=delimiter,
            header=None,
            na_values=_MISSING,
            skip_blank_lines=False,  # with one column, a blank line is a missing sample
            skipinitialspace=True,
            low_memory=False,
        )
        table = table.iloc[:, :-1] if n_cells > len(cells) else table
        table.columns = pd.Index(titles)
    except ValueError as error:
        raise InputError(f"{name} is empty, or its rows differ in length. Mend it.") from error
    columns = {}
    for title, column in table.items():
        is_text = column.dtype.kind not in "biuf"
        plain = column.astype(str).str.replace(",", ".") if is_text else column
        numbers = pd.to_numeric(plain, errors="coerce").to_numpy(float)
        is_odd = np.isnan(numbers) & column.notna().to_numpy()
        if is_odd.any() and np.isfinite(numbers).any():
            row = int(is_odd.argmax())
            raise InputError(
                f"Line {row + 1 + has_header} of {name} has {str(column.iloc[row])[:40]!r} as its "
                f"{title}. Give a plain number, or n/a."
            )
        if not is_odd.any():  # a column of words is passed over
            columns[str(title)] = np.where(np.isfinite(numbers), numbers, np.nan)
    if not columns:
        raise InputError(f"{name} has no column of numbers.")
    return columns


def _read_text(file: RecordingFile) -> str:
    path = file.path
    refuse_dangling_link(path)
    try:
        with path.open("rb") as stream:
            is_packed = stream.read(2) == b"\x1f\x8b"
        with gzip.open(path) if is_packed else path.open("rb") as stream:
            content = stream.read(_LARGEST_MB * 10**6 + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path.name} cannot be read ({error}). Copy it again.") from error
    if len(content) > _LARGEST_MB * 10**6:
        raise InputError(f"{path.name} holds over {_LARGEST_MB} MB, which is the limit.")
    text = content.decode() if content.isascii() and b"\0" not in content else decode(content).text
    return text.replace("\r\n", "\n").replace("\r", "\n").strip("\n")
