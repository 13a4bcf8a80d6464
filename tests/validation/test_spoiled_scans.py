"""Real scans, spoiled in ways that must not pass, and disguised in ways that must not matter."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from macaqueprep.anat import preparation
from macaqueprep.anat.quality import judge_anatomy, measure_anatomy
from macaqueprep.derivatives.anatomy import read_anatomy
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.func.anatomy_match import match_anatomy
from macaqueprep.func.coregistration import coregister, find_epi_pose, make_target
from macaqueprep.func.quality import judge_match
from macaqueprep.records.findings import verdict_of
from macaqueprep.records.names import record_path
from macaqueprep.records.quality import SubjectRecord, read_record
from macaqueprep.spatial.itk_transforms import write_affines
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import resample
from tests.support.datasets import as_own_scan, real_volume, save
from tests.support.measures import dice, filled_mask, quality, voxels

pytestmark = pytest.mark.validation

T1W = "bids/sub-01/anat/sub-01_T1w"
SHIFT = nib.affines.from_matvec(np.eye(3), [0, 3, 4])
# Each with words that its reasons must hold.
ANATOMIES = {
    "noise": "match to a macaque brain",
    "blank": "is blank",
    "human": "match to a macaque brain",
    "t2w": "",
    "flair": "or a FLAIR, and not like a T1w",
    "doubled": "--voxel-scale anat=0.5",
    "enlarged": "--voxel-scale anat=0.7",
    "halfBlank": "",
    "halfCut": "",
    "frontBlank": "lesion",
}
RUNS = {
    "mirrored": "mirrored anatomy",
    "mirroredBiased": "mirrored anatomy",
    "doubled": "--voxel-scale func=0.5",
    "enlarged": "--voxel-scale func=0.9",
    "human": "The best match of the run",
    "halfBlank": "",
    "wrongPose": "",
    "stranger": "another animal",
    "strangerSphinx": "another animal",
}


def is_kept_out(scan):
    return scan["verdict"] == "fail" or scan["details"].get("is_held", False)


def scaled(factor):
    return np.diag([factor, factor, factor, 1])


def write_t1w(root, label, data, affine, run=""):
    path = root / f"sub-{label}/anat/sub-{label}{run}_T1w.nii.gz"
    return save(path, as_own_scan(data, label), affine)


def brain_coordinates(real_data, name):
    """For each voxel of a scan, millimetres from the centre of its brain, as (3, i, j, k)."""
    mask = nib.load(real_data / f"scans/{name}_mask.nii.gz")
    points_mm = nib.affines.apply_affine(mask.affine, np.indices(mask.shape[:3]).T).T
    return (
        points_mm - points_mm[:, voxels(mask.get_filename()) > 0].mean(axis=1)[:, None, None, None]
    )


def flair_like():
    """A real T2w whose fluid is darkened where the T1w of the same template shows it."""
    t1w, t2w = (real_volume(f"other-templates/Yerkes19_{name}") for name in ("T1w", "T2w"))
    brain = real_volume("other-templates/Yerkes19_mask").data > 0
    fluid, grey = np.percentile(t1w.data[brain], [3, 22])
    return t2w.data * np.clip((t1w.data - fluid) / (grey - fluid), 0.1, 1), t2w.affine


@pytest.fixture(scope="module")
def spoiled(real_data, run_macaqueprep, tmp_path_factory):
    root, random = tmp_path_factory.mktemp("spoiled") / "bids", np.random.default_rng(0)
    t1w, t2w = real_volume(T1W), real_volume("bids/sub-02/anat/sub-02_T2w")
    human, (x, y, _) = real_volume("human/bold"), brain_coordinates(real_data, "sub-01_T1w")
    noise = random.uniform(0, 500, (70, 80, 60))
    for label, (data, affine) in {
        "noise": (noise, np.eye(4)),
        "blank": (0 * t1w.data, t1w.affine),
        "human": (human.data.mean(axis=3), human.affine),
        "t2w": (t2w.data, t2w.affine),
        "flair": flair_like(),
        "doubled": (t1w.data, scaled(2) @ t1w.affine),
        "enlarged": (t1w.data, scaled(1.25) @ t1w.affine),
        "halfBlank": (t1w.data * (x > 0), t1w.affine),
        "halfCut": (t1w.data[: t1w.data.shape[0] // 2], t1w.affine),
        "frontBlank": (t1w.data * (y < 20), t1w.affine),
    }.items():
        write_t1w(root, label, data, affine)

    for run, (data, affine) in enumerate([flair_like(), (t1w.data, t1w.affine)], start=1):
        write_t1w(root, "runs", data, affine, run=f"_run-{run}")
    epi, biased = real_volume("scans/sub-01_epi"), real_volume("scans/sub-01_biased_epi")
    stranger, sphinx = real_volume("scans/mion_epi"), real_volume("scans/mion_sphinx_epi")
    mirror = np.diag([-1, 1, 1, 1])
    for task, (data, affine) in {
        "mirrored": (epi.data, mirror @ epi.affine),
        "mirroredBiased": (biased.data, mirror @ biased.affine),
        "doubled": (epi.data, scaled(2) @ epi.affine),
        "enlarged": (epi.data, scaled(1.1) @ epi.affine),
        "human": (human.data[..., 0], human.affine),
        "halfBlank": (epi.data * (brain_coordinates(real_data, "sub-01_epi")[0] > 0), epi.affine),
        "wrongPose": (epi.data, epi.affine),
        "stranger": (stranger.data, stranger.affine),
        "strangerSphinx": (sphinx.data, sphinx.affine),
    }.items():
        frames = data[..., None] + random.normal(0, 0.02 * data.mean(), (*data.shape, 40))
        save(root / f"sub-runs/func/sub-runs_task-{task}_bold.nii", frames, affine)
    (root / "bold.json").write_text(json.dumps({"RepetitionTime": 2}))
    centres_mm = [
        nib.affines.apply_affine(image.affine, ndimage.center_of_mass(voxels(image.get_filename())))
        for image in (nib.load(real_data / f"scans/sub-01_{n}_mask.nii.gz") for n in ("T1w", "epi"))
    ]
    turn = np.diag([1.0, -1, -1])
    start = nib.affines.from_matvec(turn, centres_mm[1] - turn @ centres_mm[0])
    write_affines(root.parent / "starts/task-wrongPose_xfm.txt", [start])
    assert run_macaqueprep(root, root.parent / "out", "--coreg-init", root.parent / "starts") == 1
    return root.parent / "out"


@pytest.mark.parametrize(("label", "words"), ANATOMIES.items())
def test_a_spoiled_anatomy_does_not_pass(spoiled, check, label, words):
    record = quality(spoiled, label)
    check(f"Spoiled T1w, {label}", record["anatomies"][0]["verdict"], "!=", "pass")
    assert words in " ".join(record["reasons"])
    assert is_kept_out(record["anatomies"][0])


@pytest.mark.parametrize(("task", "words"), RUNS.items())
def test_a_spoiled_run_does_not_pass(spoiled, check, task, words):
    (run,) = (r for r in quality(spoiled, "runs")["runs"] if r["name"].endswith(f"-{task}"))
    check(f"Spoiled run, {task}", run["verdict"], "!=", "pass")
    assert words in " ".join(finding["message"] for finding in run["findings"])
    assert not run["details"].get("is_held_with_anatomy")
    assert is_kept_out(run) or task == "halfBlank"  # its other half is sound
    if "mirrored" in task or task.startswith("stranger"):
        assert not [name for name in run["files"] if "relmat" in name]
    if "mirrored" in task:
        check(f"Spoiled run, {task}: mirror z", run["metrics"]["mirror_z"], ">", 1.5)


def test_a_stray_among_good_scans_is_left_out(spoiled):
    anatomy = quality(spoiled, "runs")["anatomies"][0]
    assert anatomy["source"].endswith("run-2_T1w.nii.gz")
    (finding,) = (f for f in anatomy["findings"] if f["severity"] != "note")
    assert finding["message"].startswith("Left out: sub-runs_run-1_T1w")


def test_a_forced_shift_of_5_mm_does_not_pass(spoiled, nmt, check, figure):
    (record,) = read_record(record_path(spoiled, "runs"), SubjectRecord).anatomies
    files = StoredFiles(spoiled, record.files)
    anatomy = read_anatomy(files, nmt.space, record.details)
    native, warp = anatomy.native, replace(anatomy.warp, affine=anatomy.warp.affine @ SHIFT)
    moved = replace(anatomy.in_template, head=resample(native.head, nmt.grid, warp.fixed_to_moving))
    metrics = measure_anatomy(preparation.Anatomy(native, moved, warp, np.eye(4)), nmt)
    check("Warp forced 5 mm off", verdict_of(judge_anatomy(metrics)), "!=", "pass")

    tissues = {name: files.volume(f"label-{name}_probseg") for name in ("GM", "WM", "CSF")}
    target = make_target(native.head, tissues, anatomy.upright_to_native, nmt.brain_mask, True)
    epi = real_volume("scans/sub-01_epi")
    placed = coregister(
        epi,
        find_epi_pose(epi, target, RegistrationOptions(2)).target_to_scan,
        target,
        RegistrationOptions(2),
    )
    for name, change, comparison in (("as found", np.eye(4), "=="), ("5 mm off", SHIFT, "!=")):
        match = match_anatomy(
            replace(placed, upright_to_epi=placed.upright_to_epi @ change), target
        )
        check(f"Real EPI {name}", verdict_of(judge_match(match, True)), comparison, "pass")
        figure(
            f"Real EPI {name}: match; mirror z", f"{match.anatomy_match:.2f}; {match.mirror_z:.1f}"
        )


@pytest.fixture(scope="module")
def disguised(real_data, spoiled, run_macaqueprep, tmp_path_factory):
    """Each label's way back to sub-01's own voxels."""
    root, random = tmp_path_factory.mktemp("disguised") / "bids", np.random.default_rng(0)
    t1w, (x, _, z) = real_volume(T1W), brain_coordinates(real_data, "sub-01_T1w")
    brain = filled_mask(real_data / "scans/sub-01_T1w_mask.nii.gz")
    bright = np.percentile(t1w.data[brain], 95)

    def write(label, data, affine, header=None):
        (path := root / f"sub-{label}/anat/sub-{label}_T1w.nii").parent.mkdir(parents=True)
        nib.Nifti1Image(data, affine, header).to_filename(path)

    # Tilted by 40 degrees in its header, far from the origin, sheared, reordered and overflowing.
    tilt = Rotation.from_rotvec([24, 16, 27.7], degrees=True).as_matrix()
    affine = nib.affines.from_matvec(tilt + 2e-3 * np.eye(3, k=1), [400, -900, 250]) @ t1w.affine
    unsigned = np.clip(t1w.data * 40_000 / bright, 0, 65_535).astype(np.uint16)
    image = nib.Nifti1Image(unsigned.view(np.int16), affine).as_reoriented(
        [[2, -1], [0, -1], [1, 1]]
    )
    write("stored", np.asarray(image.dataobj), image.affine)

    # A large view with noise, muscle, a head post and NaN; below zero, and in microns.
    wide = np.pad(t1w.data, 25, mode="linear_ramp") + random.rayleigh(
        0.03 * bright, np.add(t1w.data.shape, 50)
    )
    wide[20:-20, :25, 20:-20] += bright * ndimage.gaussian_filter(
        random.uniform(size=wide[20:-20, :25, 20:-20].shape), 2
    )
    wide[60:72, -25:, 60:72], wide[:3] = 4 * bright, np.nan
    header = nib.Nifti1Header()
    header.set_xyzt_units("micron")
    write("wide", (wide - 0.5 * bright).astype("f4"), scaled(1000) @ t1w.affine, header)

    (box,) = ndimage.find_objects(brain.astype(int))
    write("stripped", (t1w.data * brain * np.exp((z + 0.3 * x) / 30))[box].astype("f4"), t1w.affine)
    output = root.parent / "out"
    run_macaqueprep(root, output)
    write("scaled", t1w.data, scaled(2) @ t1w.affine)
    run_macaqueprep(root, output, "--participant-label", "scaled", "--voxel-scale", "anat=0.5")
    return output, {
        "stored": lambda mask: nib.orientations.apply_orientation(mask, [[1, -1], [2, 1], [0, -1]]),
        "wide": lambda mask: mask[25:-25, 25:-25, 25:-25],
        "stripped": lambda mask: np.pad(
            mask, [(s.start, n - s.stop) for s, n in zip(box, brain.shape, strict=True)]
        ),
        "scaled": lambda mask: mask,
    }


@pytest.mark.parametrize("label", ["stored", "wide", "stripped", "scaled"])
def test_a_disguised_scan_gives_the_same_mask(disguised, spoiled, check, label):
    output, undo = disguised
    clean = voxels(spoiled / "sub-runs/anat/sub-runs_desc-brain_mask.nii.gz") > 0
    found = undo[label](voxels(output / f"sub-{label}/anat/sub-{label}_desc-brain_mask.nii.gz")) > 0
    check(f"Disguised T1w, {label}: Dice with the clean result", dice(found, clean), ">=", 0.97)
    check(f"Disguised T1w, {label}: verdict", quality(output, label)["verdict"], "==", "pass")
