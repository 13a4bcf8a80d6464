"""Surfaces of real animals, and of scans that are drawn from known surfaces."""

from itertools import combinations
from types import SimpleNamespace
from zipfile import ZipFile

import ants
import igl
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import trimesh
from nilearn import surface as nilearn_surface
from scipy import ndimage

from macaqueprep.dataset import raw_writer
from macaqueprep.surface.smoothing import smooth_along
from macaqueprep.templates.model import Mesh
from tests.support import cortex
from tests.support.drawn_brains import mesh_in, nmt_mesh
from tests.support.measures import dice, quality, table
from tests.support.outside_tools import workbench, workbench_areas_mm2

pytestmark = pytest.mark.validation

# Lepage et al. (2021), Table 3, left and right.
PUBLISHED_MM = {
    "Frontal": (2.33, 2.32),
    "Parietal": (1.94, 1.92),
    "Temporal": (2.13, 2.11),
    "Occipital": (1.67, 1.66),
}
# On each side one patch is thinned: its centre, and the surface that gives way.
PATCHES = {"L": ([-18, 2, 26], "pial"), "R": ([24, 8, 10], "white")}
PATCH_MM, THINNING_MM = 9.0, 0.3


def gifti(path):
    return nib.load(path).agg_data()


def own(output, label, side, name):
    return output / f"sub-{label}/anat/sub-{label}_hemi-{side}_{name}.gii"


def warped(output, label, side, surface):
    """NMT's mesh, carried to the animal by ANTs with our transform."""
    mesh, to_lps = nmt_mesh(side, surface), [-1, -1, 1]
    path = output / f"sub-{label}/anat/sub-{label}_from-T1w_to-NMT31Sym_mode-image_xfm.h5"
    points = pd.DataFrame(mesh.vertices_mm * to_lps, columns=list("xyz"))
    moved_mm = ants.apply_transforms_to_points(3, points, [str(path)]).to_numpy() * to_lps
    return Mesh(np.ascontiguousarray(moved_mm), mesh.triangles)


def apart_mm(first, second):
    return np.sqrt(igl.point_mesh_squared_distance(first.vertices_mm, *vars(second).values())[0])


def tfs_mm(white, pial):
    return (apart_mm(white, pial) + apart_mm(pial, white)) / 2


@pytest.fixture(scope="module")
def planted(nmt, run_macaqueprep, tmp_path_factory):
    """One animal with a thickness and a shape of its own, before and after the thinning."""
    root, truth, from_patch_mm = tmp_path_factory.mktemp("planted"), {}, {}
    for side, (centre_mm, gives_way) in PATCHES.items():
        white, pial = nmt_mesh(side, "white"), nmt_mesh(side, "pial")
        is_thick = np.clip(
            (np.linalg.norm(pial.vertices_mm - white.vertices_mm, axis=1) - 0.8) / 0.6, 0, 1
        )
        own_mm = np.clip(0.1 + cortex.waves(white.vertices_mm, 3, 0.15, (10, 30))[:, 0], -0.05, 0.4)
        before = {"white": cortex.moved_towards(white, pial, own_mm * is_thick), "pial": pial}
        from_patch_mm[side] = np.linalg.norm(
            (white.vertices_mm + pial.vertices_mm) / 2 - centre_mm, axis=1
        )
        by_mm = THINNING_MM * np.clip((PATCH_MM + 2 - from_patch_mm[side]) / 2, 0, 1) * is_thick
        other = before["white" if gives_way == "pial" else "pial"]
        after = {**before, gives_way: cortex.moved_towards(before[gives_way], other, by_mm)}
        truth["before", side], truth["after", side] = before, after
    painter, bend = cortex.Painter(nmt), cortex.Bend(seed=5, rms_mm=1.0)
    for seed, label in enumerate(("before", "after")):
        fine = painter.paint(*([truth[label, side][n] for side in "LR"] for n in ("white", "pial")))
        t1w = cortex.scanned(bend.image(fine), 0.5, 0.25, painter.white / 30, seed)
        raw_writer.write_t1w(root / "bids", label, t1w)
    assert run_macaqueprep(root / "bids", root / "out", "--surfaces") == 0
    truth = {key: {n: bend.mesh(mesh) for n, mesh in both.items()} for key, both in truth.items()}
    return SimpleNamespace(out=root / "out", truth=truth, from_patch_mm=from_patch_mm)


