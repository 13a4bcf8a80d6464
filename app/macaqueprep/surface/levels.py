"""Each tissue's brightness around each vertex."""

import numpy as np
from scipy import ndimage

from macaqueprep.surface.geometry import Neighbours

_LOCAL_RINGS = 12  # a Gaussian of about 1.3 mm
_REGIONAL_MM, _CELL_MM = 4.0, 2.0
_PRIOR_WEIGHT = 0.3  # in samples of pure tissue


class LevelPool:
    """Takes a level from where the tissue is pure, and where it nowhere is, from further around."""

    def __init__(
        self, vertices_mm: np.ndarray, neighbours: Neighbours, is_used: np.ndarray
    ) -> None:
        self._neighbours, self._is_used = neighbours, is_used
        cells = ((vertices_mm - vertices_mm.min(axis=0)) / _CELL_MM).astype(int)
        self._shape = tuple(cells.max(axis=0) + 1)
        self._cells = np.ravel_multi_index(tuple(cells.T), self._shape)

    def level(
        self, values: np.ndarray, share: np.ndarray, prior: float | None = None
    ) -> np.ndarray:
        """Both arrays are (vertex, sample). `prior` stands in for the region's level."""
        purity = np.clip(share, 0, 1) ** 2
        purity *= purity * purity * self._is_used[:, None]
        sums = np.column_stack([(purity * values).sum(axis=1), purity.sum(axis=1)])
        wide = self._regional(sums) if prior is None else prior
        total, weight = self._neighbours.mean(sums, _LOCAL_RINGS).T
        return ((total + _PRIOR_WEIGHT * wide) / (weight + _PRIOR_WEIGHT))[:, None]

    def around(self, values: np.ndarray) -> np.ndarray:
        """The region's mean of one value for each vertex, which no small intruder sways."""
        return self._regional(np.column_stack([values * self._is_used, self._is_used]))[:, None]

    def _regional(self, sums: np.ndarray) -> np.ndarray:
        total, weight = (
            ndimage.gaussian_filter(
                np.bincount(self._cells, column, np.prod(self._shape)).reshape(self._shape),
                _REGIONAL_MM / _CELL_MM,
            ).ravel()[self._cells]
            for column in sums.T
        )
        overall = sums[:, 0].sum() / sums[:, 1].sum()
        return ((total + 1e-3 * overall) / (weight + 1e-3)).astype(np.float32)
