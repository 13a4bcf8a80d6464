"""Two simulated animals with surfaces, a run on the mesh, and their group."""

import shutil
from dataclasses import replace
from types import SimpleNamespace

import igl
import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import trimesh
from scipy import ndimage

from macaqueprep import MacaqueprepError, Settings, run_group_level, run_participant_level
from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import PlantedSignal, RunDesign, simulate_run, simulate_t1w
from macaqueprep.surface.evidence import Scans
from macaqueprep.surface.reconstruction import is_in_scan
from macaqueprep.templates.export import save_template
from macaqueprep.templates.loading import load_meshes, locate_template
from macaqueprep.templates.model import Hemisphere, Mesh, Tissue
from tests.support import clones, tasks
from tests.support.datasets import T1W_PLACEMENT, save
from tests.support.measures import quality, table, voxels
from tests.support.outside_tools import validator_errors, workbench, workbench_areas_mm2
from tests.support.pages import Page
from tests.support.release import missing_outputs

ANAT, RUN = "sub-1/anat/sub-1_", "sub-1/func/sub-1_task-rest_"
SERIES = "space-Phantom_den-10k_bold"


def wave(times_s):
    return 3 * np.sin(times_s / 5)


def gifti(path):
    return nib.load(path).agg_data()


def check_on_truth(vertices_mm, truth, most_mm):
    """The phantom has few folds, so its vertices may lie further along the surface than off it."""
    squares, *_ = igl.point_mesh_squared_distance(
        np.array(vertices_mm, float), truth.vertices_mm, truth.triangles
    )
    assert np.median(np.sqrt(squares)) < 0.2
    assert np.median(np.linalg.norm(vertices_mm - truth.vertices_mm, axis=1)) < most_mm


@pytest.fixture(scope="module")
def pair(tmp_path_factory, template, template_dir, animal):
    root = tmp_path_factory.mktemp("surfaces") / "raw"
    raw_writer.write_dataset_description(root, "Surfaces")
    raw_writer.write_t1w(root, "1", simulate_t1w(animal, T1W_PLACEMENT, 0.7).volume)
    back = template.parcellation("PhantomCortex", 1).labels == 4
    design = RunDesign(
        40, signals=[PlantedSignal(back & template.is_left, wave)], n_bright_frames=0
    )
    run = simulate_run(animal, Placement("sphinx", (5, 2, -3), voxel_order="LAS"), design)
    raw_writer.write_bold(root, "1", run.series, run.metadata)
    tasks.write_events(root / f"{RUN}events.tsv", [(onset, 15, "on") for onset in (-4, 27, 59)])
    small = simulate_t1w(Animal(template, 5, size=(0.9,) * 3), Placement(), 1.0)
    lesion = np.linalg.norm(small.template_mm.T - [20, 5, 28], axis=1) < 6
    lesion = lesion.reshape(small.volume.data.shape)
    raw_writer.write_t1w(root, "2", small.volume.with_data(small.volume.data * ~lesion))
    save(root / "sub-2/anat/sub-2_label-lesion_roi.nii.gz", lesion, small.volume.affine)
    # The outer cortex of one place is marked as dura.
    is_cortex = small.true_labels(template.tissues.data) == Tissue.CORTEX
    is_near = np.linalg.norm(small.template_mm.T - [-20, 5, 28], axis=1).reshape(lesion.shape) < 6
    paint = (
        is_cortex & is_near & ~ndimage.binary_erosion(small.true_labels(template.tissues.data) > 1)
    )
    save(root.parent / "edits/sub-2_edits.nii.gz", 3 * paint, small.volume.affine)
    settings = Settings(
        root,
        root.parent / "out",
        template_dir=template_dir,
        tissue_edits=root.parent / "edits",
        cifti_output=True,
        glm=True,
        seed="back_L",
        write_denoised=True,
        resting_maps=True,
    )
    results = run_participant_level(settings)
    group = run_group_level(settings)
    return SimpleNamespace(
        settings=settings, out=settings.output_dir, results=results, group=group, paint=paint
    )


def test_coarse_voxels_warn_and_fine_ones_do_not(pair):
    first, second = pair.results
    assert (first.verdict, first.reasons) == ("pass", ())
    assert second.verdict == "warn" and "Voxels of 1 mm are too coarse" in second.reasons[0]


