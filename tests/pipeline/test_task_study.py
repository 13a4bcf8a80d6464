"""Three simulated animals and a failed one, through task maps and the group level."""

import json
import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from nilearn.glm.first_level import first_level_from_bids

from macaqueprep import MacaqueprepError, Settings, run_group_level
from macaqueprep.dataset import raw_writer
from macaqueprep.derivatives.quality_record import read_subject_record
from macaqueprep.resume.currency import judged
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w, slow_fluctuation
from tests.support import tasks
from tests.support.datasets import call, save
from tests.support.measures import quality, region_shares, table, voxels
from tests.support.outside_tools import validator_errors
from tests.support.pages import Page
from tests.support.release import missing_outputs

FACES_S, OBJECTS_S, BLOCK_S, PERCENT = [14, 94, 174], [54, 134], 20, 4.0
FACES = [(onset, BLOCK_S, "faces") for onset in FACES_S]
OBJECTS = [(onset, BLOCK_S, "=<b>objects") for onset in OBJECTS_S]
FLASHES_S = [11.0, 30.5, 41, 66.5, 80, 103.5, 115, 140.5, 161, 172.5, 190]
MAPS = "space-Phantom_contrast"


@pytest.fixture(scope="module")
def task_study(tmp_path_factory, template, template_dir):
    root, lobes = tmp_path_factory.mktemp("task") / "raw", template.parcellations[0].labels
    raw_writer.write_dataset_description(root, "Task study")
    face_area, front = (lobes == 4) & ~template.is_left, lobes == 1
    hindbrain = (template.parcellation("PhantomNuclei", 1).labels == 2) & template.is_left
    planted = [
        (face_area, tasks.response(FACES_S, BLOCK_S, PERCENT, True)),
        (front, lambda t: slow_fluctuation(1, 1.5)(t.ravel()).reshape(t.shape)),
    ]
    for seed, (label, snr, size_mm) in enumerate(
        [("b", 60, 1.8), ("noisy", 17, 1.5), ("a", 60, 1.5)]
    ):
        animal = Animal(template, seed + 5)
        raw_writer.write_t1w(root, label, simulate_t1w(animal, Placement("sphinx"), 1.0).volume)
        options = {"n_frames": 110, "snr": snr, "voxel_size_mm": size_mm, "jolt_frames": [30]}
        run = tasks.task_run(animal, planted, has_mion=True, **options)
        tasks.write_run(root, f"sub-{label}_task-vis_ce-mion_run-1", run, FACES + OBJECTS)
    run = tasks.task_run(animal, planted, has_mion=True, **options, seed=1)
    tasks.write_run(root, "sub-a_task-vis_ce-mion_run-2", run, [*FACES, (400, 20, "faces")])
    run = tasks.task_run(animal, planted, has_mion=True, **options, seed=3)
    tasks.write_run(root, "sub-a_task-vis_ce-mion_run-3", run)
    flashes = [(hindbrain, tasks.response(FLASHES_S, 0.05, PERCENT, False))]
    run = tasks.task_run(animal, flashes, **options, n_bright_frames=3, seed=2)
    tasks.write_run(root, "sub-a_task-flash", run, [(onset, 0, "flash") for onset in FLASHES_S])
    save(root / "sub-failed/anat/sub-failed_T1w.nii.gz", np.zeros((9, 9, 9)))

    output = root / "derivatives/macaqueprep"
    flags = ["--contrast", "face area=faces - '=<b>objects'", "--smoothing-fwhm", 0]
    flags += ["--dynamic-distortion", "off"]
    flags += ["--seed", "front_L", "--write-denoised", "--template-dir", template_dir]
    assert call("macaqueprep", root, output, "participant", *flags).returncode == 1
    group = call("macaqueprep", root, output, "group")
    masks = {"vis_ce-mion": face_area, "flash": hindbrain, "front": front}
    return SimpleNamespace(root=root, output=output, group=group, masks=masks, flags=flags)


@pytest.fixture
def copied(task_study, tmp_path):
    """Without the large series, which the group level does not read."""
    ignored = shutil.ignore_patterns("*_bold.nii.gz")
    return shutil.copytree(task_study.output, tmp_path / "out", ignore=ignored)


