"""Other anatomies, other templates and the tools, on real scans."""

import io
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
import trimesh
from scipy import ndimage
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from macaqueprep.cli import tools
from macaqueprep.pipeline.tools.whereami import Locator
from macaqueprep.templates.loading import locate_template
from tests.support.datasets import NMT_DIR, as_own_scan, call, real_volume, save
from tests.support.measures import dice, filled_mask, quality, table, voxels

pytestmark = pytest.mark.validation

LPS = np.array([-1, -1, 1])
TILT = Rotation.from_euler("xyz", [17, -8, 11], degrees=True)
LESION_CENTRE_MM, LESION_RADIUS_MM = np.array([14.0, 5, 12]), 7.0  # from the brain's centre


def anat(output, label, name):
    return output / f"sub-{label}/anat/sub-{label}_{name}"


def carried(path, points_mm):
    """Through one of our transform files, by ITK."""
    transform = sitk.ReadTransform(str(path))
    return np.array([transform.TransformPoint(p) for p in (points_mm * LPS).tolist()]) * LPS


def brain_points_mm(nmt, count):
    chosen = np.random.default_rng(0).permutation(np.argwhere(nmt.brain_mask.data))[:count]
    return nib.affines.apply_affine(nmt.grid.affine, chosen)


@pytest.fixture(scope="module")
def varied(real_data, nmt, run_macaqueprep, borrow, tmp_path_factory):
    root = tmp_path_factory.mktemp("varied") / "bids"

    def write(label, end, scan, change=None, data=None):
        affine = scan.affine if change is None else change @ scan.affine
        own = as_own_scan(scan.data if data is None else data, label)
        save(anat(root, label, f"{end}.nii.gz"), own, affine)

    first, retest = (
        real_volume("bids/sub-01/anat/sub-01_T1w"),
        real_volume("scans/sub-01_retest_T1w"),
    )
    t1w, t2w = (real_volume(f"bids/sub-02/anat/sub-02_{name}") for name in ("T1w", "T2w"))
    borrow(root.parent / "out", "01", "02", "retest", bids_dir=root)
    write("both", "run-1_T1w", first)
    write("both", "run-2_T1w", retest)
    write("t2w", "T2w", t2w)
    write("yerkes", "T2w", real_volume("other-templates/Yerkes19_T2w"))
    write("small", "T1w", t1w, np.diag([0.75, 0.75, 0.75, 1]))
    write("tilted", "T1w", nmt.head, nib.affines.from_matvec(TILT.as_matrix(), [9, -30, 4]))
    brain = filled_mask(real_data / "scans/sub-02_T1w_mask.nii.gz")
    places_mm = t1w.grid.points_mm().reshape(*brain.shape, 3)
    centre_mm = places_mm[brain].mean(axis=0, dtype=float) + LESION_CENTRE_MM
    lesion = np.linalg.norm(places_mm - centre_mm, axis=-1) < LESION_RADIUS_MM
    for label in ("lesion", "unmarked"):
        write(label, "T1w", t1w, data=np.where(lesion, 0.1 * t1w.data, t1w.data))
    save(anat(root, "lesion", "label-lesion_roi.nii.gz"), lesion, t1w.affine)
    run_macaqueprep(root, root.parent / "out")
    return root.parent / "out"


def test_t2w_alone_and_beside_a_t1w(varied, real_data, check):
    mask = voxels(anat(varied, "yerkes", "desc-brain_mask.nii.gz")) > 0
    reference = filled_mask(real_data / "other-templates/Yerkes19_mask.nii.gz")
    check("T2w alone: mask Dice, Yerkes19", dice(mask, reference), ">=", 0.92)
    own = sitk.ReadImage(anat(varied, "t2w", "desc-brain_mask.nii.gz"), sitk.sitkFloat32)
    other = sitk.ReadImage(anat(varied, "02", "desc-brain_mask.nii.gz"))
    rigid = sitk.ReadTransform(str(anat(varied, "02", "from-T2w_to-T1w_mode-image_xfm.txt")))
    moved = sitk.GetArrayFromImage(sitk.Resample(own, other, rigid)) >= 0.5
    check(
        "T2w alone: mask Dice with the T1w's, sub-02",
        dice(moved, sitk.GetArrayFromImage(other) > 0),
        ">=",
        0.95,
        floor=0.949,
    )
    ratio, tissues = (
        voxels(anat(varied, "02", f"{n}.nii.gz")) for n in ("stat-T1wOverT2w_anatmap", "dseg")
    )
    grey, white, fluid = (np.median(ratio[tissues == n]) for n in (1, 2, 3))
    check("T1w/T2w in white matter over grey, sub-02", white / grey, ">", 1.2)
    assert fluid < grey


