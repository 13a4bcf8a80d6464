"""One small, motionless phantom through the whole command."""

import io
import json
import re
import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import PIL.Image
import pytest
from nilearn.image import resample_to_img
from playwright.sync_api import expect
from scipy import ndimage

from tests.calibration import experiments as ex
from tests.support import gaze
from tests.support.browser import CHROMIUM, launched, opened
from tests.support.datasets import call
from tests.support.measures import quality, table, voxels
from tests.support.pages import Page

pytestmark = pytest.mark.validation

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
        stem = lab.root / f"sub-1/func/sub-1_task-a_run-{number + 1}"
        gaze.write_gaze(
            stem,
            np.random.default_rng(number),
            len(frames),
            ex.TR_S,
            0.4 if number == 2 else 0.05,
            100,
        )
    output = lab.root.parent / "out"
    flags = ["--contrast", "difference=a - b", "--band-pass", 0.011, 0.029]
    result = call(
        "macaqueprep", lab.root, output, "participant", "--template-dir", template_dir, *flags
    )
    assert result.returncode == 0, result.stdout + result.stderr
    results = ex.Results(output, template, "a")
    return SimpleNamespace(
        root=lab.root,
        output=output,
        results=results,
        inside=results.responsive(active),
        edge=results.quiet_edge(active),
        record=quality(output, "1"),
    )


def test_a_large_response_is_kept_and_makes_no_motion(still):
    assert still.results.map("a", "effect")[still.inside].mean() > 0.6 * ex.PERCENT
    # The warped run's response differs a little, which costs z degrees of freedom and t hardly any.
    assert still.results.map("a", "t")[still.inside].mean() > 12
    assert still.results.map("a")[still.inside].mean() > 7
    assert ex.passing(still.results.map("a")[still.edge], 0.05) < 0.07
    designs = still.record["results"][0]["details"]["designs"].values()
    partners = {c["closest_regressor"] for d in designs for c in d["conditions"].values()}
    assert partners == {"a", "b"}
    assert "moves with the task" not in still.results.warnings


def test_equal_activity_of_unequal_length_makes_no_contrast(still, check):
    z = still.results.map("difference")[still.inside]
    name = "Still phantom: voxels that differ at p < 0.05"
    check(name, ex.passing(z, 0.05), "<", 0.07, floor=0.09)
    check(name, ex.passing(z, 0.05), ">", 0.03, floor=0.02)


def test_four_runs_are_also_named_random_effects_and_shown_once(still):
    effects = [still.results.map("a", "effect", m) for m in ("", "model-random_")]
    np.testing.assert_array_equal(*effects)
    path = next(still.output.glob("sub-1/func/*contrast-a_model-random_stat-z_statmap.json"))
    sidecar = json.loads(path.read_text())
    assert (sidecar["Model"][:25], sidecar["EventDuration"]) == ("Mixed effects over 4 runs", 24)
    page = Page(still.output / "sub-1.html")
    maps = [name for name in page.values("id", "figure") if "-map-" in name or "-random-" in name]
    assert maps == [f"result-1-map-{number}" for number in (1, 2, 3, 4)]
    assert "could not be drawn" not in page.text
    assert "combined by mixed effects" in " ".join(still.record["methods"])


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


def test_maps_and_peaks_in_stereotaxic_space_lie_on_the_animals_own_regions(still):
    """The anatomy's labels come to that space by another way than the maps do."""
    start = still.output / "sub-1/func/sub-1_task-a_space-Stereotaxic_contrast-a"
    atlas = "atlas-PhantomCortex_scale-1_dseg.nii.gz"
    own = nib.load(still.output / f"sub-1/anat/sub-1_space-Stereotaxic_{atlas}")
    standard = nib.load(still.output / f"tpl-Phantom/anat/tpl-Phantom_{atlas}")
    profiles = []
    for labels, name in (
        (own, f"{start}"),
        (standard, str(start).replace("Stereotaxic", "Phantom")),
    ):
        effect = resample_to_img(f"{name}_stat-effect_statmap.nii.gz", labels, "linear").get_fdata()
        regions = labels.get_fdata()
        profiles.append([effect[regions == n].mean() for n in (1, 2, 3, 4)])
        distances_mm = ndimage.distance_transform_edt(regions == 0, labels.header.get_zooms())
        assert np.mean(distances_mm[effect > 2] < 1.2) > 0.95
    assert profiles[0] == pytest.approx(profiles[1], abs=0.25)
    top = table(f"{start}_clusters.tsv").iloc[0]
    z = nib.load(f"{start}_stat-z_statmap.nii.gz")
    voxel = nib.affines.apply_affine(np.linalg.inv(z.affine), [top[f"peak_{a}_mm"] for a in "xyz"])
    assert z.dataobj[*np.rint(voxel).astype(int)] > 0.7 * top["peak_zscore"]


