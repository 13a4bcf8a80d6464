"""How alike two images are: where they lie, or after the small movement that suits them best.

A *step* is such a movement in millimetres: a shift, a turn and, if it has further numbers, either
one change of size or six scales and shears.
"""

from collections.abc import Callable

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from macaqueprep.spatial.transforms import affine_about

LOCAL_WINDOW_VOXELS = 9
BRAIN_RADIUS_MM = 27.0  # turns radians and log scale into millimetres for the optimiser
_REACH_MM = 6.0
_BLOCK_MM = 10.0  # evidence from blocks of this size is about independent
_LEAST_ERROR = 0.003  # in r; interpolation alone can favour one side of a symmetric brain so much


def local_correlation(
    first: np.ndarray, second: np.ndarray, mask: np.ndarray, window: int = LOCAL_WINDOW_VOXELS
) -> float:
    """The mean over `mask` of Pearson's r in a cube around each voxel. A flat cube counts as 0."""

    def local_mean(data: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(data, window)[mask]

    if not mask.any():
        return 0.0
    a, b = (image / max(float(image[mask].std()), 1e-30) for image in (first, second))
    a, b = a.astype(np.float64), b.astype(np.float64)
    mean_a, mean_b = local_mean(a), local_mean(b)
    covariance = local_mean(a * b) - mean_a * mean_b
    variances = (local_mean(a * a) - mean_a**2) * (local_mean(b * b) - mean_b**2)
    return float(np.mean(covariance / np.sqrt(np.maximum(variances, 1e-12))))


def unit_vector(values: np.ndarray) -> np.ndarray:
    """The sum of the product of two such vectors is Pearson's r."""
    centred = values - values.mean(dtype=np.float64)
    return centred / (np.linalg.norm(centred) + 1e-30)


def movement(step_mm: np.ndarray, centre_mm: np.ndarray) -> np.ndarray:
    """The 4x4 matrix of a step."""
    linear = Rotation.from_rotvec(step_mm[3:6] / BRAIN_RADIUS_MM).as_matrix()
    if len(step_mm) == 7:
        linear = linear * np.exp(-step_mm[6] / BRAIN_RADIUS_MM)
    elif len(step_mm) == 12:
        strain = np.eye(3)
        strain[np.triu_indices(3)] += step_mm[6:] / BRAIN_RADIUS_MM
        linear = linear @ strain
    return affine_about(linear, centre_mm, centre_mm + step_mm[:3])


def step_of_size(size: float) -> np.ndarray:
    """For points of a brain that is this many times as long as the one that they are moved to."""
    return np.eye(7)[6] * BRAIN_RADIUS_MM * np.log(size)


def size_of_step(step_mm: np.ndarray) -> float:
    return float(np.exp(step_mm[6] / BRAIN_RADIUS_MM))


def best_step_mm(
    agreement: Callable[[np.ndarray], np.ndarray],
    start_mm: np.ndarray,
    most_iterations: int = 20,
    tolerance: float = 1e-4,
) -> np.ndarray:
    """`agreement` gives each point's part in a correlation, after a step."""
    return optimize.minimize(
        lambda step_mm: -100 * agreement(step_mm).sum(),
        start_mm,
        method="L-BFGS-B",
        bounds=[(-_REACH_MM, _REACH_MM)] * len(start_mm),
        options={"eps": 0.02, "maxiter": most_iterations, "ftol": tolerance},
    ).x


def block_numbers(points_mm: np.ndarray) -> np.ndarray:
    """For each point, the number of the block of the brain that it lies in."""
    return np.unique(points_mm // _BLOCK_MM, axis=0, return_inverse=True)[1].ravel()


def lead_z(gains: np.ndarray, blocks: np.ndarray) -> float:
    """The sum of the points' gains in correlation, in standard errors between their blocks."""
    sums = np.bincount(blocks, gains)
    return float(gains.sum() / np.hypot(sums.std() * np.sqrt(len(sums)), _LEAST_ERROR))
