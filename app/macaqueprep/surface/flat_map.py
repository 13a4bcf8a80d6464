"""A flat map of the common mesh: the cortex without its medial wall, cut open and laid flat."""

import igl
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import splu

from macaqueprep.errors import ProcessingError
from macaqueprep.spatial.transforms import nearest_orthogonal
from macaqueprep.surface.geometry import Neighbours, dot, length
from macaqueprep.surface.morphometry import sulcal_depth_mm
from macaqueprep.templates.model import Mesh

# Each cut runs from the medial wall to the cortex's furthest point in one of these directions:
# the occipital, frontal and temporal poles, and the top.
_CUTS = ((0, -1, 0), (0, 1, 0), (0, 0.5, -1), (0, 0, 1))
_EASY_DEPTH_MM = 10.0  # a cut at this depth costs half as much
_N_RELAXATIONS = 40
_SHEAR_WEIGHT = 2.0  # over 1, angles count more than areas, which keeps triangles from turning over


def flatten(middle: Mesh, is_cortex: np.ndarray, side: str) -> Mesh:
    """It keeps the numbers of the vertices, and lacks the triangles of the wall and the cuts."""
    is_open = _with_cuts(middle, is_cortex)
    triangles = _disc(middle.triangles, is_open)
    vertices_mm, faces, _, used = igl.remove_unreferenced(middle.vertices_mm, triangles)
    rim = igl.boundary_loop(faces)
    if len(rim) != len(igl.boundary_facets(faces)[0]):
        raise ProcessingError("The template's cortex is no single sheet, and cannot be laid flat.")
    flat_mm = _relaxed(vertices_mm, faces, rim)
    # As the hemisphere is seen from its own side, with the top up.
    seen_mm = vertices_mm[:, 1:] * [-1 if side == "L" else 1, 1]
    flat_mm -= flat_mm.mean(axis=0)
    turn = nearest_orthogonal(flat_mm.T @ seen_mm)
    whole_mm = np.zeros_like(middle.vertices_mm)
    whole_mm[used, :2] = flat_mm @ turn if np.linalg.det(turn) > 0 else flat_mm
    return Mesh(whole_mm, triangles)


def _with_cuts(middle: Mesh, is_cortex: np.ndarray) -> np.ndarray:
    """Cuts keep to the floors of sulci where they can, as along the calcarine."""
    vertices_mm = middle.vertices_mm
    first, second = igl.edges(middle.triangles).T
    depths_mm = sulcal_depth_mm(middle)
    costs = length(vertices_mm[first] - vertices_mm[second]) / (_EASY_DEPTH_MM + depths_mm[first])
    graph = sparse.csr_array((costs, (first, second)), (len(vertices_mm),) * 2)
    is_open = ~is_cortex
    if not is_open.any():
        is_open[np.abs(vertices_mm[:, 0]).argmin()] = True
    _, before, _ = dijkstra(graph, False, np.flatnonzero(is_open), True, min_only=True)
    for heading in _CUTS:
        vertex = int((vertices_mm @ heading).argmax())
        while not is_open[vertex]:
            is_open[vertex] = True
            vertex = before[vertex]
    return is_open


def _disc(triangles: np.ndarray, is_open: np.ndarray) -> np.ndarray:
    """The triangles that touch no open vertex. Scraps and pinched vertices go too."""
    neighbours = Neighbours(triangles)
    while True:
        is_open = ~neighbours.largest_piece(~is_open)
        kept = triangles[~is_open[triangles].any(axis=1)]
        n_rim_edges = np.bincount(igl.boundary_facets(kept)[0].ravel(), minlength=len(is_open))
        if not (n_rim_edges > 2).any():
            return kept
        is_open = is_open | (n_rim_edges > 2)


def _relaxed(vertices_mm: np.ndarray, faces: np.ndarray, rim: np.ndarray) -> np.ndarray:
    """As rigid as possible (Liu et al., 2008), with the plane as complex numbers."""
    origins, ahead, aside = (vertices_mm[corner] for corner in faces.T)
    base_mm = length(ahead - origins)
    areas_mm2 = igl.doublearea(vertices_mm, faces) / 2
    along_mm = dot(aside - origins, ahead - origins) / base_mm
    corners = np.column_stack([0 * base_mm, base_mm, along_mm + 2j * areas_mm2 / base_mm])
    opposite = np.roll(corners, -2, axis=1) - np.roll(corners, -1, axis=1)
    slopes = 1j * opposite / (4 * areas_mm2[:, None])
    rows = np.repeat(np.arange(len(faces)), 3)
    # For each triangle, the part of its map that turns and scales, and the part that shears.
    turning = sparse.csr_array((slopes.conj().ravel(), (rows, faces.ravel())))
    shearing = turning.conj()
    weighted = turning.conj().T @ sparse.diags_array(areas_mm2)
    energy = weighted @ turning + _SHEAR_WEIGHT * (weighted.conj() @ shearing)
    energy += 1e-9 * sparse.eye_array(len(vertices_mm))
    solver = splu(sparse.csc_array(energy), "MMD_AT_PLUS_A", options={"SymmetricMode": True})
    start = igl.harmonic(vertices_mm, faces, rim, igl.map_vertices_to_circle(vertices_mm, rim), 1)
    places = start @ [1, 1j]
    for _ in range(_N_RELAXATIONS):
        turns = turning @ places
        places = solver.solve(weighted @ (turns / np.maximum(np.abs(turns), 1e-12)))
    flat_mm = np.column_stack([places.real, places.imag])
    return flat_mm * np.sqrt(areas_mm2.sum() / (igl.doublearea(flat_mm, faces).sum() / 2))