def within(mask, template, path):
    return voxels(path)[region_shares(mask, template.grid, nib.load(path)) > 0.95]


def result_of(output, label, name):
    return next(r for r in quality(output, label)["results"] if r["name"].endswith(name))


@pytest.mark.parametrize(
    ("task", "contrast", "name"),
    [
        ("vis_ce-mion", "faces", "back_R"),
        ("vis_ce-mion", "faceArea", "back_R"),
        ("flash", "flash", "hind"),
    ],
)
def test_planted_responses_are_positive_and_named(task_study, template, task, contrast, name):
    prefix = task_study.output / f"sub-a/func/sub-a_task-{task}_{MAPS}-{contrast}"
    z, effect = (
        within(task_study.masks[task], template, f"{prefix}_stat-{statistic}_statmap.nii.gz")
        for statistic in ("z", "effect")
    )
    assert z.mean() > 2.5
    # The phantom's cortex is hardly thicker than a voxel, and a flash's shape is not AFNI's.
    assert effect.mean() == pytest.approx(PERCENT, rel=0.25)
    top, side = table(f"{prefix}_clusters.tsv").iloc[0], "_R" if name == "back_R" else "_L"
    assert top["name"].startswith(name[:4])
    assert top["name"].endswith(side)
    regions = table(f"{prefix}_regions.tsv").query("scale == 1").set_index("region")
    assert regions["z"].idxmax() == name[:4] + side
    assert regions["p_corrected"].min() < 0.001


def test_a_condition_with_no_response_has_none_and_the_f_test_finds_the_other(task_study, template):
    prefix, mask = (
        task_study.output / f"sub-a/func/sub-a_task-vis_ce-mion_{MAPS}",
        task_study.masks["vis_ce-mion"],
    )
    assert abs(within(mask, template, f"{prefix}-bObjects_stat-effect_statmap.nii.gz").mean()) < 0.3
    assert within(mask, template, f"{prefix}-omnibus_stat-z_statmap.nii.gz").mean() > 4


def test_odd_events_are_handled_and_said(task_study):
    result = result_of(task_study.output, "a", "ce-mion task maps")
    late, no_events, missing = (f["message"] for f in result["findings"] if f["severity"] == "warn")
    assert "1 of 4 events begin after the 220 s" in late
    assert "run-3 is left out of the task statistics. It has no events.tsv" in no_events
    assert (
        "'=<b>objects' has no event, or no kept frame, in sub-a_task-vis_ce-mion_run-2" in missing
    )
    assert [run[-5:] for run in result["details"]["runs"]] == ["run-1", "run-2"]
    flash = result_of(task_study.output, "a", "flash task maps")
    assert [finding["severity"] for finding in flash["findings"]] == ["note"]


def test_the_design_honours_dummy_frames_and_slice_timing(task_study):
    prefix = task_study.output / "sub-a/func/sub-a_task-flash"
    design = table(f"{prefix}_design.tsv")
    sidecar = json.loads(next(prefix.parent.glob("*flash*preproc_bold.json")).read_text())
    assert design["censored"][:4].tolist() == [1, 1, 1, 0]
    np.testing.assert_allclose(
        design["time_s"], sidecar["StartTime"] + 2 * np.arange(110), atol=1e-4
    )
    assert design["time_s"][design["condition_flash"][:14].idxmax()] == pytest.approx(16, abs=1.1)


def test_seed_maps_show_the_network_and_follow_from_the_denoised_series(task_study, template):
    prefix = task_study.output / "sub-a/func/sub-a_task-vis_ce-mion"
    seed_map = "space-Phantom_seed-frontL_stat-pearsoncorrelation"
    combined = f"{prefix}_{seed_map}_desc-combined_boldmap.nii.gz"
    assert within(task_study.masks["front"] & ~template.is_left, template, combined).mean() > 0.3
    assert abs(within(task_study.masks["flash"], template, combined).mean()) < 0.05
    seed = table(f"{prefix}_run-1_atlas-PhantomCortex_scale-1_stat-mean_timeseries.tsv")["front_L"]
    expected = voxels(f"{prefix}_run-1_{seed_map}_boldmap.nii.gz")
    series = voxels(f"{prefix}_run-1_space-Phantom_desc-denoised_bold.nii.gz")[expected != 0][::99]
    assert (series.shape[1], seed.isna().sum()) == (110, 4)
    found = np.corrcoef(seed.fillna(seed.mean()), series)[0, 1:]
    np.testing.assert_allclose(found, expected[expected != 0][::99], atol=1e-3)


