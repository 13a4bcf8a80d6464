"""How much a true effect varies between blocks, runs, sessions or animals, beyond their noise.

A few units say little about that in one voxel, so its neighbours are asked too (after Worsley et
al., 2002). They tell variation from noise. But they are new samples of the variation only as far
as they vary apart: a lapse of attention lowers a whole area's response at once. That shared part
is measured by itself, and keeps the few degrees of freedom that the units give.
"""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, stats

from macaqueprep.analysis.estimates import Estimate, summed
from macaqueprep.spatial.large_arrays import listed

_SPACING_MM = 8.0  # between neighbourhoods, each of which reaches as far to every side
_SLOPE_RIDGE = 4.0  # in t^4: twice the variance that noise alone gives t^2
_CHANCE_P = 0.02  # a smaller gain is put down to noise
_MEDIAN_SQUARE = 0.455  # of a standard normal score
_OWN_P = 0.003  # past this, a signal varies more than its neighbours explain
_VALUES_PER_BATCH = 2**17


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    weights: sparse.csr_array  # (neighbourhood, signal); those of each signal add up to 1
    checks: np.ndarray  # 1 or -1 for each signal, in patches that cancel within a neighbourhood
    zones: np.ndarray  # for each neighbourhood

    @classmethod
    def around(cls, points_mm: np.ndarray, zones: np.ndarray | int = 0) -> "Neighbourhoods":
        """Of voxels or vertices at these (signal, 3) places: the corners of a coarse lattice.

        Signals with different numbers in `zones`, such as in and around the brain, are kept apart.
        """
        steps, within = np.divmod(points_mm / _SPACING_MM, 1)
        corners = np.array(list(itertools.product((0, 1), repeat=3)))[:, None]
        places = (steps - steps.min(axis=0) + corners).astype(int).reshape(-1, 3).T
        signals = np.tile(np.arange(len(points_mm)), len(corners))
        lattice = tuple(places.max(axis=1) + 1)
        numbers = np.ravel_multi_index(tuple(places), lattice)
        numbers += np.broadcast_to(zones, len(points_mm))[signals] * np.prod(lattice)
        used, rows = np.unique(numbers, return_inverse=True)
        shares = np.where(corners, within, 1 - within).prod(axis=2).ravel()
        weights = sparse.csr_array((shares, (rows, signals)))
        return cls(weights, (-1.0) ** steps.sum(axis=1), used // np.prod(lattice))

    @classmethod
    def of_zones(cls, zones: np.ndarray) -> "Neighbourhoods":
        """For regions, where all that have one label, such as their atlas, are neighbours."""
        used, rows = np.unique(zones, return_inverse=True)
        signals = np.arange(len(rows))
        weights = sparse.csr_array((np.ones(len(rows)), (rows, signals)))
        return cls(weights, (-1.0) ** (signals // 2), np.arange(len(used)))  # a pair of sides alike

    def means(self, values: np.ndarray, is_known: np.ndarray) -> np.ndarray:
        """From (row, signal) to (row, neighbourhood)."""
        sums = self.weights @ np.vstack([np.where(is_known, values, 0), is_known]).T
        return (sums[:, :-1] / (sums[:, -1:] + 1e-12)).T

    def n_samples(self, scores: Iterable[np.ndarray], is_known: np.ndarray) -> np.ndarray:
        """How many independent samples of noise each has, from sets of (row, signal) z scores.

        Sums over the `checks` show how smooth the noise is, and hardly see what is shared.
        """
        totals, squares = self.weights @ is_known, self.weights.power(2) @ is_known + 1e-30
        sums = np.hstack([self.weights @ (own * self.checks).T for own in scores])
        n_signals = totals**2 / squares
        for is_own in (self.zones == zone for zone in np.unique(self.zones)):
            is_full = is_own & (n_signals >= np.median(n_signals[is_own]))
            typical = np.median(sums[is_full] ** 2 / squares[is_full, None]) / _MEDIAN_SQUARE
            n_signals[is_own] /= max(typical, 1)
        return np.maximum(n_signals, 1)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a value for each neighbourhood to one for each signal."""
        return self._by_signal @ values

    @functools.cached_property
    def _by_signal(self) -> sparse.csr_array:
        return self.weights.T.tocsr()


@dataclass(frozen=True, eq=False)
class Differences:
    """Independent contrasts among units, as (difference, signal). NaN where one is unknown."""

    values: np.ndarray
    noise: np.ndarray  # the variance that each has if the units do not vary
    loads: np.ndarray | float = 1.0  # what each gains for a variance of 1 between units

    @classmethod
    def between(
        cls, units: Sequence[Estimate], loads: Sequence[float] = ()
    ) -> Iterator["Differences"]:
        """Each unit against the mean of the more precise ones. Unknown is infinite variance."""
        order = np.argsort([-np.median(1 / unit.variance) for unit in units], kind="stable")
        sums, totals, squares = np.zeros((3, 1, len(units[0].effect)))
        for place, n in enumerate(order):
            effect, variance, load = units[n].effect, units[n].variance, loads[n] if loads else 1
            weight = 1 / variance
            if place:
                total = np.where((totals > 0) & (weight > 0), totals, np.nan)
                yield cls(effect - sums / total, variance + 1 / total, load + squares / total**2)
            sums += weight * effect
            totals += weight
            squares += weight**2 * load

    @classmethod
    def around(
        cls, effects: np.ndarray, variances: np.ndarray, design: np.ndarray
    ) -> "Differences":
        """What a (unit, column) design leaves. They are independent at the usual precisions."""
        is_known = np.isfinite(variances).all(axis=0)
        scales = np.sqrt(usual_precisions(variances))
        mixes = linalg.null_space((design * scales[:, None]).T).T * scales
        mixes = np.linalg.eigh(mixes @ mixes.T)[1].T @ mixes
        noise = np.where(is_known, mixes**2 @ np.where(is_known, variances, 0), np.nan)
        return cls(mixes @ effects, noise, np.sum(mixes**2, axis=1, keepdims=True))

    def standardised(self) -> np.ndarray:
        """The z scores, and what their variance gains if the units' is 1. Both are 0 if unknown."""
        is_given = np.isfinite(self.values) & np.isfinite(self.noise)
        return np.where(is_given, [self.values / np.sqrt(self.noise), self.loads / self.noise], 0)


def usual_precisions(variances: np.ndarray) -> np.ndarray:
    """For each unit, over the signals that all know. Unknown is an infinite variance."""
    is_known = np.isfinite(variances).all(axis=0)
    return (
        np.median(1 / variances[:, is_known], axis=1) if is_known.any() else np.ones(len(variances))
    )


@dataclass(frozen=True, eq=False)
class Variation:
    """A value for each signal."""

    variance: np.ndarray  # between units
    shared: np.ndarray  # the part of it for which the neighbours are no further samples
    degrees_of_freedom: np.ndarray  # that the units give


def estimate_variation(
    differences: Iterable[Differences],
    responses_t: Sequence[np.ndarray],
    neighbourhoods: Neighbourhoods,
) -> Variation:
    """Variation is often a share of the response, so it may follow these t maps to their edges."""
    batches = listed(_standardised_batches(differences))
    # Variances are pooled in units of the noise, which differs from place to place.
    unit = functools.reduce(np.maximum, (own.max(axis=0) for _, own in batches))
    is_known = unit > 0
    unit = np.where(is_known, unit, 1)
    sizes = np.sum(np.square(responses_t), axis=0)
    shares_given = [np.mean(own > 0, axis=1) for _, own in batches]
    least_share = np.concatenate(shares_given).mean() / 2
    n_samples = neighbourhoods.n_samples(
        (own[0][shares >= least_share] for own, shares in zip(batches, shares_given, strict=True)),
        is_known,
    )

    def weighted(ratio: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Each batch's scores and weights, and their part in the information on the ratio."""
        for scores, sensitivity in batches:
            relative = sensitivity / unit
            weights = relative / (1 + relative * ratio) ** 2
            yield scores, weights, weights * relative

    ratio = np.zeros(len(unit))
    for _ in range(2):  # of Fisher scoring on the restricted likelihood
        start = ratio
        total, excess, squares, noise, unevenness = summed(
            np.array([own.sum(axis=0) for own in (part, w * (z**2 - 1), w**2, w, part**2)])
            for z, w, part in weighted(start)
        )
        total += 1e-30
        own, noise = excess / total, noise / total
        ratio = _following(own, squares / total**2, sizes, is_known, neighbourhoods, n_samples)
    counts = np.arange(1, sum(map(len, shares_given)) + 1)
    freedom = np.clip(1 / (unevenness / total**2 + 1e-30), 1, len(counts))

    def limit(p: float) -> np.ndarray:
        """That a mean square passes by chance, over its expected size."""
        return np.interp(freedom, counts, stats.chi2.isf(p, counts) / counts)

    deviations = (z * np.sqrt(w / total) for z, w, _ in weighted(start))
    chance = noise * limit(_CHANCE_P)
    shared = _common_gain(responses_t, deviations, chance, is_known, neighbourhoods, n_samples)
    # Variation has edges, which the neighbours blur. So where they show any, a larger own value
    # counts too, and the more so the more units there are.
    trust = ratio / (ratio + (ratio + noise) * np.sqrt(2 / freedom) + 1e-30)
    ratio += trust * np.maximum(own - ratio, 0)
    lone = np.maximum(own + noise - limit(_OWN_P) * (ratio + noise), 0)
    return Variation(
        np.where(is_known, ratio + lone, 0) / unit,
        np.where(is_known, np.minimum(shared, ratio) + lone, 0) / unit,
        freedom,
    )


def _standardised_batches(differences: Iterable[Differences]) -> Iterator[np.ndarray]:
    """Small sets are joined, since each batch has a cost of its own."""
    batch, n_values = [], 0
    for own in differences:
        batch.append(own.standardised())
        if (n_values := n_values + own.values.size) >= _VALUES_PER_BATCH:
            yield np.hstack(batch)
            batch, n_values = [], 0
    if n_values:
        yield np.hstack(batch)


def _following(
    own: np.ndarray,
    chance: np.ndarray,
    sizes: np.ndarray,
    is_known: np.ndarray,
    neighbourhoods: Neighbourhoods,
    n_samples: np.ndarray,
) -> np.ndarray:
    """Each neighbourhood's line through the signals' `own` variances over their `sizes`.

    `chance` is about the squared error that noise gives a mean of `own`, for each sample.
    """
    rows = np.array([sizes, own, sizes**2, sizes * own, chance])
    x, y, xx, xy, error = neighbourhoods.means(rows, is_known)
    error /= n_samples
    spread = np.maximum(xx - x**2, 0) + _SLOPE_RIDGE
    slope = _past(np.maximum(xy - x * y, 0) / spread, error / spread)
    floor = y - slope * x
    slope = np.where(floor < 0, np.minimum(slope, np.maximum(xy, 0) / (xx + _SLOPE_RIDGE)), slope)
    floor = _past(np.maximum(floor, 0), error)
    return neighbourhoods.spread(floor) + sizes * neighbourhoods.spread(slope)


def _past(values: np.ndarray, squared_limit: np.ndarray) -> np.ndarray:
    """0 up to the limit, and nearly the values themselves well past it."""
    return values * np.maximum(1 - squared_limit / (values**2 + 1e-60), 0)


def _common_gain(
    responses_t: Sequence[np.ndarray],
    deviations: Iterable[np.ndarray],
    chance: np.ndarray,
    is_known: np.ndarray,
    neighbourhoods: Neighbourhoods,
    n_samples: np.ndarray,
) -> np.ndarray:
    """The squares of the (difference, signal) deviations that scale a whole neighbourhood's t.

    Each signal gets those of the map for which they are largest.
    """
    sums = summed(
        np.array(
            [np.sum(neighbourhoods.means(own * t, is_known) ** 2, axis=0) for t in responses_t]
        )
        for own in deviations
    )
    gains = []
    for t, squares in zip(responses_t, sums, strict=True):
        size, by_chance = neighbourhoods.means(np.array([t**2, t**2 * chance]), is_known)
        clear = _past(squares, (by_chance / n_samples) ** 2)
        gains.append(t**2 * neighbourhoods.spread(clear / (size**2 + 1e-30)))
    return np.max(gains, axis=0)