@pytest.mark.parametrize("side", "LR")
def test_planted_thinning(planted, check, figure, side):
    out, from_patch_mm = planted.out, planted.from_patch_mm[side]

    def change_mm(measure):
        return measure("after") - measure("before")

    found_mm = change_mm(lambda n: gifti(own(out, n, side, "thickness.shape")))
    smoothed_mm = change_mm(lambda n: gifti(own(out, n, side, "desc-smoothed_thickness.shape")))
    warp_mm = change_mm(lambda n: tfs_mm(*(warped(out, n, side, s) for s in ("white", "pial"))))
    inside, elsewhere = (
        m & np.isfinite(found_mm) for m in (from_patch_mm < PATCH_MM, from_patch_mm > 20)
    )
    name = f"0.3 mm taken from the {PATCHES[side][1]} side"
    figure(f"{name}: thinning that the warp alone finds (mm)", -warp_mm[inside].mean())
    check(f"{name}: thinning found (mm)", -found_mm[inside].mean(), ">=", 0.2)
    check(f"{name}: its error (mm)", abs(found_mm[inside].mean() + THINNING_MM), "<=", 0.1)
    check(f"{name}: mean change elsewhere (mm)", abs(found_mm[elsewhere].mean()), "<", 0.05)
    figure(f"{name}: unsmoothed mean absolute change there", np.abs(found_mm[elsewhere]).mean())
    check(
        f"{name}: smoothed, 99th percentile",
        np.percentile(np.abs(smoothed_mm[elsewhere]), 99),
        "<",
        0.05,
    )


@pytest.mark.parametrize("surface", ["white", "pial"])
def test_distance_from_the_true_surface(planted, check, figure, surface):
    fitted_mm, warped_mm = [], []
    for side in "LR":
        truth, out = planted.truth["after", side][surface], planted.out
        is_cortex = gifti(own(out, "after", side, "desc-cortex_mask.label")) > 0
        for errors_mm, mesh in (
            (fitted_mm, mesh_in(own(out, "after", side, f"{surface}.surf"))),
            (warped_mm, warped(out, "after", side, surface)),
        ):
            errors_mm.extend(tfs_mm(mesh, truth)[is_cortex])
    figure(f"Known {surface} surface: mean distance of the warped mesh (mm)", np.mean(warped_mm))
    check(f"Known {surface} surface: of the fitted one (mm)", np.mean(fitted_mm), "<=", 0.25)


def test_thickness_against_the_truth(planted, check):
    errors_mm = np.concatenate(
        [
            gifti(own(planted.out, "after", side, "desc-tfs_thickness.shape"))
            - tfs_mm(*planted.truth["after", side].values())
            for side in "LR"
        ]
    )
    check("Known surfaces: mean error of tfs, unsigned (mm)", abs(np.nanmean(errors_mm)), "<", 0.1)
    check("Known surfaces: its mean absolute error (mm)", np.nanmean(np.abs(errors_mm)), "<", 0.15)


@pytest.fixture(scope="module")
def real(real_data, run_macaqueprep, borrow, tmp_path_factory):
    output = tmp_path_factory.mktemp("surfaces")
    borrow(output, "01", "02", "03")
    assert run_macaqueprep(real_data / "bids", output, "--cifti-output", "--freesurfer-output") == 0
    return output


@pytest.mark.parametrize("label", ["02", "03"])
def test_lobes_against_civet(real, check, figure, label):
    assert quality(real, label)["verdict"] == "pass"
    rows = table(real / f"sub-{label}/anat/sub-{label}_atlas-CHARM_scale-1_desc-surface_morph.tsv")
    found_mm = rows.pivot(index="hemisphere", columns="name", values="thickness_mm")
    for lobe in PUBLISHED_MM:
        figure(f"sub-{label}: {lobe} lobe, both sides (mm)", found_mm[lobe].mean())
    worst_mm = (found_mm - pd.DataFrame(PUBLISHED_MM, list("LR"))).abs().max(axis=None)
    check(f"sub-{label}: furthest lobe of one side from Table 3 (mm)", worst_mm, "<=", 0.35)
    assert set(found_mm.idxmax(axis=1)) == {"Frontal"} and set(found_mm.idxmin(axis=1)) == {
        "Occipital"
    }


