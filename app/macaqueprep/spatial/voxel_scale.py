"""Guessing the true voxel size of a scan whose header was changed to suit tools for humans."""

from collections.abc import Mapping

import numpy as np

from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.pose import find_pose

_FACTORS = (1.0, 0.5, 1 / 3, 0.25, 0.2, 0.1, 2.0, 10.0)
_EXTENT_MM = (55.0, 230.0)  # of a macaque scan along its longest side
_OUTSIZE_ML = 3000.0  # of tissue; a macaque's head holds about one litre


def is_outsize(scan: Volume) -> bool:
    """Whether it shows far more tissue than a macaque's head has."""
    sample = scan.data[::2, ::2, ::2]
    tissue_share = np.mean(sample > 0.1 * np.percentile(sample, 99))
    return bool(tissue_share * scan.data.size * scan.grid.voxel_volume_mm3 / 1000 > _OUTSIZE_ML)


def likely_voxel_scale(
    scan: Volume,
    targets: Mapping[str, Volume],
    brain_mask: Volume,
    least_score: float,
    tolerance: float,
    n_threads: int,
) -> float | None:
    """The factor on the header's voxel size at which the brain is found, if there is one.

    A brain within `tolerance` of the targets' size needs no further factor.
    """
    extent_mm = (scan.grid.voxel_size_mm * scan.data.shape).max()
    for factor in (f for f in _FACTORS if _EXTENT_MM[0] <= f * extent_mm <= _EXTENT_MM[1]):
        scaled = Volume(scan.data, np.diag([factor, factor, factor, 1]) @ scan.affine)
        pose = find_pose(
            scaled, targets, brain_mask, fit_scale=True, n_threads=n_threads, is_quick=True
        )
        if pose.score >= least_score:
            size = float(np.cbrt(np.linalg.det(pose.target_to_scan)))
            if abs(size - 1) > tolerance:
                return float(f"{factor / size:.2g}")
            return None if factor == 1 else round(factor, 3)
    return None


def advise_voxel_scale(stated_mm: np.ndarray, factor: float, given: float, kind: str) -> str:
    """`given` is the factor that is already in `stated_mm`."""
    stated, likely = (
        " x ".join(f"{v:.2g}" for v in sizes) for sizes in (stated_mm, factor * stated_mm)
    )
    remedy = f"mend the header, or give --voxel-scale {kind}={factor * given:.3g}"
    if abs(factor * given - 1) < 0.02:
        remedy = "drop --voxel-scale"
    return (
        f"If the scan is what its name says, its voxels are probably about {likely} mm, not "
        f"{stated} mm. Then {remedy}."
    )
