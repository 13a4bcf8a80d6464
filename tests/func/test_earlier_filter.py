"""A run that another program has band-passed gives the same effects, and honest tests."""

import nibabel as nib
import numpy as np
import pytest
from scipy import signal

from macaqueprep.analysis.denoising import Denoising, denoise, nuisance_model
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.diagnostics import judge_filter
from macaqueprep.analysis.task.fitting import fit_run
from macaqueprep.analysis.task.over_runs import run_estimate
from macaqueprep.analysis.task.responses import Event
from macaqueprep.func.drift import legendre_drift
from macaqueprep.func.earlier_filter import find_pass_band_hz
from tests.calibration.experiments import passing
from tests.support import tasks

VOXELS = np.arange(1500)


def filtered(values, kind, tr_s):
    if kind == "ideal":
        hertz = np.fft.rfftfreq(len(values), tr_s)[:, None]
        spectrum = np.fft.rfft(values, axis=0) * (hertz >= 0.01) * (hertz <= 0.1)
        return 100 + np.fft.irfft(spectrum, len(values), axis=0)
    band = {"gentle": (2, (0.01, 0.1), "bandpass"), "low": (4, 0.08), "high": (2, 0.012, "high")}
    sections = signal.butter(*band[kind], fs=1 / tr_s, output="sos")
    return 100 + signal.sosfiltfilt(sections, values - values.mean(axis=0), axis=0)


@pytest.mark.parametrize("kind", ["ideal", "gentle", "low", "high"])
@pytest.mark.parametrize(("n_frames", "tr_s", "slow"), [(90, 2.0, 0), (300, 1.0, 1)])
def test_effects_and_degrees_of_freedom_are_right(kind, n_frames, tr_s, slow):
    random, timing = np.random.default_rng(0), RunTiming(n_frames, tr_s, tr_s / 2)
    onsets_s, responds = [10, 62, 98, 150], VOXELS < 100
    course = tasks.response(onsets_s, 8, 3, False)(timing.times_s)
    noise = random.normal(size=(n_frames, len(VOXELS)))
    noise += slow * tasks.coloured_noise(random, noise.shape, 0.6)
    whole = 100 + noise + np.outer(course, responds)
    values = filtered(whole, kind, tr_s)
    confounds, drift = tasks.confounds(random, n_frames), legendre_drift(n_frames, tr_s)
    events = [Event("a", onset_s, 8) for onset_s in onsets_s]

    def estimate(series):
        band_hz = find_pass_band_hz(series, VOXELS, tr_s)
        design = build_design(events, timing, False, confounds, drift, pass_band_hz=band_hz)
        return run_estimate(fit_run(series, design)[0], {"a": 1}), band_hz

    (clean, no_band), (found, band_hz) = estimate(whole), estimate(values)
    assert no_band is None
    assert found.effect[responds].mean() == pytest.approx(clean.effect[responds].mean(), rel=0.1)
    assert 0.025 < passing(found.z[~responds], 0.05) < 0.075
    model = nuisance_model(confounds, drift, tr_s, Denoising(), band_hz)
    denoise(values, model)
    if not slow:
        r = np.corrcoef(values[:, 100:400].T)[np.triu_indices(300, 1)]
        assert 1 / np.mean(r**2) == pytest.approx(model.degrees_of_freedom, rel=0.12)


def test_real_runs_are_not_taken_for_filtered(real_data):
    paths = [*real_data.glob("bids/*/func/*_bold.nii.gz"), real_data / "human/bold.nii.gz"]
    paths += real_data.glob("human-task/haxby/*.nii.gz")
    assert len(paths) > 13
    for path in paths:
        data = nib.load(path).get_fdata(dtype=np.float32)
        values = data.reshape(-1, data.shape[3]).T
        bright = np.flatnonzero(values.mean(axis=0) > values.mean())
        assert find_pass_band_hz(values, bright, 2.0) is None, path.name


@pytest.mark.parametrize("kind", ["gentle", "high"])
@pytest.mark.parametrize(
    ("is_mion", "rest_s", "slow"), [(True, 40, 0.5), (False, 30, 0), (False, 30, 1)]
)
def test_long_blocks_at_the_soft_edge_of_a_filter_keep_their_size(kind, is_mion, rest_s, slow):
    """Roughly, and with a warning: only their harmonics are left."""
    random, timing = np.random.default_rng(1), RunTiming(150, 2.0, 1.0)
    events = [Event(name, 16 + n * (30 + rest_s), 30) for n, name in enumerate("abba")]
    course = tasks.response([e.onset_s for e in events], 30, 2, is_mion)(timing.times_s)
    noise = random.normal(size=(150, len(VOXELS)))
    noise += slow * tasks.coloured_noise(random, noise.shape, 0.6)
    responds, whole = VOXELS < 300, 100 + noise
    whole[:, responds] += course[:, None]
    confounds, drift = tasks.confounds(random, 150), legendre_drift(150, 2.0)

    def effects(series):
        band_hz = find_pass_band_hz(series, VOXELS, 2.0)
        design = build_design(events, timing, is_mion, confounds, drift, pass_band_hz=band_hz)
        assert bool(list(judge_filter("run", design))) == bool(band_hz)
        return fit_run(series, design)[0].effects[responds].mean(axis=0)

    np.testing.assert_allclose(effects(filtered(whole, kind, 2.0)), effects(whole), rtol=0.15)


@pytest.mark.parametrize("n_frames", [110, 120, 140, 200, 400])
def test_a_soft_edge_is_found_at_any_length_and_a_wide_response_is_none(n_frames):
    noise = np.random.default_rng(n_frames).normal(size=(n_frames, len(VOXELS)))
    course = tasks.response(np.arange(10, 2 * n_frames, 40), 2, 6, False)(2.0 * np.arange(n_frames))
    whole = 100 + noise + np.outer(course, VOXELS % 3 > 0)
    assert find_pass_band_hz(whole, VOXELS, 2.0) is None
    assert 0.01 < find_pass_band_hz(filtered(whole, "gentle", 2.0), VOXELS, 2.0)[0] < 0.03
