import numpy as np
import pytest

from macaqueprep.func.confounds import compute_confounds
from macaqueprep.func.frame_selection import CensorLimits
from macaqueprep.func.realignment import Realignment
from macaqueprep.func.temporal_snr import temporal_snr

N_FRAMES = 200
TRACK = Realignment(
    2, 9, None, np.zeros((N_FRAMES, 6)), 1.0 * (np.arange(N_FRAMES) == 30), CensorLimits()
)
VOXELS = np.arange(900)
SHARES = {"WM": 1.0 * (VOXELS < 300), "CSF": 1.0 * (VOXELS >= 800)}


def noise():
    return np.random.default_rng(0).normal(500, 10, (N_FRAMES, 900)).astype(np.float32)


def test_a_planted_white_matter_signal_reaches_only_its_own_columns():
    signals, planted = noise(), np.random.default_rng(1).normal(0, 10, N_FRAMES)
    signals[:, :300] += planted[:, None]
    table = compute_confounds(signals, SHARES, TRACK, 2.0).table
    match = (
        table[2:]
        .drop(columns=table.columns[table[2:].std() == 0])
        .corrwith(table["csf"] * 0 + planted)
        .abs()
    )
    assert match[["white_matter", "a_comp_cor_00", "w_comp_cor_00"]].min() > 0.95
    assert match[["csf", "c_comp_cor_00"]].max() < 0.25
    assert np.flatnonzero(table["censored"]).tolist() == [0, 1, 30]
    assert table["motion_outlier00"].idxmax() == 30


def test_dvars_of_white_noise_has_its_known_size():
    table = compute_confounds(noise(), SHARES, TRACK, 2.0).table
    assert table["std_dvars"].mean() == pytest.approx(1, abs=0.02)
    assert table["dvars"].mean() == pytest.approx(20 * 2**0.5, rel=0.02)


def test_a_run_with_no_pure_csf_warns_and_has_no_empty_column():
    confounds = compute_confounds(noise(), {**SHARES, "CSF": 0.2 * SHARES["CSF"]}, TRACK, 2.0)
    assert confounds.table[2:].notna().all(axis=None)
    assert ["mainly CSF" in finding.message for finding in confounds.findings] == [True]


def test_tsnr_is_not_lowered_by_drift_or_by_frames_that_are_left_out():
    signals = noise() + np.linspace(-80, 80, N_FRAMES, dtype=np.float32)[:, None]
    signals[[0, 1, 30]] += 900
    assert np.median(temporal_snr(signals, TRACK, 2.0)) == pytest.approx(50, rel=0.02)
