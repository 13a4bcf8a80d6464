"""Ways in which a series is not one time course of one head.

A converter may spoil all of it. Single frames may differ from the others as no brain can: in scale,
by being empty, or not at all.
"""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from macaqueprep.func.frame_selection import spread_evenly
from macaqueprep.records.findings import Finding, some_of
from macaqueprep.spatial.images import Series

_CHECK = "series"
_N_SAMPLED_FRAMES = 15
_N_SAMPLED_VOXELS = 1500
_N_CONSECUTIVE_FRAMES = 80
_EMPTY = 0.3  # of the bright voxels of a sound frame
_LONGEST_CYCLE = 8  # echoes, or heads in a volume
_LEAST_WRAPS = 0.002  # of the pairs of neighbouring voxels
_LEAST_LIKENESS = 0.7  # of fine detail; the parts of one head have about 0.1
# The frames of a cycle differ by this share of the signal. Breathing that is locked to the TR
# moves the edges of the image, which can reach the first but not the second.
_OTHER_IMAGE, _OTHER_BRIGHTNESS = 0.12, 0.07

_CELL_VOXELS = 4  # along each side; a cell's mean is nearly free of noise
_LEAST_CELLS = 20
_EMPTY_HEAD = 0.3  # of the head's usual brightness
# A brain's mean signal changes by a few tenths of a percent from one frame to the next.
_MOST_JITTER, _LARGEST_JUMP = 0.007, 0.04
_MANY_CENSORED = 0.1


def judge_series(series: Series) -> list[Finding]:
    """The first fault that is found, since each also gives the signs of others."""
    sample = spread_evenly(np.arange(len(series)), _N_SAMPLED_FRAMES)
    coarse = series.frames[:, ::2, ::2, ::2][sample].reshape(len(sample), -1)
    levels = np.quantile(coarse, 0.95, axis=1)
    sound = series.frames[sample[np.argsort(levels)[-2]]]  # the very brightest may be unsteady
    if _is_phase(sound, coarse):
        message = (
            "This is a phase image: its values wrap round from the highest to the lowest. Name it "
            "with part-phase, and give the magnitude image as the run."
        )
        return [Finding("fail", _CHECK, message)]
    return (
        _judge_stacking(sound)
        or _judge_rolling(series)
        or _judge_cycles(series, sound)
        or _judge_emptiness(levels)
    )


def _is_phase(frame: np.ndarray, signals: np.ndarray) -> bool:
    """Phase fills its range evenly, and jumps across all of it. Unlike noise, some of it lasts.

    `signals` is (frame, voxel), for some of each.
    """
    low = float(frame.min())
    span = float(frame.max()) - low
    # A scanner may blank the background, with a value from anywhere in the range.
    signals = signals[:, np.ptp(signals, axis=0) > 0]
    if span == 0 or not signals.size:
        return False
    shares = np.histogram(signals, 10, (low, low + span))[0] / signals.size
    if shares.min() < 0.02:
        return False
    n_wraps = sum(np.sum(np.abs(np.diff(frame, axis=axis)) > 0.8 * span) for axis in range(3))
    n_pairs = 3 * frame.size * signals.shape[1] / len(frame[::2, ::2, ::2].flat)
    changes = np.median(np.abs(np.diff(signals, axis=0)), axis=0)
    is_lasting = np.mean(changes < 0.05 * span) > 0.02
    return bool(is_lasting and n_wraps > _LEAST_WRAPS * n_pairs)


def _judge_emptiness(levels: np.ndarray) -> list[Finding]:
    """Other checks take the median frame for a sound one."""
    share = float(np.mean(levels < _EMPTY * np.sort(levels)[-2]))
    if share < 0.45:
        return []
    message = (
        f"About {share:.0%} of the frames hold no image of the head, only noise or zeros. The run "
        "was probably stopped early and padded. Cut it after its last whole frame."
    )
    return [Finding("fail", _CHECK, message)]


