"""Whether another timing fits one run, or several runs together, clearly better than the stated."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from macaqueprep.analysis.task.timing_scores import TimingScores

# A real response may be this much earlier or later than the model's. MION's slow one varies more.
_TOLERANCE_S = {False: 2, True: 3}
_LEAST_EXCESS_S = 1.4  # by which the best shift must pass that
_SHOULDER_S = 4  # so far past the tolerance, a shift and the stated timing share one peak
_CLEAR_GAIN, _LEAST_CLEAR_GAIN = 16.0, 3.0  # for one run; and for many, which may share a flaw
_SLIGHT = 0.25  # of a clear gain
_LEAST_RATIO = 1.15  # a strong response makes any flaw of the model's shape significant
_MOVEMENT_SHIFTS_S = (-12, 0)  # a change with no delay looks like a response so much earlier
_MOVEMENT_RATIO = 1.6
_OUTWEIGHS = 2.5  # a task's deactivations are seldom so much clearer than its activations


@dataclass(frozen=True)
class Rival:
    """Either a shift of the onsets, or another unit."""

    shift_s: float = 0.0
    unit: str | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    """Of the mean scores of runs that share their kind of response."""

    runs: Sequence[TimingScores]
    is_mion: bool
    may_be_later: bool = False  # the model does not say when a response is due

    def better_rival(self) -> Rival | None:
        """The best of all timings, if it is clearly better than the stated one."""
        rival = self.best
        score = self.score(rival)
        tolerance_s = _TOLERANCE_S[self.is_mion]
        if not rival.unit and abs(rival.shift_s) < tolerance_s + _LEAST_EXCESS_S:
            return None
        if not rival.unit and rival.shift_s > 0 and self.may_be_later:
            return None
        if rival.unit or abs(rival.shift_s) > tolerance_s + _SHOULDER_S:
            near = self._within(tolerance_s + 1)
            is_better = score > max(near + self._clear_gain, _LEAST_RATIO * near)
        else:
            is_better = (
                score > self._within(0) + self._clear_gain
                and score > self._within(tolerance_s) + _SLIGHT * self._clear_gain
            )
        return rival if is_better and score > self._movement else None

    def confirms_stated(self) -> bool:
        """Whether there is a clear response at the stated times, and no better one elsewhere."""
        near = self._within(_TOLERANCE_S[self.is_mion])
        is_clear = near > np.quantile(self._activation, 0.25) + 0.75 * self._clear_gain
        return bool(is_clear and _LEAST_RATIO * near >= self.score(self.best))

    def response_sign(self) -> int:
        """1 if the clear responses have the expected sign, -1 if all have the other, or else 0.

        The other agent's response is earlier or later, so its reach is twice the tolerance.
        """
        tolerances = np.abs(self._shifts_s) / _TOLERANCE_S[self.is_mion]
        chance = np.quantile(np.minimum(self._activation, self._deactivation), 0.25)
        up = float(self._activation[tolerances <= 1].max() - chance)
        down = float(self._deactivation[tolerances <= 2].max() - chance)
        if down > max(self._clear_gain, _OUTWEIGHS * up):
            return -1
        return int(up > max(self._clear_gain, down))

    def speaks_against(self, rival: Rival) -> bool:
        """Whether the stated timing fits better than this one, by more than chance."""
        near = self._within(_TOLERANCE_S[self.is_mion])
        return near > self.score(rival) + 0.5 * self._clear_gain

    def gain(self, rival: Rival) -> float:
        return self.score(rival) - self._within(0)

    def is_as_good_as_best(self, rival: Rival) -> bool:
        return self.score(rival) > self.score(self.best) - 0.75 * self._clear_gain

    def score(self, rival: Rival) -> float:
        if rival.unit:
            return self._units.get(rival.unit, 0.0)
        return float(np.interp(rival.shift_s, self._shifts_s, self._activation, 0, 0))

    @cached_property
    def best(self) -> Rival:
        """A regular design fits as well one period on, so the smallest of equal shifts wins."""
        scores = self._activation
        before, after = np.pad(scores, 1)[:-2], np.pad(scores, 1)[2:]
        is_equal = scores >= scores.max() - _SLIGHT * self._clear_gain
        peaks = np.flatnonzero(is_equal & (scores >= before) & (scores >= after))
        place = peaks[np.abs(self._shifts_s[peaks]).argmin()]
        if self._units and max(self._units.values()) > scores.max():
            return Rival(unit=max(self._units, key=self._units.__getitem__))
        # The middle of the peak's upper part is steadier than its top.
        offsets_s = self._shifts_s - self._shifts_s[place]
        weights = np.maximum(scores - 0.7 * scores[place], 0) * (np.abs(offsets_s) <= 3) + 1e-12
        return Rival(float(self._shifts_s[place] + np.average(offsets_s, weights=weights)))

    @property
    def _clear_gain(self) -> float:
        return max(_CLEAR_GAIN / len(self.runs) ** 0.5, _LEAST_CLEAR_GAIN)

    @property
    def _movement(self) -> float:
        """What a movement that follows the task could score.

        It has no delay, or else it gives itself away by darkening as much as it brightens.
        """
        first_s, last_s = _MOVEMENT_SHIFTS_S
        is_early = (self._shifts_s >= first_s) & (self._shifts_s <= last_s)
        both_ways = np.minimum(self._activation, self._deactivation)[is_early].max()
        chance = np.quantile(self._activation, 0.25)
        immediate = np.mean([run.immediate for run in self.runs])
        return float(max(immediate, chance + _MOVEMENT_RATIO * (both_ways - chance)))

    def _within(self, reach_s: float) -> float:
        """The best score of either sign so near the stated timing. A deactivation is no fault."""
        is_near = np.abs(self._shifts_s) <= reach_s
        return float(np.maximum(self._activation, self._deactivation)[is_near].max())

    @cached_property
    def _shifts_s(self) -> np.ndarray:
        return np.array(sorted(set.intersection(*(set(run.shifts_s) for run in self.runs))))

    @cached_property
    def _activation(self) -> np.ndarray:
        own = [np.interp(self._shifts_s, run.shifts_s, run.activation) for run in self.runs]
        return np.mean(own, axis=0)

    @cached_property
    def _deactivation(self) -> np.ndarray:
        own = [np.interp(self._shifts_s, run.shifts_s, run.deactivation) for run in self.runs]
        return np.mean(own, axis=0)

    @cached_property
    def _units(self) -> dict[str, float]:
        shared = [name for name in self.runs[0].units if all(name in r.units for r in self.runs)]
        return {name: float(np.mean([run.units[name] for run in self.runs])) for name in shared}
