"""One run's design matrix, and what is wrong with it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from macaqueprep.analysis.denoising import chosen_columns, orthonormal_basis, waves_outside
from macaqueprep.analysis.motion_regressors import (
    MOTION_PATTERN,
    displacements_mm,
    with_products_mm,
)
from macaqueprep.analysis.task import fir
from macaqueprep.analysis.task.collinearity import Collinearity
from macaqueprep.analysis.task.model_options import DEFAULT_MODEL, ModelOptions
from macaqueprep.analysis.task.responses import Event, by_condition, predict, typical_peak
from macaqueprep.records.names import PHASE_COLUMN
from macaqueprep.settings.flags import MotionRegressors

LEAST_RESPONSE = 0.05  # of its peak: a condition that shows less in the kept frames is absent
_DELAY_S = 0.1  # over which a derivative is taken
_MOVEMENT_S = 4.0  # licking and swallowing are over by then


@dataclass(frozen=True)
class RunTiming:
    n_frames: int
    repetition_time_s: float
    start_time_s: float  # the moment within each frame that its values stand for
    header_repetition_time_s: float | None = None  # if it contradicts the one that is used

    @property
    def times_s(self) -> np.ndarray:
        return self.start_time_s + self.repetition_time_s * np.arange(self.n_frames)

    @property
    def starts_s(self) -> np.ndarray:
        return self.times_s - self.start_time_s

    @property
    def length_s(self) -> float:
        return self.n_frames * self.repetition_time_s


@dataclass(frozen=True, eq=False)
class Design:
    """Each table has a row for every frame of the run."""

    events: tuple[Event, ...]  # those that begin before the run ends
    responses: pd.DataFrame  # a column for each condition that shows, or each of its lags
    motion: pd.DataFrame  # as in the confounds table
    drift: pd.DataFrame
    kept: np.ndarray
    timing: RunTiming
    motion_regressors: MotionRegressors
    covariates: pd.DataFrame  # derivatives, nuisance events, phases, the user's confounds
    model: ModelOptions
    is_mion: bool
    is_inverted: bool

    @property
    def conditions(self) -> list[str]:
        """The names of the responses' columns."""
        return list(self.responses.columns)

    @property
    def event_conditions(self) -> list[str]:
        """The same, but that the lags of a condition count as one."""
        if not self.model.is_fir:
            return self.conditions
        return list(dict.fromkeys(map(fir.condition_of, self.conditions)))

    @property
    def nuisance(self) -> pd.DataFrame:
        fixed = self.drift.join(self.covariates)
        return fixed if self.motion_regressors == "none" else self.motion.join(fixed)

    def response_to(self, events: Sequence[Event]) -> np.ndarray:
        return self.response_at(events, self.timing.times_s)

    def response_at(self, events: Sequence[Event], times_s: np.ndarray) -> np.ndarray:
        response = predict(events, times_s, self.is_mion, self.model.shape)
        return -response if self.is_inverted else response

    @cached_property
    def regresses_all_motion(self) -> bool:
        """With `auto` too if the head moves with the task: the data then cannot tell them apart."""
        is_locked = self.motion_regressors == "auto" and bool(self.collinearity.locked_motion())
        return is_locked or self.motion_regressors == "all"

    @cached_property
    def fixed_regressors(self) -> np.ndarray:
        """(kept frame, regressor): a basis of the nuisance that is fitted in full; a constant."""
        table = self.nuisance if self.regresses_all_motion else self.drift.join(self.covariates)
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
        is_affordable = 5 * shapes.shape[1] <= n_free
        return shapes if is_affordable and not self.model.is_fir else shapes[:, :0]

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
        starts_s = self.timing.starts_s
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
        drift = self.drift.join(self.covariates).to_numpy()[self.kept]
        return Collinearity(self.responses[self.kept], motion_mm[self.kept], drift)


def build_design(
    events: Sequence[Event],
    timing: RunTiming,
    is_mion: bool,
    confounds: pd.DataFrame,
    drift: np.ndarray,
    motion_regressors: MotionRegressors = "auto",
    is_inverted: bool = False,
    model: ModelOptions = DEFAULT_MODEL,
    nuisance_events: Sequence[Event] = (),
    further_confounds: Sequence[str] = (),
    pass_band_hz: tuple[float, float] | None = None,
) -> Design:
    """`drift` has the constant first, and a row for each frame from the first steady one on.

    Time runs from the first frame in the file, so leaving out dummy frames moves no onset. In a
    series that `is_inverted`, the response has the opposite of its usual sign. `pass_band_hz`
    is what an earlier filter has left of the series.
    """
    kept = confounds["censored"].to_numpy() == 0
    events = tuple(event for event in events if event.onset_s < timing.length_s)
    sign = -1 if is_inverted else 1
    groups = by_condition(events)
    responses = {}
    covariates = {}
    if model.is_fir and events:
        lags = fir.lag_columns(groups, timing.times_s, kept, model.fir_length_s, is_mion)
        responses = {name: column * (-sign if is_mion else sign) for name, column in lags.items()}
    for condition, own in groups.items() if not model.is_fir else ():
        response = predict(own, timing.times_s, is_mion, model.shape)
        peak = typical_peak(own, is_mion, model.shape) * max(abs(e.amplitude) for e in own)
        if np.abs(response[kept]).max(initial=0) > LEAST_RESPONSE * peak:
            responses[condition] = sign * response
        if model.has_derivative and condition in responses:
            slope = response - predict(own, timing.times_s - _DELAY_S, is_mion, model.shape)
            # What it shares with the response stays with the response, as in SPM and nilearn.
            slope -= response * (slope[kept] @ response[kept]) / np.sum(response[kept] ** 2)
            covariates[f"derivative_{condition}"] = sign * slope / (_DELAY_S * peak)
    for name, own in by_condition(nuisance_events).items():
        covariates[f"nuisance_{name}"] = sign * predict(own, timing.times_s, is_mion, model.shape)
        covariates |= _movement_columns(name, own, timing)
    for column, values in chosen_columns(confounds, further_confounds).items():
        covariates[f"confound_{column}"] = values.to_numpy()
    for column, values in confounds.filter(like=PHASE_COLUMN).items():
        covariates[str(column)] = values.to_numpy()
    if pass_band_hz:
        waves = waves_outside(pass_band_hz, len(drift), timing.repetition_time_s)
        for number, wave in enumerate(waves.T, start=1):
            covariates[f"filtered_{number}"] = np.pad(wave, (len(kept) - len(drift), 0))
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
        covariates=pd.DataFrame(covariates, index=confounds.index),
        model=model,
        is_mion=is_mion,
        is_inverted=is_inverted,
    )


def _movement_columns(
    name: str, events: Sequence[Event], timing: RunTiming
) -> dict[str, np.ndarray]:
    """A jaw that moves changes the image at once, and not with the delay of a response.

    How long it moves is not known, so each second from a brief event's onset gets a column.
    """
    brief = [event for event in events if event.duration_s <= _MOVEMENT_S]
    if not brief:
        return {}
    tr_s = timing.repetition_time_s
    starts_s = timing.starts_s - np.array([[e.onset_s] for e in brief])
    amplitudes = np.array([event.amplitude for event in brief])
    columns = {}
    for second in range(round(_MOVEMENT_S)):
        overlaps_s = np.minimum(starts_s + tr_s, second + 1) - np.maximum(starts_s, second)
        columns[f"nuisance_{name}_second{second + 1}"] = amplitudes @ np.maximum(overlaps_s, 0)
    return columns