def test_a_brain_shrunk_to_75_percent(varied, check):
    small, whole = (voxels(anat(varied, n, "desc-brain_mask.nii.gz")) > 0 for n in ("small", "02"))
    check("sub-02 shrunk to 75%: mask Dice with the unshrunk", dice(small, whole), ">=", 0.97)
    found_ml, whole_ml = (
        quality(varied, n)["anatomies"][0]["metrics"]["brain_volume_ml"] for n in ("small", "02")
    )
    check(
        "sub-02 shrunk to 75%: volume error, %",
        100 * abs(found_ml / 0.75**3 / whole_ml - 1),
        "<=",
        3,
    )


def test_two_scans_of_one_animal(varied, check):
    first, second = (
        table(anat(varied, n, "atlas-CHARM_scale-2_desc-volume_morph.tsv"))["volume_mm3"]
        for n in ("01", "retest")
    )
    apart = 200 * (first - second).abs() / (first + second)
    check("sub-01's two scans: CHARM 2 volumes, median % apart", apart.median(), "<", 4)
    alone, both = (quality(varied, n)["anatomies"][0] for n in ("01", "both"))
    assert len(both["details"]["sources"]) == 2
    check(
        "Their average: SNR over the first's",
        both["metrics"]["snr"] / alone["metrics"]["snr"],
        ">",
        1,
    )
    check("Regions that a 1 mm scan loses", alone["metrics"]["n_regions_lost"], "==", 0)


def test_sound_scans_pass(varied, check):
    verdicts = {
        n: quality(varied, n)["anatomies"][0]["verdict"]
        for n in ("01", "retest", "both", "02", "t2w", "yerkes", "tilted", "lesion")
    }
    check(
        "Sound anatomies that do not pass",
        " ".join(n for n in verdicts if verdicts[n] != "pass"),
        "==",
        "",
    )


def test_points_and_labels_there_and_back(varied, nmt, tmp_path, check):
    def warp(source, target, start, end):
        words = [
            varied,
            source,
            tmp_path / target,
            "--from",
            start,
            "--to",
            end,
            "--participant-label",
            "02",
        ]
        assert tools.main(["warp", *map(str, words)]) == 0
        return tmp_path / target

    labels = nib.load(path := anat(varied, "02", "atlas-CHARM_scale-2_dseg.nii.gz"))
    mask = voxels(anat(varied, "02", "desc-brain_mask.nii.gz"))
    chosen = np.random.default_rng(0).permutation(np.argwhere(mask))[:5000]
    points_mm = nib.affines.apply_affine(labels.affine, chosen)
    pd.DataFrame(points_mm, columns=[*"xyz"]).to_csv(tmp_path / "points.tsv", sep="\t", index=False)
    there = warp(tmp_path / "points.tsv", "there.tsv", "T1w", "NMT")
    back_mm = table(warp(there, "back.tsv", "NMT", "T1w")).to_numpy()
    check(
        "Points to NMT and back: mean error, mm",
        np.linalg.norm(back_mm - points_mm, axis=1).mean(),
        "<",
        0.1,
    )

    # An image of x, y and z, carried like any other, must put each point where the table does.
    ramps = nib.affines.apply_affine(labels.affine, np.moveaxis(np.indices(mask.shape), 0, -1))
    found_mm = []
    for axis in range(3):
        ramp = save(tmp_path / "ramp.nii", ramps[..., axis], labels.affine)
        image = nib.load(warp(ramp, f"ramp{axis}.nii", "T1w", "NMT"))
        places = nib.affines.apply_affine(np.linalg.inv(image.affine), table(there).to_numpy())
        found_mm.append(ndimage.map_coordinates(image.get_fdata(), places.T, order=1))
    check(
        "Points against images: mean error, mm",
        np.linalg.norm(np.transpose(found_mm) - points_mm, axis=1).mean(),
        "<",
        0.1,
    )

    original = voxels(path)
    returned = voxels(warp(warp(path, "labels.nii.gz", "T1w", "NMT"), "again.nii.gz", "NMT", "T1w"))
    indices = np.unique(original)[1:]
    centres = [
        np.array(ndimage.center_of_mass(image > 0, image, indices))
        for image in (original, returned)
    ]
    moved_mm = np.linalg.norm((centres[0] - centres[1]) * labels.header.get_zooms(), axis=1)
    check("Labels to NMT and back: mean shift of CHARM 2 centres, mm", moved_mm.mean(), "<", 0.1)
    check(
        "Labels to NMT and back: share of voxels unchanged",
        np.mean((original == returned)[original > 0]),
        ">=",
        0.9,
    )