@pytest.mark.parametrize("label", ["02", "03"])
def test_gradient_across_the_white_surface(real, check, label):
    image = nib.load(real / f"sub-{label}/anat/sub-{label}_desc-preproc_T1w.nii.gz")

    def gradient(mesh, is_cortex):
        normals = trimesh.Trimesh(mesh.vertices_mm, mesh.triangles, process=False).vertex_normals
        inner, outer = (
            ndimage.map_coordinates(
                image.get_fdata(),
                nib.affines.apply_affine(
                    np.linalg.inv(image.affine), mesh.vertices_mm + mm * normals
                ).T,
            )
            for mm in (-0.1, 0.1)
        )
        return (inner - outer)[is_cortex].mean()

    ratios = []
    for side in "LR":
        is_cortex = gifti(own(real, label, side, "desc-cortex_mask.label")) > 0
        fitted, start = (
            mesh_in(own(real, label, side, "white.surf")),
            warped(real, label, side, "white"),
        )
        ratios.append(gradient(fitted, is_cortex) / gradient(start, is_cortex))
    check(
        f"sub-{label}: gradient across the fitted white over the warped, lower side",
        min(ratios),
        ">",
        1,
    )


@pytest.mark.parametrize("label", ["01", "02", "03"])
def test_meshes(real, check, label):
    shares, n_inside = [], 0
    for side in "LR":
        white, pial = (mesh_in(own(real, label, side, f"{n}.surf")) for n in ("white", "pial"))
        for mesh in (white, pial, mesh_in(own(real, label, side, "midthickness.surf"))):
            solid = trimesh.Trimesh(mesh.vertices_mm, mesh.triangles, process=False)
            assert solid.is_watertight and solid.euler_number == 2 and solid.body_count == 1
            shares.append(100 * len(cortex.pierced_faces(mesh)) / len(mesh.triangles))
        n_inside += (igl.fast_winding_number(*vars(white).values(), pial.vertices_mm) > 0.5).sum()
    check(f"sub-{label}: self-intersecting faces, worst mesh (%)", max(shares), "<", 0.1)
    check(f"sub-{label}: pial vertices inside the white", n_inside, "==", 0)


def test_workbench(real, check, tmp_path):
    paths = [*real.glob("sub-01/*/*.gii"), *real.glob("sub-01/func/*.dtseries.nii")]
    n_read = sum("Cortex" in workbench("-file-information", path) for path in paths)
    check("GIFTI and CIFTI files that wb_command reads", n_read, "==", len(paths))
    assert "ThalamusLeft" in workbench("-file-information", paths[-1])
    middle = own(real, "02", "L", "midthickness.surf")
    ratios = gifti(own(real, "02", "L", "area.shape")) / workbench_areas_mm2(middle, tmp_path)
    check(
        "Vertex areas against Workbench's, largest difference (%)",
        100 * np.nanmax(np.abs(ratios - 1)),
        "<",
        0.1,
    )
    links, theirs = tmp_path / "links.shape.gii", tmp_path / "smoothed.shape.gii"
    workbench(
        "-surface-to-surface-3d-distance",
        *(own(real, "02", "L", f"{n}.surf") for n in ("white", "pial")),
        links,
    )
    workbench("-metric-smoothing", middle, links, 8 / 2.3548, theirs)
    ours = smooth_along(mesh_in(middle), gifti(links)[:, None].astype(float), 8)[:, 0]
    check(
        "Smoothing by 8 mm against Workbench's, mean difference (mm)",
        np.abs(ours - gifti(theirs)).mean(),
        "<",
        0.03,
    )


def before_folding(real, label, side, name):
    """A map as the warp alone would have placed it. Workbench carries it between the spheres."""
    spheres = [own(real, label, side, f"{n}.surf") for n in ("desc-unregistered_sphere", "sphere")]
    kind = name.rpartition(".")[2]
    command = "-label-resample" if kind == "label" else "-metric-resample"
    target = real.parent / f"before.{kind}.gii"
    workbench(command, own(real, label, side, name), *spheres, "BARYCENTRIC", target)
    return gifti(target)


