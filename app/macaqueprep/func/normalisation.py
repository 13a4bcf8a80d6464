"""A run in an output space: its frames, reference and masks, or its means over small places."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.errors import ProcessingError
from macaqueprep.func.clipping import CLIPPED_SHARE
from macaqueprep.func.distortion.shifts import StaticShift
from macaqueprep.func.realignment import Realignment
from macaqueprep.func.resampling import always_in_view, resample_series
from macaqueprep.progress import Advance
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Grid, Series, Volume
from macaqueprep.spatial.resampling import Resampler, sample_at, sample_cubic_at

# Of the brain's median, after bias correction. Iron-rich nuclei keep more; dropouts keep less.
LEAST_SIGNAL = 0.15


@dataclass(frozen=True, eq=False)
class Corrections:
    """All that was estimated on the run's own grid."""

    realignment: Realignment
    static: StaticShift | None
    echo_weights: Sequence[Volume]
    reference: Volume  # the mean of aligned frames, with its static distortion still in it
    flat_reference: Volume  # corrected for that, and for coil bias
    raw_tsnr: Volume  # of the steady frames, as they were acquired
    clipped: Volume | None = None  # the voxels at the end of the receiver's range

    def locate(self, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where undistorted points lie in the run's reference, and the gain that they need."""
        points_mm = np.ascontiguousarray(points_mm, np.float32)
        if self.static:
            return self.static.locate(points_mm)
        return points_mm, np.ones(len(points_mm), np.float32)

    def clipped_share(self, points_mm: np.ndarray) -> np.ndarray:
        """How much of the value at each undistorted point comes from clipped voxels."""
        if self.clipped is None:
            return np.zeros(len(points_mm), np.float32)
        return sample_at(self.clipped, self.locate(points_mm)[0])


@dataclass(frozen=True, eq=False)
class NormalisedRun:
    series: Series
    reference: Volume
    uncorrected_reference: Volume | None  # without the static correction, if there is one
    raw_tsnr: Volume
    brain_mask: Volume  # the brain, where it stays in view in every kept frame
    has_signal: Volume  # in view and not lost to dropout, inside the brain or beside it
    in_view: Volume  # in every kept frame, and not clipped
    source_points_mm: np.ndarray  # where each voxel was taken from, in the run's reference

    def brain_signals(self) -> np.ndarray:
        """(frame, voxel of the brain mask)."""
        flat = self.series.frames.reshape(len(self.series), -1)
        return large_arrays.take_columns(flat, np.flatnonzero(self.brain_mask.data))

    def carry(self, raw: Volume) -> np.ndarray:
        """A map on the raw grid, mixed as the frames' voxels were."""
        return sample_cubic_at(raw, self.source_points_mm)


def normalise_run(
    echoes: Sequence[Series],
    corrections: Corrections,
    brain: Volume,
    points_mm: np.ndarray,
    n_threads: int,
    advance: Advance,
) -> NormalisedRun:
    """Compose static distortion and each frame's motion and warp, and interpolate once.

    `brain` is on the output grid; `points_mm` is where its voxels lie in the undistorted run.
    """
    grid, raw_grid, realignment = brain.grid, echoes[0].grid, corrections.realignment
    source_mm, gain = corrections.locate(points_mm)
    motion = realignment.reference_to_frame
    in_view = always_in_view(raw_grid, motion[realignment.best_available], source_mm).reshape(
        grid.shape
    )
    brain_in_view = brain.data & in_view
    if np.sum(brain_in_view) < 100:
        raise ProcessingError("Almost no part of the brain stays in view throughout this run.")
    undistorted, distorted = (Resampler.at(raw_grid, grid, own) for own in (points_mm, source_mm))
    flat = undistorted.linear(corrections.flat_reference.data).data
    is_bright = flat > LEAST_SIGNAL * np.median(flat[brain_in_view])
    in_view &= corrections.clipped_share(points_mm).reshape(grid.shape) <= CLIPPED_SHARE

    gains = (gain * distorted.linear(own.data).data.ravel() for own in corrections.echo_weights)
    series = _summed_echoes(echoes, gains, realignment, grid, source_mm, n_threads, advance)
    reference = corrections.reference.data
    return NormalisedRun(
        series=series,
        reference=brain.with_data(distorted.cubic(reference).data * gain.reshape(grid.shape)),
        uncorrected_reference=undistorted.cubic(reference) if corrections.static else None,
        raw_tsnr=brain.with_data(distorted.linear(corrections.raw_tsnr.data).data * brain_in_view),
        brain_mask=brain.with_data(brain_in_view),
        has_signal=brain.with_data(in_view & is_bright),
        in_view=brain.with_data(in_view),
        source_points_mm=source_mm,
    )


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
    gains = (gain * sample_at(weights, source_mm) for weights in corrections.echo_weights)
    grid = Grid((n_places, 1, 1), np.eye(4))
    series = _summed_echoes(echoes, gains, realignment, grid, source_mm, n_threads, advance)
    return SampledPlaces(series, in_view, source_mm)


def _summed_echoes(
    echoes: Sequence[Series],
    gains: Iterable[np.ndarray],
    realignment: Realignment,
    grid: Grid,
    source_mm: np.ndarray,
    n_threads: int,
    advance: Advance,
) -> Series:
    motion, warps = realignment.reference_to_frame, realignment.warps
    total = Series(large_arrays.zeros((len(motion), *grid.shape)), grid.affine)
    for echo, gain in zip(echoes, gains, strict=True):
        resample_series(
            echo, motion, grid, source_mm, n_threads, advance, warps=warps, gain=gain, add_to=total
        )
    return total
