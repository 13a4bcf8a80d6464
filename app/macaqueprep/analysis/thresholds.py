"""Thresholds on z that allow for the number of voxels tested."""

from dataclasses import dataclass

import numpy as np
from nilearn.glm import fdr_threshold
from scipy import stats

from macaqueprep.settings.flags import Correction


@dataclass(frozen=True)
class Threshold:
    z: float  # Bonferroni's if the false discovery rate lets no voxel pass
    is_two_sided: bool
    method: str  # in words

    def passes(self, z: np.ndarray) -> np.ndarray:
        return (np.abs(z) if self.is_two_sided else z) >= self.z


def find_threshold(
    z: np.ndarray, correction: Correction, alpha: float, is_two_sided: bool = True
) -> Threshold:
    """NaN in `z` marks a voxel that was not tested."""
    tested, tail = z[~np.isnan(z)], alpha / 2 if is_two_sided else alpha
    height = float(stats.norm.isf(tail / len(tested)))
    method = f"Bonferroni correction at a family-wise error rate of {alpha:g}"
    if correction == "fdr":
        height = min(height, float(fdr_threshold(np.abs(tested) if is_two_sided else tested, tail)))
        method = f"a false discovery rate of {alpha:g} (Benjamini-Hochberg)"
    sides = "two-sided" if is_two_sided else "one-sided"
    return Threshold(height, is_two_sided, f"{method}, {sides}, over {len(tested)} voxels")


def region_p_values(z: np.ndarray, is_two_sided: bool) -> np.ndarray:
    return 2 * stats.norm.sf(np.abs(z)) if is_two_sided else stats.norm.sf(z)


def corrected_p_values(p: np.ndarray, correction: Correction) -> np.ndarray:
    corrected, is_tested = p.copy(), ~np.isnan(p)
    if correction == "bonferroni":
        return np.minimum(p * is_tested.sum(), 1)
    corrected[is_tested] = stats.false_discovery_control(p[is_tested])
    return corrected
