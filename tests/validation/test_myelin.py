"""Myelin on real pairs of scans, and surface results on the mesh of Yerkes19."""

import shutil
import subprocess

import nibabel as nib
import numpy as np
import pytest

from tests.support.datasets import TEST_DATA, anatomy_file, call, real_volume, save
from tests.support.measures import table, voxels

pytestmark = pytest.mark.validation

SPHERES = TEST_DATA / "yerkes19-mesh"
LEVEL = "atlas-CHARM_scale-5"


def yerkes(weighting):
    return real_volume(f"other-templates/Yerkes19_{weighting}")


@pytest.fixture(scope="module")
def output(run_macaqueprep, tmp_path_factory):
    """sub-biased has a coil's bias of 3 to 1 in both scans, and two repeats of its T1w."""
    root, random = tmp_path_factory.mktemp("myelin"), np.random.default_rng(0)
    for weighting in ("T1w", "T2w"):
        scan, real = yerkes(weighting), real_volume(f"bids/sub-02/anat/sub-02_{weighting}")
        gain = np.exp(-np.linalg.norm(scan.grid.points_mm() - [25, -30, 40], axis=1) / 55)
        biased = scan.data * gain.reshape(scan.data.shape)
        images = {("plain", ""): scan, ("02", ""): real}
        for run in ("run-1_", "run-2_") if weighting == "T1w" else ("",):
            noise = random.normal(0, 0.005 * biased.mean(), biased.shape)
            images["biased", run] = scan.with_data(np.abs(biased + noise))
        for (label, run), image in images.items():
            path = anatomy_file(root / "bids", label, f"{run}{weighting}.nii.gz")
            save(path, image.data, image.affine)
    for flags in (["biased"], ["plain", "02", "--surfaces"]):
        assert run_macaqueprep(root / "bids", root / "out", "--participant-label", *flags) == 0
    return root / "out"


def gifti(path):
    return nib.load(path).agg_data()


@pytest.mark.parametrize("label", ["plain", "biased"])
def test_regions_follow_the_plain_ratio(output, check, label):
    labels, sides, brain = (
        voxels(anatomy_file(output, "plain", f"{name}.nii.gz"))
        for name in (f"{LEVEL}_dseg", "desc-hemi_mask", "desc-brain_mask")
    )
    t1w, t2w = (own.data / np.median(own.data[brain > 0]) for own in map(yerkes, ("T1w", "T2w")))
    rows = table(anatomy_file(output, label, f"{LEVEL}_desc-volume_morph.tsv")).query(
        "n_voxels > 20"
    )
    plain = [
        np.median((t1w / np.maximum(t2w, 1e-3))[(labels == index) & (sides == 1 + (side == "L"))])
        for index, side in zip(rows["index"], rows["hemisphere"], strict=True)
    ]
    check(f"Myelin of Yerkes19, {label}: r", np.corrcoef(plain, rows["myelin"])[0, 1], ">=", 0.97)
    slope = np.polyfit(plain / np.mean(plain), rows["myelin"] / rows["myelin"].mean(), 1)[0]
    check("Its slope, off 1, with both at a mean of 1", abs(slope - 1), "<=", 0.1)
    myelin = rows.set_index("region")["myelin"]
    assert myelin.filter(regex="^V4.*_L").min() > myelin.filter(regex="^TG.*_L").max()


@pytest.fixture(scope="module")
def carried(output, tmp_path_factory):
    folder = tmp_path_factory.mktemp("yerkes")
    ends = ("thickness.shape", "myelin.shape", "area.shape", "white.surf", f"{LEVEL}_dseg.label")
    paths = [path for end in ends for path in output.glob(f"sub-*/anat/*hemi-?_{end}.gii")]
    call("macaqueprep-tools", "resample", SPHERES, folder, *paths, check=True)
    return lambda label, side, end: folder / f"sub-{label}_hemi-{side}_space-Yerkes19_den-32k_{end}"


@pytest.mark.parametrize("side", "LR")
def test_maps_on_the_other_mesh_equal_workbenchs(output, carried, check, tmp_path, side):
    if not shutil.which("wb_command"):
        pytest.skip("wb_command is absent")
    spheres = [
        SPHERES / f"{side.lower()}h.{name}.surf.gii"
        for name in ("NMTv2.0-sym-to-YRK.sphere.reg", "YRK.sphere")
    ]
    for tool, end in (("metric", "thickness.shape.gii"), ("label", f"{LEVEL}_dseg.label.gii")):
        source = anatomy_file(output, "02", f"hemi-{side}_{end}")
        command = [f"-{tool}-resample", source, *spheres, "BARYCENTRIC", tmp_path / end]
        subprocess.run(["wb_command", *command], check=True)
        ours, theirs = gifti(carried("02", side, end)), gifti(tmp_path / end)
        known = np.isfinite(theirs)
        if tool == "metric":
            check(
                "Thickness: r with wb_command's",
                np.corrcoef(ours[known], theirs[known])[0, 1],
                ">",
                0.99,
            )
        else:
            check("Labels: share that equals wb_command's", np.mean(ours == theirs), ">", 0.99)
    before = gifti(anatomy_file(output, "02", f"hemi-{side}_area.shape.gii"))
    after = gifti(carried("02", side, "area.shape.gii"))
    assert np.nansum(after) == pytest.approx(np.nansum(before), rel=1e-4)
    assert gifti(carried("02", side, "white.surf.gii"))[0].shape == (32492, 3)


@pytest.mark.parametrize(
    ("label", "measure", "published", "least"),
    [
        ("02", "thickness", "MacaqueRIKEN32BS.thickness", 0.5),
        ("02", "thickness", "MacaqueYerkes19_v1.2.thickness", 0.5),
        ("02", "myelin", "MacaqueRIKEN32BS.MyelinMap", 0.5),
        ("plain", "myelin", "MacaqueRIKEN32BS.MyelinMap", 0.5),
    ],
)
def test_they_resemble_the_published_groups(carried, check, label, measure, published, least):
    image = nib.load(SPHERES / f"{published}.32k_fs_LR.dscalar.nii")
    models = [model for _, _, model in image.header.get_axis(1).iter_structures()]
    ours = np.concatenate(
        [
            gifti(carried(label, side, f"{measure}.shape.gii"))[model.vertex]
            for side, model in zip("LR", models, strict=True)
        ]
    )
    known, theirs = np.isfinite(ours), image.get_fdata()[0]
    medians = f"medians {np.median(ours[known]):.2f} and {np.median(theirs[known]):.2f}"
    found = np.corrcoef(ours[known], theirs[known])[0, 1]
    check(f"sub-{label}'s {measure} and {published}, {medians}: r", found, ">", least)
