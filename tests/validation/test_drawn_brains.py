"""Tissues, grey volumes, folds, edits and coregistration, on heads drawn from known surfaces."""

import shutil
from types import SimpleNamespace

import igl
import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.dataset import raw_writer
from macaqueprep.spatial.images import Series, Volume
from macaqueprep.spatial.itk_transforms import read_affine
from macaqueprep.templates.model import Tissue
from tests.support import cortex, drawn_brains
from tests.support.datasets import NMT_DIR, anatomy_file, call, save
from tests.support.drawn_brains import mesh_in, values_at
from tests.support.measures import distances_mm, quality, table

pytestmark = pytest.mark.validation

# By side: the place, and the SD of its width in mm.
DIMPLES = {"L": ([-15, 22, 35], 2.0), "R": ([22, 3, 30], 1.5)}
# By side: a region of CHARM's level 3, and the surface that gives way.
THINNED = {"L": ("M1/PM", "pial"), "R": ("area_7_in_IPL", "white")}
# In percent. docs/validation.md says why thin white blades miss the aim.
ERROR_AIM = 3
ERROR_FLOORS = {"thin5": 3, "thin10": 3, "thick5": 6, "thick10": 10}
FAT_MM = [9, 42, 19.5]
SLABS_MM = {"top": (18, 38), "middle": (2, 20)}


def image(path):
    loaded = nib.load(path)
    return Volume(loaded.get_fdata(dtype=np.float32), loaded.affine)


def apart_mm(points_mm, mesh):
    return np.sqrt(igl.point_mesh_squared_distance(points_mm, mesh.vertices_mm, mesh.triangles)[0])


@pytest.fixture(scope="module")
def studio(nmt):
    return drawn_brains.Studio(nmt)


def thinned(surfaces, nmt):
    level = nmt.parcellation("CHARM", 3)
    changed = {}
    for side, (name, gives_way) in THINNED.items():
        (index,) = (region.index for region in level.regions if region.name == name)
        white, pial = surfaces[side].values()
        middle_mm = (white.vertices_mm + pial.vertices_mm) / 2
        is_inside = values_at(nmt.head.with_data(level.labels), middle_mm, 0) == index
        by_mm = 0.15 * np.linalg.norm(pial.vertices_mm - white.vertices_mm, axis=1) * is_inside
        other = white if gives_way == "pial" else pial
        moved = cortex.moved_towards(surfaces[side][gives_way], other, by_mm)
        changed[side] = {**surfaces[side], gives_way: moved}
    return changed


@pytest.fixture(scope="module")
def drawn(studio, nmt, run_macaqueprep, tmp_path_factory):
    """Cortex that is thinner than NMT's, and cortex that is thicker, each at 0.5 and 1 mm."""
    root = tmp_path_factory.mktemp("drawn")
    thin = drawn_brains.own_surfaces(0.15)
    shapes = {"thin": thin, "thick": drawn_brains.own_surfaces(-0.12), "after": thinned(thin, nmt)}
    brains = {name: studio.draw(surfaces) for name, surfaces in shapes.items()}
    raw_writer.write_dataset_description(root / "bids", "Drawn")
    for seed, (name, brain) in enumerate(brains.items()):
        for voxel_mm in (0.5, 1.0) if name != "after" else (0.5,):
            scan = brain.scan(voxel_mm, seed, snr=20 if name == "thick" else 30)
            raw_writer.write_t1w(root / "bids", f"{name}{voxel_mm * 10:.0f}", scan)
    poses = {}
    for seed, agent in enumerate(("BOLD", "MION")):
        contrast = drawn_brains.epi_contrast(brains["thin"], agent)
        for part, slab_mm in {"whole": None, **SLABS_MM}.items():
            voxel_mm = (1.2, 1.2, 1.5) if part == "top" else (1.5, 1.5, 2.0 if slab_mm else 1.5)
            epi, poses[agent, part] = drawn_brains.epi_of(contrast, 10 + seed, voxel_mm, slab_mm)
            noise = np.random.default_rng(seed).normal(0, 10, (12, *epi.data.shape))
            series = Series(np.abs(epi.data + noise).astype(np.float32), epi.affine)
            sidecar = {"TaskName": "rest", "RepetitionTime": 2.0}
            raw_writer.write_bold(root / "bids", "thin5", series, sidecar, session=agent + part)
    run_macaqueprep(root / "bids", root / "out", "--coreg-init", "header")
    return SimpleNamespace(bids=root / "bids", out=root / "out", brains=brains, poses=poses)


def volume_errors(output, label, brain):
    return {
        name: 100 * (brain.cerebral_ml(share) / brain.true_ml(tissue) - 1)
        for name, tissue in (("GM", Tissue.CORTEX), ("WM", Tissue.WHITE))
        if (share := image(anatomy_file(output, label, f"label-{name}_probseg.nii.gz")))
    }