def test_matrices_are_averaged_over_runs_and_then_over_animals(task_study):
    def fisher_z(pattern):
        name = f"{pattern}_atlas-PhantomCortex_scale-1_stat-pearsoncorrelation*relmat.tsv"
        paths = sorted(task_study.output.glob(name))
        return np.arctanh([table(p).set_index("region").loc["front_L", "front_R"] for p in paths])

    runs = [run for run in quality(task_study.output, "a")["runs"] if "vis" in run["name"]]
    weights = [run["metrics"]["degrees_of_freedom"] for run in runs]
    animals, (group,) = fisher_z("sub-*/func/*ce-mion"), fisher_z("group/*ce-mion")
    assert animals[0] == pytest.approx(
        np.average(fisher_z("sub-a/func/*run-?"), weights=weights), 0.01
    )
    assert (len(animals), group) == (3, pytest.approx(animals.mean(), 1e-4))
    assert np.tanh(group) > 0.8


def test_the_group_finds_the_shared_effect_and_marks_the_bad_animal(task_study, template):
    assert (task_study.group.returncode, task_study.group.stderr) == (0, "")
    prefix = task_study.output / f"group/group_task-vis_ce-mion_{MAPS}-faces_model"
    top = table(f"{prefix}-fixed_clusters.tsv").iloc[0]
    assert (top["name"], top["peak_zscore"] > 0) == ("back_R", True)
    for model, least_z in (("fixed", 4), ("random", 1.5)):
        path = f"{prefix}-{model}_stat-z_statmap.nii.gz"
        assert within(task_study.masks["vis_ce-mion"], template, path).mean() > least_z
        assert abs(within(task_study.masks["flash"], template, path).mean()) < 0.3
    scans = table(task_study.output / "group/group_desc-qc_metrics.tsv")
    assert set(scans.dropna(subset="outliers")["participant_id"]) == {"sub-noisy"}
    assert scans[~scans["included"]]["participant_id"].tolist() == ["sub-failed"]
    name = "atlas-PhantomCortex_scale-2_desc-volume_morph.tsv"
    volumes = table(task_study.output / f"group/group_{name}").set_index("participant_id")
    own = table(task_study.output / f"sub-b/anat/sub-b_{name}").set_index("region")["volume_mm3"]
    assert volumes.index.tolist() == ["sub-a", "sub-b", "sub-noisy"]
    assert volumes.loc["sub-b"].to_dict() == own.to_dict()


def test_pages_show_every_result_and_keep_text_as_text(task_study):
    subject, group = (Page(task_study.output / name) for name in ("sub-a.html", "group.html"))
    names = ("design", "stimuli", "map-1", "map-2", "map-3", "map-4")
    expected = [*(f"result-3-{name}" for name in names), "result-4-matrix", "result-4-seed-frontL"]
    figures = subject.values("id", "figure")
    assert [name for name in figures if name != "result-3-runs"][-8:] == expected
    assert "result-3-runs" in figures
    for page in (subject, group):
        assert "could not be drawn" not in page.text
        assert "=<b>objects" in page.text
        assert "b" not in dict(page.tags)
        assert "false discovery rate of 0.05" in page.text
    links = {link for link in group.values("href", "a") if not link.startswith("#")}
    assert links == {f"sub-{label}.html" for label in ("a", "b", "noisy", "failed")}
    assert "fixed effects, 3 animals" in group.text
    assert "sub-failed is left out. Its anatomy failed" in group.text


def write_review(output, *rows):
    lines = ["participant_id\tscan\tdecision\tnote", *("\t".join(row) for row in rows)]
    (output / "review.tsv").write_text("\n".join(lines))