def _judge_stacking(frame: np.ndarray) -> list[Finding]:
    detail = frame - ndimage.uniform_filter(frame, 5, mode="wrap")
    for axis, size in enumerate(frame.shape):
        for n_heads in range(_LONGEST_CYCLE, 1, -1):
            step = size // n_heads
            if size % n_heads or step < 4:
                continue
            likeness = _likeness(detail, axis, step)
            # An even tube resembles itself at any step.
            if likeness > _LEAST_LIKENESS and likeness > _likeness(detail, axis, step // 2) + 0.4:
                message = (
                    f"Each volume holds the head {n_heads} times, stacked along {'ijk'[axis]}. The "
                    f"converter put {size} slices into each volume where there should be {step}, "
                    "or joined frames or echoes in space. Convert the run again."
                )
                return [Finding("fail", _CHECK, message)]
    return []


def _likeness(image: np.ndarray, axis: int, step: int) -> float:
    """The correlation of an image with itself, this many voxels along."""
    along = np.moveaxis(image, axis, 0)
    first = along[step:].astype(float).ravel()
    second = along[:-step].astype(float).ravel()
    return float(first @ second / (np.linalg.norm(first) * np.linalg.norm(second) or np.inf))


def _judge_rolling(series: Series) -> list[Finding]:
    """With a wrong count of slices, each volume starts the same few slices further on."""
    # Pairs in a row, since frames that only alternate go there and back.
    starts = np.arange(len(series) - 1)[len(series) // 2 - 4 :][:8]
    for axis in range(3):
        others = tuple(n for n in range(3) if n != axis)
        steps = []
        for start in starts:
            before, after = (series.frames[n].mean(axis=others) for n in (start, start + 1))
            misfits = [np.sum((np.roll(before, n) - after) ** 2) for n in range(len(before))]
            steps.append(int(np.argmin(misfits)))
        step = int(np.bincount(steps).argmax())
        if step and steps.count(step) >= len(steps) - 1:
            message = (
                f"The head moves through the volume along {'ijk'[axis]}, by "
                f"{min(step, len(misfits) - step)} slice(s) in every frame. The converter took a "
                "wrong number of slices. Convert the run again."
            )
            return [Finding("fail", _CHECK, message)]
    return []


def _judge_cycles(series: Series, frame: np.ndarray) -> list[Finding]:
    voxels = np.flatnonzero(frame > frame.mean())
    if not len(voxels):
        return []
    voxels = spread_evenly(voxels, _N_SAMPLED_VOXELS)
    signals = series.frames[:_N_CONSECUTIVE_FRAMES].reshape(-1, frame.size)[:, voxels]
    level = float(np.sqrt(np.mean(signals.astype(float) ** 2)))
    for period in range(2, min(_LONGEST_CYCLE, len(signals) // 4) + 1):
        # Medians, so that a few spoiled frames are not taken for a cycle.
        usual = np.array([np.median(signals[n::period], axis=0) for n in range(period)])
        between = np.sqrt(np.mean((usual - np.roll(usual, 1, axis=0)) ** 2, axis=1)).max()
        within = np.median(np.sqrt(np.mean((signals[period:] - signals[:-period]) ** 2, axis=1)))
        brightness = usual.mean(axis=1)
        contrast = float(np.ptp(brightness) / (np.abs(brightness).max() or np.inf))
        is_regular = _is_regular(signals, usual)
        if is_regular and contrast > _OTHER_BRIGHTNESS:
            message = (
                f"The frames alternate in a cycle of {period}, and differ by {contrast:.0%} in "
                "brightness. The file holds several echoes or contrasts. Split it into echo-1, "
                "echo-2 and so on, and give the time between two frames of one echo as the TR."
            )
            return [Finding("fail", _CHECK, message)]
        if is_regular and between > max(_OTHER_IMAGE * level, 1.5 * within):
            message = (
                f"The frames alternate between {period} different images. Look for reversed phase "
                "encoding, or for slices of one frame in another. Split or convert the run again."
            )
            return [Finding("warn", _CHECK, message, holds=True)]
    return []


def _is_regular(signals: np.ndarray, usual: np.ndarray) -> bool:
    """Whether nearly every frame is more like its own place in the cycle than any other is."""
    own = usual[np.arange(len(signals)) % len(usual)]
    departures = (own - usual.mean(axis=0)).astype(float)
    agreement = np.sum((signals - usual.mean(axis=0)) * departures, axis=1)
    sizes = np.sum(departures**2, axis=1)
    # A place whose image is the cycle's mean has nothing to agree with.
    is_telling = sizes > 0.2 * sizes.max()
    return bool(is_telling.any() and np.mean((agreement > 0.5 * sizes)[is_telling]) > 0.9)


def judge_frames(series: Series, steady: np.ndarray, kept: np.ndarray) -> list[Finding]:
    """`series` is as acquired. `steady` and `kept` have a truth value for each frame."""
    cells = _head_cells(series)
    if cells.shape[1] < _LEAST_CELLS:
        return []
    is_empty = np.quantile(cells / np.median(cells, axis=0), 0.9, axis=1) < _EMPTY_HEAD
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
    return f"{'Frames' if len(indices) > 1 else 'Frame'} {some_of(indices, 5)}"
