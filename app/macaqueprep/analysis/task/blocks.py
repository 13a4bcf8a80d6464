"""How a run's blocks or events differ from the other ones of their condition.

The events of each condition are cut into a few blocks in their order, so that a slow change of
attention shows as well as a quick one. Their differences are fitted after the whole model.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from macaqueprep.analysis.task.design import LEAST_RESPONSE, Design
from macaqueprep.analysis.task.responses import typical_peak

_MOST_BLOCKS = 6  # of a condition
_MOST_SHARE = 0.2  # of the run's degrees of freedom


@dataclass(frozen=True, eq=False)
class BlockShapes:
    """Each difference's weight has a variance of 1 if that of the events' responses is 1."""

    columns: np.ndarray  # (kept frame, difference)
    conditions: np.ndarray  # the place of each difference's own
    n_events: np.ndarray  # of each condition; an event counts by its squared amplitude


@dataclass(frozen=True, eq=False)
class BlockFit:
    conditions: np.ndarray  # for each difference, the place of its condition
    values: np.ndarray  # (signal, difference)
    variances: np.ndarray  # (noise model, difference), at a noise variance of 1
    # For each condition: the covariance of all effects if its events vary with a variance of 1.
    loads: np.ndarray

    @classmethod
    def joined(cls, fits: Sequence["BlockFit"]) -> "BlockFit | None":
        """Of one design, on sets of signals that follow one another."""
        if not fits:
            return None
        values, variances = zip(*((fit.values, fit.variances) for fit in fits), strict=True)
        return replace(fits[0], values=np.vstack(values), variances=np.vstack(variances))

    def take(self, signals: np.ndarray) -> "BlockFit":
        return replace(self, values=self.values[signals])


def block_shapes(design: Design) -> BlockShapes:
    """A time course has no regressor for an event, and so no differences."""
    n_conditions = len(design.conditions)
    most = min(int(_MOST_SHARE * design.degrees_of_freedom / n_conditions) + 1, _MOST_BLOCKS)
    columns, places = [np.empty((design.kept.sum(), 0))], []
    n_events = np.full(n_conditions, np.inf)
    for place, name in enumerate(design.conditions) if not design.model.is_fir else ():
        events = sorted((e for e in design.events if e.condition == name), key=lambda e: e.onset_s)
        responses = np.array([design.response_to([event])[design.kept] for event in events])
        amplitudes = np.abs([event.amplitude for event in events])
        least = LEAST_RESPONSE * typical_peak(events, design.is_mion, design.model.shape)
        seen = np.flatnonzero(np.abs(responses).max(axis=1) > least * amplitudes)
        if not len(seen):
            continue
        blocks = np.array_split(seen, min(len(seen), most))
        sizes = np.sqrt([np.sum(amplitudes[block] ** 2) for block in blocks])
        summed = np.array([responses[block].sum(axis=0) for block in blocks])
        columns.append((summed.T / sizes) @ linalg.null_space(sizes[None]))
        places += [place] * (len(blocks) - 1)
        n_events[place] = np.sum(sizes**2)
    return BlockShapes(np.hstack(columns), np.array(places, np.intp), n_events)


def uncorrelated(shapes: BlockShapes, covariance: np.ndarray) -> np.ndarray:
    """A rotation that parts each condition's precise differences from its noisy ones."""
    rotation = np.eye(len(covariance))
    for place in np.unique(shapes.conditions):
        own = np.ix_(*[shapes.conditions == place] * 2)
        rotation[own] = np.linalg.eigh(covariance[own])[1]
    return rotation


def effect_loads(shapes: BlockShapes, leaks: np.ndarray) -> np.ndarray:
    """`leaks` is (condition, difference): how much of each the model takes for an effect."""
    loads = np.zeros((len(leaks),) * 3)
    for place, n_events in enumerate(shapes.n_events):
        own = leaks[:, shapes.conditions == place]
        loads[place] = own @ own.T
        loads[place, place, place] += 1 / n_events
    return loads
