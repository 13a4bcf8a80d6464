"""Smoothing along the surface, and smoothing the surface itself."""

import igl
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from macaqueprep.surface.geometry import Neighbours, vertex_areas_mm2
from macaqueprep.templates.model import Mesh

_FWHM_PER_SIGMA = 2.3548
_N_STEPS = 24  # implicit steps have the right variance, and near a Gaussian's shape by this many
_INFLATING_RINGS = 150


def smooth_along(mesh: Mesh, maps: np.ndarray, fwhm_mm: float) -> np.ndarray:
    """Geodesically, by diffusion. `maps` is (vertex, map); nothing flows into or across a NaN."""
    is_known = np.isfinite(maps).all(axis=1)
    if fwhm_mm == 0 or not is_known.any():
        return maps
    # The intrinsic Delaunay weights are never negative, so no value overshoots.
    weights = igl.intrinsic_delaunay_cotmatrix(mesh.vertices_mm, mesh.triangles)[0]
    weights = sparse.csr_array(weights)[is_known][:, is_known]
    laplacian = weights - sparse.diags_array(weights.sum(axis=1))
    areas_mm2, values = vertex_areas_mm2(mesh)[is_known] + 1e-9, maps[is_known]
    step_mm2 = (fwhm_mm / _FWHM_PER_SIGMA) ** 2 / 2 / _N_STEPS
    solver = splu(sparse.csc_array(sparse.diags_array(areas_mm2) - step_mm2 * laplacian))
    for _ in range(_N_STEPS):
        values = solver.solve(areas_mm2[:, None] * values)
    smoothed = np.full(maps.shape, np.nan)
    smoothed[is_known] = values
    return smoothed


def inflated(mesh: Mesh) -> Mesh:
    """With its sulci opened, for display. It keeps its centre and about its size."""
    before_mm = mesh.vertices_mm - (centre_mm := mesh.vertices_mm.mean(axis=0))
    after_mm = Neighbours(mesh.triangles).mean(before_mm, _INFLATING_RINGS)
    after_mm -= after_mm.mean(axis=0)
    return Mesh(centre_mm + after_mm * before_mm.std() / after_mm.std(), mesh.triangles)
