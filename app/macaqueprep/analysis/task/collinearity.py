"""How far a run's conditions resemble one another, and the head's movement."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from macaqueprep.analysis.denoising import orthonormal_basis
from macaqueprep.analysis.motion_regressors import LEAST_FOLLOWING_MM

_LOCKED_CORRELATION = 0.7  # AFNI's "severe"
_LOCKED_MULTIPLE_CORRELATION = 0.85  # with all conditions, which can match more by chance


class LockedMotion(NamedTuple):
    condition: str | None  # None for all conditions together
    parameter: str
    correlation: float


class Collinearity:
    """The tables have a row for each kept frame. Drift is taken out of them first."""

    def __init__(self, responses: pd.DataFrame, motion_mm: pd.DataFrame, drift: np.ndarray) -> None:
        self._conditions = list(responses.columns)
        self._parameters = list(motion_mm.columns)
        basis = orthonormal_basis(drift)
        self._n_free = len(basis) - basis.shape[1] - 1
        self._responses, _ = _unit_residuals(responses.to_numpy(float), basis)
        self._motion, self._sizes_mm = _unit_residuals(motion_mm.to_numpy(float), basis)
        self._with_motion = self._where_real(self._responses.T @ self._motion)

    def closest(self) -> dict[str, tuple[str, float]]:
        """For each condition, the condition or real movement most like it, if any, and their r."""
        between = self._responses.T @ self._responses
        np.fill_diagonal(between, 0)
        names = [*self._conditions, *self._parameters]
        rows = np.hstack([between, self._with_motion])
        return {
            condition: (names[np.abs(row).argmax()], float(row[np.abs(row).argmax()]))
            for condition, row in zip(self._conditions, rows, strict=True)
            if row.any()
        }

    def locked_motion(self) -> list[LockedMotion]:
        """The conditions that the head moves with; or else whether it moves with their mix."""
        alone = [
            locked
            for condition, row in zip(self._conditions, self._with_motion, strict=True)
            for locked in self._past(_LOCKED_CORRELATION, condition, row)
        ]
        span = orthonormal_basis(self._responses)
        if alone or not 1 < span.shape[1] < self._n_free:
            return alone
        unexplained = 1 - np.sum((span.T @ self._motion) ** 2, axis=0)
        adjusted = 1 - unexplained * self._n_free / (self._n_free - span.shape[1])
        (multiple,) = self._where_real(np.sqrt(np.maximum(adjusted, 0))[None])
        return list(self._past(_LOCKED_MULTIPLE_CORRELATION, None, multiple))

    def _where_real(self, correlations: np.ndarray) -> np.ndarray:
        """0 for a parameter that hardly moves: it can follow a response closely by error alone."""
        following_mm = np.abs(correlations) * self._sizes_mm
        # A movement may be spread over several parameters, if they follow about as closely.
        is_alike = np.abs(correlations)[:, None, :] >= 0.8 * np.abs(correlations)[:, :, None]
        together_mm = np.linalg.norm(following_mm[:, None, :] * is_alike, axis=2)
        is_real = (together_mm >= LEAST_FOLLOWING_MM) & (following_mm >= LEAST_FOLLOWING_MM / 3)
        return np.where(is_real, correlations, 0)

    def _past(self, limit: float, condition: str | None, row: np.ndarray) -> Iterator[LockedMotion]:
        place = np.abs(row).argmax()
        if abs(row[place]) > limit:
            yield LockedMotion(condition, self._parameters[place], float(row[place]))


def _unit_residuals(values: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Columns of length 1, without a constant and the centred basis; and their RMS before."""
    n_frames = max(len(values), 1)
    left = values - values.sum(axis=0) / n_frames - basis @ (basis.T @ values)
    lengths = np.linalg.norm(left, axis=0)
    return left / (lengths + 1e-30), lengths / np.sqrt(n_frames)
