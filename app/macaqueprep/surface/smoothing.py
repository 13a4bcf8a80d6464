"""Smoothing along the surface, and smoothing the surface itself."""

import math
from collections.abc import Callable, Sequence

import igl
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from macaqueprep.spatial.images import FWHM_PER_SIGMA
from macaqueprep.spatial.threads import map_in_threads
from macaqueprep.surface.geometry import Neighbours, vertex_areas_mm2
from macaqueprep.templates.model import Mesh

_N_STEPS = 24  # implicit steps have the right variance, and near a Gaussian's shape by this many
_INFLATING_RINGS = 150
_MOST_OUTFLOW = 0.8  # of a vertex's value in one explicit step
_EXACT_SHARE = 0.9  # of the vertices
_FRAMES_PER_CHUNK = 32


def smooth_along(
    mesh: Mesh, maps: np.ndarray, fwhm_mm: float, areas_mm2: np.ndarray | None = None
) -> np.ndarray:
    """Geodesically, by diffusion. `maps` is (vertex, map); nothing flows into or across a NaN."""
    is_known = np.isfinite(maps).all(axis=1)
    if fwhm_mm == 0 or not is_known.any():
        return maps
    laplacian = _laplacian([mesh], is_known)
    areas_mm2 = (vertex_areas_mm2(mesh) if areas_mm2 is None else areas_mm2)[is_known] + 1e-9
    values = maps[is_known]
    step_mm2 = (fwhm_mm / FWHM_PER_SIGMA) ** 2 / 2 / _N_STEPS
    solver = splu(sparse.csc_array(sparse.diags_array(areas_mm2) - step_mm2 * laplacian))
    for _ in range(_N_STEPS):
        values = solver.solve(areas_mm2[:, None] * values)
    smoothed = np.full(maps.shape, np.nan)
    smoothed[is_known] = values
    return smoothed


def _laplacian(meshes: Sequence[Mesh], vertices: np.ndarray) -> sparse.csr_array:
    """The intrinsic Delaunay weights are never negative, so no value overshoots."""
    whole = [igl.intrinsic_delaunay_cotmatrix(m.vertices_mm, m.triangles)[0] for m in meshes]
    weights = sparse.csr_array(sparse.block_diag(whole))[vertices][:, vertices]
    return weights - sparse.diags_array(weights.sum(axis=1))


class Diffusion:
    """Smoothing along meshes by explicit steps, which for many frames is far quicker than a solver.

    Values are those of the chosen `vertices`, which are numbered through all meshes. Nothing flows
    through the others.
    """

    def __init__(self, meshes: Sequence[Mesh], vertices: np.ndarray) -> None:
        self._laplacian = _laplacian(meshes, vertices)
        self._areas_mm2 = np.concatenate([vertex_areas_mm2(m) for m in meshes])[vertices] + 1e-9

    def smoother(self, fwhm_mm: float) -> Callable[[np.ndarray], np.ndarray]:
        """For arrays whose first axis is the vertex."""
        time_mm2 = (fwhm_mm / FWHM_PER_SIGMA) ** 2 / 2
        outflow = -self._laplacian.diagonal() / _MOST_OUTFLOW
        n_steps = math.ceil(time_mm2 * np.quantile(outflow / self._areas_mm2, _EXACT_SHARE))
        step_mm2 = time_mm2 / max(n_steps, 1)
        # The few most crowded vertices take a larger area, and so stay stable at this step.
        rates = sparse.diags_array(step_mm2 / np.maximum(self._areas_mm2, step_mm2 * outflow))
        step = sparse.csr_array(
            sparse.eye_array(len(outflow)) + rates @ self._laplacian, dtype="f4"
        )

        def smooth(values: np.ndarray) -> np.ndarray:
            for _ in range(n_steps):
                values = step @ values
            return values

        return smooth

    def smooth_series(self, frames: np.ndarray, fwhm_mm: float, n_threads: int) -> None:
        """In place. `frames` is (frame, vertex)."""
        smooth = self.smoother(fwhm_mm)

        def smooth_chunk(chunk: np.ndarray) -> None:
            chunk[:] = smooth(np.ascontiguousarray(chunk.T)).T

        chunks = np.array_split(frames, len(frames) // _FRAMES_PER_CHUNK + 1)
        map_in_threads(smooth_chunk, chunks, n_threads)


def inflated(mesh: Mesh) -> Mesh:
    """With its sulci opened, for display. It keeps its centre and about its size."""
    before_mm = mesh.vertices_mm - (centre_mm := mesh.vertices_mm.mean(axis=0))
    after_mm = Neighbours(mesh.triangles).mean(before_mm, _INFLATING_RINGS)
    after_mm -= after_mm.mean(axis=0)
    return Mesh(centre_mm + after_mm * before_mm.std() / after_mm.std(), mesh.triangles)
