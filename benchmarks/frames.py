"""The work done for each frame, beside antspyx and Pypreclin's recipe in it."""

from collections.abc import Iterator

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.ants_recipe import seconds_per_frame, to_ants
from benchmarks.harness import N_ROUNDS, Row, moving_epi, timed
from macaqueprep.func.distortion.dynamic import DynamicDistortion
from macaqueprep.func.motion import estimate_motion
from macaqueprep.func.resampling import resample_series, series_grid
from macaqueprep.spatial.images import Series, Volume, mask_centre_mm
from macaqueprep.spatial.transforms import Warp, affine_about
from macaqueprep.templates.loading import load_template, locate_template
from tests.support.datasets import NMT_DIR

N_FRAMES = 500


def measure(n_threads: int) -> Iterator[Row]:
    brain = load_template(locate_template(NMT_DIR, offline=True)).brain_mask
    yield from _compare("Motion and resampling", brain, False, n_threads)
    yield from _compare("Motion, per-frame warp and resampling", brain, True, n_threads)


def _compare(name: str, brain: Volume, is_warped: bool, n_threads: int) -> Iterator[Row]:
    series, mask = moving_epi(N_FRAMES, is_warped)
    grid = series_grid(brain, 1.25)
    shift = affine_about(
        np.eye(3), mask_centre_mm(brain), mask_centre_mm(Volume(mask, series.affine))
    )
    field_mm = np.zeros((3, *brain.data.shape), np.float32)
    warp = Warp(shift, brain.grid, field_mm, field_mm)

    def ours(series: Series, n_threads: int) -> Series:
        motion, warps = estimate_motion(series, series.frames[0], mask, n_threads), None
        if is_warped:
            dynamic = DynamicDistortion(series, motion, series.frames[0], mask, n_threads)
            axis = dynamic.distorted_axis(np.ones(len(series)))
            assert axis == 1
            fit = dynamic.estimate(axis, np.ones(len(series), bool))
            motion, warps = fit.reference_to_frame, fit.warps
        points_mm = warp.fixed_to_moving(grid.points_mm())
        return resample_series(series, motion, grid, points_mm, n_threads, warps=warps)

    def our_ms(n_threads: int) -> float:
        with threadpool_limits(1):  # as in the worker
            return 1000 * timed(lambda: ours(series, n_threads))[1] / N_FRAMES

    ours(
        Series(series.frames[:10], series.affine), 1
    )  # compiles the kernels, once for each install
    counts = list(dict.fromkeys((1, min(2, n_threads), n_threads)))
    rounds = [[our_ms(count) for count in counts] for _ in range(N_ROUNDS)]
    ms = dict(zip(counts, np.median(rounds, axis=0), strict=True))
    # The peer is spared the warp to the template, and interpolates linearly.
    output = to_ants(Volume(np.zeros(grid.shape), shift @ grid.affine))
    peer_ms = 1000 * seconds_per_frame(series, output, is_warped, [])
    yield Row(f"{name}, ours (ms a frame)", ms[n_threads])
    yield Row(f"{name}, antspyx (ms a frame)", peer_ms)
    yield Row(f"{name}, times faster", peer_ms / ms[n_threads], at_least=50)
    if 2 in ms:
        yield Row(f"{name}, 2 threads over 1", ms[1] / ms[2], at_least=1.6)