def test_t_maps_and_the_share_of_each_region_that_passes(still):
    effect, variance, t = (
        still.results.map("a", n)[still.inside] for n in ("effect", "variance", "t")
    )
    assert t == pytest.approx(effect / np.sqrt(variance), rel=1e-4)
    path = still.output / "sub-1/func/sub-1_task-a_space-Phantom_contrast-a_regions.tsv"
    shares = table(path).set_index("region")["share_significant_positive"]
    assert shares["back_L"] > 0.95 and shares["hind_L"] < 0.2


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the PATH")
def test_the_explorer_shows_what_the_maps_and_tables_hold(still):
    start = still.output / "sub-1/func/sub-1_task-a"
    z = nib.load(f"{start}_space-Phantom_contrast-a_stat-z_statmap.nii.gz")
    regions = table(f"{start}_space-Phantom_contrast-a_regions.tsv").set_index("region")
    with launched() as browser, opened(browser, still.output / "sub-1.html") as page:
        explorer = page.locator(".explorer")
        explorer.locator("[name=level]").select_option(label="1")
        explorer.locator("[name=region]").select_option(label="back_L: phantom back")
        explorer.locator("[name=map]").select_option(label="task-a: a")
        expect(explorer.locator(".response")).to_contain_text(
            f"All of back_L: response {regions['effect']['back_L']:.3g} "
        )
        words = explorer.locator(".response").inner_text()
        place_mm = re.search("this is (.*?) mm", words)[1].split(", ")
        voxel = np.floor(
            nib.affines.apply_affine(np.linalg.inv(z.affine), np.double(place_mm)) + 0.5
        )
        shown = re.search(r"Here: z = (-?[\d.]+\d)", explorer.locator(".response").inner_text())
        assert float(shown[1]) == pytest.approx(z.dataobj[*voxel.astype(int)], abs=0.02)
        canvas, slider = explorer.locator("canvas").first, explorer.locator("[name=threshold]")

        def count_warm():
            pixels = np.array(PIL.Image.open(io.BytesIO(canvas.screenshot())), int)
            return np.sum(pixels[..., 0] > pixels[..., 2] + 100)

        assert count_warm() > 2000
        slider.press("End")
        assert count_warm() < 100


def test_rules_and_time_courses_in_a_second_call(still, template, template_dir, tmp_path):
    output = shutil.copytree(still.output, tmp_path / "out")
    flags = ["--reject-run-when", "fixation<0.85", "--censor-when", "fixation<0.5", "std_dvars>9"]
    flags += ["--confound", "pupil_size", "--hrf", "fir", "--fir-length", 30]
    flags += ["--f-contrast", "any=a; b", "--correction", "none", "--template-dir", template_dir]
    result = call("macaqueprep", still.root, output, "participant", *flags)
    assert result.returncode == 0, result.stdout + result.stderr
    record, start = quality(output, "1"), output / "sub-1/func/sub-1_task-a"
    assert [[run[-1] for run in r["details"]["runs"]] for r in record["results"]] == [
        list("124")
    ] * 2
    confounds = table(f"{start}_run-1_desc-confounds_timeseries.tsv")
    assert confounds["censored"].any()
    assert confounds["censored"].tolist() == (confounds["fixation"] < 0.5).tolist()
    assert "confound_pupil_size" in table(f"{start}_design.tsv")
    course = table(f"{start}_space-Phantom_contrast-a_timecourses.tsv").query("region == 'back_L'")
    truth = ex.tasks.response([0], 24, ex.PERCENT, False)(course["time_s"])
    assert np.corrcoef(course["effect"], truth)[0, 1] > 0.95
    any_z = voxels(f"{start}_space-Phantom_contrast-any_stat-z_statmap.nii.gz")
    assert any_z[still.inside].mean() > 5 > 10 * abs(any_z[still.edge].mean())
    page = Page(output / "sub-1.html")
    for words in (
        "task-a_run-3",
        "its mean fixation is 0.",
        "Time courses: a",
        "uncorrected p < 0.001",
    ):
        assert words in page.text
    assert "could not be drawn" not in page.text and "are outdated" not in page.text
    assert "fixation < 0.85, which was so in 1 of 4" in " ".join(record["methods"])
