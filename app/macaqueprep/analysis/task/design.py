"""One run's design matrix, and what is wrong with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from macaqueprep.analysis.denoising import MOTION_PATTERN, orthonormal_basis
from macaqueprep.analysis.task.responses import Event, predict, typical_peak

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
    nuisance: pd.DataFrame
    kept: np.ndarray
    timing: RunTiming

    @property
    def conditions(self) -> list[str]:
        return list(self.responses.columns)

    @cached_property
    def matrix(self) -> np.ndarray:
        """(kept frame, regressor): the conditions, then a basis of the nuisance and a constant."""
        basis = orthonormal_basis(self.nuisance.to_numpy()[self.kept])
        return np.column_stack([self.responses.to_numpy()[self.kept], basis, np.ones(len(basis))])

    @cached_property
    def degrees_of_freedom(self) -> int:
        return max(len(self.matrix) - 1 - orthonormal_basis(self.matrix).shape[1], 0)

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

    def closest_regressors(self) -> dict[str, tuple[str, float]]:
        """For each condition, the condition or motion parameter most like it, and their r."""
        motion = self.nuisance.filter(regex=MOTION_PATTERN)
        drift = orthonormal_basis(self.nuisance.drop(columns=motion.columns).to_numpy()[self.kept])
        values = np.hstack([self.responses, motion])[self.kept]
        values = values - values.mean(axis=0) - drift @ (drift.T @ values)
        values /= np.linalg.norm(values, axis=0) + 1e-30
        correlations = values.T @ values - np.eye(values.shape[1])
        names, closest = [*self.conditions, *motion.columns], np.abs(correlations).argmax(axis=1)
        return {
            condition: (names[closest[n]], float(correlations[n, closest[n]]))
            for n, condition in enumerate(self.conditions)
        }


def build_design(
    events: Sequence[Event],
    timing: RunTiming,
    is_mion: bool,
    confounds: pd.DataFrame,
    drift: np.ndarray,
) -> Design:
    """`drift` has the constant first, and a row for each frame from the first steady one on.

    Time runs from the first frame in the file, so leaving out dummy frames moves no onset.
    """
    kept = confounds["censored"].to_numpy() == 0
    events = tuple(event for event in events if event.onset_s < timing.length_s)
    responses = {}
    for condition in sorted({event.condition for event in events}):
        own = [event for event in events if event.condition == condition]
        response = predict(own, timing.times_s, is_mion)
        peak = typical_peak(own, is_mion) * max(abs(event.amplitude) for event in own)
        if np.abs(response[kept]).max(initial=0) > _LEAST_RESPONSE * peak:
            responses[condition] = response
    trends = np.pad(drift[:, 1:], ((len(kept) - len(drift), 0), (0, 0)))
    nuisance = confounds.filter(regex=MOTION_PATTERN).assign(
        **{f"drift_{degree}": trend for degree, trend in enumerate(trends.T, start=1)}
    )
    return Design(events, pd.DataFrame(responses, index=nuisance.index), nuisance, kept, timing)
