"""Exact volume overlap between the voxels of two parallel grids."""

import numpy as np
from scipy import sparse

from macaqueprep.spatial.images import Grid


def overlap_matrix(fine: Grid, coarse: Grid) -> sparse.csr_array:
    """(fine voxel, coarse voxel): the share of each fine voxel that lies in each coarse one."""
    to_fine = fine.world_to_voxel @ coarse.affine
    steps = np.diag(to_fine)[:3]
    if not np.allclose(to_fine[:3, :3], np.diag(np.abs(steps)), atol=1e-4):
        raise ValueError("The grids are not parallel.")
    matrix = sparse.csr_array(np.ones((1, 1), np.float32))
    for axis, step in enumerate(steps):
        fine_edges = np.arange(fine.shape[axis] + 1)[:, None] - 0.5
        edges = to_fine[axis, 3] + (np.arange(coarse.shape[axis] + 1) - 0.5) * step
        shared = np.minimum(fine_edges[1:], edges[1:]) - np.maximum(fine_edges[:-1], edges[:-1])
        along_axis = sparse.csr_array(np.where(shared > 1e-4, shared, 0).astype(np.float32))
        matrix = sparse.kron(matrix, along_axis, format="csr")
    return matrix


def coarse_shares(
    data: np.ndarray, fine: Grid, coarse: Grid, overlap: sparse.csr_array
) -> np.ndarray:
    """The mean of a fine image over each coarse voxel, counting 0 past the fine grid."""
    sums = data.ravel().astype(np.float32) @ overlap
    return (sums * (fine.voxel_volume_mm3 / coarse.voxel_volume_mm3)).reshape(coarse.shape)
