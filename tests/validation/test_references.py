"""Against landmarks, labels and masks that other people made."""

import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from macaqueprep.dataset import raw_writer
from macaqueprep.spatial.images import Volume
from tests.support import cortex
from tests.support.datasets import anatomy_file, call, copy_t1w, landmarks_mm, real_volume
from tests.support.measures import dice, filled_mask, quality, table, voxels

pytestmark = pytest.mark.validation

LABELLED = {
    "4mo": "young_04mo",
    "6mo": "young_06mo",
    "11mo": "young_11mo",
    "21mo": "young_21mo",
    "adult": "Yerkes19",
}
WHITE, CORTEX = (2, 41, 86), (3, 42)
# FreeSurfer's numbers, and the name in SARM's level 3.
NUCLEI = {"striatum": ((11, 12, 26, 50, 51, 58), "Str"), "hippocampus": ((17, 53), "HF")}


def warped_mm(output, points_mm, folder, *flags):
    pd.DataFrame(points_mm, columns=list("xyz")).to_csv(folder / "in.tsv", sep="\t", index=False)
    result = call("macaqueprep-tools", "warp", output, folder / "in.tsv", folder / "to.tsv", *flags)
    assert result.returncode == 0, result.stderr
    return table(folder / "to.tsv").to_numpy()


def mean_mm(first, second):
    return np.linalg.norm(first - second, axis=1).mean()


@pytest.fixture(scope="module")
def labelled(real_data, run_macaqueprep, tmp_path_factory):
    root = tmp_path_factory.mktemp("labelled")
    raw_writer.write_dataset_description(root / "bids", "References")
    copy_t1w(root / "bids", {label: f"labelled/{stem}" for label, stem in LABELLED.items()})
    assert run_macaqueprep(root / "bids", root / "out") == 0
    return root / "out"


@pytest.mark.parametrize(
    ("name", "aim_mm", "floor_mm"), [("Yerkes19", 0.69, 0.76), ("INIA19", 0.66, 0.66)]
)
def test_landmarks(real_animals, tmp_path, check, figure, name, aim_mm, floor_mm):
    """The aim on Yerkes19 is a tenth under AFNI's 0.77 mm."""
    truth_mm = landmarks_mm("NMTv2")
    flags = ("--from", "T1w", "--to", "NMT", "--participant-label", name)
    ours_mm = warped_mm(real_animals, landmarks_mm(name), tmp_path, *flags)
    theirs_mm = landmarks_mm(f"{name}_in_NMT_by_AFNI")
    figure(f"{name}: AFNI's mean error, from published points (mm)", mean_mm(theirs_mm, truth_mm))
    shift_mm = (ours_mm - truth_mm).mean(axis=0)
    figure(f"{name}: mean shift to the right (mm)", shift_mm[0])
    figure(f"{name}: mean error without the mean shift (mm)", mean_mm(ours_mm - shift_mm, truth_mm))
    error_mm = round(mean_mm(ours_mm, truth_mm), 2)
    check(f"{name}: mean landmark error in NMT (mm)", error_mm, "<=", aim_mm, floor=floor_mm)


def tissue_dice(output, label, labels):
    """Only where the lab's labels say cerebral white matter or cortex."""
    white, grey = np.isin(labels, WHITE), np.isin(labels, CORTEX)
    ours = voxels(anatomy_file(output, label, "dseg.nii.gz")) * (white | grey)
    return {"white": dice(ours == 2, white), "cortex": dice(ours == 1, grey)}


def test_labelled_brains(labelled, real_data, check, figure):
    scores = {}
    for label, stem in LABELLED.items():
        labels = voxels(real_data / f"labelled/{stem}_aseg.nii.gz")
        scores[label] = tissue_dice(labelled, label, labels)
        sarm = voxels(anatomy_file(labelled, label, "atlas-SARM_scale-3_dseg.nii.gz"))
        indices = table(anatomy_file(labelled, label, "atlas-SARM_scale-3_dseg.tsv")).set_index(
            "name"
        )
        for nucleus, (numbers, name) in NUCLEI.items():
            found = sarm == indices.loc[name, "index"]
            scores[label][nucleus] = dice(found, np.isin(labels, numbers))
        for part, numbers in (
            ("cerebellum", (7, 8, 46, 47)),
            ("ventricles", (4, 5, 14, 15, 43, 44)),
        ):
            found = voxels(anatomy_file(labelled, label, f"desc-{part}_mask.nii.gz")) > 0
            scores[label][part] = dice(found, np.isin(labels, numbers))
        figure(f"{stem}: Dice", ", ".join(f"{k} {v:.3f}" for k, v in scores[label].items()))
    means = pd.DataFrame(scores).mean(axis=1)
    aims = {"white": 0.87, "cortex": 0.92, "striatum": 0.8, "hippocampus": 0.78, "cerebellum": 0.9}
    floors = {"white": 0.83, "cortex": 0.91}  # docs/validation.md says why
    figure("Labelled brains: mean Dice of the ventricles", means["ventricles"])
    for name, aim in aims.items():
        check(
            f"Labelled brains: mean Dice of {name}", means[name], ">=", aim, floor=floors.get(name)
        )


