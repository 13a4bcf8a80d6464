"""The first-level model on arrays, against planted truths and against nilearn and plain GLS."""

import nibabel as nib
import numpy as np
import pytest
from nilearn.glm import OLSModel, compute_fixed_effects
from nilearn.glm.first_level import compute_regressor
from scipy import fft, stats

from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import fixed_effects
from macaqueprep.analysis.smoothing import smoother_within
from macaqueprep.analysis.task import diagnostics, fitting
from macaqueprep.analysis.task.contrasts import Contrast
from macaqueprep.analysis.task.design import RunTiming, build_design
from macaqueprep.analysis.task.fitting import fit_run
from macaqueprep.analysis.task.noise import POOLING_FWHM_MM, NoiseSpectra
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import Event, predict, typical_peak
from macaqueprep.func.drift import legendre_drift
from macaqueprep.spatial.images import Volume
from tests.support import tasks

CUBE = Volume(np.ones((20, 20, 20), bool), np.diag([1.5, 1.5, 1.5, 1]))
N_VOXELS = CUBE.data.size


@pytest.fixture
def random():
    return np.random.default_rng(0)


def blocks(name, first_s, duration_s=20, every_s=80):
    return [Event(name, onset, duration_s) for onset in np.arange(first_s, 300, every_s)]


def design_of(events, random, is_mion=False, n_frames=150, confounds=None, motion="auto"):
    confounds = tasks.confounds(random, n_frames, 0.1) if confounds is None else confounds
    timing, drift = RunTiming(n_frames, 2.0, 1.0), legendre_drift(n_frames, 2.0)
    return build_design(events, timing, is_mion, confounds, drift, motion)


def fitted(design, random, percent=0.0, noise=(0.4, 0.0), noise_percent=1.0, is_pooled=True):
    shape = (len(design.kept), N_VOXELS)
    signals = 700 + 7 * (percent + noise_percent * tasks.coloured_noise(random, shape, *noise))
    signals[~design.kept] = 5000
    pool = smoother_within(CUBE, POOLING_FWHM_MM) if is_pooled else None
    return fit_run(signals, design, pool)[0]


def false_positives(z):
    return np.mean(np.abs(z) > 1.96)


def test_the_bold_regressor_is_nilearns_convolution_with_afnis_kernel():
    def kernel(t_r, oversampling):
        step_s = t_r / oversampling
        return stats.gamma.pdf(np.arange(0, 30, step_s), 5) * step_s

    times_s, onsets_s, durations_s = np.arange(100) * 2 + 0.7, [-6, 31.3, 90], [10, 2.5, 40]
    expected = compute_regressor((onsets_s, durations_s, [1, 1, 1]), kernel, times_s)[0][:, 0]
    events = [Event("a", *pair) for pair in zip(onsets_s, durations_s, strict=True)]
    np.testing.assert_allclose(predict(events, times_s, False), expected, atol=0.015)


@pytest.mark.parametrize("duration_s", [0, 0.1, 2, 36, 100])
def test_a_lone_mion_event_falls_to_minus_one_as_leaky_compartments_do(duration_s):
    times_s, events = np.arange(0, 200, 0.5) + 0.25, [Event("a", 10, duration_s)]
    found = predict(events, times_s, True) / typical_peak(events, True)
    expected = tasks.response([10], max(duration_s, 0.03), 1, True)(times_s)
    assert found.min() == pytest.approx(-1, abs=0.01)
    np.testing.assert_allclose(found, expected, atol=0.025)


@pytest.mark.parametrize("duration_s", [0, 4, 20, 36])
def test_the_amplitude_holds_if_the_true_response_is_spms(random, duration_s):
    design = design_of(events := blocks("a", 10, duration_s), random)
    onsets_s, times_s = [event.onset_s for event in events], design.timing.times_s
    train, lone = (
        compute_regressor((at, [duration_s] * len(at), [1] * len(at)), "spm", times_s)[0]
        for at in (onsets_s, [10])
    )
    fit = fitted(design, random, 3 * train / lone.max())
    assert fit.effects.mean() * typical_peak(events, False) == pytest.approx(3, rel=0.15)


