"""Rigid, affine and diffeomorphic maps between two spaces. Points are (N, 3) RAS millimetres."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Grid, Volume

PointMap = Callable[[np.ndarray], np.ndarray]
_N_REFINEMENTS = 2


def apply_affine(matrix: np.ndarray, points: np.ndarray) -> np.ndarray:
    matrix = matrix.astype(np.result_type(points, np.float32))
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def mean_apart_mm(first: np.ndarray, second: np.ndarray, points_mm: np.ndarray) -> float:
    """Between the places where two 4x4 matrices put the points."""
    return float(np.linalg.norm(apply_affine(first - second, points_mm), axis=1).mean())


def affine_about(linear: np.ndarray, centre_mm: np.ndarray, lands_at_mm: np.ndarray) -> np.ndarray:
    """The 4x4 matrix with this 3x3 part that takes `centre_mm` to `lands_at_mm`."""
    matrix = np.eye(4)
    matrix[:3, :3] = linear
    matrix[:3, 3] = lands_at_mm - linear @ centre_mm
    return matrix


def nearest_orthogonal(linear: np.ndarray) -> np.ndarray:
    """A 3x3 matrix without its scale and shear. Handedness is kept."""
    left, _, right = np.linalg.svd(linear)
    return left @ right


def rigid_part(matrix: np.ndarray, centre_mm: np.ndarray) -> np.ndarray:
    """The rigid transform that agrees with `matrix` at `centre_mm` and is nearest around it."""
    rotation = nearest_orthogonal(matrix[:3, :3])
    return affine_about(rotation, centre_mm, apply_affine(matrix, centre_mm))


def fit_rigid(source_mm: np.ndarray, target_mm: np.ndarray) -> np.ndarray:
    """The rotation and shift that take the first points nearest to the second."""
    start_mm, end_mm = (points.mean(axis=0, dtype=np.float64) for points in (source_mm, target_mm))
    turn, _ = Rotation.align_vectors(target_mm - end_mm, source_mm - start_mm)
    return affine_about(turn.as_matrix(), start_mm, end_mm)


def rotation_angle_deg(first: np.ndarray, second: np.ndarray) -> float:
    """The angle between the rotations held in two 3x3 or 4x4 matrices."""
    between = nearest_orthogonal(first[:3, :3]).T @ nearest_orthogonal(second[:3, :3])
    return float(np.degrees(Rotation.from_matrix(between).magnitude()))


def axis_rotations() -> np.ndarray:
    """The 24 rotations that take axes to axes, as (24, 3, 3). None is a mirror image."""
    return np.round(Rotation.create_group("O").as_matrix())


def nearest_axis_rotation(linear: np.ndarray) -> np.ndarray:
    rotations = axis_rotations()
    return rotations[np.argmax(np.einsum("nij,ij->n", rotations, linear))]


def voxel_frame(grid: Grid) -> np.ndarray:
    """A right-handed 3x3 frame whose columns lie along the grid's voxel axes."""
    frame = nearest_orthogonal(grid.affine[:3, :3] / grid.voxel_size_mm)
    return frame * [np.sign(np.linalg.det(frame)), 1, 1]


@dataclass(frozen=True, eq=False)
class Warp:
    """A diffeomorphism between a fixed and a moving space.

    A fixed point is displaced by `forward_mm`, then taken through `affine`. Both fields are
    (3, i, j, k) float32 on `grid`, in fixed space, and count as zero outside it, as in ITK.
    """

    affine: np.ndarray
    grid: Grid
    forward_mm: np.ndarray
    inverse_mm: np.ndarray

    def fixed_to_moving(self, points: np.ndarray) -> np.ndarray:
        return apply_affine(self.affine, self._displace(points, self.forward_mm))

    def moving_to_fixed(self, points: np.ndarray) -> np.ndarray:
        return self._displace(apply_affine(np.linalg.inv(self.affine), points), self.inverse_mm)

    def exactly_to_fixed(self, points: np.ndarray) -> np.ndarray:
        """`moving_to_fixed`, refined until the forward map leads back to the very points."""
        fixed = first = self.moving_to_fixed(points)
        for _ in range(_N_REFINEMENTS):
            fixed = fixed + first - self.moving_to_fixed(self.fixed_to_moving(fixed))
        return fixed

    def displacement_mm(self, points: np.ndarray) -> np.ndarray:
        """Of fixed points, by the field alone."""
        return self._displace(points, self.forward_mm) - points

    def jacobian(self) -> Volume:
        """Moving volume per fixed volume of the field alone. At or under 0, the warp folds."""
        to_voxel = self.grid.world_to_voxel[:3, :3].astype(np.float32)
        in_voxels = np.tensordot(to_voxel, self.forward_mm, axes=1)
        (a, b, c), (d, e, f), (g, h, i) = (np.gradient(component) for component in in_voxels)
        a, e, i = a + 1, e + 1, i + 1
        determinant = a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
        return Volume(determinant, self.grid.affine)

    def _displace(self, points: np.ndarray, field_mm: np.ndarray) -> np.ndarray:
        points = np.ascontiguousarray(points, np.float32)
        to_voxel = self.grid.world_to_voxel
        inside = kernels.inside_grid(np.array(self.grid.shape), points, to_voxel)
        return kernels.displaced(points, inside, field_mm, to_voxel)


def no_warp(affine: np.ndarray) -> Warp:
    no_field = np.zeros((3, 2, 2, 2), np.float32)
    return Warp(affine, Grid((2, 2, 2), np.eye(4)), no_field, no_field)


def sampled_warp(affine: np.ndarray, grid: Grid, forward: PointMap, inverse: PointMap) -> Warp:
    """The two maps as one warp, which has this `affine` and its fields on this fixed `grid`."""
    points_mm = grid.points_mm()
    there_mm = apply_affine(np.linalg.inv(affine), forward(points_mm))
    back_mm = inverse(apply_affine(affine, points_mm))
    forward_mm, inverse_mm = (
        np.ascontiguousarray((own - points_mm).T, np.float32).reshape(3, *grid.shape)
        for own in (there_mm, back_mm)
    )
    return Warp(affine, grid, forward_mm, inverse_mm)
