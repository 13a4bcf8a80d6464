"""Keeping changes of brightness, such as activation, out of an estimate of motion.

An edge that brightens on one side looks a little as if it had moved. Two things tell them apart.
Much of a change of brightness is smooth, and the rest of it is confined to a part of the brain,
whereas a movement shows at every edge.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

_KNOT_SPACING_MM = 8.0  # finer knots would take the edges that show motion, too
_LEAST_FRAMES = 8  # fewer cannot tell a pattern from noise
_WORST_MISFIT = 2.0  # of the median frame's; a worse frame is spoiled, and shows no activity
_LEAST_STRENGTH = 1.5  # of the median pattern's, which is noise
_QUIET_SHARE = 0.25  # at least this much of the brain is taken to be quiet
_QUIET_RANGE = 1.3  # chance lifts a quiet place about this far over that part
_N_ROUNDS = 4


def blind_to_brightness(
    design: np.ndarray,
    values: np.ndarray,
    points_mm: np.ndarray,
    weights: np.ndarray,
    residuals: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A design and weights for a least-squares fit of motion that activation does not move.

    `design` is (parameter, point): how the reference's `values` change with each parameter.
    `residuals` is (frame, point), of some frames that are nearly aligned.
    """
    basis = _trilinear_basis(points_mm)
    without_gain = _gain_remover(basis, values, weights)
    patterns = _changing_patterns(residuals, design, weights)
    if len(patterns):
        weights = _quiet_weights(without_gain(patterns), without_gain(design), basis, weights)
        without_gain = _gain_remover(basis, values, weights)
    return without_gain(design).astype(np.float32), weights.astype(np.float32)


def _changing_patterns(
    residuals: np.ndarray, design: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """(pattern, point): the images that come and go, beyond what motion and noise explain."""
    if len(residuals) < _LEAST_FRAMES:
        return np.empty((0, len(weights)))
    some = residuals[np.linspace(0, len(residuals) - 1, 7).astype(int), ::8]
    misfits = np.abs(residuals[:, ::8] - np.median(some, axis=0)) @ weights[::8]
    residuals = residuals[misfits <= _WORST_MISFIT * np.median(misfits)]
    left = _unexplained(residuals - residuals.mean(axis=0), design, weights)
    strengths, courses = np.linalg.eigh(left @ left.T)
    return courses[:, strengths > _LEAST_STRENGTH * abs(np.median(strengths))].T @ left


def _quiet_weights(
    patterns: np.ndarray, design: np.ndarray, basis: sparse.csr_array, weights: np.ndarray
) -> np.ndarray:
    """Lower where the patterns lie. Their fit is repeated, since those places mislead the first."""
    quiet = weights
    for _ in range(_N_ROUNDS):
        energy = np.sum(_unexplained(patterns, design, quiet) ** 2, axis=0)
        nearby = basis @ (basis.T @ (weights * energy) / (basis.T @ weights + 1e-9))
        usual = _QUIET_RANGE * np.quantile(nearby[weights > 0], _QUIET_SHARE) + 1e-20
        quiet = weights * (usual / np.maximum(nearby, usual)) ** 3
    return quiet


def _unexplained(rows: np.ndarray, design: np.ndarray, weights: np.ndarray) -> np.ndarray:
    weighted = design * weights
    inverse = np.linalg.pinv(weighted.astype(float) @ design.T, rcond=1e-12)
    return rows - (rows @ weighted.T @ inverse).astype(rows.dtype) @ design


def _gain_remover(
    basis: sparse.csr_array, values: np.ndarray, weights: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    """Maps (row, point) arrays to the part that no smooth gain on `values` can imitate."""
    gains = sparse.diags_array(values.astype(float)) @ basis
    weighted = (sparse.diags_array(weights.astype(float)) @ gains).T
    gram = (weighted @ gains).tocsc()
    ridge = sparse.diags_array(1e-3 * gram.diagonal() + 1e-20, format="csc")
    solver = splu(gram + ridge, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    return lambda rows: rows - (gains @ solver.solve(weighted @ rows.T)).T


def _trilinear_basis(points_mm: np.ndarray) -> sparse.csr_array:
    """(point, knot), for the knots that some point is near."""
    places = (points_mm - points_mm.min(axis=0)) / _KNOT_SPACING_MM
    cells = places.astype(int)
    sides = np.stack([1 - (places - cells), places - cells])
    shape = cells.max(axis=0) + 2
    corners = np.array(list(itertools.product((0, 1), repeat=3)))
    shares = np.stack([sides[i, :, 0] * sides[j, :, 1] * sides[k, :, 2] for i, j, k in corners], 1)
    knots = np.ravel_multi_index(cells.T, shape)[:, None] + np.ravel_multi_index(corners.T, shape)
    numbers = np.cumsum(np.bincount(knots.ravel()) > 0) - 1
    starts = np.arange(0, knots.size + 1, len(corners))
    return sparse.csr_array((shares.ravel(), numbers[knots.ravel()], starts))
