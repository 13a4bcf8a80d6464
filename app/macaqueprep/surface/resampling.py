"""Carrying maps from one mesh to another that lies on it, such as a registered sphere."""

import igl
import numpy as np
from scipy import sparse

from macaqueprep.templates.model import Mesh


def barycentric_weights(source: Mesh, points_mm: np.ndarray) -> sparse.csr_array:
    """(point, vertex): how the nearest place on the mesh mixes its triangle's corners."""
    points_mm = np.ascontiguousarray(points_mm, float)
    _, faces, nearest_mm = igl.point_mesh_squared_distance(
        points_mm, source.vertices_mm, source.triangles
    )
    corners = source.triangles[faces]
    shares = igl.barycentric_coordinates(nearest_mm, *source.vertices_mm[corners.T])
    shares = np.nan_to_num(shares, nan=1 / 3).clip(0)  # a triangle may have no area
    rows = np.repeat(np.arange(len(points_mm)), 3)
    shape = (len(points_mm), len(source.vertices_mm))
    return sparse.csr_array((shares.ravel(), (rows, corners.ravel())), shape)


def mixed(weights: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """NaN is mixed into nothing, and stays where it has most of the weight."""
    is_known = np.isfinite(values)
    shares = weights @ is_known.astype(np.float32)
    return weights @ np.where(is_known, values, 0) / np.where(shares >= 0.5, shares, np.nan)


def asymmetry(left: np.ndarray, right: np.ndarray, to_left: sparse.csr_array) -> np.ndarray:
    """Left minus right, over their mean, on the left mesh."""
    mirrored = mixed(to_left, right)
    return 2 * (left - mirrored) / (left + mirrored)
