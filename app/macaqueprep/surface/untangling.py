"""Parting surfaces where they cross themselves or each other."""

import igl
import igl.predicates
import numpy as np
from scipy.spatial import KDTree

from macaqueprep.surface.geometry import Neighbours, dot, normals, unit
from macaqueprep.templates.model import Mesh

_NARROWEST_SULCUS_MM, _THINNEST_BLADE_MM = 0.06, 0.25
_DEEPEST_OVERLAP_MM = 1.0
_N_PARTINGS = 2
_N_SWEEPS, _N_ROUNDS = 3, 15
_NUDGE_MM, _RETREAT = 0.02, 0.02  # the second is a share of the thickness
_NEARBY_MM = 1.5


def self_crossing_faces(mesh: Mesh) -> np.ndarray:
    return np.unique(igl.predicates.find_self_intersections(mesh.vertices_mm, mesh.triangles)[1])


def crossing_faces(first: Mesh, second: Mesh) -> np.ndarray:
    """As (N, 2): a face of the first, and one of the second."""
    arrays = (first.vertices_mm, first.triangles, second.vertices_mm, second.triangles)
    return igl.predicates.find_intersections(*arrays)[1].reshape(-1, 2)


def untangle(white: Mesh, pial: Mesh) -> tuple[Mesh, Mesh]:
    """One hemisphere's. Only what crosses, or nearly does, is moved."""
    triangles, neighbours = white.triangles, Neighbours(white.triangles)
    for _ in range(_N_PARTINGS):
        pial = _parted(pial, neighbours, 1, _NARROWEST_SULCUS_MM)
        white = _parted(white, neighbours, -1, _THINNEST_BLADE_MM)
    white_mm, pial_mm = white.vertices_mm, pial.vertices_mm
    for _ in range(_N_SWEEPS):
        faults = _faults(white_mm, pial_mm, triangles)
        if not faults.any():
            break
        is_near = _near(white_mm, faults[0] | faults[2]) | _near(pial_mm, faults[1] | faults[2])
        patch = triangles[is_near[triangles].any(axis=1)]
        for _ in range(_N_ROUNDS):
            in_white, in_pial, between = (neighbours.grown(f)[:, None] for f in faults)
            link_mm, outward = pial_mm - white_mm, neighbours.mean(normals(white))
            white_mm = np.where(in_white, neighbours.mean(white_mm), white_mm)
            # Smoothing undoes a fold, and a retreat towards the white surface parts two banks.
            pial_mm = np.where(in_pial, neighbours.mean(pial_mm - _RETREAT * link_mm), pial_mm)
            white_mm = white_mm + _NUDGE_MM * outward * np.where(between, -1, in_white)
            pial_mm = pial_mm + _NUDGE_MM * outward * between
            if not (faults := _faults(white_mm, pial_mm, patch)).any():
                break
    return Mesh(white_mm, triangles), Mesh(pial_mm, triangles)


def _parted(mesh: Mesh, neighbours: Neighbours, side: int, least_gap_mm: float) -> Mesh:
    """Where the mesh faces itself, on its outer (1) or inner (-1) side, both give way alike."""
    vertices_mm, triangles = mesh.vertices_mm, mesh.triangles
    ahead = side * unit(neighbours.mean(normals(mesh)))
    face_normals = side * igl.per_face_normals(vertices_mm, triangles)
    tree, lacking_mm = igl.AABB(), np.zeros(len(ahead))
    tree.init(vertices_mm, triangles)
    for heading, reach_mm in ((1, least_gap_mm), (-1, _DEEPEST_OVERLAP_MM)):
        rays = heading * ahead
        faces, distance_mm, _ = tree.intersect_ray_first(
            vertices_mm, triangles, vertices_mm + 1e-4 * rays, rays, reach_mm
        )
        is_met = (faces >= 0) & (dot(face_normals[faces], ahead) < -0.3) & (distance_mm < reach_mm)
        lacking_mm[is_met] = least_gap_mm - heading * distance_mm[is_met]
    retreat_mm = np.maximum(lacking_mm, neighbours.mean(lacking_mm)) / 2
    return Mesh(vertices_mm - ahead * retreat_mm[:, None], triangles)


def _faults(white_mm: np.ndarray, pial_mm: np.ndarray, triangles: np.ndarray) -> np.ndarray:
    """The vertices where the white crosses itself, where the pial does, and where they cross."""
    white, pial = Mesh(white_mm, triangles), Mesh(pial_mm, triangles)
    found = (self_crossing_faces(white), self_crossing_faces(pial), crossing_faces(white, pial))
    faults = np.zeros((3, len(white_mm)), bool)
    for row, faces in zip(faults, found, strict=True):
        row[triangles[faces]] = True
    return faults


def _near(vertices_mm: np.ndarray, is_chosen: np.ndarray) -> np.ndarray:
    tree = KDTree(vertices_mm[is_chosen])
    return np.isfinite(tree.query(vertices_mm, distance_upper_bound=_NEARBY_MM)[0])
