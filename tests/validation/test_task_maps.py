"""Task statistics and connectivity on animals simulated from NMT."""

import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import (
    PlantedSignal,
    RunDesign,
    simulate_run,
    simulate_t1w,
    slow_fluctuation,
)
from tests.support import tasks
from tests.support.datasets import call
from tests.support.measures import quality, region_shares, table, voxels

pytestmark = pytest.mark.validation

ONSETS_S, BLOCK_S, PERCENT = np.arange(20, 380, 70), 30, 3.0
EVENTS = [(onset, BLOCK_S, "stim") for onset in ONSETS_S]
# For each task: atlas, level, label, name, whether it is on the left, and whether with MION.
PLANTED = {
    "mion": ("CHARM", 4, 234, "V4_R", False, True),
    "bold": ("SARM", 5, 151, "DLG_L", True, False),
}


def planted_mask(nmt, task):
    atlas, level, index, _, is_left, _ = PLANTED[task]
    return (nmt.parcellation(atlas, level).labels == index) & (nmt.is_left == is_left)


def planted_run(animal, task, **design):
    has_mion = PLANTED[task][-1]
    course = tasks.response(ONSETS_S, BLOCK_S, PERCENT, has_mion)
    design = {"n_frames": 200, "voxel_size_mm": 1.25, "has_mion": has_mion, **design}
    return tasks.task_run(animal, [(planted_mask(animal.template, task), course)], **design)


def add_animal(root, label, nmt, seed):
    animal = Animal(nmt, seed)
    raw_writer.write_t1w(root, label, simulate_t1w(animal, Placement("sphinx", (9, 2, -4))).volume)
    return animal


@pytest.fixture(scope="module")
def one_animal(nmt, run_macaqueprep, tmp_path_factory):
    root = tmp_path_factory.mktemp("task") / "bids"
    animal = add_animal(root, "1", nmt, 11)
    mion = planted_run(animal, "mion")
    tasks.write_run(root, "sub-1_task-mion", mion, EVENTS, ContrastBolusIngredient="IRON")
    tasks.write_run(root, "sub-1_task-unlabelled", planted_run(animal, "mion", seed=2), EVENTS)
    tasks.write_run(root, "sub-1_task-bold", planted_run(animal, "bold", seed=1), EVENTS)
    null = tasks.task_run(animal, [], slow_noise_percent=2, n_frames=200, jolt_frames=[50, 120])
    tasks.write_run(root, "sub-1_task-null", null, EVENTS)
    outputs = {"0": root.parent / "unsmoothed", "2": root.parent / "smoothed"}
    assert run_macaqueprep(root, outputs["0"], "--glm", "--smoothing-fwhm", 0) == 0
    shutil.copytree(outputs["0"], outputs["2"])
    assert run_macaqueprep(root, outputs["2"], "--glm", "--smoothing-fwhm", 2) == 0
    return SimpleNamespace(
        file=lambda fwhm_mm, task, end: (
            outputs[fwhm_mm] / f"sub-1/func/sub-1_task-{task}_space-NMT31Sym_contrast-stim_{end}"
        ),
        output=outputs["2"],
    )


def inside(nmt, task, path):
    """The map's values in the voxels that the planted region all but fills."""
    return voxels(path)[region_shares(planted_mask(nmt, task), nmt.grid, nib.load(path)) > 0.9]


@pytest.mark.parametrize("task", PLANTED)
def test_planted_response(one_animal, nmt, check, figure, task):
    name = PLANTED[task][3]
    z, effect = (
        inside(nmt, task, one_animal.file("0", task, f"stat-{statistic}_statmap.nii.gz"))
        for statistic in ("z", "effect")
    )
    figure(f"{task} in {name}: lowest z of its {len(z)} voxels, unsmoothed", z.min())
    # Of 150 noisy voxels, some at the region's blurred edge, the lowest falls either side of 0.
    check(f"{task} in {name}: share of them with a positive z", np.mean(z > 0), ">=", 1, floor=0.98)
    check(f"{task} in {name}: mean z", z.mean(), ">", 3)
    check(f"{task} in {name}: amplitude over the planted one", effect.mean() / PERCENT, ">=", 0.85)
    check(f"{task} in {name}: its error", abs(effect.mean() / PERCENT - 1), "<=", 0.15)
    regions = table(one_animal.file("0", task, "regions.tsv"))
    row = regions[regions["region"] == name].iloc[0]
    check(
        f"{task} in {name}: the whole region's effect, over the planted",
        row["effect"] / PERCENT,
        ">=",
        0.6,
    )
    for fwhm_mm in "02":
        top = table(one_animal.file(fwhm_mm, task, "clusters.tsv")).iloc[0]
        # Unsmoothed, V4's thin sheet falls into its dorsal and ventral parts.
        found = top["name"].replace("V4d", "V4").replace("V4v", "V4")
        check(f"{task}: top cluster at {fwhm_mm} mm smoothing", found, "==", name)
        assert top["{}_{}".format(*PLANTED[task])].startswith(name)


