"""Whether one animal decides a group result alone."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from macaqueprep.analysis.estimates import Estimate

_MOST_WEIGHT = 0.75  # in a comparison of groups, one of a pair has under a half
_CLEAR_P = 0.001
_UNCLEAR_P = 0.05
_LEAST_CHANGE = 0.5  # of an effect, so that the mere loss of an animal's power does not count
_LEAST_SHARE_OF_ALL = 0.05  # fewer signals change by chance
_MOST_SIGNALS = 20_000  # an even sample of a map tells the same as all its voxels
_CLEAR_POOLED_Z = 5.0  # which chance does not reach in a brain's voxels
_LEAST_CLEAR_VOXELS = 10


@dataclass(frozen=True)
class Decider:
    animal: int  # its row
    share: float


def heaviest_animal(design: np.ndarray, column: int) -> Decider | None:
    """From the (animal, column) design alone: the animal that has nearly all of an effect's weight.

    An effect is a weighted sum of the animals' values, and a share is that of its squared weights.
    """
    squares = np.linalg.pinv(design)[column] ** 2
    shares = squares / squares.sum()
    if shares.max() <= _MOST_WEIGHT:
        return None
    return Decider(int(shares.argmax()), float(shares.max()))


def overturning_animal(design: np.ndarray, column: int, values: np.ndarray) -> Decider | None:
    """The animal that makes, hides or reverses most of the clear effects in (animal, signal).

    The share is of the signals that are clear either with that animal or without it.
    """
    values = values[:, np.isfinite(values).all(axis=0)]
    values = values[:, :: values.shape[1] // _MOST_SIGNALS + 1].astype(float)
    values = values[:, np.ptp(values, axis=0) > 0]
    effect, p = _fit(design, column, values)
    deciders = []
    for animal in range(len(design)):
        others = np.delete(design, animal, axis=0)
        if np.linalg.matrix_rank(others) < design.shape[1]:
            continue
        other_effect, other_p = _fit(others, column, np.delete(values, animal, axis=0))
        is_clear = np.minimum(p, other_p) < _CLEAR_P
        is_lost = (np.maximum(p, other_p) > _UNCLEAR_P) | (effect * other_effect < 0)
        is_moved = (other_p < p) | (np.abs(effect - other_effect) > _LEAST_CHANGE * np.abs(effect))
        n_decided = int(np.sum(is_clear & is_lost & is_moved))
        if n_decided > max(is_clear.sum() / 2, _LEAST_SHARE_OF_ALL * len(p)):
            deciders.append(Decider(animal, n_decided / int(is_clear.sum())))
    return max(deciders, key=lambda decider: decider.share, default=None)


def sole_responder(estimates: Sequence[Estimate]) -> Decider | None:
    """The animal without which most clear voxels keep under a quarter of their fixed effect.

    The others must differ from it by more than their noise, so a short scan is not blamed.
    """
    step = len(estimates[0].effect) // _MOST_SIGNALS + 1
    effects = np.array([own.effect[::step] for own in estimates], float)
    variances = np.array([own.variance[::step] for own in estimates], float)
    is_known = (np.isfinite(effects) & np.isfinite(variances) & (variances > 0)).all(axis=0)
    effects = effects[:, is_known]
    precisions = 1 / variances[:, is_known]
    total = precisions.sum(axis=0)
    pooled = np.sum(effects * precisions, axis=0) / total
    is_clear = np.abs(pooled) * np.sqrt(total) > _CLEAR_POOLED_Z
    if is_clear.sum() < _LEAST_CLEAR_VOXELS:
        return None
    for animal, (effect, precision) in enumerate(zip(effects, precisions, strict=True)):
        of_others = (pooled * total - effect * precision) / (total - precision)
        gap_z = (effect - of_others) / np.sqrt(1 / precision + 1 / (total - precision))
        is_decided = (of_others * pooled < pooled**2 / 4) & (np.abs(gap_z) > 2)
        if (share := float(is_decided[is_clear].mean())) > 2 / 3:
            return Decider(animal, share)
    return None


def _fit(design: np.ndarray, column: int, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One column's least-squares effect on each signal, and its two-sided p."""
    weights = np.linalg.pinv(design)
    effects = weights @ values
    freedom = len(design) - design.shape[1]
    variance = np.sum((values - design @ effects) ** 2, axis=0) / freedom
    error = np.sqrt(variance * np.sum(weights[column] ** 2))
    is_tested = error > 1e-9 * np.abs(values).max(axis=0)
    t = np.divide(effects[column], error, out=np.zeros(len(error)), where=is_tested)
    return effects[column], 2 * stats.t.sf(np.abs(t), freedom)
