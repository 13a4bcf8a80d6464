"""Whether a sweep began when its events say.

Opposite directions cancel a shift of the onsets only up to a quarter of a cycle. Past that, the map
is half a cycle off and fits as well as ever. Only the sweep's start, end and pauses show it.
"""

from collections.abc import Sequence

import numpy as np

from macaqueprep.analysis.denoising import orthonormal_basis
from macaqueprep.analysis.retinotopy.tuning import Shown
from macaqueprep.analysis.task.design import Design

_SHIFTS_S = np.arange(-20.0, 21.0)
_IS_NEAR = np.abs(_SHIFTS_S) <= 4  # a response may be so far from its model
_MOST_VOXELS = 600
_CLEAR_GAIN = 1.1  # for one run. Noise that all voxels share, or a lapse, gives up to about 0.6.


def shift_gains(design: Design, shown: Shown, signals: np.ndarray, tuned: np.ndarray) -> np.ndarray:
    """For each shift, the mean log likelihood of a tuned voxel, over that of the best near shift.

    `design` has the harmonics alone, and `signals` is (frame, voxel).
    """
    times_s = np.arange(_SHIFTS_S[0], design.timing.length_s - _SHIFTS_S[0], 0.25)
    groups = [[e for e in design.events if e.condition == name] for name in design.conditions]
    groups.append(shown.events(""))
    courses = [design.response_at(events, times_s) for events in groups]
    common = signals.sum(axis=1, dtype=float) - signals[:, tuned].sum(axis=1, dtype=float)
    nuisance = np.column_stack(
        [design.fixed_regressors, design.bounded_motion_mm, common[design.kept]]
    )
    values = signals[:, tuned[:: len(tuned) // _MOST_VOXELS + 1]][design.kept].astype(float)
    values -= values.mean(axis=0)
    scores = []
    for shift_s in _SHIFTS_S:
        own_s = design.timing.times_s[design.kept] - shift_s
        columns = [np.interp(own_s, times_s, course) for course in courses]
        basis = orthonormal_basis(np.column_stack([*columns, nuisance]))
        left = np.sum((values - basis @ (basis.T @ values)) ** 2, axis=0)
        scores.append(-len(values) / 2 * np.log(left + 1e-12))
    means = np.mean(scores, axis=1)
    return means - means[_IS_NEAR].max()


def why_shifted(runs: Sequence[np.ndarray]) -> str | None:
    """From the gains of one day's runs, most of which must agree."""
    gains = sum(runs, 0 * _SHIFTS_S)
    best = int(gains.argmax())
    n_agreeing = sum(run[best] > 0 for run in runs)
    if gains[best] <= _CLEAR_GAIN * np.sqrt(len(runs)) or 2 * n_agreeing <= len(runs):
        return None
    shift_s = _SHIFTS_S[best]
    when = f"{abs(shift_s):g} s {'later' if shift_s > 0 else 'earlier'}"
    return (
        f"The responses begin and end about {when} than the events say, which can put the map half "
        "a cycle off. Onsets count from the first frame in the file, dummy frames included."
    )
