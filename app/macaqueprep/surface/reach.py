"""Taking the warped meshes to folds that the warp missed, which are too far off for the fit.

The meshes are drawn into the scan, and compared with the tissues that were found without them.
Both are blurred, so a blade that is only thinner than expected makes no difference.
"""

from dataclasses import dataclass

import numpy as np

from macaqueprep.spatial.images import Volume, smooth
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.surface.geometry import Neighbours, dot, normals, unit
from macaqueprep.surface.raster import inside_share
from macaqueprep.templates.model import Hemisphere, Mesh

_BLUR_MM, _PAINT_BLUR_MM = 0.7, 0.35
CLEAR_MISMATCH = 0.3  # as where a flat surface is 0.6 mm off
_LEAST_PAINT_MISMATCH = 0.05
_MOST_STEPS, _STEP_MM = 14, 0.4
_SMOOTHING_RINGS, _RELAXING = 3, 0.5


@dataclass(frozen=True, eq=False)
class Expected:
    """Shares of each voxel, on one grid."""

    in_white: Volume
    in_pial: Volume
    is_known: np.ndarray  # 0 in nuclei and ventricles, which may lie on either side of the meshes
    is_painted: np.ndarray


def mismatch(mesh: Mesh, inside: Volume, expected: Expected) -> np.ndarray:
    """From -1 to 1 at each vertex. It is positive where the mesh should lie further out."""
    lacking = inside.data - np.clip(inside_share(mesh, inside.grid), 0, 1)
    found = smooth(inside.with_data(lacking * expected.is_known), _BLUR_MM)
    at_vertices = sample_at(found, mesh.vertices_mm)
    if not expected.is_painted.any():
        return at_vertices
    painted = smooth(inside.with_data(lacking * expected.is_painted), _PAINT_BLUR_MM)
    asked = sample_at(painted, mesh.vertices_mm)
    is_asked = np.abs(asked) > _LEAST_PAINT_MISMATCH
    return np.where(is_asked, asked + np.sign(asked) * CLEAR_MISMATCH, at_vertices)


def reach_folds(start: Hemisphere, is_free: np.ndarray, expected: Expected) -> Hemisphere:
    """Both hemispheres as one mesh. Only what is clearly off moves, with its neighbours."""
    white, pial = start.white, start.pial
    neighbours = Neighbours(white.triangles)

    def pull_mm(mesh: Mesh, inside: Volume) -> np.ndarray:
        off = mismatch(mesh, inside, expected) * is_free
        strength = np.sign(off) * np.clip((np.abs(off) - CLEAR_MISMATCH) / 0.15, 0, 1)
        heading = unit(neighbours.mean(normals(mesh), 2))
        return neighbours.mean(heading * strength[:, None], _SMOOTHING_RINGS) * _STEP_MM

    def moved(mesh: Mesh, by_mm: np.ndarray) -> Mesh:
        # Vertices also slide along the surface, so that they stay spread over a growing fold.
        sliding_mm = neighbours.mean(mesh.vertices_mm) - mesh.vertices_mm
        across = normals(mesh)
        sliding_mm -= across * dot(sliding_mm, across)[:, None]
        share = np.minimum(np.linalg.norm(by_mm, axis=1, keepdims=True) / (_STEP_MM / 4), 1)
        return Mesh(mesh.vertices_mm + by_mm + _RELAXING * share * sliding_mm, mesh.triangles)

    for _ in range(_MOST_STEPS):
        white_mm = pull_mm(white, expected.in_white)
        pial_mm = pull_mm(pial, expected.in_pial)
        if max(np.abs(white_mm).max(), np.abs(pial_mm).max()) < _STEP_MM / 10:
            break
        # Two banks that touch show no pial edge, so the pial surface goes with the white.
        is_idle = 1 - np.minimum(np.linalg.norm(pial_mm, axis=1, keepdims=True) / _STEP_MM, 1)
        white, pial = moved(white, white_mm), moved(pial, pial_mm + is_idle * white_mm)
    return Hemisphere(white, pial)
