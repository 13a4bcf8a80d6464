"""Thresholds on z that allow for the number of voxels tested."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse, stats

from macaqueprep.analysis.permutation import FlippedUnits, LinearTest
from macaqueprep.settings.flags import Correction, Settings


@dataclass(frozen=True)
class Threshold:
    z: float  # Bonferroni's if the false discovery rate lets no voxel pass
    is_two_sided: bool
    method: str  # in words
    # With a correction of clusters: the p of each voxel's cluster, and the most that is allowed.
    cluster_p: np.ndarray | None = field(default=None, compare=False)
    alpha: float = 1.0

    def passes(self, z: np.ndarray) -> np.ndarray:
        """`z` has a value for each voxel or vertex that the threshold was found for."""
        if self.cluster_p is not None:
            return self.cluster_p <= self.alpha
        return (np.abs(z) if self.is_two_sided else z) >= self.z


@dataclass(frozen=True)
class Inference:
    correction: Correction = "fdr"
    alpha: float = 0.05
    voxel_p: float = 0.001
    # For a group model, whose t is too large if the smaller group varies more.
    permutes_heights: bool = False
    least_cluster_voxels: int = 1

    @classmethod
    def of(cls, settings: Settings) -> "Inference":
        given = (settings.correction, settings.alpha, settings.voxel_p)
        return cls(*given, least_cluster_voxels=settings.min_cluster_voxels)

    @property
    def least_units(self) -> int:
        """The runs, sessions or animals that a correction of clusters needs."""
        return 1 + math.ceil(-math.log2(self.alpha))

    def permutes(self, test: LinearTest | FlippedUnits | None) -> bool:
        """With too few runs or animals, no permutation is rare enough to reach `alpha`."""
        return self.correction == "cluster" and test is not None and test.n_draws * self.alpha >= 1

    def threshold(
        self,
        z: np.ndarray,
        is_two_sided: bool,
        test: LinearTest | FlippedUnits | None = None,
        neighbours: Callable[[], sparse.csr_array] | None = None,
        signals: str = "voxels",
    ) -> Threshold:
        """A map that cannot be permuted gets the false discovery rate in place of clusters."""
        sides = "two-sided" if is_two_sided else "one-sided"
        height = float(stats.norm.isf(self.voxel_p / (1 + is_two_sided)))
        if self.correction == "none":
            return Threshold(height, is_two_sided, f"an uncorrected p < {self.voxel_p:g}, {sides}")
        if test and neighbours and self.permutes(test):
            method = (
                f"a family-wise error rate of {self.alpha:g} for the mass of clusters formed at "
                f"p < {self.voxel_p:g} ({test.n_draws} permutations), {sides}"
            )
            return Threshold(
                height, True, method, test.cluster_p(neighbours(), self.voxel_p), self.alpha
            )
        if isinstance(test, LinearTest) and self.permutes_heights:
            height = test.critical_z(self.alpha)
            rate = f"a family-wise error rate of {self.alpha:g} for the largest t"
            if self.correction == "fdr":
                passing = np.abs(z[test.fdr_p() <= self.alpha])
                height = float(
                    passing.min() * (1 - 1e-6)
                    if len(passing)
                    else np.nanmax([height, *np.abs(z) + 1e-3])
                )
                rate = f"a false discovery rate of {self.alpha:g}"
            return Threshold(height, True, f"{rate} ({test.n_draws} permutations), {sides}")
        return find_threshold(z, self.correction, self.alpha, is_two_sided, signals)


def find_threshold(
    z: np.ndarray,
    correction: Correction,
    alpha: float,
    is_two_sided: bool = True,
    signals: str = "voxels",
) -> Threshold:
    """NaN in `z` marks a voxel that was not tested."""
    tested, tail = z[~np.isnan(z)], alpha / 2 if is_two_sided else alpha
    height = float(stats.norm.isf(tail / len(tested)))
    method = f"Bonferroni correction at a family-wise error rate of {alpha:g}"
    if correction != "bonferroni":
        evidence = np.abs(tested) if is_two_sided else tested
        found = evidence[stats.false_discovery_control(stats.norm.sf(evidence)) < tail]
        height = min(height, float(found.min(initial=np.inf)) - 1e-12)
        method = f"a false discovery rate of {alpha:g} (Benjamini-Hochberg)"
    sides = "two-sided" if is_two_sided else "one-sided"
    return Threshold(height, is_two_sided, f"{method}, {sides}, over {len(tested)} {signals}")


def region_p_values(z: np.ndarray, is_two_sided: bool) -> np.ndarray:
    return 2 * stats.norm.sf(np.abs(z)) if is_two_sided else stats.norm.sf(z)


def corrected_p_values(p: np.ndarray, correction: Correction) -> np.ndarray:
    corrected, is_tested = p.copy(), ~np.isnan(p)
    if correction == "bonferroni":
        return np.minimum(p * is_tested.sum(), 1)
    corrected[is_tested] = stats.false_discovery_control(p[is_tested])
    return corrected
