"""Where a closed mesh, or the cortex between two, lies on a grid, by the lines that pierce it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from macaqueprep.spatial.compiled import kernel
from macaqueprep.spatial.images import Grid, Volume, smooth
from macaqueprep.spatial.transforms import apply_affine
from macaqueprep.surface.geometry import both_sides
from macaqueprep.templates.model import Hemisphere, Mesh

_LINES_PER_VOXEL_SIDE = 3
# No line may pass through a vertex or an edge, where it would be counted twice or not at all.
_NUDGE_VOXELS = np.array([2**0.5, 3**0.5, 5**0.5]) * 1e-6

_TRUST_REACH_MM = 1.0


class Piercings(NamedTuple):
    """Each place where a line of the grid, along its last axis, meets the mesh."""

    i: np.ndarray
    j: np.ndarray
    depth: np.ndarray  # in voxels
    step: np.ndarray  # 1 where the line enters, -1 where it leaves


def pierce(mesh: Mesh, grid: Grid) -> Piercings:
    voxels = apply_affine(grid.world_to_voxel, mesh.vertices_mm) + _NUDGE_VOXELS
    i, j, depth, step = _pierce(voxels, mesh.triangles, grid.shape[0], grid.shape[1]).T
    handedness = np.sign(np.linalg.det(grid.affine))
    return Piercings(i.astype(np.intp), j.astype(np.intp), depth, step * handedness)


def inside_share(mesh: Mesh, grid: Grid) -> np.ndarray:
    """The share of each voxel that the mesh encloses. Where it overlaps itself, that is over 1."""
    n, (ni, nj, nk) = _LINES_PER_VOXEL_SIDE, grid.shape
    first = (1 / n - 1) / 2
    fine = grid.subgrid(
        np.array([first, first, 0]), np.array([ni * n, nj * n, nk]), np.array([1 / n, 1 / n, 1])
    )
    i, j, depth, step = pierce(mesh, fine)
    return _fill(i // n, j // n, depth, step / n**2, np.zeros(grid.shape, np.float32))


@kernel
def _pierce(voxels: np.ndarray, triangles: np.ndarray, ni: int, nj: int) -> np.ndarray:
    found = []
    for n in range(len(triangles)):
        a, b, c = voxels[triangles[n, 0]], voxels[triangles[n, 1]], voxels[triangles[n, 2]]
        first_i, last_i = np.ceil(min(a[0], b[0], c[0])), np.floor(max(a[0], b[0], c[0]))
        first_j, last_j = np.ceil(min(a[1], b[1], c[1])), np.floor(max(a[1], b[1], c[1]))
        for i in range(max(int(first_i), 0), min(int(last_i) + 1, ni)):
            for j in range(max(int(first_j), 0), min(int(last_j) + 1, nj)):
                u = (b[0] - i) * (c[1] - j) - (b[1] - j) * (c[0] - i)
                v = (c[0] - i) * (a[1] - j) - (c[1] - j) * (a[0] - i)
                w = (a[0] - i) * (b[1] - j) - (a[1] - j) * (b[0] - i)
                if min(u, v, w) > 0 or max(u, v, w) < 0:
                    depth = (u * a[2] + v * b[2] + w * c[2]) / (u + v + w)
                    found.append((float(i), float(j), depth, 1.0 if u < 0 else -1.0))
    return np.array(found)


@kernel
def _fill(
    i: np.ndarray, j: np.ndarray, depth: np.ndarray, step: np.ndarray, share: np.ndarray
) -> np.ndarray:
    ni, nj, nk = share.shape
    for n in range(len(i)):
        place = max(depth[n] + 0.5, 0.0)
        k = int(place)
        if k < nk:
            share[i[n], j[n], k] += step[n] * (k + 1 - place)
        if k + 1 < nk:
            share[i[n], j[n], k + 1] += step[n] * (place - k)
    for row in range(ni):
        for column in range(nj):
            for k in range(1, nk):
                share[row, column, k] += share[row, column, k - 1]
    return share


@dataclass(frozen=True, eq=False)
class Ribbon:
    """Shares of each voxel."""

    in_white: np.ndarray
    in_pial: np.ndarray
    trust: np.ndarray  # 0 beside the medial wall and a lesion, where nothing was fitted


def draw_ribbon(
    hemispheres: Mapping[str, Hemisphere], is_measured: Mapping[str, np.ndarray], grid: Grid
) -> Ribbon:
    """The cortex between the fitted surfaces, in the voxels of a scan."""
    both = both_sides(hemispheres)
    white, pial = both.white, both.pial
    in_white, in_pial = (np.clip(inside_share(mesh, grid), 0, 1) for mesh in (white, pial))
    is_fitted = np.concatenate([is_measured[side] for side in hemispheres])

    def nearness(is_chosen: np.ndarray) -> np.ndarray:
        counts = np.zeros(grid.shape, np.float32)
        for mesh in (white, pial):
            np.add.at(counts, grid.nearest_voxels(mesh.vertices_mm[is_chosen]), 1)
        return smooth(Volume(counts, grid.affine), _TRUST_REACH_MM).data

    fitted, unfitted = nearness(is_fitted), nearness(~is_fitted)
    trust = np.clip(2 * fitted / (fitted + unfitted + 1e-9) - 1, 0, 1)
    return Ribbon(in_white, np.maximum(in_pial, in_white), trust)
