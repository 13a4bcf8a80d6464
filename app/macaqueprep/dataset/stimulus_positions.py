"""`--retinotopy`: where in the visual field a run's events put the stimulus."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from macaqueprep.analysis.retinotopy.tuning import LEAST_POSITIONS, Shown
from macaqueprep.dataset.events import is_named_like_rest, trial_types
from macaqueprep.dataset.scans import Run
from macaqueprep.dataset.tables import Table, read_table
from macaqueprep.errors import InputError, UsageError
from macaqueprep.records.names import ECCENTRICITY, POLAR_ANGLE

_COLUMNS = {POLAR_ANGLE: ("polar_angle", "polarangle"), ECCENTRICITY: ("eccentricity",)}
_NARROWEST_DEG = 60  # of the range of angles
_WIDEST_DEG = 90  # of an eccentricity
NO_POSITIONS = (
    f"no polar_angle or eccentricity column that takes {LEAST_POSITIONS} or more values in a run"
)


def read_positions(path: Path | None) -> dict[str, Shown]:
    """By measure, for those that vary. Raises `InputError`."""
    if path is None:
        return {}
    table = read_table(path, "onset")
    columns = {m: name for m, own in _COLUMNS.items() for name in own if name in table.columns}
    if columns and "duration" not in table.columns:
        raise InputError(f"{path.name} has no duration column. Add one.")
    found = {measure: _shown(table, measure, column) for measure, column in columns.items()}
    return {m: own for m, own in found.items() if len(set(own.positions_deg)) >= LEAST_POSITIONS}


def _shown(table: Table, measure: str, column: str) -> Shown:
    rows = np.array([table.numbers(name) for name in ("onset", "duration", column)], float).T
    kinds = trial_types(table) or [None] * len(rows)
    is_known = ~np.isnan(rows[:, [0, 2]]).any(axis=1)
    rows, names = np.nan_to_num(rows[is_known]), np.array([own or "" for own in kinds])[is_known]
    # Other events often hold a number that stands for nothing, mostly 0.
    counts = {name: len(set(rows[names == name, 2])) for name in set(names)}
    fixed = {name for name, count in counts.items() if count == 1}
    has_sweep = max(counts.values(), default=0) >= LEAST_POSITIONS
    # A name that occurs once, beside a position, is rather a slip of the pen.
    slips = {n for n in fixed if np.sum(names == n) == 1 and rows[names == n, 2].all()}
    idle = set(filter(is_named_like_rest, fixed)) | (fixed - slips if has_sweep else set())
    rows = rows[[name not in idle for name in names]]
    if np.any(rows[:, 1] > 0):  # beside steps, a brief event only tells where the stimulus was
        rows = rows[rows[:, 1] != 0]
    if (rows[:, 1] < 0).any():
        raise InputError(f"{table.name} has a negative duration. Give it in seconds.")
    if len(set(rows[:, 2])) >= LEAST_POSITIONS:
        _check_degrees(table.name, measure, rows[:, 2])
    rows[:, 2] = rows[:, 2].round(2) % 360
    rows = np.unique(rows, axis=0)
    onsets_s, durations_s, positions_deg = rows.T
    if not durations_s.any() and len(starts_s := np.unique(onsets_s)) > 1:
        # A log of where the stimulus went: it stays for one usual step.
        durations_s = durations_s + np.median(np.diff(starts_s))
    return Shown(onsets_s, durations_s, positions_deg)


def _check_degrees(name: str, measure: str, values: np.ndarray) -> None:
    if measure == ECCENTRICITY and not 0 <= values.min() <= values.max() <= _WIDEST_DEG:
        raise InputError(
            f"The eccentricity of {name} runs from {values.min():g} to {values.max():g}. Give it "
            f"in degrees from the fixation point, from 0 to {_WIDEST_DEG}."
        )
    # Radians that count on over many turns can span as much, but only by small steps.
    is_slow = np.all(np.abs(np.diff(values)) <= 1) and np.ptp(values) < 170
    if measure == POLAR_ANGLE and (np.ptp(values) < _NARROWEST_DEG or is_slow):
        raise InputError(
            f"The polar_angle of {name} runs only from {values.min():g} to {values.max():g}. Give "
            "it in degrees, and not in radians or as the number of a step."
        )


def check_positions(runs: Iterable[Run]) -> None:
    """Refuses a call in which no run has any."""
    faults = []
    for run in runs:
        try:
            if read_positions(run.echoes[0].events):
                return
        except InputError as error:
            faults.append(str(error))
    cause = faults[0] if faults else f"The events of the chosen runs have {NO_POSITIONS}."
    raise UsageError(f"--retinotopy has nothing to map. {cause}")
