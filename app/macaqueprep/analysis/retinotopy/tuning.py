"""The polar angle or the eccentricity that a signal prefers, from stimuli in any order.

A run is fitted with a few harmonics of the stimulus's position, like any task. The weights of all
runs are then compared with those that each tuning curve, at each lag, would have given. So the lag
is told from the position as far as the runs allow, and the error holds what they leave open.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.analysis.estimates import FTest
from macaqueprep.analysis.task.design import Design
from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.task.over_runs import TaskRuns, run_estimate
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import Event
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.records.names import POLAR_ANGLE
from macaqueprep.spatial.threads import map_in_threads

LEAST_POSITIONS = 3
LAG_SD_S = 2.0  # how far a response may be from its model, before the data speak
TESTED = ("cos1", "sin1")
_MOST_HARMONICS = 3
_LAGS_S = np.arange(-5.0, 6.0)
_CENTRES = (np.arange(96) + 0.5) / 96  # as shares of the axis
_WIDTHS = np.array([0.05, 0.1, 0.2])  # the SDs of tuning curves, likewise
_MOST_T = 20.0  # no real curve has exactly such a shape, so no fit counts as clearer
_CLEAR_T = 10.0
_LEAST_SWING = 0.02
_FOVEAL_OFFSETS_DEG = (0.01, 0.5, 1, 2, 4, 1000)  # from rings in log steps to even ones
_SIGNALS_PER_PIECE = 256


@dataclass(frozen=True, eq=False)
class Shown:
    """When a wedge or a ring was where. Each array has an entry for each event."""

    onsets_s: np.ndarray
    durations_s: np.ndarray
    positions_deg: np.ndarray

    def events(self, name: str, amplitudes: np.ndarray | float = 1.0) -> list[Event]:
        rows = np.column_stack(np.broadcast_arrays(self.onsets_s, self.durations_s, amplitudes))
        return [Event(name, *row) for row in rows.tolist() if row[2]]

    def harmonics(self, axis: "Axis") -> list[Event]:
        """A condition for each cosine and sine of the position."""
        phases = 2 * np.pi * axis.shares(self.positions_deg)
        n_harmonics = min((len(set(self.positions_deg)) - 1) // 2, _MOST_HARMONICS)
        return [
            event
            for order in range(1, n_harmonics + 1)
            for wave in (np.cos, np.sin)
            for event in self.events(f"{wave.__name__}{order}", wave(order * phases).round(9))
        ]


@dataclass(frozen=True)
class Axis:
    """The stretch of the visual field that was shown, in the steps in which it was shown."""

    start: float  # in degrees, or in log(eccentricity + offset)
    length: float
    offset_deg: float | None = None  # None for an angle

    @classmethod
    def of(cls, measure: str, positions_deg: np.ndarray) -> "Axis":
        values, offset_deg = np.unique(positions_deg), None
        if measure == POLAR_ANGLE:
            gaps = np.diff(values, append=values[0] + 360)
            if gaps.max() <= max(1.5 * np.median(gaps), 45):
                return cls(0, 360)
            values = np.sort(values + 360 * (values <= values[gaps.argmax()]))
        else:
            ranks = np.arange(len(values))
            evenness = [np.corrcoef(np.log(values + n), ranks)[0, 1] for n in _FOVEAL_OFFSETS_DEG]
            offset_deg = _FOVEAL_OFFSETS_DEG[np.argmax(evenness)]
            values = np.log(values + offset_deg)
        step = np.ptp(values) / (len(values) - 1)
        return cls(float(values[0] - step / 2), float(np.ptp(values) + step), offset_deg)

    @property
    def is_circle(self) -> bool:
        return self == Axis(0, 360)

    def shares(self, positions_deg: np.ndarray) -> np.ndarray:
        """From 0 to 1."""
        if self.offset_deg is None:
            return (positions_deg - self.start) % 360 / self.length
        return (np.log(positions_deg + self.offset_deg) - self.start) / self.length

    def degrees(self, shares: np.ndarray) -> np.ndarray:
        """Never 0, which stands for an unknown value in a file."""
        values = self.start + self.length * shares
        if self.offset_deg is None:
            return 360 - -values % 360
        return np.maximum(np.exp(values) - self.offset_deg, 0.01)

    def curves(self, positions_deg: np.ndarray) -> np.ndarray:
        """(width, centre, position)."""
        apart = self.shares(positions_deg) - _CENTRES[:, None]
        apart = np.sin(np.pi * apart) / np.pi if self.is_circle else apart
        return np.exp(-0.5 * (apart / _WIDTHS[:, None, None]) ** 2)


def with_untuned_responses(design: Design, shown: Mapping[str, Shown], measure: str) -> Design:
    """To any stimulus, early or late; and to the other measure, if the run has both."""
    columns: dict[str, np.ndarray] = {}
    for name, own in shown.items():
        untuned = design.response_to(own.events(name))
        slope = np.gradient(untuned)
        columns |= {name: untuned, f"{name}_slope": slope, f"{name}_bend": np.gradient(slope)}
        others = own.harmonics(Axis.of(name, own.positions_deg)) if name != measure else ()
        for wave in dict.fromkeys(event.condition for event in others):
            columns[wave] = design.response_to([e for e in others if e.condition == wave])
    return replace(design, covariates=design.covariates.assign(**columns))


@dataclass(frozen=True, eq=False)
class Imprints:
    """The weights that one run's fit gives a signal which responds to a single position."""

    positions_deg: np.ndarray
    weights: np.ndarray  # (lag, position, condition)

    @classmethod
    def of(cls, design: Design, shown: Shown) -> "Imprints":
        positions_deg, places = np.unique(shown.positions_deg, return_inverse=True)
        times_s = design.timing.times_s[design.kept] - _LAGS_S[:, None]
        reader = np.linalg.pinv(design.matrix)[: len(design.conditions)].T
        weights = np.zeros((len(positions_deg), len(_LAGS_S), reader.shape[1]))
        for place, event in zip(places, shown.events(""), strict=True):
            responses = design.response_at([event], times_s.ravel())
            weights[place] += responses.reshape(times_s.shape) @ reader
        return cls(positions_deg, weights.swapaxes(0, 1))


