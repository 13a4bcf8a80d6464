"""A task's contrasts and F tests over an animal's runs, by mixed effects.

A contrast is formed within each run that has all its conditions, so that a run's or a day's gain
cancels. Only if no run has them all does it compare different runs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from macaqueprep.analysis.estimates import Estimate, FTest
from macaqueprep.analysis.mixed_effects import LEAST_SAMPLE, Blocks, fixed_effects, mixed_effects
from macaqueprep.analysis.permutation import FlippedUnits
from macaqueprep.analysis.task.fitting import RunFit
from macaqueprep.analysis.task.motion_bias import motion_bias
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.variation import Differences, Neighbourhoods
from macaqueprep.spatial.large_arrays import listed

Weights = Mapping[str, float]  # by column
_NOISIEST_BLOCKS = 20.0  # times the run's own effect. A noisier difference would only add chance.


@dataclass(frozen=True, eq=False)
class Contrasted:
    estimate: Estimate
    runs: Sequence[int]  # the places of those that it draws on
    compares: Literal["conditions", "runs", "sessions"] = "conditions"
    flips: FlippedUnits | None = None
    sessions_differ: FTest | None = None
    is_noise_only: bool = False  # nothing was repeated, so no variation could be measured
    is_in_order: bool = False  # all runs of one side come before those of another


class UnrepeatedSessions(Exception):
    """A contrast compares sessions, and one of its sides has only one."""


@dataclass(frozen=True, eq=False)
class TaskRuns:
    """All fits have the same signals."""

    fits: Sequence[RunFit]
    sessions: Sequence[str | None]
    neighbourhoods: Neighbourhoods

    def contrast(self, weights: Weights) -> Contrasted | None:
        """None if the design cannot tell it. Raises `UnrepeatedSessions`."""
        used = {name: weight for name, weight in weights.items() if weight}
        return self._within(used, range(len(self.fits))) or self._between(used)

    def f_test(self, rows: Sequence[Weights]) -> FTest | None:
        """Whether any row is not 0: the pooled F, over how much more than noise the rows vary."""
        names = {name for row in rows for name, weight in row.items() if weight}
        whole = [n for n, fit in enumerate(self.fits) if names <= set(fit.conditions)]
        mixes_columns = any(len(row) != 1 for row in rows)
        runs = self._of(whole) if whole and mixes_columns else self
        columns = sorted({name for fit in runs.fits for name in fit.conditions} | names)
        matrix = np.array([[row.get(name, 0.0) for name in columns] for row in rows])
        pooled = pool_runs(runs.fits, columns, matrix, [matrix])
        return runs._allow_for_variation(pooled.f_tests[0], rows, pooled.contrasts)

    def omnibus(self) -> FTest | None:
        """Of all conditions, as far as the design can tell them apart."""
        columns = sorted({name for fit in self.fits for name in fit.conditions})
        pooled = pool_runs(self.fits, columns, np.eye(len(columns)))
        rows = [{name: 1.0} for name in columns]
        return self._allow_for_variation(pooled.omnibus, rows, pooled.contrasts)

    def _of(self, runs: Sequence[int]) -> "TaskRuns":
        fits, sessions = [self.fits[n] for n in runs], [self.sessions[n] for n in runs]
        return TaskRuns(fits, sessions, self.neighbourhoods)

    def _allow_for_variation(
        self, test: FTest, rows: Sequence[Weights], fixed: Sequence[Estimate]
    ) -> FTest | None:
        """After Box (1954). At worst, all of the variation lies in one direction of the rows."""
        if np.isnan(test.f).all():
            return None
        ratios, doubts = [], []
        for row, plain in zip(rows, fixed, strict=True):
            if (own := self.contrast(row)) and np.isfinite(plain.effect).any():
                mixed = own.estimate
                ratios.append(
                    (mixed.variance + (mixed.effect - plain.effect) ** 2) / plain.variance
                )
                doubts.append(1 / mixed.degrees_of_freedom)
        if not ratios:
            return test
        counts = np.maximum(np.isfinite(ratios).sum(axis=0), 1)
        ratio = np.maximum(np.nansum(ratios, axis=0) / counts, 1)
        doubt = np.maximum(np.nansum(doubts, axis=0) / counts, 1 / test.degrees_of_freedom)
        n = np.maximum(test.n_tested, 1)
        return FTest(
            test.f / ratio, (n * ratio) ** 2 / ((1 + n * (ratio - 1)) ** 2 + n - 1), 1 / doubt
        )

    def _within(
        self, weights: Weights, runs: Sequence[int], least_sessions: int = LEAST_SAMPLE
    ) -> Contrasted | None:
        told = dict(listed((n, own) for n in runs if (own := run_estimate(self.fits[n], weights))))
        if not told:
            return None
        blocks = listed(_blocks(self.fits[n], weights, own) for n, own in told.items())
        known = [own for own in blocks if own] if all(blocks) else []
        sessions = [self.sessions[n] for n in told]
        combined = mixed_effects(
            list(told.values()), self.neighbourhoods, sessions, known, least_sessions
        )
        estimate = combined.estimate
        if len(told) > 1:
            given = [(self.fits[n], _vector(self.fits[n], weights)) for n in told]
            bias, variance = motion_bias(given, combined.shares, self.neighbourhoods)
            freedom = estimate.degrees_of_freedom
            estimate = Estimate(estimate.effect - bias, estimate.variance + variance, freedom)
        return Contrasted(
            estimate,
            list(told),
            flips=replace(combined.flips, estimate=estimate),
            sessions_differ=combined.sessions_differ,
            is_noise_only=len(told) == 1 and not any(len(b.differences.values) for b in known),
        )

    def _between(self, weights: Weights) -> Contrasted | None:
        """Within each session that has every side, or else between the sessions."""
        sides = self._sides(weights)
        if len(sides) < 2:
            return None
        days = [{self.sessions[n] for n in runs} for runs in sides]
        whole = [day for day in dict.fromkeys(self.sessions) if all(day in own for own in days)]
        if not whole and min(map(len, days)) < 2:
            raise UnrepeatedSessions
        used = sorted({n for runs in sides for n in runs})
        is_in_order = min(map(max, sides)) < max(map(min, sides))
        if not whole:
            total = self._sum(sides, used, least_sessions=2)
            return Contrasted(total, used, "sessions", is_in_order=is_in_order) if total else None
        used = [n for n in used if self.sessions[n] in whole]
        of_days = (self._sum(sides, [n for n in used if self.sessions[n] == day]) for day in whole)
        if not (estimates := list(filter(None, of_days))):
            return None
        estimate = fixed_effects(estimates)
        if len(estimates) >= LEAST_SAMPLE:
            estimate = mixed_effects(estimates, self.neighbourhoods).estimate
        is_lone = min(map(len, sides)) < 2
        return Contrasted(estimate, used, "runs", is_noise_only=is_lone, is_in_order=is_in_order)

    def _sides(self, weights: Weights) -> dict[tuple[int, ...], dict[str, float]]:
        """The parts of a contrast, by the runs that have them.

        In a difference, each is set against the conditions that all those runs have too.
        """
        sides: dict[tuple[int, ...], dict[str, float]] = {}
        for name, weight in weights.items():
            runs = tuple(n for n, fit in enumerate(self.fits) if name in fit.conditions)
            sides.setdefault(runs, {})[name] = weight
        if () in sides:
            return {}
        fits = [self.fits[n] for runs in sides for n in runs]
        common = set.intersection(*(set(fit.conditions) for fit in fits)) - set(weights)
        if fits[0].blocks and abs(sum(weights.values())) < 1e-9:
            for side in sides.values():
                total = sum(side.values())
                side |= {name: -total / len(common) for name in sorted(common) if total}
        return sides

    def _sum(
        self,
        sides: Mapping[tuple[int, ...], Weights],
        chosen: Sequence[int],
        least_sessions: int = LEAST_SAMPLE,
    ) -> Estimate | None:
        """With Welch's degrees of freedom. Sides that share runs may err together."""
        found = [
            self._within(side, [n for n in runs if n in chosen], least_sessions)
            for runs, side in sides.items()
        ]
        parts = [own.estimate for own in found if own]
        if len(parts) < len(sides):
            return None
        variance = np.sum([part.variance for part in parts], axis=0)
        doubt = np.sum([(p.variance / variance) ** 2 / p.degrees_of_freedom for p in parts], axis=0)
        most_shared = max(sum(n in runs for runs in sides) for n in chosen)
        return Estimate(
            np.sum([p.effect for p in parts], axis=0), variance * most_shared, 1 / doubt
        )


