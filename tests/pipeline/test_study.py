"""What one call makes of the simulated study in conftest.py."""

import nibabel as nib
import numpy as np
import pytest

from tests.support.measures import dice, quality, recovered_shares, table, voxels

SESSIONS = ["ras", "las", "sphinx"]


def run_file(study, session, name):
    return study.output / f"sub-good/ses-{session}/func/sub-good_ses-{session}_task-rest_{name}"


def test_bad_scans_fail_alone_and_the_exit_status_says_so(study):
    assert (study.result.returncode, study.result.stderr) == (1, "")
    record = quality(study.output, "good")
    verdicts = {run["name"].removeprefix("sub-good_"): run["verdict"] for run in record["runs"]}
    assert verdicts == {
        "ses-bad_task-cut": "fail",
        "ses-bad_task-noise": "fail",
        **{f"ses-{session}_task-rest": "pass" for session in SESSIONS},
    }
    assert (record["verdict"], record["anatomies"][0]["verdict"]) == ("fail", "pass")
    assert any("ends early" in reason for reason in record["reasons"])


def test_noise_fails_and_leaves_nothing_to_analyse(study):
    record = quality(study.output, "bad")
    assert record["verdict"] == "fail"
    assert "match to a macaque brain" in record["reasons"][0]
    images = [*study.output.glob("sub-bad/**/*.gz"), *study.output.glob("sub-good/ses-bad/**/*.gz")]
    assert ["desc-rejected" in path.name for path in images] == [True, True]


@pytest.mark.parametrize("session", SESSIONS)
def test_left_only_signal_stays_left_in_every_orientation(study, session):
    prefix = str(run_file(study, session, "")).removesuffix("_")
    amplitudes = recovered_shares(prefix, "atlas-PhantomCortex_scale-1", study.signal)
    # Voxels of 1.5 mm see a cortex of 2 mm only in part, which costs about half the amplitude.
    assert amplitudes["back_L"] > 0.4
    assert amplitudes.drop("back_L").abs().max() < 0.15 * amplitudes["back_L"]


@pytest.mark.parametrize("session", SESSIONS)
def test_the_run_lands_on_the_template(study, template, session):
    mean = nib.load(run_file(study, session, "space-Phantom_desc-preproc_bold.nii.gz"))
    points = nib.affines.apply_affine(
        template.grid.world_to_voxel @ mean.affine, np.indices(mean.shape[:3]).T
    ).T
    tissues = template.tissues.data[
        tuple(
            np.clip(np.rint(p).astype(int), 0, n - 1)
            for p, n in zip(points, template.grid.shape, strict=True)
        )
    ]
    frames = mean.get_fdata()
    assert frames.shape[3] == 70
    assert dice(frames.mean(axis=3) > 480, tissues > 0) > 0.94


def test_planted_bright_frames_and_the_jolt_are_left_out_and_time_is_kept(study):
    confounds = table(run_file(study, "sphinx", "desc-confounds_timeseries.tsv"))
    series = table(
        run_file(study, "sphinx", "atlas-PhantomNuclei_scale-2_stat-mean_timeseries.tsv")
    )
    assert np.flatnonzero(confounds["censored"]).tolist() == [0, 1, 39, 40]
    assert np.flatnonzero(series.isna().any(axis=1)).tolist() == [0, 1, 39, 40]


def test_motion_parameters_do_not_depend_on_the_header(study):
    columns = ["trans_x", "trans_y", "trans_z"]
    jolts = [
        table(run_file(study, s, "desc-confounds_timeseries.tsv"))[columns].diff().loc[40]
        for s in SESSIONS
    ]
    assert np.abs(jolts[0]).max() > 0.25
    np.testing.assert_allclose(jolts[1:], [jolts[0]] * 2, atol=0.15)


def test_native_outputs_overlay_on_the_raw_scan(study, t1w, template):
    path = study.output / "sub-good/anat/sub-good_desc-brain_mask.nii.gz"
    np.testing.assert_allclose(nib.load(path).affine, t1w.volume.affine, atol=1e-4)
    assert dice(voxels(path) > 0, t1w.true_labels(template.brain_mask.data)) > 0.98
    assert (
        quality(study.output, "good")["anatomies"][0]["details"]["orientation"]["position"]
        == "sphinx"
    )


def test_the_input_is_untouched(study):
    assert {path: path.stat().st_mtime_ns for path in study.root.rglob("*")} == study.before


def test_progress_is_plain_lines_and_ends_with_the_reports(study):
    output = study.result.stdout
    assert "\x1b" not in output
    assert "sub-good: affine and warp to Phantom (greedy): done in" in output
    assert f"Report: {study.output / 'sub-good.html'}" in output
    assert "Traceback" not in output
    assert any("ends early" in path.read_text() for path in study.output.glob("logs/*.log"))
