"""Runs whose blocks, runs or days differ, from time series to the combined result."""

import numpy as np
from scipy import ndimage

from macaqueprep.analysis.smoothing import smoother_within
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.fitting import fit_run
from macaqueprep.analysis.task.noise import POOLING_FWHM_MM
from macaqueprep.analysis.task.over_runs import TaskRuns
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import Event
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.func.drift import legendre_drift
from macaqueprep.spatial.images import Volume
from tests.support import tasks

CUBE = Volume(np.ones((14, 14, 14), bool), np.diag([1.5, 1.5, 1.5, 1]))
POINTS_MM = CUBE.grid.points_mm()
RESPONDS = np.linalg.norm(POINTS_MM - POINTS_MM.mean(axis=0), axis=1) < 9
NEIGHBOURS = Neighbourhoods.around(POINTS_MM + 1.3)
DIFFERENCE = {"a": 1.0, "b": -1.0}
TR_S, N_FRAMES, BLOCK_S = 2.0, 114, 24


def fields(random, n, sd_voxels):
    values = random.standard_normal((n, *CUBE.data.shape), np.float32)
    smooth = ndimage.gaussian_filter(values, (0, *[sd_voxels] * 3), mode="wrap").reshape(n, -1)
    return smooth / smooth.std()


def departures(random, n, extent):
    """(unit, voxel), with an SD of 1: in patches of 6 mm, or the same over the whole brain."""
    return fields(random, n, 1.7) if extent == "patches" else random.normal(size=(n, 1))


def fit_blocks(random, names, percent, is_mion=False, n_frames=N_FRAMES, censored=0.0):
    """`percent` is (block, voxel or 1). The noise is smoothed by 2 mm, and a part of it is slow."""
    events = [Event(name, 20 + 52 * n, BLOCK_S) for n, name in enumerate(names)]
    timing = RunTiming(n_frames, TR_S, TR_S / 2)
    courses = [tasks.response([e.onset_s], BLOCK_S, 1, is_mion)(timing.times_s) for e in events]
    white, slow = fields(random, n_frames, 0.57), fields(random, n_frames, 0.57)
    for frame in range(1, n_frames):
        slow[frame] = 0.8 * slow[frame - 1] + 0.6 * slow[frame]
    signals = 100 + 0.6 * white + 0.3 * slow + np.transpose(courses) @ (percent * RESPONDS)
    confounds = tasks.confounds(random, n_frames, censored)
    confounds[tasks.MOTION] *= random.choice([0, 0.5])
    design = build_design(events, timing, is_mion, confounds, legendre_drift(n_frames, TR_S))
    return fit_run(signals.astype(np.float32), design, smoother_within(CUBE, POOLING_FWHM_MM))[0]


def fit_run_of_two(random, variation=0.0, extent="patches", more=0.0, **options):
    """Two blocks each of a and b, of 3% and with a `more` than that."""
    names = list(random.choice(["abab", "baba", "abba", "baab"]))
    percent = np.array([3 + more * (name == "a") + np.zeros(len(RESPONDS)) for name in names])
    return fit_blocks(
        random, names, percent * (1 + variation * departures(random, 4, extent)), **options
    )


def together(fits, sessions=None):
    return TaskRuns(fits, sessions or [None] * len(fits), NEIGHBOURS)


def fixed_z(fits):
    """Of the difference, as if nothing varied."""
    return pool_runs(fits, ["a", "b"], np.array([[1.0, -1]])).contrasts[0].z


def fit_moving_runs(random, n_runs, percent_per_mm, is_mion=False, motion_mm=0.04, percent=0.0):
    """The head's height correlates 0.5 with the task. Each voxel follows it by its own slope."""
    timing, drift = RunTiming(N_FRAMES, TR_S, TR_S / 2), legendre_drift(N_FRAMES, TR_S)
    onsets_s, fits = [20, 72, 124, 176], []
    events = [Event("a", onset_s, BLOCK_S) for onset_s in onsets_s]
    course = tasks.response(onsets_s, BLOCK_S, 1, is_mion)(timing.times_s)
    slopes = percent_per_mm * fields(random, 1, 0.8)
    for _ in range(n_runs):
        confounds = tasks.confounds(random, N_FRAMES)
        confounds[tasks.MOTION] *= 0.2
        own = ndimage.gaussian_filter1d(random.normal(size=N_FRAMES), 1.5)
        height_mm = motion_mm * (0.5 * course / course.std() + 0.87 * own / own.std())
        confounds["trans_z"] = height_mm
        signals = 100 + 0.7 * fields(random, N_FRAMES, 0.57) + height_mm[:, None] * slopes
        signals += np.outer(course, percent * RESPONDS)
        design = build_design(events, timing, is_mion, confounds, drift)
        pool = smoother_within(CUBE, POOLING_FWHM_MM)
        fits.append(fit_run(signals.astype(np.float32), design, pool)[0])
    return fits