@pytest.mark.parametrize("side", "LR")
@pytest.mark.parametrize("surface", ["white", "pial"])
def test_closed_meshes_lie_on_the_true_surfaces_of_their_own_side(
    pair, phantom, animal, side, surface
):
    vertices_mm, triangles = gifti(pair.out / f"{ANAT}hemi-{side}_{surface}.surf.gii")
    solid = trimesh.Trimesh(vertices_mm, triangles, process=False)
    assert solid.is_watertight and solid.euler_number == 2 and solid.volume > 0
    head_mm = nib.affines.apply_affine(np.linalg.inv(T1W_PLACEMENT.head_to_scanner()), vertices_mm)
    check_on_truth(animal.template_points(head_mm.T).T, phantom.meshes[side, surface], 0.7)


def test_the_table_sums_up_the_maps_and_the_labels(pair):
    name = "atlas-PhantomCortex_scale-2"
    rows = table(pair.out / f"{ANAT}{name}_desc-surface_morph.tsv").set_index("region")
    labels = nib.load(pair.out / f"{ANAT}hemi-R_{name}_dseg.label.gii")
    index = {v: k for k, v in labels.labeltable.get_labels_as_dict().items()}["top1"]
    thickness_mm, areas_mm2 = (
        gifti(pair.out / f"{ANAT}hemi-R_{n}.shape.gii")[labels.agg_data() == index]
        for n in ("thickness", "area")
    )
    assert rows.loc["top1_R", "area_mm2"] == pytest.approx(areas_mm2.sum(), rel=1e-5)
    assert rows.loc["top1_R", "thickness_mm"] == pytest.approx(
        np.average(thickness_mm, weights=areas_mm2), rel=1e-5
    )
    assert not list(pair.out.glob("sub-1/anat/*Nuclei*surface_morph*"))


def test_the_medial_wall_and_a_lesion_are_not_measured(pair, phantom):
    whole, hurt = (
        gifti(pair.out / f"sub-{n}/anat/sub-{n}_hemi-R_thickness.shape.gii") for n in "12"
    )
    middle_mm = phantom.meshes["R", "midthickness"].vertices_mm
    at_wall, at_lesion = (
        np.linalg.norm(middle_mm - c, axis=1) < 4 for c in ([0, 11, 19], [20, 5, 28])
    )
    assert at_wall.any() and np.isnan(whole[at_wall]).all()
    assert np.isnan(hurt[at_lesion]).all() and not np.isnan(whole[at_lesion]).any()
    counts = gifti(pair.out / "group/group_hemi-R_space-Phantom_stat-count_thickness.shape.gii")
    assert set(counts[at_lesion]) == {1} and set(counts[at_wall]) == {0}


def test_paint_goes_to_the_animal_that_it_names(pair):
    assert pair.paint.sum() > 20
    assert (voxels(pair.out / "sub-2/anat/sub-2_dseg.nii.gz")[pair.paint] == 3).mean() > 0.95
    names = [quality(pair.out, n)["anatomies"][0]["details"].get("tissue_edits") for n in "12"]
    assert names == [None, "sub-2_edits.nii.gz"]


def test_a_signal_in_the_left_cortex_is_on_the_left_mesh_only(pair):
    regressor, amplitudes = wave(2.0 * np.arange(40) + 1), {}
    for side in "LR":
        series = gifti(pair.out / f"{RUN}hemi-{side}_{SERIES}.func.gii")
        labels = gifti(pair.out / f"{ANAT}hemi-{side}_atlas-PhantomCortex_scale-1_dseg.label.gii")
        for label in (1, 4):
            mean = series[labels == label].mean(axis=0)
            amplitudes[side, label] = np.polyfit(regressor, 100 * mean / mean.mean(), 1)[0]
    assert amplitudes.pop(("L", 4)) > 0.6
    assert max(map(abs, amplitudes.values())) < 0.1


