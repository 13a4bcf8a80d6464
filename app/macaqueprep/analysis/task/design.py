"""One run's design matrix, and what is wrong with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from macaqueprep.analysis.denoising import orthonormal_basis
from macaqueprep.analysis.motion_regressors import (
    MOTION_PATTERN,
    displacements_mm,
    with_products_mm,
)
from macaqueprep.analysis.task.collinearity import Collinearity
from macaqueprep.analysis.task.responses import Event, predict, typical_peak
from macaqueprep.settings.flags import MotionRegressors

_LEAST_RESPONSE = 0.05  # of its peak: a condition that shows less in the kept frames is absent


@dataclass(frozen=True)
class RunTiming:
    n_frames: int
    repetition_time_s: float
    start_time_s: float  # the moment within each frame that its values stand for

    @property
    def times_s(self) -> np.ndarray:
        return self.start_time_s + self.repetition_time_s * np.arange(self.n_frames)

    @property
    def length_s(self) -> float:
        return self.n_frames * self.repetition_time_s


@dataclass(frozen=True, eq=False)
class Design:
    """Each table has a row for every frame of the run."""

    events: tuple[Event, ...]  # those that begin before the run ends
    responses: pd.DataFrame  # a column for each condition that shows in the kept frames
    motion: pd.DataFrame  # as in the confounds table
    drift: pd.DataFrame
    kept: np.ndarray
    timing: RunTiming
    motion_regressors: MotionRegressors

    @property
    def conditions(self) -> list[str]:
        return list(self.responses.columns)

    @property
    def nuisance(self) -> pd.DataFrame:
        return self.drift if self.motion_regressors == "none" else self.motion.join(self.drift)

    @cached_property
    def regresses_all_motion(self) -> bool:
        """With `auto` too if the head moves with the task: the data then cannot tell them apart."""
        is_locked = self.motion_regressors == "auto" and bool(self.collinearity.locked_motion())
        return is_locked or self.motion_regressors == "all"

    @cached_property
    def fixed_regressors(self) -> np.ndarray:
        """(kept frame, regressor): a basis of the nuisance that is fitted in full; a constant."""
        table = self.nuisance if self.regresses_all_motion else self.drift
        basis = orthonormal_basis(table.to_numpy()[self.kept])
        return np.column_stack([basis, np.ones(len(basis))])

    @cached_property
    def bounded_motion_mm(self) -> np.ndarray:
        """(kept frame, direction): motion that is fitted only as far as it leaves a trace."""
        if self.regresses_all_motion or self.motion_regressors == "none":
            return np.empty((self.kept.sum(), 0))
        columns_mm = displacements_mm(self.motion).to_numpy()[self.kept]
        return with_products_mm(columns_mm, self.fixed_regressors[:, :-1])

    @cached_property
    def other_shapes(self) -> np.ndarray:
        """(kept frame, column): what an earlier, later, wider or narrower response would add.

        They are no part of the model, but what they explain does not count as noise. There are
        none where they would use up the frames that the noise is estimated from.
        """
        slopes = np.gradient(self.responses.to_numpy(), axis=0)
        shapes = np.hstack([slopes, np.gradient(slopes, axis=0)])[self.kept]
        n_free = len(shapes) - self.matrix.shape[1]
        return shapes if 5 * shapes.shape[1] <= n_free else shapes[:, :0]

    @cached_property
    def matrix(self) -> np.ndarray:
        """(kept frame, regressor): the conditions first, and the constant last."""
        responses = self.responses.to_numpy()[self.kept]
        return np.hstack([responses, self.bounded_motion_mm, self.fixed_regressors])

    @cached_property
    def degrees_of_freedom(self) -> int:
        spent = orthonormal_basis(np.hstack([self.matrix, self.other_shapes]))
        return max(len(spent) - 1 - spent.shape[1], 0)

    def stimulus_frames(self, condition: str) -> np.ndarray:
        """True for each frame during which the condition is on, however briefly."""
        starts_s = self.timing.times_s - self.timing.start_time_s
        ends_s = starts_s + self.timing.repetition_time_s
        is_on = np.zeros(len(starts_s), bool)
        for event in self.events:
            if event.condition == condition:
                offset_s = event.onset_s + max(event.duration_s, 1e-3)
                is_on |= (starts_s < offset_s - 1e-6) & (ends_s > event.onset_s + 1e-6)
        return is_on

    @cached_property
    def collinearity(self) -> Collinearity:
        motion_mm = displacements_mm(self.motion).filter(regex=MOTION_PATTERN)
        drift = self.drift.to_numpy()[self.kept]
        return Collinearity(self.responses[self.kept], motion_mm[self.kept], drift)


def build_design(
    events: Sequence[Event],
    timing: RunTiming,
    is_mion: bool,
    confounds: pd.DataFrame,
    drift: np.ndarray,
    motion_regressors: MotionRegressors = "auto",
    is_inverted: bool = False,
) -> Design:
    """`drift` has the constant first, and a row for each frame from the first steady one on.

    Time runs from the first frame in the file, so leaving out dummy frames moves no onset. In a
    series that `is_inverted`, the response has the opposite of its usual sign.
    """
    kept = confounds["censored"].to_numpy() == 0
    events = tuple(event for event in events if event.onset_s < timing.length_s)
    responses = {}
    for condition in sorted({event.condition for event in events}):
        own = [event for event in events if event.condition == condition]
        response = predict(own, timing.times_s, is_mion)
        peak = typical_peak(own, is_mion) * max(abs(event.amplitude) for event in own)
        if np.abs(response[kept]).max(initial=0) > _LEAST_RESPONSE * peak:
            responses[condition] = -response if is_inverted else response
    trends = np.pad(drift[:, 1:], ((len(kept) - len(drift), 0), (0, 0)))
    names = [f"drift_{degree}" for degree in range(1, drift.shape[1])]
    return Design(
        events=events,
        responses=pd.DataFrame(responses, index=confounds.index),
        motion=confounds[displacements_mm(confounds).columns],
        drift=pd.DataFrame(trends, confounds.index, names),
        kept=kept,
        timing=timing,
        motion_regressors=motion_regressors,
    )
