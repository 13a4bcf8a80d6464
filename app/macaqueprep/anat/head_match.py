"""Whether two aligned scans show one brain, at one size, and with the same side on the left."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize
from scipy.spatial.transform import Rotation

from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Volume, mask_centre_mm, mask_points_mm, smooth
from macaqueprep.spatial.transforms import affine_about

_BLUR_MM = 0.7  # takes out noise, and the difference that interpolation makes
_NEIGHBOURHOOD_MM = 2.5  # keeps sulci and nuclei, in which sides and animals differ
_N_RIM_VOXELS = 2  # the skull is dark in every contrast, unlike what lies inside it
_BLOCK_MM = 10.0  # evidence from blocks of this size is about independent
_N_POINTS, _N_FITTED = 20_000, 4_000
_BRAIN_RADIUS_MM = 27.0  # turns radians and log scale into millimetres for the optimiser
_REACH_MM = 6.0
_LEAST_ERROR = 0.003  # in r; interpolation alone can favour one side of a symmetric brain so much
_CLEAR_MIRROR_Z = 3.0


@dataclass(frozen=True)
class HeadMatch:
    correlation: float  # of fine detail, with the better of the reference and its mirror image
    mirror_z: float  # the mirror image's lead, in standard errors
    size: float  # the scan's brain over the reference's, in length

    @property
    def is_mirrored(self) -> bool:
        return self.mirror_z > _CLEAR_MIRROR_Z


def match_heads(reference: Volume, scan: Volume, brain: Volume) -> HeadMatch:
    """The scans may differ in contrast. They lie upright on one grid, so that x is left to right.

    `brain` is the part of the brain that both scans see.
    """
    inner = brain.with_data(ndimage.binary_erosion(brain.data, iterations=_N_RIM_VOXELS))
    chosen = np.random.default_rng(0).permutation(np.count_nonzero(inner.data))[:_N_POINTS]
    points_mm = mask_points_mm(inner)[chosen]
    seen = _detail(scan)[inner.data][chosen]
    known = _detail(reference)
    centre_mm = mask_centre_mm(brain)
    to_voxel = reference.grid.world_to_voxel

    def agreement(step_mm: np.ndarray, side: int, n_points: int) -> np.ndarray:
        """Each point's part in the size of the correlation."""
        turn = Rotation.from_rotvec(step_mm[3:6] / _BRAIN_RADIUS_MM).as_matrix()
        linear = turn * np.exp(-step_mm[6] / _BRAIN_RADIUS_MM)
        moved = affine_about(linear, centre_mm, centre_mm + step_mm[:3])
        matrix = to_voxel @ np.diag([side, 1, 1, 1]) @ moved
        values = kernels.sample_linear(known, points_mm[:n_points], matrix)
        parts = _unit(seen[:n_points]) * _unit(values)
        return parts * np.sign(parts.sum())

    def best_step(side: int) -> np.ndarray:
        return optimize.minimize(
            lambda step_mm: -100 * agreement(step_mm, side, _N_FITTED).sum(),
            np.zeros(7),
            method="L-BFGS-B",
            bounds=[(-_REACH_MM, _REACH_MM)] * 7,
            options={"eps": 0.02, "maxiter": 30, "ftol": 1e-5},
        ).x

    steps = {side: best_step(side) for side in (1, -1)}
    parts = {side: agreement(step_mm, side, _N_POINTS) for side, step_mm in steps.items()}
    better = max(parts, key=lambda side: parts[side].sum())
    cells = np.unique(points_mm // _BLOCK_MM, axis=0, return_inverse=True)[1]
    gains = np.bincount(cells.ravel(), parts[-1] - parts[1])
    return HeadMatch(
        correlation=float(parts[better].sum()),
        mirror_z=float(gains.sum() / np.hypot(gains.std() * np.sqrt(len(gains)), _LEAST_ERROR)),
        size=float(np.exp(steps[better][6] / _BRAIN_RADIUS_MM)),
    )


def _detail(image: Volume) -> np.ndarray:
    """Evened out, so that a few bright vessels or the edge of a lesion do not decide."""
    detail = smooth(image, _BLUR_MM).data - smooth(image, _NEIGHBOURHOOD_MM).data
    spread = np.sqrt(smooth(image.with_data(detail**2), _NEIGHBOURHOOD_MM).data)
    return (detail / (spread + 0.1 * spread.mean() + 1e-20)).astype(np.float32)


def _unit(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(dtype=np.float64)
    return centred / (np.linalg.norm(centred) + 1e-30)
