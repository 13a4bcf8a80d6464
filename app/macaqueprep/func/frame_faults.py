"""Frames that differ from the others as no brain can: in scale, by being empty, or not at all."""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Series

_CHECK = "series"
_CELL_VOXELS = 4  # along each side; a cell's mean is nearly free of noise
_LEAST_CELLS = 20
_EMPTY = 0.3  # of the head's usual brightness
# A brain's mean signal changes by a few tenths of a percent from one frame to the next.
_MOST_JITTER, _LARGEST_JUMP = 0.007, 0.04
_MANY_CENSORED = 0.1


def judge_frames(series: Series, steady: np.ndarray, kept: np.ndarray) -> list[Finding]:
    """`series` is as acquired. `steady` and `kept` have a truth value for each frame."""
    cells = _head_cells(series)
    if cells.shape[1] < _LEAST_CELLS:
        return []
    is_empty = np.quantile(cells / np.median(cells, axis=0), 0.9, axis=1) < _EMPTY
    # A few censored frames do no harm. If many are, their cause should be named.
    is_judged = kept if kept[steady & ~is_empty].mean() > 1 - _MANY_CENSORED else steady
    return [
        *_judge_empty_frames(is_empty, kept),
        *_judge_jumps(cells, np.flatnonzero(is_judged & ~is_empty)),
        *_judge_repeats(series, np.flatnonzero(~is_empty)),
    ]


def _head_cells(series: Series) -> np.ndarray:
    """(frame, cell): the sum in each small cube of the head."""
    counts = [max(size // _CELL_VOXELS, 1) for size in series.grid.shape]
    sides = [min(size, _CELL_VOXELS) for size in series.grid.shape]
    box = tuple(slice(count * side) for count, side in zip(counts, sides, strict=True))

    def sums(frame: np.ndarray) -> np.ndarray:
        planes = frame[box].reshape(counts[0], sides[0], -1).sum(axis=1)
        rows = planes.reshape(counts[0] * counts[1], sides[1], -1).sum(axis=1)
        return rows.reshape(-1, sides[2]).sum(axis=1)

    cells = np.array([sums(frame) for frame in series.frames])
    usual = np.median(cells, axis=0)
    return cells[:, usual > max(usual.mean(), 0)]


def _judge_empty_frames(is_empty: np.ndarray, kept: np.ndarray) -> Iterator[Finding]:
    if not is_empty.any():
        return
    cause = (
        f"{_frames(np.flatnonzero(is_empty))}: there is no image of the head, only noise or "
        "zeros. That is usual at the end of a run that was stopped early, or that has noise "
        "scans for NORDIC."
    )
    if (is_empty & kept).any():
        message = f"{cause} Remove them, or lower --censor-outliers."
        yield Finding("warn", _CHECK, message, holds=True)
    else:
        yield Finding("note", _CHECK, f"{cause} They are censored.")


def _judge_jumps(cells: np.ndarray, frames: np.ndarray) -> Iterator[Finding]:
    if len(frames) < 5:
        return
    changes = np.diff(np.log(np.maximum(cells[frames], 1e-6 * cells.max())), axis=0)
    low, jumps, high = np.quantile(changes, [0.2, 0.5, 0.8], axis=1)
    # A change of scale is alike everywhere. Movement and activation are not.
    is_even = np.abs(jumps) > high - low
    # Second differences leave out the slow changes that a whole brain can really have.
    jitter = float(1.4826 * np.median(np.abs(np.diff(jumps))) / np.sqrt(6))
    is_jump = is_even & (np.abs(jumps) > _LARGEST_JUMP)
    if jitter > max(_MOST_JITTER, 0.4 * np.median(high - low)):
        observation = f"by {jitter:.1%} (SD) from frame to frame"
    elif is_jump.any():
        largest = np.expm1(np.abs(jumps[is_jump]).max())
        observation = f"by up to {largest:.0%} ({_frames(frames[1:][is_jump]).lower()})"
    else:
        return
    message = (
        f"The brightness of the whole brain jumps {observation}, which makes all regions "
        "correlate. The converter may have lost each frame's scale factor, or joined two scans. "
        "Convert the run again."
    )
    yield Finding("warn", _CHECK, message, holds=True)


def _judge_repeats(series: Series, frames: np.ndarray) -> Iterator[Finding]:
    firsts: dict[int, int] = {}
    repeats = []
    for index in frames.tolist():
        frame = series.frames[index]
        first = firsts.setdefault(zlib.crc32(frame[:, :, frame.shape[2] // 2].tobytes()), index)
        if first != index and np.array_equal(frame, series.frames[first]):
            repeats.append(index)
    if repeats:
        message = (
            f"{_frames(repeats)}: each is an exact copy of an earlier frame, so the same data "
            "count twice and later times may be wrong. Convert the run again."
        )
        yield Finding("warn", _CHECK, message, holds=True)


def _frames(indices: Sequence[int] | np.ndarray) -> str:
    """Counted from 0, as in the confounds table."""
    more = f" and {len(indices) - 5} more" if len(indices) > 5 else ""
    word = "Frames" if len(indices) > 1 else "Frame"
    return f"{word} {', '.join(map(str, indices[:5]))}{more}"
