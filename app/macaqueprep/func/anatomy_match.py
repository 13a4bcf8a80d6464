"""How well a placed run matches its anatomy, and whether the mirrored anatomy fits it better."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.spatial.transform import Rotation

from macaqueprep.func.coregistration import AnatomicalTarget, Coregistration
from macaqueprep.func.motion_parameters import HEAD_RADIUS_MM
from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Volume, dilate, mask_centre_mm, mask_points_mm, smooth
from macaqueprep.spatial.resampling import antialias
from macaqueprep.spatial.transforms import affine_about, apply_affine

_RIM_MM = 2.0
_NEIGHBOURHOOD_MM = 2.5  # keeps sulci and nuclei, in which the two sides differ
_BLOCK_MM = 10.0  # evidence from blocks of this size is about independent
_MOST_POINTS, _FITTED_EVERY = 30_000, 4
_REACH_MM = 6.0
_STARTING_SIZES = (0.85, 0.92, 1.0, 1.08, 1.16)
_LEAST_ERROR = (
    0.003  # in r. Interpolation alone can favour one side of a symmetric brain this much.
)


@dataclass(frozen=True)
class AnatomyMatch:
    anatomy_match: float  # correlation of fine detail, where the run was placed
    mirror_z: float  # the mirrored anatomy's lead over the true one, in standard errors
    apparent_size: float  # the run's brain over the anatomy's, in length


def match_anatomy(placed: Coregistration, target: AnatomicalTarget) -> AnatomyMatch:
    region = dilate(placed.brain_mask(target), _RIM_MM)
    chosen = np.random.default_rng(0).permutation(np.count_nonzero(region.data))[:_MOST_POINTS]
    chosen.sort()
    seen = evened_detail(placed.flat_reference, region.data)[region.data][chosen]
    points_mm = apply_affine(np.linalg.inv(placed.upright_to_epi), mask_points_mm(region)[chosen])
    features = anatomy_details(target, float(region.grid.voxel_size_mm.max()))
    centre_mm, to_voxel = mask_centre_mm(target.brain_mask), target.head.grid.world_to_voxel

    def agreement(step_mm: np.ndarray, side: int, every: int = 1) -> np.ndarray:
        """Each point's part in the correlation of the run with the best mix of the features."""
        turn = Rotation.from_rotvec(step_mm[3:6] / HEAD_RADIUS_MM).as_matrix()
        linear = np.diag([side, 1, 1]) @ turn * np.exp(-step_mm[6] / HEAD_RADIUS_MM)
        matrix = to_voxel @ affine_about(linear, centre_mm, centre_mm + step_mm[:3])
        points, run = np.ascontiguousarray(points_mm[::every]), unit_vector(seen[::every])
        values = np.array([unit_vector(kernels.sample_linear(f, points, matrix)) for f in features])
        weights = np.linalg.lstsq(values @ values.T, values @ run, rcond=1e-6)[0]
        return run * unit_vector(weights @ values)

    def best_step(side: int) -> np.ndarray:
        def cost(step_mm: np.ndarray) -> float:
            return -100 * agreement(step_mm, side, _FITTED_EVERY).sum()

        starts = (np.eye(7)[6] * HEAD_RADIUS_MM * np.log(size) for size in _STARTING_SIZES)
        return optimize.minimize(
            cost,
            min(starts, key=cost),
            method="L-BFGS-B",
            bounds=[(-_REACH_MM, _REACH_MM)] * 7,
            options={"eps": 0.02, "maxiter": 20, "ftol": 1e-4},
        ).x

    true, mirrored = best_step(1), best_step(-1)
    gains = agreement(mirrored, -1) - agreement(true, 1)
    return AnatomyMatch(
        anatomy_match=float(agreement(np.zeros(7), 1).sum()),
        mirror_z=lead_z(gains, block_numbers(points_mm)),
        apparent_size=float(np.exp(true[6] / HEAD_RADIUS_MM)),
    )


def block_numbers(points_mm: np.ndarray) -> np.ndarray:
    """For each point, the number of the block of the brain that it lies in."""
    return np.unique(points_mm // _BLOCK_MM, axis=0, return_inverse=True)[1].ravel()


def lead_z(gains: np.ndarray, blocks: np.ndarray) -> float:
    """The sum of the points' gains in correlation, in standard errors between their blocks."""
    sums = np.bincount(blocks, gains)
    return float(gains.sum() / np.hypot(sums.std() * np.sqrt(len(sums)), _LEAST_ERROR))


def anatomy_details(target: AnatomicalTarget, voxel_size_mm: float) -> list[np.ndarray]:
    """Images on the target's grid, some mix of which is a run's detail in any contrast."""
    head, brain = target.head, target.brain_mask.data
    parts = (*target.tissue_shares.values(), head.data * brain, head.data * ~brain)
    return [_detail(antialias(head.with_data(part), voxel_size_mm)) for part in parts]


def _detail(image: Volume) -> np.ndarray:
    return image.data - smooth(image, _NEIGHBOURHOOD_MM).data


def evened_detail(image: Volume, region: np.ndarray) -> np.ndarray:
    """Fine detail over its local size, so that bright vessels or a dropout's edge do not decide."""
    detail = _detail(image)
    spread = np.sqrt(smooth(image.with_data(detail**2), 2 * _NEIGHBOURHOOD_MM).data)
    return detail / (spread + 0.5 * np.median(spread[region]) + 1e-20)


def unit_vector(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(dtype=np.float64)
    return centred / (np.linalg.norm(centred) + 1e-30)