@dataclass(frozen=True, eq=False)
class Preference:
    """A value for each signal. NaN where nothing is known."""

    position_deg: np.ndarray
    error_deg: np.ndarray


@np.errstate(invalid="ignore", divide="ignore")
def tuning_test(fits: Sequence[RunFit], neighbourhoods: Neighbourhoods) -> FTest:
    """Whether the first harmonic is 0, against the noise and what varies from cycle to cycle.

    What varies between runs is no error here: opposite directions differ by the response's lag.
    """
    widened, freedom = [], np.zeros(len(fits[0].effects))
    for fit in fits:
        run = TaskRuns([fit], [None], neighbourhoods)
        pairs = [(run.contrast({name: 1}), run_estimate(fit, {name: 1})) for name in TESTED]
        parts = [
            (own.estimate.variance / plain.variance, 1 / own.estimate.degrees_of_freedom)
            for own, plain in pairs
            if own and plain
        ]
        ratio, doubt = np.mean(parts or [(1, 1 / fit.degrees_of_freedom)], axis=0)
        widened.append(replace(fit, noise_variance=fit.noise_variance * np.fmax(ratio, 1)))
        freedom += np.nan_to_num(1 / doubt)
    conditions = sorted({name for fit in fits for name in fit.conditions})
    rows = np.array([[1.0 * (name == own) for name in conditions] for own in TESTED])
    test = pool_runs(widened, conditions, rows, [rows]).f_tests[0]
    return replace(test, degrees_of_freedom=np.minimum(test.degrees_of_freedom, freedom))