def run_estimate(fit: RunFit, weights: Weights) -> Estimate | None:
    """None if the run cannot tell the contrast by itself."""
    if not set(weights) <= set(fit.conditions):
        return None
    # In units of each regressor's own size, so that a brief event does not look like none.
    sizes = np.sqrt(np.einsum("mii->mi", fit.precisions)) + 1e-30
    precisions = fit.precisions / (sizes[:, :, None] * sizes[:, None, :])
    contrast = _vector(fit, weights)
    scaled = contrast / sizes
    spread = np.einsum("mij,mj->mi", np.linalg.pinv(precisions, 1e-10, hermitian=True), scaled)
    if not np.allclose(precisions[0] @ spread[0], scaled[0], atol=1e-4 * np.abs(scaled[0]).max()):
        return None
    variance = np.sum(spread * scaled, axis=1)[fit.noise_model] * fit.noise_variance
    effect = np.where(np.isfinite(variance), fit.effects @ contrast, np.nan)
    return Estimate(effect, variance, fit.degrees_of_freedom)


def _vector(fit: RunFit, weights: Weights) -> np.ndarray:
    return np.array([weights.get(name, 0.0) for name in fit.conditions])


def _blocks(fit: RunFit, weights: Weights, estimate: Estimate) -> Blocks | None:
    """Those of the contrast's own conditions, which vary alike if the contrast is 0."""
    if not (blocks := fit.blocks):
        return None
    contrast = _vector(fit, weights)
    load = float(contrast @ blocks.loads[contrast != 0].sum(axis=0) @ contrast)
    noise = blocks.variances[fit.noise_model].T * fit.noise_variance
    is_known = np.isfinite(estimate.variance)
    is_own = contrast[blocks.conditions] != 0
    if is_known.any():
        ratios = np.median((noise * load)[:, is_known] / estimate.variance[is_known], axis=1)
        is_own &= ratios < _NOISIEST_BLOCKS
    differences = Differences(blocks.values.T[is_own], noise[is_own])
    is_difference = contrast.min() < 0 < contrast.max()
    common = run_estimate(fit, dict.fromkeys(weights, 1 / len(weights))) if is_difference else None
    return Blocks(differences, load, common or replace(estimate, effect=0 * estimate.effect))
