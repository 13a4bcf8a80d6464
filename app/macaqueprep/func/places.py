"""A run's mean over each of many small sets of points, such as the cortex under each vertex."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.func.normalisation import Corrections
from macaqueprep.func.resampling import always_in_view, resample_series
from macaqueprep.progress import Advance
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.resampling import sample_at, sample_cubic_at


@dataclass(frozen=True, eq=False)
class SampledPlaces:
    series: Series  # its "voxels" are the places, along the first axis
    in_view: np.ndarray  # in every kept frame; the others are 0
    source_points_mm: np.ndarray

    def carry(self, raw: Volume) -> np.ndarray:
        """A map on the raw grid, mixed as the frames' voxels were."""
        values = sample_cubic_at(raw, self.source_points_mm)
        return values.reshape(len(self.in_view), -1).mean(axis=1)


def sample_places(
    echoes: Sequence[Series],
    corrections: Corrections,
    points_mm: np.ndarray,
    n_threads: int,
    advance: Advance,
) -> SampledPlaces:
    """With one interpolation of the raw frames. `points_mm` is (place, point, 3), undistorted."""
    realignment, n_places = corrections.realignment, len(points_mm)
    source_mm, gain = corrections.locate(points_mm.reshape(-1, 3))
    motion = realignment.reference_to_frame
    in_view = always_in_view(echoes[0].grid, motion[realignment.best_available], source_mm)
    in_view = np.asarray(in_view.reshape(n_places, -1).all(axis=1))
    gain = gain * np.repeat(in_view, points_mm.shape[1])
    series = Series(large_arrays.zeros((len(motion), n_places, 1, 1)), np.eye(4))
    for echo, weights in zip(echoes, corrections.echo_weights, strict=True):
        resample_series(
            echo,
            motion,
            series.grid,
            source_mm,
            n_threads,
            advance,
            warps=realignment.warps,
            gain=gain * sample_at(weights, source_mm),
            add_to=series,
        )
    return SampledPlaces(series, in_view, source_mm)
