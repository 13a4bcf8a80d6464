"""An effect with its uncertainty, and how those of several animals are combined."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import run_glm
from scipy import stats

_SMALLEST_P = 1e-300  # a z of 37


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value for each voxel or region. NaN where nothing is known."""

    effect: np.ndarray
    variance: np.ndarray
    degrees_of_freedom: np.ndarray | float

    @property
    def z(self) -> np.ndarray:
        t = self.effect / np.sqrt(self.variance)
        return np.sign(t) * _z_of_p(stats.t.sf(np.abs(t), self.degrees_of_freedom))


@dataclass(frozen=True, eq=False)
class FTest:
    f: np.ndarray
    n_tested: np.ndarray
    degrees_of_freedom: np.ndarray

    @property
    def z(self) -> np.ndarray:
        return _z_of_p(stats.f.sf(self.f, self.n_tested, self.degrees_of_freedom))


def _z_of_p(upper_tail: np.ndarray) -> np.ndarray:
    return stats.norm.isf(np.clip(upper_tail, _SMALLEST_P, 1 - 1e-15))


def fixed_effects(animals: Sequence[Estimate]) -> Estimate:
    """The precision-weighted mean, whose error is that of the scans: it speaks of these animals."""
    precision = np.sum([1 / animal.variance for animal in animals], axis=0)
    effect = np.sum([animal.effect / animal.variance for animal in animals], axis=0) / precision
    return Estimate(effect, 1 / precision, sum(animal.degrees_of_freedom for animal in animals))


def random_effects(animals: Sequence[Estimate]) -> Estimate:
    """A one-sample t test, whose error is the spread between animals."""
    effects = np.array([animal.effect for animal in animals], float)
    is_known = ~np.isnan(effects).any(axis=0)
    fit = run_glm(np.where(is_known, effects, 0), np.ones((len(animals), 1)), noise_model="ols")
    mean = compute_contrast(*fit, [1.0], "t")
    is_known &= mean.variance > 0
    return Estimate(
        np.where(is_known, mean.effect, np.nan),
        np.where(is_known, mean.variance, np.nan),
        len(animals) - 1,
    )