class Tuning:
    """Of one measure, in runs whose fits have the same signals."""

    def __init__(self, measure: str, fits: Sequence[RunFit], imprints: Sequence[Imprints]) -> None:
        self.axis = Axis.of(measure, np.concatenate([own.positions_deg for own in imprints]))
        candidates, informed, evidence, weights = [], [], [], []
        for fit, own in zip(fits, imprints, strict=True):
            # (lag, width and centre; condition)
            expected = self.axis.curves(own.positions_deg) @ own.weights[:, None]
            candidates.append(expected := expected.reshape(-1, len(fit.conditions)))
            # Signals share one shape of the precision, so that all of it is a product of matrices.
            usual = fit.precisions.mean(axis=0)
            first = [fit.conditions.index(name) for name in TESTED]
            sizes = fit.precisions[:, first, first].sum(axis=1) / usual[first, first].sum()
            weights.append(sizes[fit.noise_model] / fit.noise_variance)
            evidence.append(weights[-1][:, None] * fit.effects @ usual)
            informed.append(expected @ usual)
        self._candidates = np.hstack(candidates).T.astype(np.float32)
        self._informed = informed  # the evidence that each candidate would give, at a weight of 1
        powers = [np.sum(a * b, axis=1) for a, b in zip(candidates, informed, strict=True)]
        self._powers = np.array(powers, np.float32)
        self._evidence = np.hstack(evidence).astype(np.float32)
        self._weights = np.column_stack(weights).astype(np.float32)

    def preference(self, n_threads: int = 1) -> Preference:
        def of_piece(first: int) -> np.ndarray:
            rows = slice(first, first + _SIGNALS_PER_PIECE)
            return self._posterior(self._evidence[rows], self._weights[rows])

        firsts = range(0, len(self._weights), _SIGNALS_PER_PIECE)
        position_deg, error_deg = np.hstack(map_in_threads(of_piece, firsts, n_threads))
        unknown = np.where(self._weights.any(axis=1), 0, np.nan)
        return Preference(position_deg + unknown, error_deg + unknown)

    def lag_bias(self) -> float:
        """How far a clear response moves if it is `LAG_SD_S` late: in degrees, or as a share."""
        usual = np.array([np.median(own[own > 0]) if own.any() else 0 for own in self._weights.T])
        numbers = np.arange(self._powers.shape[1]).reshape(len(_LAGS_S), len(_WIDTHS), -1)

        def found_deg(lag_s: float) -> np.ndarray:
            own = numbers[np.flatnonzero(lag_s == _LAGS_S)[0], 1]
            sizes = _CLEAR_T / np.sqrt(usual @ self._powers[:, own] + 1e-30)
            parts = [weight * run[own] for weight, run in zip(usual, self._informed, strict=True)]
            evidence = sizes[:, None] * np.hstack(parts)
            return self._posterior(evidence, np.tile(usual, (len(own), 1)))[0]

        late_deg, timely_deg = found_deg(LAG_SD_S), found_deg(0)
        if self.axis.offset_deg is None:
            return float(np.median(np.abs(_shorter_way_deg(late_deg - timely_deg))))
        return float(np.median(np.abs(late_deg / timely_deg - 1)))

    def usual_lag_s(self, signals: np.ndarray) -> float:
        """The median of those that fit best. It means nothing unless `lag_bias` is small."""
        rows = signals[:: len(signals) // (4 * _SIGNALS_PER_PIECE) + 1]
        best = self._squared_t(self._evidence[rows], self._weights[rows]).argmax(axis=1)
        return float(np.median(_LAGS_S[best // (len(_WIDTHS) * len(_CENTRES))]))

    def _squared_t(self, evidence: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(signal, candidate). It is 0 where the response would have to be negative."""
        return np.maximum(evidence @ self._candidates, 0) ** 2 / (weights @ self._powers + 1e-30)

    def _posterior(self, evidence: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """(mean or SD, signal) of the position, in degrees."""
        t2 = self._squared_t(evidence, weights)
        best = t2.max(axis=1, keepdims=True)
        t2 -= best
        t2 *= 0.5 / (1 + best / _MOST_T**2)
        odds = np.exp(np.maximum(t2, -60, out=t2), out=t2)
        prior = np.repeat(np.exp(-0.5 * (_LAGS_S / LAG_SD_S) ** 2), len(_WIDTHS))
        chances = prior.astype(odds.dtype) @ odds.reshape(len(odds), len(prior), -1)
        chances /= chances.sum(axis=1, keepdims=True)
        if self.axis.is_circle:
            means = np.angle(chances @ np.exp(2j * np.pi * _CENTRES)) / (2 * np.pi)
        else:
            means = chances @ _CENTRES
        means_deg = self.axis.degrees(means)
        apart_deg = self.axis.degrees(_CENTRES) - means_deg[:, None]
        if self.axis.offset_deg is None:
            apart_deg = _shorter_way_deg(apart_deg)
        return np.array([means_deg, np.sqrt(np.sum(chances * apart_deg**2, axis=1))])


def mean_preference(measure: str, positions_deg: np.ndarray, errors_deg: np.ndarray) -> Preference:
    """Of (animal, signal) values, where NaN is unknown. Its error is at least their scatter's."""
    counts = np.isfinite(positions_deg).sum(axis=0)
    if measure == POLAR_ANGLE:
        mean_deg = 360 - -np.angle(np.nansum(np.exp(1j * np.radians(positions_deg)), 0), True) % 360
        apart_deg = _shorter_way_deg(positions_deg - mean_deg)
    else:
        mean_deg = np.nansum(positions_deg, axis=0) / counts
        apart_deg = positions_deg - mean_deg
    own = np.nansum(errors_deg**2, axis=0) / counts
    scatter = np.nansum(apart_deg**2, axis=0) / np.maximum(counts - 1, 1)
    return Preference(mean_deg, np.sqrt(np.maximum(own, scatter) / counts))


def _shorter_way_deg(turns_deg: np.ndarray) -> np.ndarray:
    return (turns_deg + 180) % 360 - 180


def is_told_apart(design: Design) -> bool:
    """Whether both parts of the first harmonic are left beside all else in the model."""
    if not set(TESTED) <= set(design.conditions):
        return False
    places = [design.conditions.index(name) for name in TESTED]
    others = np.delete(design.responses.to_numpy()[design.kept], places, axis=1)
    tested, known = design.matrix[:, places], np.hstack([others, design.fixed_regressors])
    left = tested - known @ np.linalg.lstsq(known, tested)[0]
    # A lasting stimulus gives a response of 1.
    return bool(np.linalg.svd(left, compute_uv=False).min() > _LEAST_SWING * np.sqrt(len(left)))
