import numpy as np
import pytest

from macaqueprep.analysis.connectivity import correlate, mean_fisher_z, to_correlation
from macaqueprep.analysis.denoising import Denoising, denoise, nuisance_model
from macaqueprep.analysis.smoothing import smoother_within
from macaqueprep.func.drift import cosine_drift, legendre_drift
from macaqueprep.spatial.images import Volume
from tests.support import tasks

N_FRAMES, N_DUMMIES = 303, 3
DRIFT = legendre_drift(N_FRAMES - N_DUMMIES, 2.0)


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.fixture
def confounds(random):
    table = tasks.confounds(random, N_FRAMES, 0.1)
    table[tasks.MOTION] *= 10  # a head that moves enough for every regressor to count in full
    table.loc[: N_DUMMIES - 1, "censored"] = 1
    others = ["global_signal", *(f"{t}_comp_cor_{n:02d}" for t in "awc" for n in range(12))]
    table[others] = random.normal(size=(N_FRAMES, len(others)))
    cosines = np.pad(cosine_drift(N_FRAMES - N_DUMMIES, 2.0), ((N_DUMMIES, 0), (0, 0)))
    table[[f"cosine{n:02d}" for n in range(cosines.shape[1])]] = cosines
    return table


def cleaned(signals, confounds, *choice):
    signals = signals.copy()
    denoise(signals, nuisance_model(confounds, DRIFT, 2.0, Denoising(*choice)))
    return signals


def test_denoising_is_one_least_squares_fit_on_the_kept_frames(confounds, random):
    kept, motion = confounds["censored"].to_numpy() == 0, confounds[tasks.MOTION][N_DUMMIES:]
    changes = motion.diff().fillna(0).mul(np.roll(kept, 1)[N_DUMMIES:], axis=0)
    design = np.hstack([DRIFT, motion, changes])[kept[N_DUMMIES:]]
    signals = 800 + random.normal(size=(N_FRAMES, 4))
    fit = design @ np.linalg.lstsq(design, signals[kept])[0]
    expected = signals[kept] - fit + signals[kept].mean(axis=0)
    signals[~kept] = 1e6
    found = cleaned(signals, confounds)
    np.testing.assert_allclose(found[kept], expected, atol=1e-7)
    assert np.isnan(found[~kept]).all()


@pytest.mark.parametrize(
    ("choice", "n_regressors"),
    [(["afni"], 18), (["24p"], 30), (["gsr"], 20), (["acompcor"], 33), (["afni", (0, 0.1)], 197)],
)
def test_the_counted_freedom_is_what_white_noise_keeps(confounds, random, choice, n_regressors):
    model = nuisance_model(confounds, DRIFT, 2.0, Denoising(*choice))
    assert model.degrees_of_freedom == model.kept.sum() - n_regressors
    assert sum(model.budget().values()) + model.degrees_of_freedom == N_FRAMES
    left = cleaned(random.normal(size=(N_FRAMES, 2000)), confounds, *choice)[model.kept]
    assert left.var(axis=0).mean() * len(left) == pytest.approx(model.degrees_of_freedom, rel=0.02)


@pytest.mark.parametrize(
    ("strategy", "artefact"),
    [
        ("24p", "rot_x ** 2"),
        ("gsr", "global_signal"),
        ("acompcor", "w_comp_cor_04 - c_comp_cor_00"),
    ],
)
def test_each_strategy_removes_what_the_default_leaves(confounds, random, strategy, artefact):
    values = confounds.eval(artefact).to_numpy()[:, None]
    signals = random.normal(size=(N_FRAMES, 2)) + 50 * values / values.std()
    assert correlate(*[cleaned(signals, confounds)] * 2)[0, 1] > 0.8
    assert abs(correlate(*[cleaned(signals, confounds, strategy)] * 2)[0, 1]) < 0.15


def test_a_planted_network_comes_out_from_under_motion_artefacts(confounds, random):
    truth = random.normal(size=(N_FRAMES, 3)) + random.normal(size=(N_FRAMES, 1)) * [1, 1, 0]
    artefact = 3 * confounds["trans_x"] + 100 * confounds["rot_y"].diff().fillna(0)
    signals = truth + (artefact + 20 * confounds["censored"]).to_numpy()[:, None]
    errors = [
        np.abs(correlate(values, values) - np.corrcoef(truth.T)).max()
        for values in (signals, cleaned(signals, confounds))
    ]
    assert errors[0] > 0.8
    assert errors[1] < 0.1


def test_the_band_pass_keeps_its_band_despite_censoring(confounds):
    waves = np.sin(2 * np.pi * np.outer(np.arange(N_FRAMES) * 2.0, [0.005, 0.05, 0.2]))
    left = np.nanstd(cleaned(waves, confounds, "afni", (0.01, 0.1)), axis=0) / waves.std(axis=0)
    assert left[1] > 0.7  # motion regressors and censoring take a part
    assert max(left[0], left[2]) < 0.01


@pytest.mark.parametrize(
    ("n_kept", "band_hz", "severities"),
    [
        (0, None, ["fail"]),
        (14, None, ["fail"]),
        (25, None, ["warn"]),
        (60, None, []),
        (60, (0.01, 0.1), ["warn"]),
        (60, (0.3, 0.4), ["fail"]),
        (60, (0, 9), []),
    ],
)
def test_too_few_degrees_of_freedom_warn_and_none_fail(random, n_kept, band_hz, severities):
    confounds = 10 * tasks.confounds(random, 60)
    confounds["censored"] = np.arange(60) >= n_kept
    findings = nuisance_model(
        confounds, legendre_drift(60, 2.0), 2.0, Denoising("afni", band_hz)
    ).judge()
    assert [finding.severity for finding in findings] == severities
    assert all(("--band-pass" in finding.message) == bool(band_hz) for finding in findings)


def test_correlations_are_averaged_as_fisher_z_over_those_that_have_them():
    fisher_z = mean_fisher_z(
        [(np.array([0.9, np.nan, np.nan, 1]), 1), (np.array([0.1, -0.5, np.nan, 1]), 3)]
    )
    first = np.tanh((np.arctanh(0.9) + 3 * np.arctanh(0.1)) / 4)
    np.testing.assert_allclose(to_correlation(fisher_z), [first, -0.5, np.nan, 1], rtol=1e-12)


def test_smoothing_has_its_width_and_does_not_fade_at_the_masks_edge():
    mask = Volume(np.ones((21, 21, 21), bool), np.eye(4))
    point = smoother_within(mask, 4.0)(1.0 * (np.arange(21**3) == 21**3 // 2)).reshape(21, 21, 21)
    assert point[12, 10, 10] / point[10, 10, 10] == pytest.approx(0.5, abs=0.01)
    mask.data[8:] = False
    np.testing.assert_allclose(smoother_within(mask, 4.0)(np.full(mask.data.sum(), 7.0)), 7, 1e-5)