def test_stereotaxic_space_is_rigid_and_upright(varied, nmt, check):
    points_mm, name = brain_points_mm(nmt, 300), "from-T1w_to-Stereotaxic_mode-image_xfm.txt"
    change_mm = np.abs(pdist(carried(anat(varied, "02", name), points_mm)) - pdist(points_mm))
    check("Stereotaxic space: largest change of a distance, mm", change_mm.max(), "<=", 0.01)
    moved_mm = carried(anat(varied, "tilted", name), points_mm)
    turn, _ = Rotation.align_vectors(moved_mm - moved_mm.mean(0), points_mm - points_mm.mean(0))
    check(
        "A tilted NMT: angle left, degrees", np.degrees((turn * TILT.inv()).magnitude()), "<=", 0.5
    )
    centres = table(
        anat(varied, "tilted", "space-Stereotaxic_atlas-SARM_scale-4_desc-centre_morph.tsv")
    )
    left = (nmt.parcellation("SARM", 4).labels == 151) & nmt.is_left
    truth_mm = nib.affines.apply_affine(nmt.grid.affine, np.argwhere(left).mean(axis=0))
    found_mm = centres.set_index("region").loc["DLG_L", ["x_mm", "y_mm", "z_mm"]].to_numpy(float)
    check(
        "A tilted NMT: error of DLG_L's centre, mm", np.linalg.norm(found_mm - truth_mm), "<", 0.2
    )


def test_a_marked_lesion_leaves_the_rest_of_the_warp(varied, nmt, check):
    points_mm, name = brain_points_mm(nmt, 20_000), "from-T1w_to-NMT31Sym_mode-image_xfm.h5"
    clean_mm = carried(anat(varied, "02", name), points_mm)
    image = nib.load(anat(varied, "lesion", "desc-lesion_mask.nii.gz"))
    centre_mm = nib.affines.apply_affine(image.affine, ndimage.center_of_mass(image.get_fdata()))
    beyond_mm = np.linalg.norm(clean_mm - centre_mm, axis=1) - LESION_RADIUS_MM
    near_mm = {}
    for label in ("lesion", "unmarked"):
        change_mm = np.linalg.norm(carried(anat(varied, label, name), points_mm) - clean_mm, axis=1)
        check(
            f"Warp outside the {label} ball: mean change, mm",
            change_mm[beyond_mm > 0].mean(),
            "<",
            0.3,
        )
        near_mm[label] = change_mm[(beyond_mm > 0) & (beyond_mm < 3)].mean()
    check("The same within 3 mm of the marked one", near_mm["lesion"], "<", 0.6)
    check("What the unmarked one adds to that", near_mm["unmarked"] - near_mm["lesion"], "<", 0.2)


def test_whereami_agrees_with_the_atlas_files(real_data, nmt, check, figure):
    points_mm = brain_points_mm(nmt, 200) + np.random.default_rng(1).uniform(-0.24, 0.24, (200, 3))
    stem, locator, n_wrong = "NMT_v2.0_sym_05mm", Locator(nmt, nmt.space), 0
    files = {
        a: nib.load(NMT_DIR / stem / f"{n}_in_{stem}.nii.gz")
        for a, n in (("CHARM", "CHARM"), ("SARM", "SARM"), ("D99", "D99_atlas"))
    }
    data = {atlas: np.asanyarray(image.dataobj) for atlas, image in files.items()}
    for point_mm in points_mm:
        answer = locator.point(list(map(str, point_mm)), 2.0).table.query("distance_mm == 0")
        voxel = np.rint(
            nib.affines.apply_affine(np.linalg.inv(files["D99"].affine), point_mm)
        ).astype(int)
        expected = [int(n) for labels in data.values() for n in np.ravel(labels[*voxel]) if n]
        n_wrong += answer["index"].tolist() != expected
        n_wrong += not set(answer["hemisphere"]) <= {"L" if point_mm[0] < 0 else "R"}
    check("whereami at 200 points: disagreements", n_wrong, "==", 0)
    result = call("macaqueprep-tools", "whereami", -20.1, 5, 21, "--template-dir", NMT_DIR)
    nearest = table(io.StringIO(result.stdout)).query("atlas == 'CHARM' and scale == 2").iloc[0]
    figure(
        "whereami: the auditory seed",
        f"{nearest['region']}, {nearest['full_name']}, {nearest['distance_mm']} mm",
    )
    assert (
        nearest["hemisphere"],
        "core" in nearest["full_name"] or "aud" in nearest["full_name"].lower(),
    ) == ("L", True)


