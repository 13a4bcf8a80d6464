"""The phantom's folded cerebrum: two nested surfaces, each a radius for every direction."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull

from macaqueprep.templates.model import Mesh

HEMISPHERE_CENTRE_MM = np.array([12.0, 8.0, 19.0], np.float32)  # of the right one
_THICKNESS_MM = 2.0
_N_WAVES = 16
_FOLDS_PER_RADIAN = 7.0
_CORE_MM = 8.0  # no sulcus reaches into this radius
_SULCUS_DEPTH = 0.4  # of the radius outside the core


def ellipsoid(
    points: np.ndarray, centre: tuple[float, ...], radii: tuple[float, ...]
) -> np.ndarray:
    """Under 1 inside, 1 on the surface."""
    scaled = (points - np.array(centre, np.float32)) / np.array(radii, np.float32)
    return np.sqrt(np.einsum("...i,...i", scaled, scaled))


def envelope(points: np.ndarray) -> np.ndarray:
    """The unfolded right cerebrum, under 1 inside: narrow in front, with a temporal lobe."""
    taper = 1 + 0.35 * np.clip((points[..., 1:2] - 12) / 32, 0, 1) ** 2
    main = ellipsoid(
        points * np.where([1, 0, 1], taper, 1) - [0, 0, 21] * (taper - 1),
        (0, 9, 21),
        (28, 35, 17.5),
    )
    temporal = ellipsoid(points, (17, 11, 10), (10.5, 17, 11))
    return (main**-8 + temporal**-8) ** -0.125


@dataclass(frozen=True)
class Cerebrum:
    """Sulci follow the zero lines of a random wave pattern on the sphere."""

    seed: int

    def radii_mm(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The white and the pial radius along (N, 3) unit vectors from the hemisphere's centre."""
        inner, outer = (
            np.zeros(len(directions), np.float32),
            np.full(len(directions), 44, np.float32),
        )
        for _ in range(10):
            middle = (inner + outer) / 2
            points = HEMISPHERE_CENTRE_MM + directions * middle[:, None]
            inside = (envelope(points) < 1) & (points[:, 0] > 0.5)
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        to_sulcus_mm = self._angle_to_sulcus(directions) * inner * 0.87  # at half depth
        depth_mm = _SULCUS_DEPTH * (inner - _CORE_MM)
        pial = inner - depth_mm * np.exp(-((to_sulcus_mm / 0.55) ** 2))
        white = inner - _THICKNESS_MM - depth_mm * np.exp(-((to_sulcus_mm / 2.6) ** 4))
        return np.minimum(white, pial - 1), pial

    def meshes(self, n_vertices: int) -> dict[tuple[str, str], Mesh]:
        steps = np.arange(n_vertices) + 0.5
        z, turn = 1 - 2 * steps / n_vertices, np.pi * (1 + 5**0.5) * steps
        directions = np.column_stack(
            [np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]
        )
        triangles = ConvexHull(directions).simplices
        is_clockwise = np.linalg.det(directions[triangles]) < 0
        triangles[is_clockwise] = triangles[is_clockwise, ::-1]
        white, pial = self.radii_mm(directions.astype(np.float32))
        meshes = {}
        for name, radius in (
            ("white", white),
            ("midthickness", (white + pial) / 2),
            ("pial", pial),
        ):
            vertices = HEMISPHERE_CENTRE_MM + directions * radius[:, None]
            meshes["R", name] = Mesh(vertices, triangles)
            meshes["L", name] = Mesh(vertices * [-1, 1, 1], triangles[:, ::-1])
        return meshes

    def _angle_to_sulcus(self, directions: np.ndarray) -> np.ndarray:
        random = np.random.default_rng(self.seed)
        waves = random.normal(size=(3, _N_WAVES)).astype(np.float32)
        waves *= _FOLDS_PER_RADIAN / np.linalg.norm(waves, axis=0)
        phases = directions @ waves + random.uniform(0, 2 * np.pi, _N_WAVES).astype(np.float32)
        slope = np.cos(phases) @ waves.T
        slope -= directions * np.einsum("ni,ni->n", slope, directions)[:, None]
        return np.abs(np.sin(phases).sum(axis=1)) / np.hypot(np.linalg.norm(slope, axis=1), 6.0)
