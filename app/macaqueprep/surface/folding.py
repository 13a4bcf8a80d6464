"""Registration by folding: sliding an animal's vertices until its folds match the template's.

It is a demons registration on the sphere (Yeo et al., 2010), of sulcal depth and curvature. The
warp has already brought the folds near each other, so the moves are small.
"""

import igl
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from macaqueprep.errors import ProcessingError
from macaqueprep.spatial.compiled import kernel
from macaqueprep.spatial.transforms import nearest_orthogonal
from macaqueprep.surface.geometry import Neighbours, dot, normals, unit
from macaqueprep.surface.morphometry import curvatures, sulcal_depth_mm
from macaqueprep.templates.model import Hemisphere, Mesh

_SPHERE_RADIUS_MM = 100.0  # as Workbench and FreeSurfer expect
_N_ROUNDING_STEPS, _STEP_PER_VERTEX = 20, 0.05

_LEVELS = ((12, 15), (3, 15))  # coarse to fine: rings of smoothing, and iterations
_CURVATURE_WEIGHT = 0.5  # of depth's, when each has a standard deviation of 1
_LONGEST_STEP_EDGES = 0.5
_STEP_RINGS, _FIELD_RINGS = 4, 4
_LEAST_SLOPE = 0.05  # for each edge; on flatter ground a difference says nothing of the way


def to_sphere(mesh: Mesh) -> Mesh:
    """Each vertex moves to the middle of its neighbours, so an even mesh stays even."""
    linked = sparse.csr_array(igl.adjacency_matrix(mesh.triangles), dtype=float)
    laplacian = sparse.diags_array(linked.sum(axis=1)) - linked
    n_vertices = len(mesh.vertices_mm)
    system = sparse.eye_array(n_vertices) + _STEP_PER_VERTEX * n_vertices * laplacian
    solver = splu(sparse.csc_array(system), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    places = centred_mm = mesh.vertices_mm - mesh.vertices_mm.mean(axis=0)
    for _ in range(_N_ROUNDING_STEPS):
        places = solver.solve(places)
        places = unit(places - places.mean(axis=0))
    if _flipped_triangles(places, mesh.triangles).any():
        raise ProcessingError("The template's mesh cannot be laid on a sphere without folds.")
    upright = nearest_orthogonal(places.T @ centred_mm)
    return Mesh(_SPHERE_RADIUS_MM * places @ upright, mesh.triangles)


def _flipped_triangles(places: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """Of a sphere around the origin."""
    a, b, c = places[triangles.T]
    return dot(a, np.cross(b - a, c - a)) <= 0


class _SphereLocator:
    """Finds where one point for each vertex lies. Each search starts where the last one ended."""

    def __init__(self, sphere: Mesh) -> None:
        self._sphere = sphere
        self._across = igl.triangle_triangle_adjacency(sphere.triangles)[0].astype(np.int64)
        self._faces = np.zeros(len(sphere.vertices_mm), np.int64)
        self._faces[sphere.triangles] = np.arange(len(sphere.triangles))[:, None]

    def weights(self, points_mm: np.ndarray) -> sparse.csr_array:
        """The matrix that takes values at the vertices to values at the points."""
        sphere = self._sphere
        points_mm = np.ascontiguousarray(points_mm, float)
        shares = _walk(points_mm, sphere.vertices_mm, sphere.triangles, self._across, self._faces)
        starts = np.arange(0, shares.size + 1, 3)
        corners = sphere.triangles[self._faces].ravel()
        return sparse.csr_array((shares.ravel(), corners, starts), (len(shares), len(shares)))


@kernel
def _walk(
    points: np.ndarray,
    vertices: np.ndarray,
    triangles: np.ndarray,
    across: np.ndarray,
    faces: np.ndarray,
) -> np.ndarray:
    """Steps over the edge that the point lies furthest beyond. `faces` is changed in place."""
    shares = np.empty((len(points), 3))
    for n in range(len(points)):
        x, y, z = points[n]
        for _ in range(len(triangles)):
            worst = 0
            for corner in range(3):
                a = vertices[triangles[faces[n], (corner + 1) % 3]]
                b = vertices[triangles[faces[n], (corner + 2) % 3]]
                shares[n, corner] = (
                    x * (a[1] * b[2] - a[2] * b[1])
                    + y * (a[2] * b[0] - a[0] * b[2])
                    + z * (a[0] * b[1] - a[1] * b[0])
                )
                if shares[n, corner] < shares[n, worst]:
                    worst = corner
            if shares[n, worst] >= -1e-6:
                break
            faces[n] = across[faces[n], (worst + 1) % 3]
        shares[n] /= shares[n].sum()
    return shares


def folding_features(middle: Mesh) -> np.ndarray:
    """As (vertex, 2)."""
    return np.column_stack([sulcal_depth_mm(middle), curvatures(middle)[0]])


def register_folds(
    own: np.ndarray, target: np.ndarray, sphere: Mesh, is_measured: np.ndarray
) -> Mesh:
    """For each vertex of the template, the place on the sphere where the animal has its fold."""
    neighbours = Neighbours(sphere.triangles)
    locator = _SphereLocator(sphere)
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
            places_mm = _SPHERE_RADIUS_MM * unit(home_mm + neighbours.mean(moves_mm, _FIELD_RINGS))
    while _flipped_triangles(places_mm, sphere.triangles).any():
        places_mm = _SPHERE_RADIUS_MM * unit(
            home_mm + 0.9 * neighbours.mean(places_mm - home_mm, 2)
        )
    return Mesh(places_mm, sphere.triangles)


def resampled(pair: Hemisphere, sphere: Mesh, places: Mesh) -> Hemisphere:
    """The same surfaces, with their vertices at these places."""
    weights = _SphereLocator(sphere).weights(places.vertices_mm)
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