def test_meshes_thickness_and_denoising(real_data, run_macaqueprep, tmp_path, check):
    flags = ["--participant-label", "03", "--roi-surfaces", "--volume-thickness", "--denoise-anat"]
    assert run_macaqueprep(real_data / "bids", tmp_path, *flags) == 0
    solid = trimesh.load(next(tmp_path.glob("sub-03/anat/meshes/*.stl")))
    metrics = quality(tmp_path, "03")["anatomies"][0]["metrics"]
    check("STL of sub-03: watertight", str(solid.is_watertight), "==", "True")
    tissue_ml = metrics["gm_volume_ml"] + metrics["wm_volume_ml"]
    check(
        "STL of sub-03: volume against grey and white matter's, % apart",
        100 * abs(solid.volume / 1000 / tissue_ml - 1),
        "<",
        5,
    )
    lobes = (
        table(anat(tmp_path, "03", "atlas-CHARM_scale-1_desc-thickness_morph.tsv"))
        .groupby("name", sort=False)["thickness_mm"]
        .mean()
    )
    for name, thickness_mm in lobes.items():
        check(f"DiReCT on sub-03: {name}, mm", thickness_mm, ">=", 1.5)
    check("DiReCT on sub-03: the thickest lobe, mm", lobes.max(), "<=", 2.6)
    assert lobes.argmax() == 0
    excess_mm = lobes["Occipital"] - lobes.min()
    check("DiReCT on sub-03: occipital over the thinnest lobe, mm", excess_mm, "<=", 0, floor=0.3)


def other_template(real_data, name, folder):
    """The flags that choose it."""
    folder.mkdir()
    source = real_data / "other-templates"
    if name == "Yerkes19":
        for end in ("T1w", "mask"):
            shutil.copy(source / f"Yerkes19_{end}.nii.gz", folder)
        return []
    brain = real_volume("other-templates/INIA19_brain_T1w")
    shutil.copy(source / "INIA19_brain_T1w.nii.gz", folder)
    save(folder / "INIA19_mask.nii.gz", ndimage.binary_fill_holes(brain.data > 0), brain.affine)
    return ["--atlas", f"NeuroMaps={source / 'INIA19_NeuroMaps_dseg.nii.gz'}"]


@pytest.mark.parametrize(("name", "atlas"), [("Yerkes19", "Tissue"), ("INIA19", "NeuroMaps")])
def test_another_template(real_data, varied, tmp_path, check, name, atlas):
    flags = [*other_template(real_data, name, tmp_path / name), "--template-dir", tmp_path / name]
    output = tmp_path / "out"
    result = call(
        "macaqueprep",
        real_data / "bids",
        output,
        "participant",
        "--participant-label",
        "01",
        *flags,
    )
    record = quality(output, "01")
    check(f"sub-01 in {name}: verdict", record["verdict"], "!=", "fail")
    assert result.returncode == 0
    masks = (
        voxels(anat(folder, "01", "desc-brain_mask.nii.gz")) > 0 for folder in (output, varied)
    )
    check(f"sub-01 in {name}: mask Dice with NMT's result", dice(*masks), ">", 0.9)
    assert (
        table(output / f"sub-01/func/sub-01_task-rest_atlas-{atlas}_stat-mean_timeseries.tsv")
        .notna()
        .any(axis=None)
    )


def test_nmt_at_a_quarter_millimetre(real_data, varied, tmp_path, check):
    folder = tmp_path / "NMT_v2.0_sym/NMT_v2.0_sym"
    for tables in NMT_DIR.glob("tables_*"):
        shutil.copytree(tables, folder.parent / tables.name)
    for path in locate_template(NMT_DIR, True).paths():
        if path.name.endswith(".nii.gz"):
            image = nib.load(path)
            data = np.asanyarray(image.dataobj)
            if path.name == "NMT_v2.0_sym_05mm.nii.gz":
                data = ndimage.zoom(data.astype("f4"), 2, order=1, mode="nearest", grid_mode=True)
            else:
                data = data.repeat(2, 0).repeat(2, 1).repeat(2, 2)
            target = folder / str(path.relative_to(NMT_DIR / "NMT_v2.0_sym_05mm")).replace(
                "_05mm", ""
            )
            target.parent.mkdir(parents=True, exist_ok=True)
            halved = image.affine @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
            nib.Nifti1Image(data, halved).to_filename(target)
    script = (
        "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
        "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    words = [
        real_data / "bids",
        tmp_path / "out",
        "participant",
        "--participant-label",
        "01",
        "--template-dir",
        folder,
    ]
    command = [sys.executable, "-c", script, Path(sys.executable).with_name("macaqueprep"), *words]
    peak_gb = int(subprocess.check_output(command).split()[-1]) * 1024 / 1e9
    check("NMT at 0.25 mm: peak memory, GB", peak_gb, "<", 8)
    check("NMT at 0.25 mm: verdict", quality(tmp_path / "out", "01")["verdict"], "==", "pass")
    masks = (
        voxels(anat(f, "01", "desc-brain_mask.nii.gz")) > 0 for f in (tmp_path / "out", varied)
    )
    check("NMT at 0.25 mm: mask Dice with the 0.5 mm result", dice(*masks), ">", 0.98)
