"""The one step that combines runs, sessions and animals, for any kind of signal.

Each unit weighs by its own precision and by the variance between units, so a poor one does no
harm. The error holds the noise and every level's variation.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from macaqueprep.analysis.estimates import Estimate, FTest, allow_for_weighting, summed
from macaqueprep.analysis.permutation import FlippedUnits
from macaqueprep.analysis.variation import (
    Differences,
    Neighbourhoods,
    Variation,
    estimate_variation,
    usual_precisions,
)
from macaqueprep.spatial.large_arrays import listed

LEAST_SAMPLE = 4  # sessions or animals. A result from fewer speaks only of those.
_LEAST_RUNS = 0.6  # of the usual length, for a session to count towards that
_LEAST_FLIPPED = 1 / 3  # of the usual weight
_SAMPLES_NEARBY = 4  # of variation that is not shared, in a neighbourhood: a cautious count
_NEGLIGIBLE_SHARE = 0.02  # of the error variance. Noise alone makes so much look shared.
_MOST_GAIN_SD = 0.5  # of a block's response, as a share of its mean
_STRICT_P = 0.001
_FREEDOMS = np.geomspace(1, 1e5, 200)
_CRITICAL_T2 = stats.t.isf(_STRICT_P / 2, _FREEDOMS) ** 2


@dataclass(frozen=True, eq=False)
class Blocks:
    """What a run tells of the variation between its own blocks or events."""

    differences: Differences
    load: float  # what the run's variance gains for a variance of 1 between blocks
    response: Estimate  # that a contrast's conditions have in common, and which cancels in it


@dataclass(frozen=True, eq=False)
class Combined:
    estimate: Estimate
    shares: Sequence[np.ndarray]  # each unit's part in the estimate
    sessions_differ: FTest | None  # whether they do by more than their runs and blocks explain
    top: Sequence[Estimate]  # the units or sessions that the result generalises over

    @property
    def flips(self) -> FlippedUnits:
        """Without a stub of a run, whose sign changes next to nothing and so is no further draw."""
        effects, variances = _stacked(self.top)
        weights = np.median(1 / variances, axis=1)
        is_sound = weights >= _LEAST_FLIPPED * np.median(weights)
        return FlippedUnits(effects[is_sound], variances[is_sound], self.estimate)


def mixed_effects(
    units: Sequence[Estimate],
    neighbourhoods: Neighbourhoods,
    sessions: Sequence[str | None] = (),
    blocks: Sequence[Blocks] = (),
    least_sessions: int = LEAST_SAMPLE,
) -> Combined:
    """For runs, `sessions` and `blocks` have an entry for each. A signal needs one unit.

    The variation between sessions counts only if there are `least_sessions`. Fewer, of one run
    each, are taken as one session, since nothing else would show how runs vary.
    """
    groups = [np.flatnonzero([own == name for own in sessions]) for name in dict.fromkeys(sessions)]
    given = (units, neighbourhoods, blocks, least_sessions)
    if groups and not len(groups) == len(units) < least_sessions:
        return _combine(groups, *given)
    combined = _combine([np.arange(len(units))], *given)
    if len(groups) < 2:
        return combined
    return replace(combined, sessions_differ=_combine(groups, *given).sessions_differ)


@np.errstate(divide="ignore", invalid="ignore")
def _combine(
    groups: Sequence[np.ndarray],
    units: Sequence[Estimate],
    neighbourhoods: Neighbourhoods,
    blocks: Sequence[Blocks],
    least_sessions: int,
) -> Combined:
    """`groups` has the units of each session. No array has all units, which may be hundreds."""
    units = varied = listed(map(_known, units))
    responses = listed(_known(own.response) for own in blocks)
    responses_t = [_weighted_mean(own).t for own in (units, responses) if own]
    loads = [own.load for own in blocks]

    def variation_in(*parts: Iterable[Differences]) -> Variation:
        return estimate_variation(itertools.chain(*parts), responses_t, neighbourhoods)

    def within_sessions(own: Sequence[Estimate], loads: Sequence[float]) -> Iterator[Differences]:
        for group in groups:
            yield from Differences.between([own[n] for n in group], [loads[n] for n in group])

    of_blocks = of_units = of_sessions = None
    if any(len(own.differences.values) for own in blocks):
        of_blocks = variation_in((b.differences for b in blocks), within_sessions(units, loads))
        varied = listed(map(_widened, units, (load * of_blocks.variance for load in loads)))
    if len(groups) < len(units):
        of_units = variation_in(within_sessions(varied, [1.0] * len(units)))
        varied = listed(_widened(own, of_units.variance) for own in varied)
    days = listed(_weighted_mean(varied[n] for n in group) for group in groups)
    top, between_days = varied, np.zeros(1)
    if len(groups) >= least_sessions:
        of_sessions = variation_in(Differences.between(days))
        between_days = of_sessions.variance
        top = listed(_widened(day, between_days) for day in days)

    total = summed(1 / own.variance for own in top)
    total[total == 0] = np.nan
    day_of = {n: day for group, day in zip(groups, days, strict=True) for n in group}
    shares = listed(
        1 / (own.variance * (1 + between_days / day_of[n].variance) * total)
        for n, own in enumerate(varied)
    )

    def mean_of(estimates: Sequence[Estimate]) -> np.ndarray:
        return summed(share * own.effect for share, own in zip(shares, estimates, strict=True))

    levels = []
    if of_blocks:
        levels.append((of_blocks, summed(s**2 * n for s, n in zip(shares, loads, strict=True))))
    if of_units:
        levels.append((of_units, summed(share**2 for share in shares)))
    parts = listed(
        share**2 * np.where(np.isfinite(own.variance), own.variance, 0)
        for share, own in zip(shares, units, strict=True)
    )
    of_noise = summed(parts), *allow_for_weighting(parts, (u.degrees_of_freedom for u in units))
    variance, doubt = _error(*of_noise, levels)
    differ = _differing(days, 1 / doubt) if len(days) > 1 else None
    if of_sessions:
        levels.append((of_sessions, summed((own.variance * total) ** -2 for own in top)))
        variance, doubt = _error(*of_noise, levels)
    if of_blocks:
        doubt = _stricter(doubt, of_blocks, levels[0][1] / variance, mean_of(responses))
    return Combined(Estimate(mean_of(units), variance, 1 / doubt), shares, differ, top)


def _differing(days: Sequence[Estimate], freedom: np.ndarray) -> FTest:
    squares = (own.values[0] ** 2 / own.noise[0] for own in Differences.between(days))
    total, count = summed(np.array([np.nan_to_num(own), np.isfinite(own)]) for own in squares)
    return FTest(total / np.where(count, count, np.nan), np.maximum(count, 1), freedom)


@np.errstate(divide="ignore", invalid="ignore")
def mixed_regression(
    units: Sequence[Estimate],
    design: np.ndarray,
    neighbourhoods: Neighbourhoods,
    response: Estimate,
) -> list[Estimate]:
    """The weight of each column of a (unit, column) design of full rank, where all units are known.

    The units' variation around the design may follow the map of the `response`.
    """
    effects, noise = _stacked(units)
    is_known = np.isfinite(noise).all(axis=0)
    if not is_known.any():
        return [Estimate(*np.full((3, len(is_known)), np.nan))] * design.shape[1]
    differences = Differences.around(effects, noise, design)
    sizes = [np.nan_to_num(response.t), _weighted_mean(map(_known, units)).t]
    variation = estimate_variation([differences], sizes, neighbourhoods)
    noise = np.where(is_known, noise, 1)
    weights = 1 / (noise + variation.variance)
    covariances = np.linalg.inv(np.einsum("ui,uj,us->sij", design, design, weights, optimize=True))
    estimates = []
    for row in covariances.swapaxes(0, 1):
        shares = design @ row.T * weights
        parts = shares**2 * noise
        of_noise = allow_for_weighting(parts, _freedoms(units, parts))
        levels = [(variation, np.sum(shares**2, axis=0))]
        variance, doubt = _error(parts.sum(axis=0), *of_noise, levels)
        found = (np.sum(shares * effects, axis=0), variance, 1 / doubt)
        estimates.append(Estimate(*(np.where(is_known, own, np.nan) for own in found)))
    return estimates


def fitted_weight(units: Sequence[Estimate], design: np.ndarray, column: int) -> Estimate:
    """With the units' own errors alone. The (unit, column) design must be able to tell it."""
    if design.shape[1] == 1:
        return fixed_effects(units)
    effects, noise = _stacked(units)
    scales = np.sqrt(usual_precisions(noise))
    shares = (np.linalg.pinv(design * scales[:, None], 1e-8)[column] * scales)[:, None]
    is_known = np.isfinite(noise).all(axis=0)
    parts = shares**2 * np.where(is_known, noise, np.nan)
    freedom, _ = allow_for_weighting(parts, _freedoms(units, parts))
    effect = np.where(is_known, np.sum(shares * effects, axis=0), np.nan)
    return Estimate(effect, parts.sum(axis=0), freedom)


