"""A recording grid on a simulated head, with some holes filled so that they are bright."""

from dataclasses import dataclass

import numpy as np

from macaqueprep.simulate.animal import voxel_positions
from macaqueprep.spatial.images import Volume

FILLED_HOLES = ((-6, 0), (6, 0), (0, 6), (0, -6), (3, 3))
LENGTH_MM = 8.0
_RADIUS_MM, _HOLE_RADIUS_MM = 9.5, 0.6


@dataclass(frozen=True, eq=False)
class RecordingGrid:
    """In a scan's coordinates. Its holes are 1 mm apart."""

    top_mm: np.ndarray
    outward: np.ndarray
    towards_y: np.ndarray  # any direction on that side of the grid

    @property
    def axes(self) -> np.ndarray:
        """Its x, its y and the way in, as rows."""
        across = np.cross(self.towards_y, self.outward)
        rows = np.array([across, np.cross(self.outward, across), -self.outward])
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    def point_mm(self, x: float, y: float, depth_mm: float) -> np.ndarray:
        return self.top_mm + np.array([x, y, depth_mm]) @ self.axes

    def drawn_into(self, scan: Volume) -> Volume:
        """Its plastic is dark."""
        places_mm = voxel_positions(scan.data.shape, scan.affine) - self.top_mm[:, None]
        x, y, depth_mm = (self.axes @ places_mm).reshape(3, *scan.data.shape)
        is_grid = (np.hypot(x, y) < _RADIUS_MM) & (depth_mm > 0) & (depth_mm < LENGTH_MM)
        apart_mm = np.min([np.hypot(x - a, y - b) for a, b in FILLED_HOLES], axis=0)
        filling = scan.data.max() * np.exp(-((apart_mm / _HOLE_RADIUS_MM) ** 2))
        return scan.with_data(np.where(is_grid, filling, scan.data).astype(np.float32))