def test_cifti_holds_the_mesh_series_and_the_voxels_of_the_volume_series(pair):
    image = nib.load(pair.out / f"{RUN}{SERIES}.dtseries.nii")
    volume = nib.load(pair.out / f"{RUN}space-Phantom_desc-preproc_bold.nii.gz")
    times, places = (image.header.get_axis(n) for n in (0, 1))
    assert (times.step, times.size) == (2, 40)
    np.testing.assert_allclose(places.affine, volume.affine, atol=1e-4)
    (_, left, model), _, (_, deep, deep_model) = places.iter_structures()
    on_mesh = gifti(pair.out / f"{RUN}hemi-L_{SERIES}.func.gii")
    np.testing.assert_array_equal(image.get_fdata()[:, left].T, on_mesh[model.vertex])
    in_volume = voxels(volume.get_filename())[tuple(deep_model.voxel.T)]
    np.testing.assert_allclose(image.get_fdata()[:, deep].T, in_volume, rtol=1e-3)


def test_the_denoised_cifti_has_the_same_places_and_signals_as_the_other_files(pair):
    name = SERIES.replace("bold", "desc-denoised_bold")
    raw, image = (nib.load(pair.out / f"{RUN}{own}.dtseries.nii") for own in (SERIES, name))
    assert image.header.get_axis(1) == raw.header.get_axis(1)
    (_, left, model), _, (_, deep, deep_model) = image.header.get_axis(1).iter_structures()
    on_mesh = gifti(pair.out / f"{RUN}hemi-L_{name}.func.gii")
    np.testing.assert_array_equal(image.get_fdata()[:, left].T, on_mesh[model.vertex])
    in_volume = voxels(pair.out / f"{RUN}space-Phantom_desc-denoised_bold.nii.gz")
    np.testing.assert_allclose(
        image.get_fdata()[:, deep].T, in_volume[tuple(deep_model.voxel.T)], rtol=1e-3
    )
    labels = gifti(pair.out / f"{ANAT}hemi-L_atlas-PhantomCortex_scale-1_dseg.label.gii")
    means = table(pair.out / f"{RUN}atlas-PhantomCortex_scale-1_stat-mean_timeseries.tsv")
    assert means["back_L"].corr(pd.Series(on_mesh[labels == 4].mean(axis=0))) > 0.95
    alff = gifti(next(pair.out.glob(f"{RUN}hemi-L_*stat-alff_desc-combined_boldmap.func.gii")))
    assert np.nanmedian(alff[labels == 4]) > 1.5 * np.nanmedian(alff[labels == 1])


def test_workbench_reads_every_file_and_finds_the_same_areas(pair, tmp_path):
    for path in [*pair.out.glob("sub-1/*/*hemi-L*.gii"), *pair.out.glob("sub-1/*/*.dtseries.nii")]:
        assert "CortexLeft" in workbench("-file-information", path), path.name
    ours = gifti(pair.out / f"{ANAT}hemi-L_area.shape.gii")
    theirs = workbench_areas_mm2(pair.out / f"{ANAT}hemi-L_midthickness.surf.gii", tmp_path)
    np.testing.assert_allclose(ours[ours > 0], theirs[ours > 0], rtol=1e-3)


def test_the_group_has_mean_surfaces_and_maps_and_one_table(pair, phantom):
    start = "group/group_hemi-L_space-Phantom_"
    own = [gifti(pair.out / f"sub-{n}/anat/sub-{n}_hemi-L_thickness.shape.gii") for n in "12"]
    for name, expected in (("mean", np.mean(own, axis=0)), ("sd", np.std(own, axis=0, ddof=1))):
        found = gifti(pair.out / f"{start}stat-{name}_thickness.shape.gii")
        np.testing.assert_allclose(found, expected, atol=1e-5)
    check_on_truth(gifti(pair.out / f"{start}pial.surf.gii")[0], phantom.meshes["L", "pial"], 0.5)
    rows = table(pair.out / "group/group_desc-surface_morph.tsv").query(
        "scale == 1 and region == 'front_L'"
    )
    areas_mm2 = pd.Series(rows["area_mm2"].to_numpy(), rows["participant_id"])
    assert areas_mm2["sub-2"] / areas_mm2["sub-1"] == pytest.approx(0.9**2 / 1.013**2, rel=0.1)
    assert any("sub-2 have warnings" in reason for reason in pair.group.reasons)


def test_the_pages_show_the_surfaces_and_the_dataset_stays_valid(pair):
    own, group = Page(pair.out / "sub-1.html"), Page(pair.group.report_path)
    assert {"anatomy-surfaces", "anatomy-surface-thickness"} <= set(own.values("id"))
    assert "Self-intersecting faces" in own.text and "Lepage et al., 2021" in own.text
    assert "Standard deviation of thickness between animals" in group.text
    assert "could not be drawn" not in own.text + group.text
    assert validator_errors(pair.out) == []


