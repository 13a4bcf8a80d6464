"""Finding a smooth static shift that lowers some cost. The phase-encode axis is the last one."""

from collections.abc import Callable

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

from macaqueprep.spatial.compiled import kernel
from macaqueprep.spatial.spline_basis import SplineBasis, evaluate, project

# From a shift and its slope, each voxel's residual and the residual's derivatives by those two.
Residuals = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray | float]]

_STEEPEST = 0.85  # at 1, tissue would fold onto itself
_FOLD_PENALTY = 20.0
_N_ITERATIONS = 50


def improve_shift(
    shift: np.ndarray, residuals: Residuals, spacing_voxels: np.ndarray, stiffness: float
) -> np.ndarray:
    """Add the spline field with this knot spacing that best lowers the squared residuals.

    `stiffness` weighs the added field's squared slope per voxel against them.
    """
    basis = SplineBasis.over(np.zeros(3), np.array(shift.shape) - 1.0, spacing_voxels)
    positions = [np.arange(size) for size in shift.shape]
    values, slopes = basis.factors(positions), basis.factors(positions, 2)
    start_slope, cell_voxels = np.gradient(shift, axis=2), float(np.prod(spacing_voxels))

    def cost(flat: np.ndarray) -> tuple[float, np.ndarray]:
        slope = start_slope + evaluate(flat, slopes)
        misfit, by_shift, by_slope = residuals(shift + evaluate(flat, values), slope)
        excess = slope - np.clip(slope, -_STEEPEST, _STEEPEST)
        total = np.sum(misfit**2, dtype=float) + _FOLD_PENALTY * np.sum(excess**2, dtype=float)
        gradient = project(misfit * by_shift, values) + project(
            misfit * by_slope + _FOLD_PENALTY * excess, slopes
        )
        total, gradient = total / cell_voxels, gradient.astype(float) / cell_voxels
        for axis in range(3):
            steps = np.diff(flat.reshape(basis.shape), axis=axis)
            weight = stiffness / spacing_voxels[2] ** 2
            total += weight * np.sum(steps**2)
            gradient -= weight * np.diff(steps, axis=axis, prepend=0, append=0).ravel()
        return float(total), 2 * gradient

    with threadpool_limits(1):  # the products are too small to gain from threads
        result = optimize.minimize(
            cost,
            np.zeros(np.prod(basis.shape)),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": _N_ITERATIONS, "ftol": 1e-6},
        )
    return shift + evaluate(result.x, values)


@kernel
def sample_shifted(image: np.ndarray, shift: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Catmull-Rom values of `image` at `k + shift` along the last axis, and their slopes."""
    values, slopes = np.empty_like(image), np.empty_like(image)
    last = image.shape[2] - 1
    for i in range(image.shape[0]):
        for j in range(image.shape[1]):
            line = image[i, j]
            for k in range(last + 1):
                place = min(max(k + shift[i, j, k], 0.0), last)
                n = min(max(int(place), 0), last)
                t = place - n
                a, b, c, d = (
                    line[max(n - 1, 0)],
                    line[n],
                    line[min(n + 1, last)],
                    line[min(n + 2, last)],
                )
                first, second, third = c - a, 2 * a - 5 * b + 4 * c - d, 3 * (b - c) + d - a
                values[i, j, k] = b + 0.5 * t * (first + t * (second + t * third))
                slopes[i, j, k] = (
                    0.5 * (first + t * (2 * second + 3 * t * third)) * (0 < place < last)
                )
    return values, slopes


def with_axis_last(data: np.ndarray, axis: int) -> np.ndarray:
    return np.ascontiguousarray(np.swapaxes(data, axis, 2), np.float32)


def spacing_with_axis_last(spacing_mm: float, voxel_size_mm: np.ndarray, axis: int) -> np.ndarray:
    spacing = np.maximum(spacing_mm / voxel_size_mm, 2)
    spacing[[axis, 2]] = spacing[[2, axis]]
    return spacing
