"""Smooth fields on a voxel lattice, as tensor products of cubic B-splines.

Everything is separable, so evaluating a field or projecting an image costs three small products.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline

Factors = Sequence[np.ndarray]  # for each axis, (position, spline)
MM_PER_PERCENT_STRETCH = 0.1  # about the shift of a smooth warp that stretches so much


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """Covers a box of voxels. Past it, a field keeps the value at the box's face."""

    first_voxel: np.ndarray
    last_voxel: np.ndarray
    n_intervals: np.ndarray

    @classmethod
    def over(
        cls, first_voxel: np.ndarray, last_voxel: np.ndarray, spacing_voxels: np.ndarray
    ) -> "SplineBasis":
        last_voxel = np.maximum(last_voxel, first_voxel + 1)
        n_intervals = np.maximum(np.round((last_voxel - first_voxel) / spacing_voxels), 1)
        return cls(first_voxel, last_voxel, n_intervals.astype(int))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple((self.n_intervals + 3).tolist())

    def factors(self, positions: Sequence[np.ndarray], slope_axis: int | None = None) -> Factors:
        """The splines at these voxel positions, or their slope per voxel along one axis."""
        factors = []
        for axis, along in enumerate(positions):
            low, high, count = self.first_voxel[axis], self.last_voxel[axis], self.n_intervals[axis]
            knots = low + (high - low) / count * np.arange(-3, count + 4)
            splines = BSpline(knots, np.eye(count + 3), 3)
            values = splines(np.clip(along, low, high), nu=int(axis == slope_axis))
            if axis == slope_axis:
                values[(along < low) | (along > high)] = 0
            factors.append(values.astype(np.float32))
        return factors

    def roughness(self, order: int) -> np.ndarray:
        """The matrix whose quadratic form sums squared differences of neighbouring coefficients."""
        total = np.zeros((np.prod(self.shape),) * 2)
        for axis in range(3):
            parts = [np.eye(size) for size in self.shape]
            differences = np.diff(parts[axis], order, axis=0)
            parts[axis] = differences.T @ differences
            total += np.kron(np.kron(parts[0], parts[1]), parts[2])
        return total


def evaluate(coefficients: np.ndarray, factors: Factors) -> np.ndarray:
    x, y, z = factors
    field = x @ coefficients.astype(np.float32).reshape(x.shape[1], -1)
    field = y @ field.reshape(len(x), y.shape[1], z.shape[1])
    return (field.reshape(-1, z.shape[1]) @ z.T).reshape(len(x), len(y), len(z))


def project(image: np.ndarray, factors: Factors) -> np.ndarray:
    """The transpose of `evaluate`: the image's sum under each spline, flattened."""
    x, y, z = factors
    sums = (x.T @ image.reshape(len(x), -1)).reshape(-1, len(y), len(z))
    return ((y.T @ sums) @ z).ravel()


def gram(weights: np.ndarray, first: Factors, second: Factors) -> np.ndarray:
    """(spline of `first`, spline of `second`): the weighted sum of their product."""
    pairs = [
        (a[:, :, None].astype(float) * b[:, None, :]).reshape(len(a), -1)
        for a, b in zip(first, second, strict=True)
    ]
    sizes = [size for a, b in zip(first, second, strict=True) for size in (a.shape[1], b.shape[1])]
    sums = project(weights, pairs).reshape(sizes).transpose(0, 2, 4, 1, 3, 5)
    return sums.reshape(np.prod(sizes[::2]), -1)
