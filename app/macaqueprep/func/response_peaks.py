"""Telling the peak of a strong response from a spike, both of which make outliers.

Preprocessing knows no events, so the frame itself must show it. A response has one sign, rises
and falls over seconds, is of modest size, and comes again in the same voxels.
"""

import numpy as np

from macaqueprep.func.drift import remove_fit

_LEAST_SHARE, _MOST_SHARE = 0.002, 0.3  # of the brain
_LEAST_VOXELS = 10
_MOST_OPPOSED = 0.1  # a movement darkens one side of an edge as it brightens the other
_MOST_PERCENT = 12.0
_LEAST_SHOULDERS = 0.4  # both neighbouring frames together, as a share of the peak
_TAIL_S, _LEAST_TAIL = 8.0, 0.3  # a fall of the signal is a response only with MION, which is slow
_LEAST_REPEATS = 3
_MOST_VOXELS = 4000


def find_response_peaks(
    values: np.ndarray, signs: np.ndarray, drift: np.ndarray, repetition_time_s: float
) -> np.ndarray:
    """For each frame: 1 or -1 if its outliers of that sign are a response, and otherwise 0.

    `values` and `signs` are (frame, voxel). A sign is 0 where the value is no outlier.
    """
    counts = {sign: np.count_nonzero(signs == sign, axis=1) for sign in (1, -1)}
    least = max(_LEAST_VOXELS, _LEAST_SHARE * signs.shape[1])
    peaks = np.zeros(len(values), np.int8)
    for sign, own in counts.items():
        is_like = (least <= own) & (own <= _MOST_SHARE * signs.shape[1])
        frames = np.flatnonzero(is_like & (counts[-sign] <= _MOST_OPPOSED * own))
        if not len(frames):
            continue
        voxels = np.flatnonzero((signs[frames] == sign).any(axis=0))
        voxels = voxels[:: len(voxels) // _MOST_VOXELS + 1]
        members = signs[np.ix_(frames, voxels)] == sign
        means = values[:, voxels].astype(float) @ members.T
        courses = sign * 100 * remove_fit(means, drift) / (np.abs(means.mean(axis=0)) + 1e-30)
        courses -= np.median(courses, axis=0)
        n_tail = max(round(_TAIL_S / repetition_time_s), 2) if sign < 0 else 0
        for frame, course in zip(frames, courses.T, strict=True):
            peaks[frame] += sign * _is_response(course, frame, n_tail)
    return peaks


def _is_response(percent: np.ndarray, frame: int, n_tail: int) -> bool:
    """`percent` is the mean course of the voxels that are outliers in this frame."""
    peak = percent[frame]
    before, after = percent[max(frame - 1, 0) : frame], percent[frame + 1 : frame + 2]
    starts = np.flatnonzero(np.diff(1 * (percent > peak / 2), prepend=0) > 0)
    later = starts[starts + n_tail < len(percent)] + n_tail
    return bool(
        0 < peak <= _MOST_PERCENT
        and before.sum() + after.sum() >= _LEAST_SHOULDERS * peak
        and len(starts) >= _LEAST_REPEATS
        and len(later)
        and np.median(percent[later]) >= _LEAST_TAIL * peak
    )
