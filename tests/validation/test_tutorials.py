"""Each tutorial, followed to the letter. It needs no validation data."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from macaqueprep import Results
from macaqueprep.derivatives.quality_record import read_subject_record
from macaqueprep.pipeline.tools.demo import RUN_PLACEMENT, T1W_PLACEMENT
from macaqueprep.pipeline.tools.tutorials import FACE_PATCH_MM, GRID_PLACEMENT, drawn_grid
from macaqueprep.simulate.animal import Animal, voxel_positions
from macaqueprep.simulate.phantom import draw_phantom
from macaqueprep.simulate.scans import RunDesign, simulate_run, simulate_t1w
from tests.support.datasets import REPOSITORY, call, save
from tests.support.manual import code_blocks, follow_tutorial, unprinted_lines

pytestmark = pytest.mark.validation


def follow(name, folder):
    for shown, printed in follow_tutorial(REPOSITORY / f"docs/tutorial-{name}.md", folder):
        assert unprinted_lines(shown, printed) == [], printed[-3000:]
    return folder / name / "out"


@pytest.fixture(scope="module")
def awake(tmp_path_factory):
    return follow("awake", tmp_path_factory.mktemp("tutorial"))


def test_the_awake_tutorial_finds_the_planted_patch(awake, check):
    clusters = Results(awake, "01").table("clusters", contrast="faceArea")
    peak_mm = clusters.loc[0, ["peak_x_mm", "peak_y_mm", "peak_z_mm"]].to_numpy(float)
    distance_mm = np.linalg.norm(peak_mm - FACE_PATCH_MM)
    check("Awake tutorial: its peak from the patch's centre (mm)", distance_mm, "<", 5)


def test_the_awake_tutorials_track_ends_in_the_patch(awake, check):
    """By the drawn grid and the animal's true shape. The patch is the cortex within its sphere."""
    best = pd.read_csv(awake.parent / "plan_holes.tsv", sep="\t").iloc[0]
    template = draw_phantom(0, 0.75).template
    tip_mm = drawn_grid().point_mm(best["hole_x"], best["hole_y"], best["depth_mm"])
    head_mm = nib.affines.apply_affine(np.linalg.inv(GRID_PLACEMENT.head_to_scanner()), tip_mm)
    points_mm = template.grid.points_mm()[template.parcellations[0].labels.ravel() > 0]
    centre_mm = points_mm[np.linalg.norm(points_mm - FACE_PATCH_MM, axis=1) < 5].mean(axis=0)
    apart_mm = Animal(template, seed=1).template_points(head_mm[:, None])[:, 0] - centre_mm
    check("Awake tutorial: the track's end from the patch (mm)", np.linalg.norm(apart_mm), "<", 1.7)


def test_the_lines_that_threshold_a_task_map_keep_the_patch(awake, monkeypatch):
    monkeypatch.chdir(awake.parent)
    code = next(
        text for kind, text in code_blocks(REPOSITORY / "docs/tasks.md") if kind == "python"
    )
    exec(code.replace("NMT31Sym", "Phantom"), {})
    image = nib.load("thresholded.nii.gz")
    z = image.get_fdata()
    centre = np.rint(nib.affines.apply_affine(np.linalg.inv(image.affine), FACE_PATCH_MM))
    assert z[*centre.astype(int)] > 3
    assert np.abs(z[z != 0]).min() > 1.96


@pytest.fixture(scope="module")
def drug_study(tmp_path_factory):
    return follow("study", tmp_path_factory.mktemp("tutorial"))


@pytest.mark.parametrize("label", ["01", "02"])
def test_the_study_tutorial_finds_the_halved_patch_and_nothing_else(drug_study, label, check):
    results, which = (
        Results(drug_study, label),
        {"task": "pictures", "term": "drugMuscimolVsSaline"},
    )
    peaks = results.table("peaks", contrast="faceArea", **which).filter(regex="peak_._mm")
    distances_mm = np.linalg.norm(peaks - FACE_PATCH_MM, axis=1)
    check(
        f"Study tutorial, sub-{label}: peak from the patch (mm)",
        distances_mm[0],
        "<",
        1.5,
        floor=2.5,
    )
    assert distances_mm.max() < 6
    z = results.image("statmap", contrast="objects", stat="z", **which).get_fdata()
    responds = (
        results.image("statmap", task="pictures", contrast="objects", stat="z").get_fdata() > 5
    )
    rate = np.mean(np.abs(z[responds]) > 1.96)
    check(f"Study tutorial, sub-{label}: other responsive voxels at p < 0.05", rate, "<", 0.065)