def test_task_and_seed_maps_on_the_mesh_find_the_planted_region(pair):
    start = pair.out / "sub-1/func/sub-1_task-rest"
    for name, least in (
        ("contrast-on_stat-z_statmap", 4),
        ("seed-backL_stat-pearsoncorrelation_desc-combined_boldmap", 0.6),
    ):
        for side in "LR":
            values = gifti(f"{start}_hemi-{side}_space-Phantom_den-10k_{name}.func.gii")
            labels = gifti(
                pair.out / f"{ANAT}hemi-{side}_atlas-PhantomCortex_scale-1_dseg.label.gii"
            )
            assert np.isnan(values).sum() >= np.sum(labels == 0) * 0.9
            assert (np.nanmedian(values[labels == 4]) > least) == (side == "L")
            assert abs(np.nanmedian(values[labels == 1])) < least / 4
    assert {"result-1-mesh-1", "result-2-mesh-1"} <= set(Page(pair.out / "sub-1.html").values("id"))


@pytest.mark.validation
def test_a_group_model_finds_what_is_planted_in_each_kind_of_result(pair, tmp_path):
    """Ten copies of one animal, with noise of their own. Every other one differs in one place."""
    out, random = shutil.copytree(pair.out, tmp_path / "out"), np.random.default_rng(0)
    labels = [f"c{n}" for n in range(10)]
    is_front = gifti(out / f"{ANAT}hemi-L_atlas-PhantomCortex_scale-1_dseg.label.gii") == 1
    in_box = np.zeros(nib.load(out / f"{RUN}space-Phantom_boldref.nii.gz").shape, bool)
    in_box[10:15, 20:25, 15:20] = True
    for number, label in enumerate(labels):
        clones.clone(out, "1", label)
        clones.plant(out / f"sub-{label}", random, number % 2, is_front, in_box)
    rows = [f"sub-{n}\t{random.uniform(3, 15):.1f}\t{'ab'[k % 2]}" for k, n in enumerate(labels)]
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/participants.tsv").write_text("\n".join(["participant_id\tage\tgroup", *rows]))
    settings = Settings(tmp_path / "raw", out, group_model="age + group", participant_label=labels)
    with pytest.raises(MacaqueprepError, match="Only 5 animal"):
        run_group_level(replace(settings, participant_label=labels[:5]))
    result = run_group_level(replace(settings, correction="bonferroni"))
    assert result.verdict != "fail"
    group = out / "group/group"
    for name, found in (
        ("desc-volumeModel_morph", "front_L"),
        ("desc-thicknessModel_morph", "front_L"),
        ("task-rest_atlas-PhantomCortex_scale-1_desc-model_connections", "front_L"),
    ):
        passing = table(f"{group}_{name}.tsv").query("p_corrected < 0.01")
        assert passing[["term", "region"]].to_numpy().tolist() == [["group b - a", found]]
    start = f"{group}_hemi-L_space-Phantom"
    thinner = (
        gifti(f"{start}_contrast-thickness_term-groupBVsA_stat-significant_statmap.func.gii") > 0
    )
    assert thinner[is_front].mean() > 0.9 and thinner[~is_front].sum() < 3
    mean, sd, cv = (
        gifti(f"{start}_stat-{n}_desc-smoothed_thickness.shape.gii") for n in ("mean", "sd", "cv")
    )
    np.testing.assert_allclose(cv, sd / mean, rtol=1e-4)
    for name in ("contrast-on", "seed-backL"):
        passes = (
            voxels(
                f"{group}_task-rest_space-Phantom_{name}_term-groupBVsA_stat-pFWE_statmap.nii.gz"
            )
            <= 0.05
        )
        assert passes[in_box].mean() > 0.9 and passes[~in_box].sum() < 3
    page = Page(result.report_path).text
    assert "could not be drawn" not in page
    assert "front_L with top_L (+" in page and "Winkler et al., 2014" in page
    assert validator_errors(out) == []


