"""The user's contrasts, as weights on the columns of a set of runs' designs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macaqueprep.analysis.task import fir
from macaqueprep.analysis.task.contrasts import Contrast, FContrast, ScaledContrast, scale_contrast
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.over_runs import Weights
from macaqueprep.analysis.task.responses import Event, typical_duration_s, typical_peak


@dataclass(frozen=True, eq=False)
class RunDesigns:
    """They share their model."""

    designs: Sequence[Design]

    @property
    def is_fir(self) -> bool:
        return self.designs[0].model.is_fir

    @cached_property
    def conditions(self) -> list[str]:
        return sorted({name for design in self.designs for name in design.event_conditions})

    @cached_property
    def columns(self) -> list[str]:
        names = dict.fromkeys(name for design in self.designs for name in design.conditions)
        return sorted(names, key=fir.condition_of if self.is_fir else str)

    @cached_property
    def events(self) -> list[Event]:
        return [event for design in self.designs for event in design.events]

    @cached_property
    def peaks(self) -> dict[str, float]:
        """For each condition, the height of its regressor after one typical event."""
        first = self.designs[0]
        return {
            name: 1.0
            if self.is_fir
            else typical_peak(self._of(name), first.is_mion, first.model.shape)
            for name in self.conditions
        }

    @property
    def impulses(self) -> set[str]:
        """The conditions that have no duration, where that matters."""
        brief = {name for name in self.conditions if typical_duration_s(self._of(name)) == 0}
        return set() if self.is_fir else brief

    def scaled(self, contrast: Contrast) -> ScaledContrast:
        """Its effect is a peak response or, with lags, their mean."""
        first = self.designs[0]
        scaled = scale_contrast(contrast, self.events, first.is_mion, first.model.shape)
        if not self.is_fir:
            return scaled
        rows = self.lags(contrast).values()
        weights = {name: weight / len(rows) for row in rows for name, weight in row.items()}
        return ScaledContrast(contrast, scaled.duration_s, weights)

    def is_slope(self, contrast: Contrast) -> bool:
        return any(e.is_modulator and e.condition in contrast.weights for e in self.events)

    def describe(self, contrast: Contrast) -> str:
        if not self.is_fir:
            return contrast.describe()
        length_s = (max(self.lags(contrast), default=0) + 1) * self.designs[
            0
        ].timing.repetition_time_s
        return f"{contrast.describe()}, as the mean of the first {length_s:g} s"

    def lags(self, contrast: Contrast) -> dict[int, dict[str, float]]:
        return fir.lag_weights(contrast.weights, [design.conditions for design in self.designs])

    def lag_times_s(self, contrast: Contrast) -> np.ndarray:
        """The mean time since an onset that each lag stands for."""
        offsets_s = [
            fir.mean_offset_s(own, design.timing.times_s)
            for design in self.designs
            if (own := [event for event in design.events if event.condition in contrast.weights])
        ]
        tr_s = self.designs[0].timing.repetition_time_s
        return (np.mean(offsets_s) + tr_s * np.array(list(self.lags(contrast)))).round(3)

    def f_rows(self, contrast: FContrast) -> list[Weights]:
        if not self.is_fir:
            return [row.weights for row in contrast.rows]
        return [weights for row in contrast.rows for weights in self.lags(row).values()]

    def matrix(self, rows: Sequence[Weights]) -> np.ndarray:
        """(row, column)."""
        values = [[row.get(name, 0.0) for name in self.columns] for row in rows]
        return np.reshape(values, (len(rows), len(self.columns)))

    def _of(self, condition: str) -> list[Event]:
        return [event for event in self.events if event.condition == condition]