@pytest.mark.validation
def test_the_group_leaves_out_a_rejected_run_as_the_participant_level_would(task_study, tmp_path):
    output = shutil.copytree(task_study.output, tmp_path / "out")

    def results(folder):
        stem = "group/group_task-vis_ce-mion"
        matrix = f"{stem}_atlas-PhantomCortex_scale-2_stat-fisherz_desc-combined_relmat.tsv"
        return [
            table(folder / matrix).iloc[:, 1:].to_numpy(),
            voxels(next(folder.glob(f"{stem}*seed-frontL*.nii.gz"))),
            voxels(folder / f"{stem}_{MAPS}-faces_model-fixed_stat-z_statmap.nii.gz"),
            table(folder / f"{stem}_{MAPS}-faces_model-fixed_regions.tsv")["z"].to_numpy(),
        ]

    write_review(output, ("sub-a", "task-vis_ce-mion_run-2", "reject", "asleep"))
    assert run_group_level(Settings(task_study.root, output)).included == ("a", "b", "noisy")
    by_group = results(output)
    scans = table(output / "group/group_desc-qc_metrics.tsv").query("review == 'reject'")
    assert scans[["verdict", "included", "review_note"]].to_numpy().tolist() == [
        ["pass", False, "asleep"]
    ]

    flags = [*task_study.flags, "--participant-label", "a"]
    shown = call("macaqueprep", task_study.root, output, "participant", *flags).stdout
    assert "motion ..." not in shown
    assert [run[-1] for run in result_of(output, "a", "mion connectivity")["details"]["runs"]] == [
        "1",
        "3",
    ]
    assert "1 of 4 runs were left out" in Page(output / "sub-a.html").text
    run_group_level(Settings(task_study.root, output))
    for unreviewed, first, second in zip(
        results(task_study.output), by_group, results(output), strict=True
    ):
        np.testing.assert_allclose(first, second, atol=2e-3)
        assert np.nanmax(np.abs(first - unreviewed)) > 0.02


def test_rejections_can_cost_a_map_or_an_animal_and_none_is_ignored(task_study, copied):
    write_review(
        copied,
        ("sub-a", "task-vis_ce-mion_run-1", "reject", ""),  # the only one with objects
        ("sub-a", "task-typo", "reject", ""),
        ("sub-noisy", "anatomy", "reject", ""),
        ("sub-failed", "anatomy", "accept", ""),
        ("sub-nobody", "anatomy", "reject", ""),
    )
    result = run_group_level(Settings(task_study.root, copied))
    assert result.included == ("a", "b")
    assert result.left_out["noisy"] == "Its anatomy was rejected in the review."
    for words in (
        "no map of faceArea, and are left out of it: sub-a",
        "sub-a_task-typo",
        "sub-nobody",
    ):
        assert any(words in reason for reason in result.reasons), words


def test_an_atlas_that_one_animal_lacks_does_not_cost_the_group_its_maps(task_study, copied):
    path = copied / "sub-b/sub-b_desc-qc_metrics.json"
    record = json.loads(path.read_bytes())
    record["template"]["atlases"] = [
        a for a in record["template"]["atlases"] if "Nuclei" in a["atlas"]
    ]
    path.write_text(json.dumps(record))
    run_group_level(Settings(task_study.root, copied))
    name = f"group/group_task-vis_ce-mion_{MAPS}-faces_model-fixed_regions.tsv"
    expected = table(task_study.output / name).query("atlas == 'PhantomNuclei'")
    np.testing.assert_allclose(table(copied / name)["z"], expected["z"])


def test_outside_tools_take_the_output(task_study):
    assert validator_errors(task_study.output) == []
    (model,), (images,), (events,), (confounds,) = first_level_from_bids(
        task_study.root,
        "flash",
        space_label="Phantom",
        sub_labels=["a"],
        img_filters=[("desc", "preproc")],
        derivatives_folder="derivatives/macaqueprep",
        slice_time_ref=None,
        mask_img="derivatives",
        hrf_model="spm",
        confounds_strategy=["motion"],
        confounds_motion="basic",
    )
    assert (model.t_r, model.slice_time_ref) == (2.0, pytest.approx(0.49, abs=0.01))
    kept = table(task_study.output / "sub-a/func/sub-a_task-flash_design.tsv")["censored"] == 0
    model.fit(images, events, confounds, sample_masks=[np.flatnonzero(kept)])
    theirs = model.compute_contrast("flash").get_fdata()
    ours = voxels(
        task_study.output / f"sub-a/func/sub-a_task-flash_{MAPS}-flash_stat-z_statmap.nii.gz"
    )
    assert (
        np.corrcoef(theirs[ours != 0], ours[ours != 0])[0, 1] > 0.85
    )  # the response and noise models differ


