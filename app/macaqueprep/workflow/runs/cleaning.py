"""Despiking and slice timing, which work along time, at the moment when they are valid."""

from collections.abc import Sequence
from dataclasses import replace

from macaqueprep.dataset.run_inputs import RunInputs
from macaqueprep.func.despiking import despike
from macaqueprep.func.frame_selection import outlier_fractions
from macaqueprep.func.normalisation import NormalisedRun
from macaqueprep.func.places import SampledPlaces
from macaqueprep.func.realignment import Realignment
from macaqueprep.func.slice_timing import correct_slice_timing, voxel_delays
from macaqueprep.spatial.images import Series
from macaqueprep.workflow.context import Context


class Cleaner:
    """Both steps compare a voxel across frames, so they need frames that are nearly aligned.

    They come before resampling, as in AFNI, unless each frame has a warp of its own.
    """

    def __init__(self, inputs: RunInputs, context: Context) -> None:
        acquisition, self._context = inputs.acquisition, context
        self._repetition_time_s = acquisition.repetition_time_s
        self.despikes = "despike" not in context.settings.ignore
        self._delays = None
        if acquisition.slice_times_s is not None:
            self._delays = voxel_delays(
                inputs.header.grid,
                acquisition.slice_times_s,
                acquisition.slice_axis,
                acquisition.middle_time_s,
                self._repetition_time_s,
            )

    def before_resampling(self, echoes: Sequence[Series], realignment: Realignment) -> None:
        if realignment.warps is None:
            for echo in echoes:
                self._clean(echo, realignment, None)

    def recount_outliers(self, run: NormalisedRun, realignment: Realignment) -> Realignment:
        """A frame whose warp was undone should not be censored for that warp."""
        if realignment.warps is None:
            return realignment
        n_threads = self._context.settings.n_threads
        fractions = outlier_fractions(
            run.series,
            run.brain_mask.data,
            realignment.n_non_steady,
            self._repetition_time_s,
            n_threads,
        )
        return replace(realignment, outlier_fraction=fractions)

    def after_resampling(
        self, run: NormalisedRun | SampledPlaces, realignment: Realignment
    ) -> None:
        if realignment.warps is not None:
            self._clean(run.series, realignment, run)

    def _clean(
        self,
        series: Series,
        realignment: Realignment,
        resampled: NormalisedRun | SampledPlaces | None,
    ) -> None:
        step, n_threads = self._context.progress.step, self._context.settings.n_threads
        if self.despikes:
            with step("despike"):
                despike(series, realignment.n_non_steady, n_threads, realignment.best_available)
        if self._delays is not None:
            with step("slice timing"):
                # A voxel mixed from two slices has, to first order, the same mix of their times.
                delays = resampled.carry(self._delays) if resampled else self._delays.data
                correct_slice_timing(series, delays, realignment.best_available, n_threads)
