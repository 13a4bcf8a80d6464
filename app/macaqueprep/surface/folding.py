"""Registration by folding: sliding an animal's vertices until its folds match the template's.

It is a demons registration on the sphere (Yeo et al., 2010), of sulcal depth and curvature. The
warp has already brought the folds near each other, so the moves are small.
"""

import igl
import numpy as np
from scipy import sparse

from macaqueprep.surface.depth import sulcal_depth_mm
from macaqueprep.surface.geometry import Neighbours, dot, normals, unit
from macaqueprep.surface.morphometry import curvatures
from macaqueprep.surface.sphere import RADIUS_MM, SphereLocator, flipped_triangles
from macaqueprep.templates.model import Hemisphere, Mesh

_LEVELS = ((12, 15), (3, 15))  # coarse to fine: rings of smoothing, and iterations
_CURVATURE_WEIGHT = 0.5  # of depth's, when each has a standard deviation of 1
_LONGEST_STEP_EDGES = 0.5
_STEP_RINGS, _FIELD_RINGS = 4, 4
_LEAST_SLOPE = 0.05  # for each edge; on flatter ground a difference says nothing of the way


def folding_features(middle: Mesh) -> np.ndarray:
    """As (vertex, 2)."""
    return np.column_stack([sulcal_depth_mm(middle), curvatures(middle)[0]])


def register_folds(
    own: np.ndarray, target: np.ndarray, sphere: Mesh, is_measured: np.ndarray
) -> Mesh:
    """For each vertex of the template, the place on the sphere where the animal has its fold."""
    neighbours = Neighbours(sphere.triangles)
    locator = SphereLocator(sphere)
    home_mm = sphere.vertices_mm
    edge_mm = igl.avg_edge_length(home_mm, sphere.triangles)
    gradient = _vertex_gradient(sphere) * edge_mm
    own, target = (
        (maps - maps[is_measured].mean(axis=0))
        / maps[is_measured].std(axis=0)
        * [1, _CURVATURE_WEIGHT]
        for maps in (own, target)
    )
    places_mm = home_mm
    for n_rings, n_iterations in _LEVELS:
        moving, fixed = neighbours.mean(own, n_rings), neighbours.mean(target, n_rings)
        for _ in range(n_iterations):
            seen = locator.weights(places_mm) @ moving
            errors = fixed - seen
            slopes = (gradient @ (seen + fixed) / 2).reshape(3, len(seen), -1)
            stiffness = (slopes**2).sum(axis=(0, 2)) + _LEAST_SLOPE**2
            stiffness += (errors**2).sum(axis=1) / (2 * _LONGEST_STEP_EDGES) ** 2
            step_mm = (slopes * errors).sum(axis=2) * (edge_mm * is_measured / stiffness)
            moves_mm = places_mm - home_mm + neighbours.mean(step_mm.T, _STEP_RINGS)
            places_mm = RADIUS_MM * unit(home_mm + neighbours.mean(moves_mm, _FIELD_RINGS))
    while flipped_triangles(places_mm, sphere.triangles).any():
        places_mm = RADIUS_MM * unit(home_mm + 0.9 * neighbours.mean(places_mm - home_mm, 2))
    return Mesh(places_mm, sphere.triangles)


def resampled(pair: Hemisphere, sphere: Mesh, places: Mesh) -> Hemisphere:
    """The same surfaces, with their vertices at these places."""
    weights = SphereLocator(sphere).weights(places.vertices_mm)
    return Hemisphere(_curved(pair.white, weights), _curved(pair.pial, weights))


def _curved(mesh: Mesh, weights: sparse.csr_array) -> Mesh:
    """Half way from the flat triangle to its corners' tangent planes, so that no fold shrinks."""
    flat_mm = weights @ mesh.vertices_mm
    corners, shares = weights.indices.reshape(-1, 3), weights.data.reshape(-1, 3)
    across = normals(mesh)
    bulge_mm = np.zeros_like(flat_mm)
    for corner, share in zip(corners.T, shares.T, strict=True):
        under_mm = dot(mesh.vertices_mm[corner] - flat_mm, across[corner])
        bulge_mm += across[corner] * (share * under_mm)[:, None]
    return Mesh(flat_mm + bulge_mm / 2, mesh.triangles)


def _vertex_gradient(mesh: Mesh) -> sparse.csr_array:
    """From values at the vertices to all their x slopes, then the y slopes, and then z."""
    n_faces = len(mesh.triangles)
    touches = sparse.csr_array(
        (np.ones(3 * n_faces), (mesh.triangles.ravel(), np.repeat(np.arange(n_faces), 3)))
    )
    means = sparse.diags_array(1 / touches.sum(axis=1)) @ touches
    of_faces = sparse.csr_array(igl.grad(mesh.vertices_mm, mesh.triangles))
    return sparse.csr_array(sparse.block_diag([means] * 3) @ of_faces)