def check_freesurfer_folder(folder, own_pial):
    ribbon = nib.load(folder / "mri/ribbon.mgz")
    vertices_mm = nib.freesurfer.read_geometry(folder / "surf/lh.pial")[0]
    places = nib.affines.apply_affine(np.linalg.inv(ribbon.header.get_vox2ras_tkr()), vertices_mm)
    in_scanner_mm = nib.affines.apply_affine(ribbon.affine, places)
    np.testing.assert_allclose(in_scanner_mm, gifti(own_pial)[0], atol=0.01)
    left_cortex = np.argwhere(np.asarray(ribbon.dataobj) == 3)
    np.testing.assert_allclose(np.ptp(left_cortex, axis=0), np.ptp(places, axis=0), atol=3)


@pytest.mark.validation
def test_another_width_keeps_the_fit_and_dropping_cifti_leaves_no_trace(pair, tmp_path):
    out = shutil.copytree(pair.out, tmp_path / "out")
    fitted_ns = (out / f"{ANAT}hemi-L_pial.surf.gii").stat().st_mtime_ns
    settings = replace(pair.settings, output_dir=out, cifti_output=False, surface_fwhm=0)
    run_participant_level(replace(settings, participant_label="1", freesurfer_output=True))
    check_freesurfer_folder(
        out / "sub-1/anat/freesurfer/sub-1", out / f"{ANAT}hemi-L_pial.surf.gii"
    )
    assert (out / f"{ANAT}hemi-L_pial.surf.gii").stat().st_mtime_ns == fitted_ns
    plain, smoothed = (
        gifti(out / f"{ANAT}hemi-L_{n}thickness.shape.gii") for n in ("", "desc-smoothed_")
    )
    np.testing.assert_array_equal(plain, smoothed)
    assert not list(out.glob(f"{RUN}{SERIES}*")) and quality(out, "1")["verdict"] == "pass"
    assert any("--surface-fwhm" in reason for reason in run_group_level(settings).reasons)


@pytest.mark.validation
def test_a_failed_surface_series_costs_the_run_nothing_else(pair, tmp_path):
    out = shutil.copytree(pair.out, tmp_path / "out")
    (blocked := out / f"{RUN}hemi-R_{SERIES}.func.gii").unlink()
    blocked.mkdir()
    next(out.glob("logs/resume/sub-1/steps/*/sample_surface.npz")).unlink()
    (result,) = run_participant_level(replace(pair.settings, output_dir=out, participant_label="1"))
    assert result.verdict == "warn" and "No surface series" in result.reasons[0]
    assert quality(out, "1")["results"][0]["files"]


@pytest.mark.parametrize("is_stripped", [False, True])
def test_cortex_that_zeros_cut_short_is_not_measured_but_stripped_cortex_is(phantom, is_stripped):
    template, pair = (
        phantom.template,
        Hemisphere(*(phantom.meshes["L", n] for n in ("white", "pial"))),
    )
    heights_mm = template.grid.points_mm()[:, 2].reshape(template.grid.shape)
    is_kept = template.brain_mask.data if is_stripped else heights_mm < 35
    is_seen = is_in_scan(pair, Scans(template.head.with_data(template.head.data * is_kept)))
    if is_stripped:
        assert is_seen.mean() > 0.99
    else:
        top_mm = pair.pial.vertices_mm[:, 2]
        assert (
            not is_seen[top_mm > 35.5].any()
            and (top_mm > 35.5).any()
            and is_seen[top_mm < 25].all()
        )


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda mesh: None, "--surfaces needs the template's cortical meshes"),
        (lambda mesh: Mesh(mesh.vertices_mm * [-1, 1, 1], mesh.triangles), "in RAS millimetres"),
        (lambda mesh: Mesh(mesh.vertices_mm, mesh.triangles[1:]), "not a closed mesh"),
        (lambda mesh: Mesh(mesh.vertices_mm[1:], mesh.triangles), "damaged mesh"),
    ],
)
def test_a_template_with_unusable_meshes_is_refused(phantom, tmp_path, spoil, words):
    spoiled = {key: spoil(mesh) for key, mesh in phantom.meshes.items() if spoil(mesh)}
    save_template(tmp_path, phantom.template, spoiled)
    with pytest.raises(MacaqueprepError, match=words):
        load_meshes(locate_template(tmp_path, True, needs_meshes=True), phantom.template)


def test_released_files_and_columns_are_still_written(pair):
    assert missing_outputs("surfaces", pair.out) == []