def test_unlabelled_mion_gets_no_task_map(one_animal, check):
    for task, n_maps in (("mion", 1), ("unlabelled", 0)):
        found = list(one_animal.output.glob(f"sub-1/func/*task-{task}_*stat-z_statmap.nii.gz"))
        check(f"Task maps of the {task} run: any", min(len(found), 1), "==", n_maps)
    reasons = quality(one_animal.output, "1")["reasons"]
    assert any("unlabelled" in reason and "MION" in reason for reason in reasons)


@pytest.mark.parametrize("fwhm_mm", "02")
def test_no_signal_through_the_whole_pipeline(one_animal, check, fwhm_mm):
    z = voxels(one_animal.file(fwhm_mm, "null", "stat-z_statmap.nii.gz"))
    share = np.mean(np.abs(z[z != 0]) > 1.96)
    check(f"Simulated null run, {fwhm_mm} mm: voxels at p < 0.05", share, "<=", 0.07)
    assert share >= 0.03
    regions = table(one_animal.file(fwhm_mm, "null", "regions.tsv"))["p"].dropna()
    check(
        f"Simulated null run, {fwhm_mm} mm: regions at p < 0.05", np.mean(regions < 0.05), "<=", 0.1
    )


def test_planted_network_under_motion_artefacts(nmt, run_macaqueprep, tmp_path, check):
    root, charm = tmp_path / "bids", nmt.parcellation("CHARM", 3).labels
    animal = add_animal(root, "1", nmt, 12)
    shared, *own = (slow_fluctuation(seed, 0.7) for seed in range(5))
    sides = {"L": nmt.is_left, "R": ~nmt.is_left}
    courses = {
        ("V1", 246, "L"): lambda t: shared(t) + 0.6 * own[0](t),
        ("TE", 177, "R"): lambda t: shared(t) + own[1](t),
        ("TE", 177, "L"): lambda t: own[2](t) - 0.6 * shared(t),
        ("V4", 234, "R"): own[3],
    }
    signals = [PlantedSignal((charm == n) & sides[side], c) for (_, n, side), c in courses.items()]
    jolts = [40, 95, 160, 230, 270]
    design = RunDesign(n_frames=300, signals=signals, wander_mm=0.025, jolt_frames=jolts)
    run = simulate_run(animal, Placement("sphinx", (4, 0, -3)), design)
    # Spin history: the signal follows the head's position and speed, and drops in a jolt.
    height_mm = run.head_to_scanner[:, 2, 3] - run.head_to_scanner[:, 2, 3].mean()
    percent = 1.5 * height_mm / height_mm.std() + 6 * np.diff(height_mm, prepend=height_mm[0])
    percent[jolts] -= 6
    run.series.frames[:] *= 1 + percent[:, None, None, None] / 100
    tasks.write_run(root, "sub-1_task-rest", run)
    names = [f"{name}_{side}" for name, _, side in courses]
    truth = np.corrcoef([course(np.arange(2, 300) * 2.0 + 1) for course in courses.values()])

    output = tmp_path / "out"
    for strategy in ("afni", "24p", "acompcor", "gsr"):
        assert run_macaqueprep(root, output, "--denoise-strategy", strategy) == 0
        prefix = output / "sub-1/func/sub-1_task-rest"
        matrix = table(f"{prefix}_atlas-CHARM_scale-3_stat-pearsoncorrelation_relmat.tsv")
        error = np.abs(matrix.set_index("region").loc[names, names] - truth).max(axis=None)
        # Regressing the global signal shifts every correlation a little.
        floor = 0.15 if strategy == "gsr" else None
        check(f"Planted network, {strategy}: largest error of r", error, "<=", 0.1, floor=floor)
    image = nib.load(f"{prefix}_space-NMT31Sym_desc-preproc_bold.nii.gz")
    frames = image.get_fdata(dtype=np.float32)[..., 2:]
    before = [np.tensordot(region_shares(s.mask, nmt.grid, image), frames, 3) for s in signals]
    error = np.abs(np.corrcoef(before) - truth).max()
    check("Planted network, before denoising: largest error of r", error, ">", 0.1)


def test_three_animals_then_group(nmt, run_macaqueprep, tmp_path, check):
    root, output = tmp_path / "bids", tmp_path / "out"
    for seed, (label, snr) in enumerate({"a": 60, "b": 55, "noisy": 20}.items(), start=20):
        animal = add_animal(root, label, nmt, seed)
        run = planted_run(animal, "mion", snr=snr, voxel_size_mm=1.5)
        tasks.write_run(root, f"sub-{label}_task-vis_ce-mion", run, EVENTS)
    assert run_macaqueprep(root, output, "--glm") == 0
    shutil.rmtree(root)  # the derivatives are all that it needs
    assert call("macaqueprep", root, output, "group").returncode == 0
    prefix = output / "group/group_task-vis_ce-mion_space-NMT31Sym_contrast-stim_model"
    top = table(f"{prefix}-fixed_clusters.tsv").iloc[0]
    check("Group of three, fixed effects: top cluster", top["name"], "==", "V4_R")
    for model in ("fixed", "random"):
        z = inside(nmt, "mion", f"{prefix}-{model}_stat-z_statmap.nii.gz")
        check(f"Group of three, {model} effects: mean z in V4_R", z.mean(), ">", 1.96)
    marked = table(output / "group/group_desc-qc_metrics.tsv").dropna(subset="outliers")
    check("Group of three: marked", " ".join(marked["participant_id"]), "==", "sub-noisy")