def test_a_few_animals_speak_of_themselves_beside_where_all_agree(task_study, template):
    prefix = task_study.output / f"group/group_task-vis_ce-mion_{MAPS}-faces"
    plain, fixed, random, agreeing = (
        within(task_study.masks["vis_ce-mion"], template, f"{prefix}_{own}stat-z_statmap.nii.gz")
        for own in ("", "model-fixed_", "model-random_", "desc-agreement_")
    )
    np.testing.assert_array_equal(plain, fixed)
    assert plain.mean() > max(random.mean(), agreeing.mean()) > 1
    own = task_study.output / f"sub-noisy/func/sub-noisy_task-vis_ce-mion_{MAPS}-faces_regions.tsv"
    regions = table(f"{prefix}_desc-agreement_regions.tsv")["z"].abs()
    assert not (regions > table(own)["z"].abs() + 1e-3).any()
    sidecar = json.loads(prefix.with_name(f"{prefix.name}_stat-z_statmap.json").read_text())
    assert "these animals only" in sidecar["Model"]


def test_a_narrower_group_leaves_no_stale_map(task_study, copied):
    result = run_group_level(Settings(task_study.root, copied, participant_label=["a", "b"]))
    assert (result.included, result.left_out) == (("a", "b"), {})
    assert list(copied.glob("group/*model-fixed*"))
    assert not list(copied.glob("group/*model-random*"))


def test_animals_that_were_analysed_another_way_are_left_out(task_study, copied):
    record = quality(copied, "b")
    record["results"][0]["details"]["maps"][1]["what"] = "objects - faces"
    record["results"][1]["details"]["options"]["denoising"] = "the global signal"
    (copied / "sub-b/sub-b_desc-qc_metrics.json").write_text(json.dumps(record))
    reasons = " ".join(run_group_level(Settings(task_study.root, copied, task_id="vis")).reasons)
    assert "another contrast named faceArea: sub-b" in reasons
    assert "another denoising: sub-b" in reasons
    for path in (*copied.glob("group/*faceArea*_statmap.json"), *copied.glob("group/*relmat.json")):
        assert json.loads(path.read_text())["Subjects"] == ["a", "noisy"]


def test_no_animal_drops_out_of_a_result_in_silence(task_study, copied):
    record = quality(copied, "b")
    del record["results"][0]
    record["results"][0]["details"]["entities"]["ce"] = "Feraheme"
    (copied / "sub-b/sub-b_desc-qc_metrics.json").write_text(json.dumps(record))
    reasons = run_group_level(Settings(task_study.root, copied, task_id="vis")).reasons
    (missing,) = (reason for reason in reasons if "Not in this result" in reason)
    assert "task maps: Not in this result, though they have runs of the task: sub-b" in missing
    assert any("task maps of sub-a" in reason and "have warnings" in reason for reason in reasons)


def test_the_group_level_refuses_what_the_participant_level_did_not_make(task_study, tmp_path):
    with pytest.raises(MacaqueprepError, match="participant level first"):
        run_group_level(Settings(task_study.root, tmp_path / "empty"))
    with pytest.raises(MacaqueprepError, match="bObjects, faceArea, faces"):
        run_group_level(Settings(task_study.root, task_study.output, contrast="new=faces"))


def test_only_the_results_of_a_run_that_has_since_changed_are_outdated(task_study):
    record = read_subject_record(task_study.output, "a")
    (flash,) = (run for run in record.runs if "flash" in run.name)
    flash.details.fingerprint = "another"
    outdated = {r.name.split()[0]: bool(r.details.why_outdated) for r in judged(record, {}).results}
    assert outdated == {"sub-a_task-flash": True, "sub-a_task-vis_ce-mion": False}


def test_a_result_that_lacks_a_sound_run_is_warned_of_by_every_reader(task_study):
    record = read_subject_record(task_study.output, "a")
    record.results[-1].details.inputs.popitem()
    (reason,) = set(judged(record, {}).reasons) - set(record.reasons)
    assert "It lacks sub-a_task-vis_ce-mion_run-3" in reason


def test_released_files_and_columns_are_still_written(task_study):
    assert missing_outputs("task", task_study.output) == []
