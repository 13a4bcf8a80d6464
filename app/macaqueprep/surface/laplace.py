"""Thickness along the field lines of Laplace's equation (Jones et al., 2000).

The potential is 0 on the white surface and 1 on the pial. Each edge of the grid knows where a
surface cuts it (Shortley and Weller), so that the banks of a closed sulcus stay apart.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from macaqueprep.spatial.images import Grid, Volume, upright_grid
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.surface.geometry import distances_mm, length, unit
from macaqueprep.surface.raster import pierce
from macaqueprep.templates.model import Mesh

_NODES_PER_THICKNESS = 5
_NEAREST_CUT = 0.02  # of an edge; nearer ones would only slow the solver
_MOST_STEPS = 60
# Field lines meet a surface squarely, so their last stretch is the shortest way to it.
_LAST_STRETCH = 0.1  # of the potential


def laplace_thickness_mm(white: Mesh, pial: Mesh) -> np.ndarray:
    """The length of the line through each vertex of the middle surface."""
    spacing_mm = np.median(length(pial.vertices_mm - white.vertices_mm)) / _NODES_PER_THICKNESS
    corners_mm = np.vstack([white.vertices_mm, pial.vertices_mm])
    grid = upright_grid(corners_mm, 2 * spacing_mm, spacing_mm)
    potential, slopes = _solve(white, pial, grid)
    middle_mm, total_mm = (white.vertices_mm + pial.vertices_mm) / 2, np.zeros(len(corners_mm) // 2)
    for surface, step_mm in ((white, -spacing_mm / 3), (pial, spacing_mm / 3)):
        ends_mm, travelled_mm = _follow(middle_mm, potential, slopes, step_mm)
        total_mm += travelled_mm + distances_mm(ends_mm, surface)
    return total_mm


def _follow(
    starts_mm: np.ndarray, potential: Volume, slopes: list[Volume], step_mm: float
) -> tuple[np.ndarray, np.ndarray]:
    """Until the last stretch, or until the potential stops changing as it should."""

    def remaining(points_mm: np.ndarray) -> np.ndarray:
        values = sample_at(potential, points_mm)
        return 1 - values if step_mm > 0 else values

    points_mm, travelled_mm = starts_mm.copy(), np.zeros(len(starts_mm))
    moving, left = np.arange(len(starts_mm)), remaining(starts_mm)
    for _ in range(_MOST_STEPS):
        here_mm = points_mm[moving]
        next_mm = here_mm + step_mm * unit(np.column_stack([sample_at(s, here_mm) for s in slopes]))
        now_left = remaining(next_mm)
        goes_on = (now_left < left) & (now_left > _LAST_STRETCH)
        moving, left = moving[goes_on], now_left[goes_on]
        points_mm[moving] = next_mm[goes_on]
        travelled_mm[moving] += abs(step_mm)
    return points_mm, travelled_mm


def _solve(white: Mesh, pial: Mesh, grid: Grid) -> tuple[Volume, list[Volume]]:
    """The potential, and its slope along each axis."""
    in_white, in_pial = _encloses(white, grid), _encloses(pial, grid)
    nodes = np.flatnonzero(in_pial & ~in_white)
    n_nodes, number = len(nodes), np.full(in_pial.size, -1, np.int32)
    number[nodes] = np.arange(n_nodes)
    potential = (~in_white).astype(np.float32).ravel()
    # For each axis and heading: the next node, how far off it is, and its value if it is fixed.
    arms = []
    for axis in range(3):
        cuts = [_cuts(mesh, grid, axis, number) for mesh in (white, pial)]
        for heading, to_white, to_pial in zip((1, -1), *cuts, strict=True):
            beyond = nodes + heading * int(np.prod(grid.shape[axis + 1 :]))
            reach = np.minimum(to_white, to_pial)
            fixed = np.where(reach < 1, to_pial < to_white, potential[beyond])
            arms.append((np.where(reach < 1, -1, number[beyond]), reach.clip(_NEAREST_CUT), fixed))
    others, reaches, fixed = (np.array(part) for part in zip(*arms, strict=True))
    is_open, diagonal = others >= 0, (1 / reaches).sum(axis=0)
    pairs = (np.nonzero(is_open)[1], others[is_open])
    links = sparse.csr_array((np.ones(len(pairs[0]), np.float32), pairs), (n_nodes, n_nodes))
    matrix, pull = sparse.diags_array(diagonal) - links, (fixed * ~is_open / reaches).sum(axis=0)
    values, _ = cg(matrix, pull, rtol=1e-5, maxiter=500, M=sparse.diags_array(1 / diagonal))
    potential[nodes] = values
    rises, slopes = (np.where(is_open, values[others], fixed) - values) / reaches, []
    for axis in range(3):
        (ahead, behind), (far, near) = (a[2 * axis : 2 * axis + 2] for a in (rises, reaches))
        slopes.append(slope := np.zeros_like(potential))
        slope[nodes] = (ahead * near - behind * far) / (far + near)
    volumes = [Volume(data.reshape(grid.shape), grid.affine) for data in (potential, *slopes)]
    return volumes[0], volumes[1:]


def _encloses(mesh: Mesh, grid: Grid) -> np.ndarray:
    i, j, depth, step = pierce(mesh, grid)
    changes = np.zeros(grid.shape, np.int8)
    np.add.at(changes, (i, j, np.ceil(depth).astype(int)), step.astype(np.int8))
    return changes.cumsum(axis=2, dtype=np.int8) > 0


def _cuts(mesh: Mesh, grid: Grid, axis: int, number: np.ndarray) -> np.ndarray:
    """How far each numbered node is from the mesh, ahead and behind, up to one edge."""
    order = [*(other for other in range(3) if other != axis), axis]
    turned = Grid(tuple(grid.shape[n] for n in order), grid.affine[:, [*order, 3]])
    i, j, depth, _ = pierce(mesh, turned)
    numbers, before = number.reshape(grid.shape).transpose(order), depth.astype(int)
    # Nodes with no number, -1, fall into a spare last column.
    reach = np.ones((2, number.max() + 2), np.float32)
    np.minimum.at(reach[0], numbers[i, j, before], (depth - before).astype(np.float32))
    np.minimum.at(reach[1], numbers[i, j, before + 1], (before + 1 - depth).astype(np.float32))
    return reach[:, :-1]