@pytest.mark.parametrize("motion", ["all", "none"])
def test_the_fit_is_nilearns_least_squares_when_whitened_by_the_kept_frames_covariance(
    random, monkeypatch, motion
):
    confounds = tasks.confounds(random, 150, 0.2)
    confounds.loc[[0, 149], "censored"] = 0
    design = design_of(
        blocks("a", 10) + blocks("b", 50), random, confounds=confounds, motion=motion
    )
    power, kept = 1 + 40 / np.arange(1.0, 151), design.kept
    spectra = NoiseSpectra(power[None], np.zeros(9, int), np.ones(150))
    monkeypatch.setattr(fitting, "estimate_spectra", lambda *_: spectra)
    signals = random.normal(100, 1, (150, 9))
    found = pool_runs([fit_run(signals, design)[0]], ["a", "b"], np.array([[1, -1]])).contrasts[0]

    cosines = fft.dct(np.eye(150), axis=0, norm="ortho")[:, kept]
    whitener = np.linalg.inv(np.linalg.cholesky(cosines.T * power @ cosines))
    matrix = design.responses.join(design.nuisance).assign(constant=1).to_numpy()[kept]
    percent = 100 * signals[kept] / signals[kept].mean(axis=0)
    weights = np.pad([1, -1], (0, matrix.shape[1] - 2))
    fit, wider = (
        OLSModel(whitener @ columns).fit(whitener @ percent)
        for columns in (matrix, np.hstack([matrix, design.other_shapes]))
    )
    expected = fit.Tcontrast(weights, dispersion=wider.dispersion)
    assert matrix.shape[1] == {"all": 12, "none": 6}[motion]
    np.testing.assert_allclose(found.effect, expected.effect.ravel(), atol=1e-4)
    np.testing.assert_allclose(np.sqrt(found.variance), expected.sd.ravel(), rtol=1e-4)


@pytest.mark.parametrize(
    ("noise", "is_mion", "n_runs"),
    [
        ((0.0, 0.0), False, 1),
        ((0.3, 0.0), False, 1),
        ((0.6, 0.0), True, 1),
        ((0.85, 0.5), True, 1),
        ((0.5, 0.2), False, 4),
    ],
)
def test_noise_alone_passes_p_005_in_about_5_percent(random, noise, is_mion, n_runs):
    events = blocks("a", 10) + blocks("b", 50)
    fits = [fitted(design_of(events, random, is_mion), random, noise=noise) for _ in range(n_runs)]
    pooled = pool_runs(fits, ["a", "b"], np.array([[1.0, 0], [1, -1]]))
    shares = [false_positives(contrast.z) for contrast in pooled.contrasts]
    shares.append(np.mean(pooled.omnibus.z > 1.645))
    assert 0.03 < min(shares) <= max(shares) < 0.07


def test_taking_that_noise_for_white_would_not(random, monkeypatch):
    def white(coefficients, *_):
        flat = np.ones(len(coefficients))
        return NoiseSpectra(flat[None], np.zeros(N_VOXELS, int), flat)

    monkeypatch.setattr(fitting, "estimate_spectra", white)
    fit = fitted(design_of(blocks("a", 10), random), random)
    assert false_positives(pool_runs([fit], ["a"], np.ones((1, 1))).contrasts[0].z) > 0.12


def test_regions_keep_that_rate_without_neighbours(random):
    design = design_of(blocks("a", 10), random, True)
    fit = fitted(design, random, noise=(0.7, 0.2), is_pooled=False)
    assert 0.03 < false_positives(pool_runs([fit], ["a"], np.ones((1, 1))).contrasts[0].z) < 0.07


def test_conditions_that_share_no_run_can_be_compared_and_a_noisy_run_counts_less(random):
    fits = []
    for name, percent, noise_percent in (("a", 3, 1), ("b", 1, 1), ("b", 1, 30)):
        design = design_of(events := blocks(name, 10), random, True)
        course = tasks.response([event.onset_s for event in events], 20, percent, True)
        fits.append(
            fitted(design, random, course(design.timing.times_s)[:, None], (0.3, 0), noise_percent)
        )
    weights = np.array([[1, -1]]) * typical_peak(events, True)
    (difference,) = pool_runs(fits, ["a", "b"], weights).contrasts
    (without_noisy,) = pool_runs(fits[:2], ["a", "b"], weights).contrasts
    assert difference.effect.mean() == pytest.approx(2, rel=0.04)
    assert difference.effect.var() == pytest.approx(difference.variance.mean(), rel=0.12)
    assert difference.effect.var() < 1.02 * without_noisy.effect.var()


def test_what_the_data_cannot_tell_is_not_given_a_value(random):
    twins = fitted(design_of(blocks("a", 10) + blocks("b", 10), random), random)
    slab = fitted(design_of(blocks("c", 10), random), random).take(
        np.where(np.arange(N_VOXELS) < 100, np.arange(N_VOXELS), -1)
    )
    pooled = pool_runs(
        [twins, slab], ["a", "b", "c"], np.array([[1.0, 0, 0], [1, 1, 0], [0, 0, 1]])
    )
    assert [np.isfinite(c.z).sum() for c in pooled.contrasts] == [0, N_VOXELS, 100]
    assert 0.03 < false_positives(pooled.contrasts[1].z) < 0.07
    assert pooled.omnibus.n_tested[[0, 100]].tolist() == [2, 1]


def test_flat_missing_and_empty_signals_get_no_statistic(random):
    signals = np.column_stack([np.full((150, 3), [5, np.nan, 0]), random.normal(100, 1, 150)])
    fit, _ = fit_run(signals, design_of(blocks("a", 10), random))
    pooled = pool_runs([fit], ["a"], np.ones((1, 1)))
    for z in (pooled.contrasts[0].z, pooled.omnibus.z):
        assert np.isnan(z).tolist() == [True, True, True, False]


