"""The task model on noise alone, with designs that no animal saw."""

import numpy as np
from scipy import ndimage, stats

from macaqueprep.analysis.smoothing import smoother_within
from macaqueprep.analysis.task import diagnostics
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.fitting import fit_run
from macaqueprep.analysis.task.model_options import DEFAULT_MODEL, ModelOptions
from macaqueprep.analysis.task.noise import POOLING_FWHM_MM
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import Event, Shape
from macaqueprep.dataset.events import modulator_events
from macaqueprep.func.drift import legendre_drift
from macaqueprep.spatial.images import Volume
from tests.calibration.experiments import passing
from tests.support import tasks

KINDS = ("blocks", "events", "MION")
CUBE = Volume(np.ones((12, 12, 12), bool), np.diag([1.5, 1.5, 1.5, 1]))
N_VOXELS = CUBE.data.size


def pink_noise(random, n_frames):
    """Power falls as 1/f. It is cut from a longer series, so it does not end where it began."""
    hertz = np.fft.rfftfreq(4 * n_frames)
    real, imaginary = random.standard_normal((2, len(hertz), N_VOXELS), np.float32)
    series = np.fft.irfft((real + 1j * imaginary) / np.sqrt(hertz + hertz[1])[:, None], axis=0)
    return series[:n_frames] / series.std()


def breathing(random, n_frames, repetition_time_s, irregularity):
    """15 to 36 breaths a minute, which the frames sample too slowly. Its phase varies by voxel."""
    hertz = random.uniform(0.25, 0.6) * (1 + irregularity * random.normal(size=(n_frames, 1)))
    cycles = np.cumsum(hertz * repetition_time_s, axis=0) + random.uniform(size=N_VOXELS)
    return np.sqrt(2) * np.sin(2 * np.pi * cycles)


def simulated_noise(random, name):
    """(frame, voxel) in percent, smoothed by 2 mm; and the TR."""
    repetition_time_s, n_frames = (1.0, 300) if name == "1/f" else (2.0, 200)
    noise = random.normal(size=(n_frames, N_VOXELS))
    noise += (2 if name == "1/f" else 0.5) * pink_noise(random, n_frames)
    if name != "1/f":
        irregularity = {"breathing": 0.05, "ventilator": 0}[name]
        noise += breathing(random, n_frames, repetition_time_s, irregularity)
    cubes = noise.reshape(-1, *CUBE.data.shape)
    smooth = ndimage.gaussian_filter(cubes, (0, 0.57, 0.57, 0.57), mode="wrap")
    return smooth.reshape(noise.shape), repetition_time_s


def made_up_events(random, kind, length_s):
    if kind == "events":
        return [
            Event("a", onset_s, 1) for onset_s in random.uniform(0, length_s, int(length_s / 12))
        ]
    block_s = random.uniform(10, 40) if kind == "blocks" else random.uniform(28, 44)
    onsets_s = np.arange(random.uniform(0, block_s), length_s, 2 * block_s)
    return [Event("a", onset_s, block_s) for onset_s in onsets_s]


def fit_events(random, percent, events, repetition_time_s, is_mion, model=DEFAULT_MODEL):
    """Half of the heads move, and a third of the runs lose a tenth of their frames."""
    n_frames = len(percent)
    confounds = tasks.confounds(random, n_frames, 0.1 * (random.uniform() < 1 / 3))
    confounds[tasks.MOTION] *= random.choice([0, 0.5])
    timing = RunTiming(n_frames, repetition_time_s, repetition_time_s / 2)
    drift = legendre_drift(n_frames, repetition_time_s)
    pool = smoother_within(CUBE, POOLING_FWHM_MM) if percent.shape[1] == N_VOXELS else None
    fit, noise = fit_run(
        100 + percent, build_design(events, timing, is_mion, confounds, drift, model=model), pool
    )
    return fit, noise.peaks


def false_positives(random, noise, repetition_time_s, kind):
    """For one design: the shares at p < 0.05 and p < 0.001, and whether the noise is warned of."""
    events = made_up_events(random, kind, len(noise) * repetition_time_s)
    fit, (peak,) = fit_events(random, noise, events, repetition_time_s, kind == "MION")
    z = pool_runs([fit], ["a"], np.ones((1, 1))).contrasts[0].z
    is_warned = any(diagnostics.judge_noise("run", {"a": peak}))
    return passing(z, 0.05), passing(z, 0.001), is_warned


def further_tests(random, noise, repetition_time_s, is_mion):
    """The p of each further kind of test, for one design of brief events in three conditions."""
    length_s = len(noise) * repetition_time_s
    onsets_s = random.uniform(0, length_s, int(length_s / 8))
    events = [
        Event("abc"[n % 3], t, 2, 1, (("size", random.normal()),)) for n, t in enumerate(onsets_s)
    ]
    slopes = list(modulator_events(events[::3], "size"))
    fit, _ = fit_events(random, noise, events + slopes, repetition_time_s, is_mion)
    rows = np.array([[1.0, 0, -1, 0], [1, 0, 0, -1]])
    pooled = pool_runs([fit], fit.conditions, np.eye(4)[1:2], [rows])
    fit, _ = fit_events(
        random, noise, events[::3], repetition_time_s, is_mion, ModelOptions(Shape("fir"))
    )
    lags = np.eye(len(fit.conditions))
    of_lags = pool_runs([fit], fit.conditions, lags.mean(axis=0, keepdims=True), [lags])
    return {
        "modulator": 2 * stats.norm.sf(np.abs(pooled.contrasts[0].z)),
        "F contrast": stats.norm.sf(pooled.f_tests[0].z),
        "mean of lags": 2 * stats.norm.sf(np.abs(of_lags.contrasts[0].z)),
        "any lag": stats.norm.sf(of_lags.f_tests[0].z),
    }