def slight_sessions(sessions: Sequence[str | None], n_frames: Sequence[int]) -> list[str | None]:
    """From each run's: the sessions that have far less than one run, if they would tip the count.

    A test over sessions has far fewer degrees of freedom, which an aborted run must not cause.
    """
    totals = {
        day: np.dot([own == day for own in sessions], n_frames) for day in dict.fromkeys(sessions)
    }
    slight = [day for day, total in totals.items() if total < _LEAST_RUNS * np.median(n_frames)]
    return slight if len(totals) - len(slight) < LEAST_SAMPLE <= len(totals) else []


def mixed_effects_words(sessions: Sequence[str | None]) -> str:
    """From the session of each run that a result draws on."""
    n_runs, n_sessions = len(sessions), len(set(sessions))
    if n_runs == 1:
        return "The estimate of one run. It speaks of this run"
    over = f"Mixed effects over {n_runs} runs"
    if n_sessions == 1:
        return f"{over} of one session. It speaks of this day"
    if n_sessions < LEAST_SAMPLE:
        return f"{over} of {n_sessions} sessions. With so few, it speaks only of these days"
    return f"{over} of {n_sessions} sessions. It speaks of this animal on any such day"


def _error(
    noise: np.ndarray,
    noise_freedom: np.ndarray,
    inflation: np.ndarray,
    levels: Sequence[tuple[Variation, np.ndarray]],
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of a weighted mean, and 1 over its degrees of freedom.

    Each level comes with what the mean gains for a variance of 1 in it.
    """
    variance = noise * inflation + sum(own.variance * load for own, load in levels)
    doubt = (noise * inflation / variance) ** 2 / noise_freedom
    return variance, doubt + sum(_doubt(own, load / variance) for own, load in levels)


def fixed_effects(units: Sequence[Estimate]) -> Estimate:
    """The precision-weighted mean. It has the units' own errors, and so speaks only of these."""
    units = listed(map(_known, units))
    mean = _weighted_mean(units)
    variance = np.where(np.isfinite(mean.variance), mean.variance, np.nan)
    parts = (variance**2 / own.variance for own in units)
    freedom, inflation = allow_for_weighting(parts, (own.degrees_of_freedom for own in units))
    return Estimate(
        np.where(np.isnan(variance), np.nan, mean.effect), variance * inflation, freedom
    )


def plain_mean(units: Sequence[Estimate]) -> Estimate:
    """Each weighs the same. It has the units' own errors, and so speaks only of these."""
    effects = np.array([unit.effect for unit in units], float)
    counts = np.isfinite(effects).sum(axis=0)
    shares = np.isfinite(effects) / np.where(counts, counts, np.nan)
    parts = np.where(shares > 0, shares**2 * [unit.variance for unit in units], 0)
    freedom, _ = allow_for_weighting(parts, _freedoms(units, parts))
    variance = np.where(counts, parts.sum(axis=0), np.nan)
    return Estimate(np.sum(shares * np.nan_to_num(effects), axis=0), variance, freedom)


def agreement(units: Sequence[Estimate]) -> Estimate:
    """Where all have one sign, the least clear of them; elsewhere, an effect of 0.

    Its p value is that of the test that every one has the effect (Nichols et al., 2005).
    """
    effects, variances = _stacked(units)
    weakest = np.abs([own.z for own in units]).argmin(axis=0)[None]
    effect, variance, freedom = (
        np.take_along_axis(values, weakest, axis=0)[0]
        for values in (effects, variances, _freedoms(units, 1 / variances))
    )
    is_known = np.isfinite(variances).all(axis=0)
    effect *= np.ptp(np.sign(effects), axis=0) == 0
    return Estimate(*(np.where(is_known, part, np.nan) for part in (effect, variance, freedom)))


def _freedoms(units: Sequence[Estimate], parts: np.ndarray) -> np.ndarray:
    given = [np.broadcast_to(unit.degrees_of_freedom, parts.shape[1]) for unit in units]
    return np.where(parts > 0, given, 1)


def _known(unit: Estimate) -> Estimate:
    """With an effect of 0 and an infinite variance where it has none."""
    effect, variance = (np.asarray(own, float) for own in (unit.effect, unit.variance))
    is_known = np.isfinite(effect) & np.isfinite(variance) & (variance > 0)
    freedom = unit.degrees_of_freedom
    return Estimate(
        np.where(is_known, effect, 0),
        np.where(is_known, variance, np.inf),
        np.where(is_known, freedom, 1) if np.ndim(freedom) else freedom,
    )


def _widened(unit: Estimate, variance: np.ndarray) -> Estimate:
    return replace(unit, variance=unit.variance + variance)


def _stacked(units: Sequence[Estimate]) -> tuple[np.ndarray, np.ndarray]:
    """The `_known` effects and variances, as (unit, signal)."""
    effects, variances = np.swapaxes(
        [(own.effect, own.variance) for own in map(_known, units)], 0, 1
    )
    return effects, variances


@np.errstate(divide="ignore")
def _weighted_mean(units: Iterable[Estimate]) -> Estimate:
    """Of `_known` units, with their variances taken as exact."""
    sums, total = summed(np.array([own.effect / own.variance, 1 / own.variance]) for own in units)
    return Estimate(sums / np.where(total > 0, total, 1), 1 / total, np.inf)


def _doubt(variation: Variation, share_per_variance: np.ndarray) -> np.ndarray:
    """What a level adds to 1 over the degrees of freedom.

    Satterthwaite's squared shares hold for many samples. With few, a small share may be a large
    one that came out small by chance, so the shared part is not squared.
    """
    shared = variation.shared * share_per_variance
    apart = variation.variance * share_per_variance - shared
    return (_beyond_chance(shared) + apart**2 / _SAMPLES_NEARBY) / variation.degrees_of_freedom


def _beyond_chance(share: np.ndarray) -> np.ndarray:
    return np.maximum(share - _NEGLIGIBLE_SHARE, 0) / (1 - _NEGLIGIBLE_SHARE)


def _stricter(
    doubt: np.ndarray, blocks: Variation, share_per_variance: np.ndarray, response: np.ndarray
) -> np.ndarray:
    """Two strong responses can differ by their blocks' gains, however alike a few blocks look.

    Banerjee's (1961) critical value holds at any ratio of two variances. It is used up to that
    which the largest plausible variation of the `response` would need.
    """

    def critical_t2(freedom: np.ndarray) -> np.ndarray:
        return np.exp(np.interp(np.log(freedom), np.log(_FREEDOMS), np.log(_CRITICAL_T2)))

    usual = critical_t2(1 / doubt)
    share = _beyond_chance(blocks.shared * share_per_variance)
    safe = share * critical_t2(blocks.degrees_of_freedom) + (1 - share) * _CRITICAL_T2[-1]
    enough = _CRITICAL_T2[-1] * (1 + (_MOST_GAIN_SD * response) ** 2 * share_per_variance)
    needed = np.minimum(safe, enough)
    stricter = np.interp(np.log(needed), np.log(_CRITICAL_T2[::-1]), 1 / _FREEDOMS[::-1])
    return np.where(needed > usual, stricter, doubt)