def test_a_whole_head_with_thick_muscle(real_animals, real_data, check):
    check("ONPRC18: verdict", quality(real_animals, "ONPRC18")["verdict"], "==", "pass")
    ours = nib.load(anatomy_file(real_animals, "ONPRC18", "desc-brain_mask.nii.gz"))
    path = real_data / "other-templates/ONPRC18_mask.nii.gz"
    to_theirs = np.linalg.inv(nib.load(path).affine) @ ours.affine
    theirs = ndimage.affine_transform(1.0 * filled_mask(path), to_theirs, 0, ours.shape, order=1)
    check("ONPRC18: mask Dice", dice(ours.get_fdata() > 0, theirs > 0.5), ">=", 0.93)


def test_a_marmoset(real_data, tmp_path, check):
    (tmp_path / "template").mkdir()
    for name in ("T1w", "mask"):
        shutil.copy(real_data / f"other-templates/marmoset_{name}.nii.gz", tmp_path / "template")
    head, mask = (real_volume(f"other-templates/marmoset_{n}") for n in ("T1w", "mask"))
    bend = cortex.Bend(seed=2, rms_mm=0.6)
    scan = cortex.scanned(bend.image(head), 0.5, 0.1, head.data[mask.data > 0].mean() / 40, 0)
    turned = nib.affines.from_matvec(np.array([[-1.0, 0, 0], [0, 0, 1], [0, 1, 0]]), [5, -9, 3])
    raw_writer.write_dataset_description(tmp_path / "bids", "Marmoset")
    raw_writer.write_t1w(tmp_path / "bids", "1", Volume(scan.data, turned @ scan.affine))
    flags = ("participant", "--template-dir", tmp_path / "template")
    call("macaqueprep", tmp_path / "bids", tmp_path / "out", *flags)
    check("Marmoset: verdict", quality(tmp_path / "out", "1")["verdict"], "==", "pass")
    found = voxels(anatomy_file(tmp_path / "out", "1", "desc-brain_mask.nii.gz")) > 0
    check("Marmoset: mask Dice", dice(found, bend.image(mask).data > 0.5), ">=", 0.93)


def test_into_yerkes19_through_nmt(real_data, run_macaqueprep, borrow, tmp_path, check, figure):
    others = real_data / "other-templates"
    chosen = ("--participant-label", "01", "03")
    linked = ("--other-template", others / "Yerkes19_T1w.nii.gz", "--output-spaces", "Yerkes19")
    linked += ("--other-template", others / "INIA19_brain_T1w.nii.gz")
    through, direct = tmp_path / "through", tmp_path / "direct"
    borrow(through, *chosen[1:])
    assert run_macaqueprep(real_data / "bids", through, *chosen, *linked) == 0
    (tmp_path / "template").mkdir()
    for name in ("T1w", "mask"):
        shutil.copy(others / f"Yerkes19_{name}.nii.gz", tmp_path / "template")
    flags = ("participant", "--anat-only", "--template-dir", tmp_path / "template")
    assert call("macaqueprep", real_data / "bids", direct, *flags, *chosen).returncode == 0
    for label in chosen[1:]:
        mask = nib.load(anatomy_file(through, label, "desc-brain_mask.nii.gz"))
        points_mm = nib.affines.apply_affine(mask.affine, np.argwhere(mask.get_fdata())[::50])
        flags = ("--from", "T1w", "--to", "Yerkes19", "--participant-label", label)
        first, second = (warped_mm(out, points_mm, tmp_path, *flags) for out in (through, direct))
        apart_mm = np.linalg.norm(first - second, axis=1)
        name = f"sub-{label} in Yerkes19: through NMT against directly"
        figure(f"{name}, median (mm)", np.median(apart_mm))
        check(f"{name}, mean (mm)", apart_mm.mean(), "<=", 0.5, floor=0.7)

    flags = ("--from", "INIA19", "--to", "Yerkes19")
    found_mm = warped_mm(through, landmarks_mm("INIA19"), tmp_path, *flags)
    error_mm = mean_mm(found_mm, landmarks_mm("Yerkes19"))
    check("INIA19's landmarks in Yerkes19: mean error (mm)", error_mm, "<", 1.2)

    run = nib.load(through / "sub-01/func/sub-01_task-rest_space-Yerkes19_desc-brain_mask.nii.gz")
    theirs = nib.load(others / "Yerkes19_mask.nii.gz")
    to_theirs = np.linalg.inv(theirs.affine) @ run.affine
    brain = ndimage.affine_transform(theirs.get_fdata(), to_theirs, 0, run.shape, order=1) > 0.5
    check("A run in Yerkes19: Dice with its mask", dice(run.get_fdata() > 0, brain), ">=", 0.9)
    neuromaps = voxels(anatomy_file(through, "03", "atlas-INIA19NeuroMaps_dseg.nii.gz"))
    putamen = table(anatomy_file(through, "03", "atlas-SARM_scale-5_dseg.tsv")).query(
        "name == 'Pu'"
    )
    ours = (
        voxels(anatomy_file(through, "03", "atlas-SARM_scale-5_dseg.nii.gz"))
        == putamen["index"].item()
    )
    both_sides = np.bincount(neuromaps[ours]).argsort()[-2:]
    overlap = dice(np.isin(neuromaps, both_sides), ours)
    check("sub-03's putamen by NeuroMaps and by SARM: Dice", overlap, ">=", 0.8)