@pytest.mark.parametrize("side", "LR")
def test_registration_by_folding(real, check, figure, side):
    labels = ("01", "02", "03")
    after = {n: gifti(own(real, n, side, "sulc.shape")) for n in labels}
    before = {n: before_folding(real, n, side, "sulc.shape") for n in labels}
    is_known = np.isfinite([*after.values(), *before.values()]).all(axis=0)
    for first, second in combinations(labels, 2):
        old, new = (
            np.corrcoef(d[first][is_known], d[second][is_known])[0, 1] for d in (before, after)
        )
        figure(f"Sulcal depth, {side}, sub-{first} and sub-{second}: r before", old)
        check(f"Sulcal depth, {side}, sub-{first} and sub-{second}: r after", new, ">", old)
    n_flipped, overlaps = 0, []
    for label in labels:
        for name in ("sphere", "desc-unregistered_sphere"):
            sphere = mesh_in(own(real, label, side, f"{name}.surf"))
            n_flipped += (np.linalg.det(sphere.vertices_mm[sphere.triangles]) <= 0).sum()
        name = "atlas-CHARM_scale-6_dseg.label"
        new, old = gifti(own(real, label, side, name)), before_folding(real, label, side, name)
        overlaps.append(np.mean([dice(new == n, old == n) for n in np.unique(new)[1:]]))
    check(f"Flipped triangles, {side}", n_flipped, "==", 0)
    check(f"CHARM 6, {side}: mean Dice with the warp's labels, lowest", min(overlaps), ">=", 0.85)


def test_the_flat_map(real, check, figure):
    flat, middle = mesh_in(own(real, "02", "L", "flat.surf")), nmt_mesh("L", "mid")
    ratios = igl.doublearea(flat.vertices_mm[:, :2].copy(), flat.triangles)
    ratios /= igl.doublearea(middle.vertices_mm, flat.triangles)
    figure(
        "Flat map: 5th and 95th percentile of area", str(np.percentile(ratios, [5, 95]).round(2))
    )
    check("Flat map: flipped triangles", (ratios <= 0).sum(), "==", 0)


@pytest.mark.parametrize("label", ["01", "02"])
def test_the_freesurfer_folder(real, check, label):
    folder = real / f"sub-{label}/anat/freesurfer/sub-{label}"
    volume = nib.load(folder / "mri/T1.mgz")
    to_scanner = volume.affine @ np.linalg.inv(volume.header.get_vox2ras_tkr())
    vertices_mm, triangles, info = nib.freesurfer.read_geometry(folder / "surf/rh.white", True)
    ours = mesh_in(own(real, label, "R", "white.surf"))
    worst_mm = max(
        np.abs(placed_mm - ours.vertices_mm).max()
        for placed_mm in (
            nib.affines.apply_affine(to_scanner, vertices_mm),
            vertices_mm + info["cras"],
        )
    )
    check(f"sub-{label}: FreeSurfer's surface on its volume (mm)", worst_mm, "<", 0.01)
    assert np.array_equal(triangles, ours.triangles)
    native = nib.load(real / f"sub-{label}/anat/sub-{label}_desc-preproc_T1w.nii.gz")
    samples = [
        ndimage.map_coordinates(
            image.get_fdata(),
            nib.affines.apply_affine(np.linalg.inv(image.affine), ours.vertices_mm).T,
        )
        for image in (volume, native)
    ]
    check(
        f"sub-{label}: r of its T1 with ours, on that surface",
        np.corrcoef(samples)[0, 1],
        ">",
        0.99,
    )
    numbers, _, titles = nib.freesurfer.read_annot(folder / "label/rh.CHARM6.annot")
    atlas = nib.load(own(real, label, "R", "atlas-CHARM_scale-6_dseg.label"))
    names = {**atlas.labeltable.get_labels_as_dict(), 0: "unknown"}
    assert [titles[n].decode() for n in numbers] == [names[n] for n in atlas.agg_data()]
    assert nilearn_surface.load_surf_mesh(folder / "surf/lh.pial").n_vertices == len(vertices_mm)
    thickness_mm = nilearn_surface.load_surf_data(folder / "surf/rh.thickness")
    is_cortex = nib.freesurfer.read_label(folder / "label/rh.cortex.label")
    assert 1.5 < thickness_mm[is_cortex].mean() < 2.6


def test_the_workbench_spec(real, check, tmp_path):
    spec = real / "sub-02/anat/sub-02_desc-workbench_viewer.spec"
    workbench("-zip-spec-file", spec, "all", tmp_path / "all.zip")
    with ZipFile(tmp_path / "all.zip") as archive:
        n_files = len(archive.namelist())
    # The spec and the T1w are in it, and the two unregistered spheres are not.
    n_on_mesh = len(list(spec.parent.glob("*.gii")))
    check("Files that wb_command finds through the spec", n_files, "==", n_on_mesh)
