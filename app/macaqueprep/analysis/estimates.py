"""An effect with its uncertainty, and an F test."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

_SMALLEST_P = 1e-300  # near where a float ends


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value for each voxel or region. NaN where nothing is known."""

    effect: np.ndarray
    variance: np.ndarray
    degrees_of_freedom: np.ndarray | float

    @property
    def t(self) -> np.ndarray:
        return self.effect / np.sqrt(self.variance)

    @property
    def z(self) -> np.ndarray:
        both_tails = _log_tail(self.effect**2 / self.variance, 1, self.degrees_of_freedom)
        return -np.sign(self.effect) * special.ndtri_exp(both_tails - np.log(2))

    def take(self, signals: np.ndarray) -> "Estimate":
        """-1 stands for a signal of which nothing is known."""
        freedom = np.broadcast_to(self.degrees_of_freedom, self.effect.shape)
        effect, variance = (
            np.where(signals >= 0, own[signals], np.nan) for own in (self.effect, self.variance)
        )
        return Estimate(effect, variance, freedom[signals])

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.effect * factor, self.variance * factor**2, self.degrees_of_freedom)


@dataclass(frozen=True, eq=False)
class FTest:
    f: np.ndarray
    n_tested: np.ndarray
    degrees_of_freedom: np.ndarray

    @property
    def z(self) -> np.ndarray:
        return -special.ndtri_exp(_log_tail(self.f, self.n_tested, self.degrees_of_freedom))


def _log_tail(f: np.ndarray, n_tested: np.ndarray | int, freedom: np.ndarray | float) -> np.ndarray:
    """Log p of an F statistic. Past a float's range its leading term serves, so no peaks tie."""
    p, a, b = stats.f.sf(f, n_tested, freedom), freedom / 2, n_tested / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        x = freedom / (freedom + n_tested * f)
        far = a * np.log(x) + (b - 1) * np.log1p(-x) - np.log(a) - special.betaln(a, b)
        return np.where(p < _SMALLEST_P, far, np.log(np.minimum(p, 1 - 1e-15)))


def allow_for_weighting(
    parts: Iterable[np.ndarray], freedoms: Iterable[np.ndarray | float]
) -> tuple[np.ndarray, np.ndarray]:
    """Satterthwaite's degrees of freedom, and Meier's factor for weights that are estimates.

    Each unit has its part in the variance, and its degrees of freedom.
    """
    total, doubt, squared = summed(
        np.array([part, part / freedom, part**2 / freedom])
        for part, freedom in zip(parts, freedoms, strict=True)
    )
    total = np.where(total > 0, total, np.nan)
    return total**2 / squared, 1 + 4 * (doubt - squared / total) / total


def summed(parts: Iterable[np.ndarray]) -> np.ndarray:
    """One at a time, so that memory does not grow with their number."""
    return functools.reduce(np.add, parts)
