"""Finding a filter in time that another program has already applied to a run.

The frequencies that it emptied hold neither noise nor response, so no model may count them.
"""

import numpy as np
from scipy import fft, ndimage, signal

_N_VOXELS = 2000
_LEAST_FRAMES = 32
_STEEP_FALL = 30.0  # of power within an octave. Even a random walk's falls only four times.
_DIPS = np.array([0.25, 0.5])  # of the power at one and two cycles a run, where noise is strongest
_NEARLY_WHOLE = 0.95  # of the power, above a dip. Slow responses have most of their weight there.
_HIGHEST_CREST = 3.0  # times the usual power. A higher one is a response.
_PASSED = 0.5  # of the power inside the band


def find_pass_band_hz(
    values: np.ndarray, voxels: np.ndarray, repetition_time_s: float
) -> tuple[float, float] | None:
    """From these of the raw (steady frame, voxel) values. None if their spectrum is whole."""
    sample = values[:, voxels[:: len(voxels) // _N_VOXELS + 1]].astype(float)
    sample = sample[:, np.ptp(sample, axis=0) > 0]
    if len(sample) < _LEAST_FRAMES or not sample.size:
        return None
    squares = fft.dct(sample - sample.mean(axis=0), axis=0)[1:] ** 2
    power = np.median(squares / squares.mean(axis=0), axis=1)
    step_hz = 1 / (2 * len(sample) * repetition_time_s)
    n_passed = _count_up_to_fall(power)
    n_removed = _count_slow_dip(sample, n_passed // 2)
    if (n_removed, n_passed) == (0, len(power)):
        return None
    low_hz = (2 * n_removed + 1) * step_hz if n_removed else 0.0
    return round(low_hz, 5), round((n_passed + 1.5 * (n_passed == len(power))) * step_hz, 5)


def _count_up_to_fall(power: np.ndarray) -> int:
    smooth = ndimage.median_filter(power, 3, mode="nearest")
    above = np.maximum.accumulate(smooth[::-1])[::-1]
    for place in range(16, int(0.95 * len(power))):
        level = np.median(power[place // 4 : place // 2])
        if level > _STEEP_FALL * above[place]:
            return int(np.flatnonzero(smooth >= _PASSED * level)[-1]) + 1
    return len(power)


def _count_slow_dip(sample: np.ndarray, most_cycles: int) -> int:
    """The cycles in a run up to which the power is lowered, however gently it then rises.

    A filter rings at both ends of a run, which would fill the dip. So the ends are faded out.
    """
    squares = signal.periodogram(sample, window="hann", detrend="linear", axis=0)[1][1:]
    power = np.median(squares / squares.mean(axis=0), axis=1)[:most_cycles]
    level = np.median(power)
    if np.all(power[:2] > _DIPS * level):
        return 0
    # Slow noise is strong, and hides the upper part of the edge. It ends near the first crest.
    rising = power[1:]
    nearby = rising[: 3 * (np.argmax(rising >= _PASSED * level) + 2) - 1]
    crest = min(nearby.max(), _HIGHEST_CREST * level)
    return 1 + int(np.argmax(nearby >= _NEARLY_WHOLE * crest))