@pytest.mark.parametrize("label", ["thin5", "thin10", "thick5", "thick10"])
def test_grey_and_white_volumes(drawn, check, figure, label):
    errors = volume_errors(drawn.out, label, drawn.brains[label.rstrip("0123456789")])
    figure(f"{label}: errors (%)", ", ".join(f"{k} {v:+.1f}" for k, v in errors.items()))
    worst = max(map(abs, errors.values()))
    check(
        f"{label}: larger error of the two volumes (%)",
        worst,
        "<=",
        ERROR_AIM,
        floor=ERROR_FLOORS[label],
    )


def check_thinning(output, brains, check, figure, how):
    before, after = (
        table(anatomy_file(output, label, "atlas-CHARM_scale-3_desc-volume_morph.tsv")).set_index(
            "region"
        )
        for label in ("thin5", "after5")
    )
    tissues = brains["thin"].tissues
    lost = (tissues.data == Tissue.CORTEX) & (brains["after"].tissues.data != Tissue.CORTEX)
    lost_x_mm = nib.affines.apply_affine(tissues.affine, np.argwhere(lost))[:, 0]
    regions = [f"{name}_{side}" for side, (name, _) in THINNED.items()]
    for region, is_own in zip(regions, (lost_x_mm < 0, lost_x_mm > 0), strict=True):
        shares = (before - after.select_dtypes("number")).loc[region] / is_own.sum()
        shares /= tissues.grid.voxel_volume_mm3
        figure(f"{region} {how}: share of the thinning in its volume", shares["volume_mm3"])
        check(f"{region} {how}: in its grey volume", shares["gm_volume_mm3"], ">=", 0.8)
        assert shares["gm_volume_mm3"] < 1.2
    changes = 100 * (after["gm_volume_mm3"] / before["gm_volume_mm3"] - 1).drop(regions).abs()
    figure(
        f"Other regions {how}: those that change by 2%",
        f"{(changes >= 2).sum()} of {changes.count()}",
    )
    figure(f"Other regions {how}: median change (%)", changes.median())
    check(f"Largest change of another region {how} (%)", changes.max(), "<", 2, floor=3.5)


def test_planted_thinning(drawn, check, figure):
    check_thinning(drawn.out, drawn.brains, check, figure, "with no flag")


def test_the_same_with_surfaces(drawn, run_macaqueprep, tmp_path, check, figure):
    chosen = ("--anat-only", "--participant-label", "thin5", "thick5", "after5")
    shutil.copytree(drawn.out, tmp_path, dirs_exist_ok=True)
    assert run_macaqueprep(drawn.bids, tmp_path, "--surfaces", *chosen) == 0
    for label in ("thin5", "thick5"):
        errors = volume_errors(tmp_path, label, drawn.brains[label[:-1]])
        figure(f"{label}, surfaces (%)", ", ".join(f"{k} {v:+.1f}" for k, v in errors.items()))
        check(
            f"{label}, surfaces: larger error (%)",
            max(map(abs, errors.values())),
            "<=",
            ERROR_AIM,
            floor=ERROR_FLOORS[label],
        )
    check_thinning(tmp_path, drawn.brains, check, figure, "with surfaces")


@pytest.mark.parametrize("part", ["whole", *SLABS_MM])
@pytest.mark.parametrize("agent", ["BOLD", "MION"])
def test_planted_epi_pose(drawn, check, agent, part):
    stem = f"sub-thin5/ses-{agent}{part}/func/sub-thin5_ses-{agent}{part}_task-rest"
    found = read_affine(drawn.out / f"{stem}_from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt")
    mask = nib.load(drawn.out / f"{stem}_desc-brain_mask.nii.gz")
    truth = drawn.poses[agent, part]
    to_anatomy = np.linalg.inv(truth) @ mask.affine
    points_mm = nib.affines.apply_affine(to_anatomy, np.argwhere(mask.get_fdata()))
    error_mm = distances_mm(found, truth, points_mm).mean()
    check(f"{agent}, {part}: error (mm)", error_mm, "<=", 0.1 if part == "whole" else 0.25)


@pytest.fixture(scope="module")
def dimpled(nmt, run_macaqueprep, tmp_path_factory):
    """It also has fat against its orbital cortex, with no dark line between them."""
    root = tmp_path_factory.mktemp("dimpled")
    studio = drawn_brains.Studio(nmt, [[-14, 22, 33], [21, 3, 28]])
    surfaces, shares = drawn_brains.own_surfaces(0.05), {}
    for side, (near_mm, width_mm) in DIMPLES.items():
        surfaces, shares[side] = drawn_brains.dimpled(surfaces, side, near_mm, 3.0, width_mm)
    brain = studio.draw(surfaces)
    is_fat = np.linalg.norm(brain.head.grid.points_mm() - FAT_MM, axis=1) < 6
    is_fat = is_fat.reshape(brain.head.data.shape) & (brain.tissues.data <= Tissue.CSF)
    brain.head.data[is_fat] = 1.5 * brain.white_level
    raw_writer.write_dataset_description(root / "bids", "Dimples")
    raw_writer.write_t1w(root / "bids", "1", brain.scan(0.5))
    assert run_macaqueprep(root / "bids", root / "out", "--surfaces") == 0
    truth = {s: {n: studio.bend.mesh(m) for n, m in both.items()} for s, both in surfaces.items()}
    fat = brain.head.with_data(is_fat)
    return SimpleNamespace(root=root, out=root / "out", truth=truth, shares=shares, fat=fat)