def test_one_region_is_the_same_from_each_of_an_animals_spaces(drug_study, tmp_path, check):
    """The simulator says where it lies in the raw T1w and in a raw run."""
    folder, template = drug_study.parent, draw_phantom(0, 0.75).template
    is_near = np.linalg.norm(template.grid.points_mm() - FACE_PATCH_MM, axis=1) < 5
    patch, animal = is_near.reshape(template.grid.shape), Animal(template, 1)
    t1w = simulate_t1w(animal, T1W_PLACEMENT, 0.75)
    run = simulate_run(animal, RUN_PLACEMENT, RunDesign(n_frames=3, wander_mm=0.002))
    shape, affine = run.series.frames.shape[1:], run.series.affine
    head_mm = voxel_positions(shape, np.linalg.inv(run.head_to_scanner[0]) @ affine)
    in_run = animal.sample(patch.astype(np.uint8), animal.template_points(head_mm), 0)
    save(tmp_path / "rois/label-template_mask.nii.gz", patch, template.grid.affine)
    save(tmp_path / "rois/sub-01_label-anat_mask.nii.gz", t1w.true_labels(patch), t1w.volume.affine)
    name = "sub-01_ses-1_task-pictures_ce-mion_label-run_mask.nii.gz"
    save(tmp_path / "rois" / name, in_run.reshape(shape), affine)
    flags = ["--config", "study.toml", "--participant-label", "01", "--regions", tmp_path / "rois"]
    output = shutil.copytree(drug_study, folder / "with-regions")
    call("macaqueprep", "bids", output, "participant", *flags, cwd=folder, check=True)
    record = read_subject_record(output, "01")
    result = next(own for own in record.named_results if "pictures" in own.name)
    found = {own.name: own for own in result.details.own_region_entries}
    for name in ("template", "anat", "run"):
        distance_mm = np.linalg.norm(found[name].centre_mm - FACE_PATCH_MM)
        check(f"A region drawn on the {name}: centre from the truth (mm)", distance_mm, "<", 0.75)
        assert found[name].volume_mm3 == pytest.approx(4 / 3 * np.pi * 5**3, rel=0.2)
    rows = Results(output, "01").table("effects", task="pictures", desc="task")
    assert "ses-1" not in set(rows.query("region == 'run'")["session_id"])


def test_the_resting_tutorial_finds_the_planted_networks(tmp_path, check):
    matrix = Results(follow("rest", tmp_path)).matrix(atlas="PhantomCortex", scale=1)
    lobes = np.array([name.partition("_")[0] for name in matrix])
    is_network = lobes == lobes[:, None]
    check("Resting tutorial: lowest r in a network", matrix.to_numpy()[is_network].min(), ">", 0.8)
    check("And the largest between two", np.abs(matrix.to_numpy()[~is_network]).max(), "<", 0.3)


def test_the_dcm2bids_recipe_gives_a_dataset_with_mion_and_a_field_map(tmp_path, template_dir):
    """From what dcm2niix would write. pip needs its package index."""
    subprocess.run([sys.executable, "-m", "venv", tmp_path / "env"], check=True)
    programs = tmp_path / "env/bin"
    subprocess.run([programs / "pip", "install", "--quiet", "dcm2niix", "dcm2bids"], check=True)
    blocks = code_blocks(REPOSITORY / "docs/inputs.md")
    (tmp_path / "dcm2bids.json").write_text(next(text for kind, text in blocks if kind == "json"))
    series = {"t1_mprage": None, "epi_reversed_SBRef": "j", "epi_reversed": "j"}
    series |= {f"epi_faces_{n}{end}": "j-" for n in (1, 2) for end in ("_SBRef", "", "_ph")}
    for number, (name, direction) in enumerate(series.items(), start=1):
        stem = tmp_path / f"dicom/monkey1_day1/{number:03}_{name}"
        shape = (60, 60, 60, 20) if direction else (60, 60, 60)
        save(Path(f"{stem}.nii.gz"), np.full(shape, number), np.diag([1.5, 1.5, 1.5, 1]))
        sidecar = {"SeriesDescription": name.removesuffix("_ph"), "SeriesNumber": number}
        sidecar |= {"RepetitionTime": 2}
        sidecar |= {"PhaseEncodingDirection": direction} if direction else {}
        Path(f"{stem}.json").write_text(json.dumps(sidecar))
    lines = "".join(text for kind, text in blocks if kind == "bash").splitlines()
    scaffold, convert = (n for n in lines if n.startswith(("dcm2bids_scaffold ", "dcm2bids ")))
    script = f"PATH={programs}:$PATH; {scaffold} && {convert} --skip_dcm2niix"
    subprocess.run(["bash", "-c", script], cwd=tmp_path, check=True)
    flags = ["participant", "--dry-run", "--template-dir", template_dir]
    shown = call("macaqueprep", "bids", "out", *flags, cwd=tmp_path, check=True).stdout
    assert "sub-01/ses-a/func/sub-01_ses-a_task-faces_ce-mion_run-02_bold.nii.gz" in shown
    assert (shown.count(", MION\n"), shown.count("static distortion by reverse pair")) == (2, 2)
    assert "fail:" not in shown
    runs = sorted(tmp_path.glob("bids/sub-01/ses-a/func/*_bold.json"))
    assert [json.loads(path.read_text())["SeriesNumber"] for path in runs] == [5, 8]
