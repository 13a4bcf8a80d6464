"""Where the meshes disagree with the tissues that were found without them.

Before the fit, the meshes are taken to folds that the warp missed, which are too far off for it.
First all that lies around a clear mismatch moves together, so that a thin blade is carried whole.
Then each surface goes on alone, where it is still far off or where the user has painted.
What still disagrees after the fit is listed, so that the user can look.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from macaqueprep.spatial.images import Volume, smooth
from macaqueprep.spatial.resampling import downsample, sample_at
from macaqueprep.spatial.transforms import Warp
from macaqueprep.surface.geometry import Neighbours, dot, normals, unit, vertex_areas_mm2
from macaqueprep.surface.raster import inside_share
from macaqueprep.templates.model import Hemisphere, Mesh, Parcellation

_BLUR_MM, _PAINT_BLUR_MM = 0.7, 0.35
_AHEAD_MM = 0.7
_CLEAR_MISMATCH = 0.55  # as where a flat surface is over 1 mm off. No thin blade reaches it.
_LEAST_PAINT_MISMATCH = 0.05
_MOST_STEPS, _STEP_MM = 14, 0.4
_COARSE_MM, _TOGETHER_MM = 1.0, 1.2
_USUAL_MISMATCH, _MM_PER_MISMATCH = 0.12, 6.0
_SMOOTHING_RINGS, _RELAXING = 3, 0.5

_DOUBTFUL = 0.4  # as where a flat surface is 0.8 mm off
_LEAST_AREA_MM2 = 3.0
REASONS = (
    "The white surface holds what looks like grey matter.",
    "The white surface leaves out what looks like white matter.",
    "The pial surface holds what looks like fluid, a vessel or fat.",
)


@dataclass(frozen=True, eq=False)
class Expected:
    """Shares of each voxel, on one grid."""

    in_white: Volume
    in_pial: Volume
    is_known: np.ndarray  # 0 in nuclei and ventricles, which may lie on either side of the meshes
    is_painted: np.ndarray


def _mismatch(mesh: Mesh, inside: Volume, expected: Expected, may_grow: bool) -> np.ndarray:
    """From -1 to 1 at each vertex. It is positive where the mesh should lie further out.

    Dura passes for grey matter, so a pial surface may not grow by this measure, unless painted.
    """
    lacking = inside.data - np.clip(inside_share(mesh, inside.grid), 0, 1)
    found = smooth(inside.with_data(lacking * expected.is_known), _BLUR_MM)
    ahead_mm = _AHEAD_MM * normals(mesh)
    outward, inward = (sample_at(found, mesh.vertices_mm + sign * ahead_mm) for sign in (1, -1))
    at_vertices = np.where(outward > -inward, outward * may_grow, inward)
    if not expected.is_painted.any():
        return at_vertices
    painted = smooth(inside.with_data(lacking * expected.is_painted), _PAINT_BLUR_MM)
    asked = sample_at(painted, mesh.vertices_mm)
    is_asked = np.abs(asked) > _LEAST_PAINT_MISMATCH
    return np.where(is_asked, asked + np.sign(asked) * _CLEAR_MISMATCH, at_vertices)


def reach_folds(start: Hemisphere, is_free: np.ndarray, expected: Expected) -> Hemisphere:
    """Both hemispheres as one mesh. Only what is clearly off moves, with its neighbours."""
    return _each_alone(_together(start, is_free, expected), is_free, expected)


def _together(pair: Hemisphere, is_free: np.ndarray, expected: Expected) -> Hemisphere:
    """The two faces of a blade that is only too thick pull against each other, and stay."""
    is_known = downsample(expected.in_white.with_data(expected.is_known), _COARSE_MM)
    grid = is_known.grid
    insides = [
        downsample(share, _COARSE_MM).data for share in (expected.in_white, expected.in_pial)
    ]
    for _ in range(_MOST_STEPS):
        sums = np.zeros((4, is_known.data.size))
        for mesh, inside, most in zip((pair.white, pair.pial), insides, (1, 0), strict=True):
            lacking = (inside - np.clip(inside_share(mesh, grid), 0, 1)) * is_known.data
            points_mm = mesh.vertices_mm[is_free]
            off = sample_at(smooth(is_known.with_data(lacking), _BLUR_MM), points_mm)
            off = np.minimum(off - np.clip(off, -_USUAL_MISMATCH, _USUAL_MISMATCH), most)
            voxels = np.ravel_multi_index(grid.nearest_voxels(points_mm), grid.shape)
            for row, weights in zip(sums, (*(normals(mesh)[is_free].T * off), None), strict=True):
                row += np.bincount(voxels, weights, len(row))
        *pulls, counts = (
            smooth(is_known.with_data(row.reshape(grid.shape)), _TOGETHER_MM).data for row in sums
        )
        steps_mm = _MM_PER_MISMATCH * np.array(pulls) / (counts + 0.1 * counts.max())
        if (longest_mm := np.linalg.norm(steps_mm, axis=0)).max() < _STEP_MM / 4:
            break
        steps_mm /= np.maximum(longest_mm / _STEP_MM, 1)
        field = Warp(np.eye(4), grid, steps_mm.astype(np.float32), -steps_mm.astype(np.float32))
        pair = pair.moved(field.fixed_to_moving)
    return pair


def _each_alone(start: Hemisphere, is_free: np.ndarray, expected: Expected) -> Hemisphere:
    white, pial = start.white, start.pial
    neighbours = Neighbours(white.triangles)

    def pull_mm(mesh: Mesh, inside: Volume, may_grow: bool) -> np.ndarray:
        off = _mismatch(mesh, inside, expected, may_grow) * is_free
        strength = np.sign(off) * np.clip((np.abs(off) - _CLEAR_MISMATCH) / 0.15, 0, 1)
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
        white_mm = pull_mm(white, expected.in_white, True)
        pial_mm = pull_mm(pial, expected.in_pial, False)
        if max(np.abs(white_mm).max(), np.abs(pial_mm).max()) < _STEP_MM / 10:
            break
        # Two banks that touch show no pial edge, so the pial surface goes with the white.
        is_idle = 1 - np.minimum(np.linalg.norm(pial_mm, axis=1, keepdims=True) / _STEP_MM, 1)
        white, pial = moved(white, white_mm), moved(pial, pial_mm + is_idle * white_mm)
    return Hemisphere(white, pial)


def find_doubts(pair: Hemisphere, is_measured: np.ndarray, expected: Expected) -> np.ndarray:
    """For each vertex 0, or the number of one of `REASONS`, from 1."""
    white = _mismatch(pair.white, expected.in_white, expected, True)
    pial = _mismatch(pair.pial, expected.in_pial, expected, False)
    signs = np.column_stack([-white, white, -pial])
    is_doubtful = is_measured & (signs.max(axis=1) > _DOUBTFUL)
    patches = Neighbours(pair.white.triangles).pieces(is_doubtful)
    is_large = np.bincount(patches, vertex_areas_mm2(pair.middle)) >= _LEAST_AREA_MM2
    return (signs.argmax(axis=1) + 1) * (is_doubtful & is_large[patches])


def doubt_table(
    hemispheres: Mapping[str, Hemisphere],
    doubts: Mapping[str, np.ndarray],
    atlas: Mapping[str, Parcellation] | None,
) -> pd.DataFrame:
    """A row for each patch, the largest first. Its place is that of its central vertex."""
    rows = []
    for side, pair in hemispheres.items():
        patches = Neighbours(pair.white.triangles).pieces(doubts[side] > 0)
        areas_mm2 = vertex_areas_mm2(pair.middle)
        names = {region.index: region.name for region in atlas[side].regions} if atlas else {}
        for patch in range(1, patches.max() + 1):
            members = np.flatnonzero(patches == patch)
            reason = int(np.bincount(doubts[side][members]).argmax())
            points_mm = (pair.pial if reason == len(REASONS) else pair.white).vertices_mm[members]
            central = np.linalg.norm(points_mm - points_mm.mean(axis=0), axis=1).argmin()
            vertex = members[central]
            region = names.get(atlas[side].labels[vertex]) if atlas else None
            place = (vertex, *points_mm[central].round(1))
            rows.append((side, region, *place, areas_mm2[members].sum(), REASONS[reason - 1]))
    columns = ["hemisphere", "name", "vertex", "x_mm", "y_mm", "z_mm", "area_mm2", "reason"]
    return pd.DataFrame(rows, columns=columns).sort_values("area_mm2", ascending=False)