@pytest.mark.parametrize("side", "LR")
@pytest.mark.parametrize("surface", ["white", "pial"])
def test_a_dimple_is_followed(dimpled, check, figure, side, surface):
    fitted = mesh_in(anatomy_file(dimpled.out, "1", f"hemi-{side}_{surface}.surf.gii"))
    points_mm = dimpled.truth[side][surface].vertices_mm[dimpled.shares[side] > 0.5]
    name = f"Dimple with an SD of {DIMPLES[side][1]} mm, {surface}"
    figure(f"{name}: furthest vertex (mm)", apart_mm(points_mm, fitted).max())
    check(f"{name}: mean distance (mm)", apart_mm(points_mm, fitted).mean(), "<=", 0.4)


def test_fat_is_no_brain_tissue(dimpled, check, figure):
    labels = image(anatomy_file(dimpled.out, "1", "dseg.nii.gz"))
    shares = values_at(dimpled.fat.with_data(1.0 * dimpled.fat.data), labels.grid.points_mm())
    is_fat = shares.reshape(labels.data.shape) > 0.9
    is_tissue = np.isin(labels.data, (1, 2))
    is_beside = is_fat & ndimage.binary_dilation(is_tissue, iterations=2)
    assert is_beside.sum() > 50
    figure("Voxels of planted fat within 1 mm of the brain", is_beside.sum())
    check(
        "Share of them that is called grey or white matter", is_tissue[is_beside].mean(), "<", 0.1
    )


def test_paint_is_honoured_without_a_new_registration(dimpled, check):
    """White matter is painted into one crown and out of another, and cortex off a third."""
    out = dimpled.out
    labels = image(anatomy_file(out, "1", "desc-tissue_dseg.nii.gz"))
    points_mm = labels.grid.points_mm()
    white, pial = dimpled.truth["L"].values()

    def ball(mesh, near_mm, radius_mm):
        centre_mm = mesh.vertices_mm[np.linalg.norm(mesh.vertices_mm - near_mm, axis=1).argmin()]
        return (np.linalg.norm(points_mm - centre_mm, axis=1) < radius_mm).reshape(
            labels.data.shape
        )

    is_white, is_cortex = labels.data == Tissue.WHITE, labels.data == Tissue.CORTEX
    paint = 1 * (
        ball(white, [-8, 8, 36], 3) & is_cortex & ndimage.binary_dilation(is_white, None, 2)
    )
    paint += 2 * (ball(white, [-26, 18, 24], 1.6) & is_white)
    is_outer = ndimage.binary_dilation(labels.data <= Tissue.CSF, None, 2)
    paint += 3 * (ball(pial, [-24, -2, 28], 3) & is_cortex & is_outer)
    edits = save(dimpled.root / "sub-1_edits.nii.gz", paint, labels.affine)
    warp = anatomy_file(out, "1", "from-T1w_to-NMT31Sym_mode-image_xfm.h5")
    written_ns = warp.stat().st_mtime_ns
    before = mesh_in(anatomy_file(out, "1", "hemi-R_white.surf.gii"))
    flags = ("participant", "--template-dir", NMT_DIR, "--surfaces", "--tissue-edits", edits)
    result = call("macaqueprep", dimpled.root / "bids", out, *flags)
    assert result.returncode == 0 and "affine and warp" not in result.stdout
    assert warp.stat().st_mtime_ns == written_ns
    assert quality(out, "1")["anatomies"][0]["details"]["tissue_edits"] == edits.name
    after = image(anatomy_file(out, "1", "dseg.nii.gz")).data
    white, pial = (
        mesh_in(anatomy_file(out, "1", f"hemi-L_{n}.surf.gii")) for n in ("white", "pial")
    )
    for value, name, label, mesh, is_inside in (
        (1, "white", 2, white, True),
        (2, "grey", 1, white, False),
        (3, "neither", 3, pial, False),
    ):
        assert (paint == value).sum() > 30 and (after[paint == value] == label).all()
        painted_mm = points_mm[paint.ravel() == value].astype(float)
        inside = igl.fast_winding_number(mesh.vertices_mm, mesh.triangles, painted_mm) > 0.5
        is_honoured = (inside == is_inside) | (apart_mm(painted_mm, mesh) < 0.25)
        check(
            f"Painted as {name}: share on the surface's right side", is_honoured.mean(), ">=", 0.95
        )
    far_mm = apart_mm(mesh_in(anatomy_file(out, "1", "hemi-R_white.surf.gii")).vertices_mm, before)
    check("Mean move of the other hemisphere (mm)", far_mm.mean(), "<", 0.01)
