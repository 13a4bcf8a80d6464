"""One small, motionless phantom through the whole command: the quick part of the calibration."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

from tests.calibration import experiments as ex
from tests.support.datasets import call
from tests.support.measures import quality, table
from tests.support.pages import Page

N_FRAMES, N_RUNS = 100, 4


@pytest.fixture(scope="module")
def still(tmp_path_factory, template, template_dir):
    lab = ex.Lab(tmp_path_factory.mktemp("still") / "bids", template, voxel_size_mm=2.0)
    active = lab.back_of_cortex(0.25)
    for number in range(N_RUNS):
        events, course = ex.unequal_design(lab.random, N_FRAMES, (24, 12), False)
        run = lab.frames(N_FRAMES, [(active, course)])
        if number == 3:
            lab.warp(run, 0.7, n_shapes=3)
        frames = np.abs(run.signal + run.noise)
        if number == 1:
            frames = ex.spoiled(frames, [-3, -2, -1], "noise", lab.random)
        if number == 2:  # too short for the band-pass, which task maps do not use
            frames, events = frames[:50], [event for event in events if event[0] < 100]
        lab.write(f"task-a_run-{number + 1}", frames, events)
    output = lab.root.parent / "out"
    flags = ["--contrast", "difference=a - b", "--band-pass", 0.011, 0.029]
    result = call(
        "macaqueprep", lab.root, output, "participant", "--template-dir", template_dir, *flags
    )
    assert result.returncode == 0, result.stdout + result.stderr
    results = ex.Results(output, template, "a")
    return SimpleNamespace(
        output=output,
        results=results,
        inside=results.responsive(active),
        edge=results.quiet_edge(active),
        record=quality(output, "1"),
    )


def test_a_large_response_is_kept_and_makes_no_motion(still):
    assert still.results.map("a", "effect")[still.inside].mean() > 0.6 * ex.PERCENT
    assert still.results.map("a")[still.inside].mean() > 12
    assert ex.passing(still.results.map("a")[still.edge], 0.05) < 0.07
    designs = still.record["results"][0]["details"]["designs"].values()
    partners = {c["closest_regressor"] for d in designs for c in d["conditions"].values()}
    assert partners == {"a", "b"}
    assert "moves with the task" not in still.results.warnings


@pytest.mark.parametrize("model", ["", "model-random_"])
def test_equal_activity_of_unequal_length_makes_no_contrast(still, model):
    z = still.results.map("difference", model=model)[still.inside]
    assert 0.02 < ex.passing(z, 0.05) < 0.09


def test_four_runs_get_random_effects_that_do_not_yet_lead_the_report(still):
    effects = [still.results.map("a", "effect", m)[still.inside] for m in ("", "model-random_")]
    assert effects[1].mean() == pytest.approx(effects[0].mean(), rel=0.03)
    path = next(still.output.glob("sub-1/func/*contrast-a_model-random_stat-z_statmap.json"))
    sidecar = json.loads(path.read_text())
    assert (sidecar["DegreesOfFreedom"], sidecar["EventDuration"]) == (N_RUNS - 1, 24)
    page = Page(still.output / "sub-1.html")
    maps = [name for name in page.values("id", "figure") if "-map-" in name or "-random-" in name]
    assert (maps[0], maps[-1]) == ("result-1-map-1", "result-1-random-3")
    assert "could not be drawn" not in page.text
    assert "one-sample t test of each run's contrast" in " ".join(still.record["methods"])


def test_noise_frames_at_the_end_cost_only_themselves(still):
    prefix = still.output / "sub-1/func/sub-1_task-a_run-2"
    censored = np.flatnonzero(table(f"{prefix}_desc-confounds_timeseries.tsv")["censored"])
    assert censored.tolist() in ([97, 98, 99], [96, 97, 98, 99])
    assert "none beyond noise" in still.record["runs"][1]["details"]["dynamic_distortion"]["why"]


def test_a_band_pass_that_leaves_nothing_costs_a_run_its_connectivity_alone(still):
    short = still.record["runs"][2]
    assert short["verdict"] == "warn"
    assert any("Its task maps are not affected" in f["message"] for f in short["findings"])
    assert not any("relmat" in name for name in short["files"])
    maps, connectivity = (result["details"]["runs"] for result in still.record["results"])
    assert len(maps) == N_RUNS
    assert still.record["runs"][0]["name"] in connectivity
    assert short["name"] not in connectivity
    assert "outdated" not in {finding["check"] for finding in still.record["findings"]}


def test_the_modes_of_per_frame_warps_are_written_and_modelled(still):
    prefix = still.output / "sub-1/func/sub-1_task-a"
    modes = table(f"{prefix}_run-4_desc-confounds_timeseries.tsv").filter(like="distortion_mode")
    variances = modes.var().to_numpy()
    assert variances[:3].sum() > 0.85 * variances.sum()  # three shapes were planted
    design = table(f"{prefix}_design.tsv").dropna(subset=modes.columns)
    assert set(design["run"]) == {"sub-1_task-a_run-4"}