def said(designs):
    return [(f.severity, f.message) for f in diagnostics.judge_designs(designs)]


def test_a_sound_design_draws_no_remark(random):
    design = design_of(blocks("a", 10) + blocks("b", 50), random)
    assert said({"run": design}) == []
    assert diagnostics.variance_inflation([design], ["a", "b"], np.eye(2)).max() < 3


def test_censoring_and_motion_that_follow_a_stimulus_are_warned_of(random):
    confounds, times_s = tasks.confounds(random, 150), np.arange(150) * 2.0
    confounds["censored"] = (times_s % 80 >= 10) & (times_s % 80 < 20)
    confounds["rot_z"] = predict(blocks("b", 50), times_s, False) + random.normal(0, 0.1, 150)
    censoring, motion = said(
        {"run": design_of(blocks("a", 10) + blocks("b", 50), random, confounds=confounds)}
    )
    assert censoring[1].startswith("50% of the frames during 'a' are censored")
    assert "'b' correlates 0.9" in motion[1]
    assert "rot_z" in motion[1]


def test_a_design_with_no_baseline_warns_of_each_condition_but_not_of_their_difference(random):
    design = design_of(blocks("a", -76, 40) + blocks("b", -36, 39.5), random)
    contrasts = [Contrast("a", {"a": 1}), Contrast("aMinusB", {"a": 1, "b": -1})]
    inflations = diagnostics.variance_inflation([design], ["a", "b"], np.array([[1, 0], [1, -1]]))
    counts = [
        len(list(diagnostics.judge_contrast(contrast, inflation, {"a": 1, "b": 1})))
        for contrast, inflation in zip(contrasts, inflations, strict=True)
    ]
    assert counts == [1, 0]


def test_zero_durations_warn_only_among_others(random):
    ((severity, _),) = said({"run": design_of(blocks("a", 10, 0), random)})
    ((mixed, _),) = said({"run": design_of(blocks("a", 10, 0) + blocks("a", 40), random)})
    assert (severity, mixed) == ("note", "warn")


def test_second_level_models_equal_nilearns_and_scipys(random):
    effects, variances = random.normal(1, 1, (4, 27)), random.uniform(0.2, 3, (4, 27))
    animals = [Estimate(e, v, 100) for e, v in zip(effects, variances, strict=True)]

    def images(rows):
        return [nib.Nifti1Image(row.reshape(3, 3, 3), np.eye(4)) for row in rows]

    (mask,) = images(np.ones((1, 27)))
    effect, variance, _, z = compute_fixed_effects(
        images(effects), images(variances), mask, precision_weighted=True, dofs=[100] * 4
    )
    fixed = fixed_effects(animals)
    np.testing.assert_allclose(fixed.effect, effect.get_fdata().ravel(), rtol=1e-5)
    # nilearn takes the weights for known. Ours allows for their error, which is small here.
    ratios = fixed.variance / variance.get_fdata().ravel()
    assert 1 < ratios.min() <= ratios.max() <= 1.03
    np.testing.assert_allclose(fixed.z, z.get_fdata().ravel(), rtol=0.03)


def test_z_keeps_rising_where_p_underflows():
    t = np.linspace(30, 300, 2000)
    z = Estimate(t, np.ones_like(t), 2000).z
    assert z[-1] > 80
    assert 0 < np.diff(z).min() < np.diff(z).max() < t[1] - t[0]


def test_a_condition_has_the_freedom_of_its_own_runs_and_may_be_very_brief(random):
    long = fitted(design_of(blocks("a", 10) + blocks("pulse", 50, 0.001), random), random)
    short = fitted(design_of(blocks("b", 4, 10), random, n_frames=18), random)
    _, b, pulse = pool_runs([long, short], ["a", "b", "pulse"], np.eye(3)).contrasts
    np.testing.assert_allclose(b.degrees_of_freedom, short.degrees_of_freedom)
    assert 0.03 < false_positives(pulse.z) < 0.07


def test_runs_too_short_to_show_their_noise_are_warned_of(random):
    design = design_of(blocks("a", 4, 10), random, n_frames=18)
    assert any(
        "too few to estimate the autocorr" in message for _, message in said({"run": design})
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_frames", [8, 12, 14, 20, 30])
@pytest.mark.parametrize("n_signals", [1, 3, 50])
def test_the_shortest_runs_get_finite_statistics(random, n_frames, n_signals):
    confounds = 0 * tasks.confounds(random, n_frames)
    design = design_of(blocks("a", 2, 6), random, n_frames=n_frames, confounds=confounds)
    fit, noise = fit_run(random.normal(100, 1, (n_frames, n_signals)), design)
    peaks = noise.peaks
    assert np.isfinite([*pool_runs([fit], ["a"], np.ones((1, 1))).contrasts[0].z, *peaks]).all()
