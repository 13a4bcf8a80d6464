"""A finite impulse response: a regressor for each lag after a condition's onsets."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from macaqueprep.analysis.task.responses import Event, typical_duration_s

_TAIL_S = {False: 20.0, True: 40.0}  # for which a response outlasts its event, by MION
_LAG = re.compile(r"(.*) at lag (\d+)")
_LEAST_DISTINCT = 0.02  # the smallest singular value of the columns, each of length 1


def lag_name(condition: str, lag: int) -> str:
    """`lag` is in frames."""
    return f"{condition} at lag {lag}"


def condition_of(name: str) -> str:
    match = _LAG.fullmatch(name)
    return match[1] if match else name


def lag_columns(
    events: Mapping[str, Sequence[Event]],
    times_s: np.ndarray,
    kept: np.ndarray,
    length_s: float | None,
    is_mion: bool,
) -> dict[str, np.ndarray]:
    """Each counts the onsets that lie so many whole frames before a frame's own time.

    With no `length_s`, it is as long as a response lasts, or as a regular design can tell.
    """
    tr_s = times_s[1] - times_s[0]
    longest_s = max(typical_duration_s(own) for own in events.values())
    n_lags = min(math.ceil((length_s or longest_s + _TAIL_S[is_mion]) / tr_s - 1e-6), len(times_s))
    trains = {name: _onset_train(own, times_s, n_lags) for name, own in events.items()}

    def columns(n_used: int) -> dict[str, np.ndarray]:
        shifted = {
            lag_name(name, lag): train[n_lags - lag : len(train) - lag]
            for name, train in trains.items()
            for lag in range(n_used)
        }
        return {name: column for name, column in shifted.items() if column[kept].any()}

    n_used = n_lags
    while length_s is None and n_used > 2 and not _are_distinct(columns(n_used).values(), kept):
        n_used -= 1
    return columns(n_used)


def mean_offset_s(events: Sequence[Event], times_s: np.ndarray) -> float:
    """The time after an onset that lag 0 stands for."""
    tr_s = times_s[1] - times_s[0]
    return float(np.mean([(times_s[0] - event.onset_s + 1e-6) % tr_s for event in events]))


def lag_weights(
    weights: Mapping[str, float], runs: Sequence[Sequence[str]]
) -> dict[int, dict[str, float]]:
    """A contrast of conditions, at each lag that all runs reach. `runs` has the columns of each."""
    known = {name for columns in runs for name in columns}
    lasts = (max(int(name.rpartition(" ")[2]) for name in columns) for columns in runs)
    n_lags = 1 + min(lasts)
    rows = {n: {lag_name(name, n): w for name, w in weights.items()} for n in range(n_lags)}
    return {lag: row for lag, row in rows.items() if known >= set(row)}


def _onset_train(events: Sequence[Event], times_s: np.ndarray, n_before: int) -> np.ndarray:
    """For each frame, and for `n_before` earlier ones: the onsets since the frame before it."""
    tr_s = times_s[1] - times_s[0]
    train = np.zeros(n_before + len(times_s))
    for event in events:
        place = n_before + math.ceil((event.onset_s - times_s[0] - 1e-6) / tr_s)
        if 0 <= place < len(train):
            train[place] += event.amplitude
    return train


def _are_distinct(columns: Iterable[np.ndarray], kept: np.ndarray) -> bool:
    matrix = np.column_stack([*columns, np.ones(len(kept))])[kept]
    if matrix.shape[1] >= len(matrix):
        return False
    # The lead-in of a regular design is all that tells its lags from the mean, and is too little.
    begun = matrix[matrix[:, :-1].any(axis=1).argmax() :]
    units = begun / np.linalg.norm(begun, axis=0)
    return bool(np.linalg.svd(units, compute_uv=False)[-1] > _LEAST_DISTINCT)
