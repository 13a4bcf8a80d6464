"""A growing animal with repeats, a T2w, masks and an atlas of its own; and the tools on it."""

import io
import json
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import trimesh
from scipy import ndimage

from macaqueprep import MacaqueprepError, Settings, run_group_level, run_participant_level
from macaqueprep.cli import tools
from macaqueprep.dataset.manual_masks import read_manual_inputs
from macaqueprep.pipeline.checks import check_call
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from tests.support import tasks
from tests.support.datasets import make_tree, save
from tests.support.measures import dice, quality, table, voxels
from tests.support.outside_tools import validator_errors
from tests.support.pages import Page
from tests.support.release import missing_outputs

YOUNG, OLD = "sub-1/ses-2/anat/sub-1_ses-2_", "sub-1/ses-10/anat/sub-1_ses-10_"
OLD_PLACEMENT = Placement("upright", (20, 4, -6), (5, 8, -9), "LAS")


@pytest.fixture(scope="module")
def grown(tmp_path_factory, template, template_dir):
    root, random = tmp_path_factory.mktemp("grown") / "raw", np.random.default_rng(0)
    make_tree(root, **{"dataset_description.json": {"Name": "Grown", "BIDSVersion": "1.11.0"}})
    young, old = Animal(template, 4, size=(0.88,) * 3), Animal(template, 4, size=(1,) * 3)
    scans = [simulate_t1w(young, Placement("sphinx", (8 * n, -3 * n, 0)), 1.0) for n in range(3)]
    for n, scan in enumerate(scans[:2]):
        noisy = scan.volume.data + random.normal(
            0, 0.08 * scan.volume.data.mean(), scan.volume.data.shape
        )
        save(root / f"{YOUNG}run-{n + 1}_T1w.nii.gz", np.abs(noisy), scan.volume.affine)
    levels = np.array([100, 1000, 600, 520, 400, 200])[scans[2].true_labels(template.tissues.data)]
    save(
        root / f"{YOUNG}T2w.nii.gz",
        levels + random.normal(0, 15, levels.shape),
        scans[2].volume.affine,
    )

    scan = simulate_t1w(old, OLD_PLACEMENT, 1.0)
    lesion = (np.linalg.norm(scan.template_mm.T - [12, 0, 22], axis=1) < 7).reshape(
        scan.volume.data.shape
    )
    brain = scan.true_labels(template.brain_mask.data)
    save(root / f"{OLD}T1w.nii.gz", scan.volume.data * ~lesion, scan.volume.affine)
    save(root / f"{OLD}label-lesion_roi.nii.gz", lesion, scan.volume.affine)
    save(root.parent / "masks/sub-1_ses-10_desc-brain_mask.nii.gz", brain, scan.volume.affine)
    run = tasks.task_run(old, [], n_frames=40, voxel_size_mm=2.0)
    tasks.write_run(root, "sub-1_ses-11_task-rest", run)

    # An atlas on a coarser grid than the template's.
    coarse = (template.parcellations[0].labels[::2, ::2, ::2] == 4) * 9
    save(atlas := root.parent / "mine.nii.gz", coarse, template.grid.affine @ np.diag([2, 2, 2, 1]))
    atlas.with_name("mine.tsv").write_text("index\tname\n9\tmy/area\n")
    # A second template, with another shape and pose, and an atlas beside it.
    second = simulate_t1w(Animal(template, 9), Placement("upright", (9, 0, 3)), 1.0)
    save(root.parent / "Second_T1w.nii.gz", second.volume.data, second.volume.affine)
    lobes = second.true_labels(template.parcellations[0].labels)
    save(root.parent / "Second_Lobes_dseg.nii.gz", lobes, second.volume.affine)
    settings = Settings(
        root,
        root.parent / "out",
        other_template=[root.parent / "Second_T1w.nii.gz"],
        output_spaces=["Phantom", "Second"],
        template_dir=template_dir,
        atlas=atlas,
        subject_anatomical_reference="sessionwise",
        brain_mask=root.parent / "masks",
        roi_surfaces=True,
        denoise_anat=True,
        roi_hemispheres="joined",
    )
    (result,) = run_participant_level(settings)
    return SimpleNamespace(
        settings=settings,
        output=settings.output_dir,
        result=result,
        young=scans[0],
        old=scan,
        second=second,
        brain=brain,
        lesion=lesion,
        run=run,
    )


def test_each_session_has_its_own_anatomy_and_a_run_takes_the_latest_before_it(grown):
    record = quality(grown.output, "1")
    young, old = record["anatomies"]
    (reason,) = grown.result.reasons
    assert "--brain-mask has no file for the anatomy of ses-2" in reason
    assert record["runs"][0]["details"]["anatomy"] == old["name"] == "anatomy of ses-10"
    assert young["metrics"]["brain_volume_ml"] / old["metrics"]["brain_volume_ml"] == pytest.approx(
        0.88**3, rel=0.04
    )
    assert [len(anatomy["details"]["sources"]) for anatomy in (young, old)] == [2, 1]
    page = Page(grown.output / "sub-1.html")
    assert {"anatomy-t2w", "anatomy-2-lesion", "run-1-tsnr", "result-1-matrix"} <= set(
        page.values("id", "figure")
    )
    assert "could not be drawn" not in page.text
    run_group_level(grown.settings)
    volumes = table(grown.output / "group/group_atlas-mine_desc-volume_morph.tsv")
    assert volumes["session_id"].tolist() == ["ses-2", "ses-10"]
    assert validator_errors(grown.output) == []


def test_the_t2w_lands_on_the_t1w(grown, template):
    tissues = grown.young.true_labels(template.tissues.data)
    t2w, ratio = (
        voxels(grown.output / f"{YOUNG}{n}.nii.gz")
        for n in ("desc-preproc_T2w", "stat-T1wOverT2w_anatmap")
    )
    assert dice((t2w < 480) & (tissues > 0), tissues == 4) > 0.85
    assert np.median(ratio[tissues == 4]) > 1.5 * np.median(ratio[tissues == 2])


def test_the_users_mask_is_kept_and_a_lesion_has_no_tissue(grown):
    np.testing.assert_array_equal(
        voxels(grown.output / f"{OLD}desc-brain_mask.nii.gz"), grown.brain
    )
    assert not voxels(grown.output / f"{OLD}dseg.nii.gz")[grown.lesion].any()


def test_an_own_atlas_gets_every_output_that_the_others_get(grown):
    def ends(atlas):
        return {
            path.name.replace(atlas, "")
            for path in grown.output.glob(f"sub-1/**/*{atlas}_*")
            if "meshes" not in path.parts
        }

    assert ends("atlas-mine") == ends("atlas-PhantomCortex_scale-1") != set()
    own, lobes = (
        table(next(grown.output.glob(f"sub-1/ses-11/func/*{a}_stat-mean_timeseries.tsv")))
        for a in ("mine", "Cortex_scale-1")
    )
    assert own["my/area"].corr(lobes["back"]) > 0.7


def test_volumes_centres_and_meshes_are_the_true_regions(grown, template):
    truth = grown.old.true_labels((template.parcellations[0].labels == 4) & template.is_left)
    true_mm = nib.affines.apply_affine(grown.old.volume.affine, np.argwhere(truth).mean(axis=0))
    name = "atlas-PhantomCortex_scale-1"
    row = (
        table(grown.output / f"{OLD}{name}_desc-volume_morph.tsv").set_index("region").loc["back_L"]
    )
    assert [
        row["volume_mm3"],
        row["n_voxels"],
        row["brain_share"] * grown.brain.sum(),
    ] == pytest.approx([truth.sum()] * 3, rel=0.1)
    assert (row["lost"], row["volume_ratio"]) == (
        0,
        pytest.approx(row["volume_mm3"] / row["template_volume_mm3"]),
    )
    image = nib.load(grown.output / f"{OLD}space-Stereotaxic_{name}_dseg.nii.gz")
    points_mm = nib.affines.apply_affine(image.affine, np.argwhere(image.get_fdata() == 4))
    centres = table(
        grown.output / f"{OLD}space-Stereotaxic_{name}_desc-centre_morph.tsv"
    ).set_index("region")
    np.testing.assert_allclose(
        centres.loc["back_L"].filter(like="_mm").tolist(),
        points_mm[points_mm[:, 0] < 0].mean(axis=0),
        atol=0.6,
    )

    folder = grown.output / "sub-1/ses-10/anat/meshes"
    mesh = trimesh.Trimesh(
        *nib.load(
            folder / "sub-1_ses-10_hemi-L_atlas-PhantomCortex_label-back_region.surf.gii"
        ).agg_data()
    )
    assert mesh.volume == pytest.approx(truth.sum(), rel=0.15)
    np.testing.assert_allclose(mesh.center_mass, true_mm, atol=0.6)
    solid = trimesh.load(folder / "sub-1_ses-10_space-Stereotaxic_brain.stl")
    assert (solid.is_watertight, solid.body_count, solid.volume > 50_000) == (True, 1, True)


def warp(grown, source, target, start, end, *flags):
    words = [grown.output, source, target, "--from", start, "--to", end, *flags]
    return tools.main(["warp", *map(str, words)])


def test_points_go_from_a_run_to_their_true_place_in_the_template(grown, tmp_path):
    head_mm = np.random.default_rng(0).uniform(-12, 12, (50, 3)) - [10, 0, 0]
    points = pd.DataFrame(
        nib.affines.apply_affine(grown.run.head_to_scanner[0], head_mm), columns=[*"XYZ"]
    )
    points.assign(Site="=A1").to_csv(tmp_path / "sites.csv", index=False)
    assert warp(grown, tmp_path / "sites.csv", tmp_path / "there.tsv", "func", "Phantom") == 0
    there = table(tmp_path / "there.tsv")
    errors_mm = there[[*"XYZ"]] - grown.old.animal.template_points(head_mm.T).T
    assert (np.linalg.norm(errors_mm, axis=1).mean() < 0.7, there["Site"][0]) == (True, "'=A1")
    assert warp(grown, tmp_path / "there.tsv", tmp_path / "back.tsv", "template", "func") == 0
    np.testing.assert_allclose(table(tmp_path / "back.tsv")[[*"XYZ"]], points, atol=0.05)


def test_a_second_template_is_reached_and_its_atlas_comes_back(grown, template, tmp_path):
    brain = grown.second.true_labels(template.brain_mask.data)
    own_mm = grown.second.volume.grid.points_mm()[brain.ravel()][::500]
    pd.DataFrame(own_mm, columns=[*"xyz"]).to_csv(tmp_path / "own.csv", index=False)
    assert warp(grown, tmp_path / "own.csv", tmp_path / "there.tsv", "Second", "Phantom") == 0
    errors_mm = table(tmp_path / "there.tsv") - grown.second.template_mm.T[brain.ravel()][::500]
    assert np.linalg.norm(errors_mm, axis=1).mean() < 0.7
    lobes = voxels(grown.output / f"{OLD}atlas-SecondLobes_dseg.nii.gz")
    assert dice(lobes == 4, grown.old.true_labels(template.parcellations[0].labels) == 4) > 0.8
    assert (
        dice(voxels(grown.output / f"{OLD}space-Second_desc-brain_mask.nii.gz") > 0, brain) > 0.95
    )
    run = nib.load(
        next(grown.output.glob("sub-1/ses-11/func/*space-Second_desc-brain_mask.nii.gz"))
    )
    centre_mm = nib.affines.apply_affine(run.affine, np.argwhere(run.get_fdata()).mean(axis=0))
    true_mm = grown.second.volume.grid.points_mm()[brain.ravel()].mean(axis=0)
    np.testing.assert_allclose(centre_mm, true_mm, atol=0.7)


def test_images_are_carried_as_the_pipeline_carries_them(grown, tmp_path, capsys):
    for name, space, least in (
        ("desc-preproc_T1w", "Phantom", 0.97),
        ("atlas-PhantomNuclei_scale-2_dseg", "Stereotaxic", 0.85),
    ):
        target = tmp_path / f"{space}.nii"
        assert (
            warp(
                grown,
                grown.output / f"{OLD}{name}.nii.gz",
                target,
                "T1w",
                space,
                "--session-label",
                10,
            )
            == 0
        )
        assert ("nearest" in capsys.readouterr().out) == ("dseg" in name)
        expected = voxels(grown.output / f"{OLD}space-{space}_{name}.nii.gz")
        assert np.corrcoef(voxels(target).ravel(), expected.ravel())[0, 1] > least
    series = next(grown.settings.bids_dir.rglob("*_bold.nii.gz"))
    assert warp(grown, series, tmp_path / "series.nii.gz", "func", "T1w") == 0
    assert nib.load(tmp_path / "series.nii.gz").header.get_zooms() == pytest.approx((2, 2, 2, 2))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["T1w", "Phantom"], "Give --session-label one of: 2, 10"),
        (["T1w", "NMT", "--session-label", "2"], "There is no space 'NMT'"),
        (["func", "T1w", "--run", "task-x"], "Give --run one of: sub-1_ses-11_task-rest"),
        (["func", "T1w", "--participant-label", "2"], "There is no participant 2"),
    ],
)
def test_warp_never_guesses(grown, tmp_path, capsys, flags, words):
    assert warp(grown, grown.output / f"{OLD}dseg.nii.gz", tmp_path / "a.nii", *flags) == 2
    assert words in capsys.readouterr().err


def test_whereami_names_a_native_point_and_a_mask(grown, template, tmp_path, capsys):
    truth = grown.old.true_labels(
        (template.parcellation("PhantomNuclei", 1).labels == 2) & template.is_left
    )
    deepest = ndimage.maximum_position(ndimage.distance_transform_edt(truth))
    point_mm = nib.affines.apply_affine(grown.old.volume.affine, deepest)
    flags = ["--derivatives", str(grown.output), "--space", "T1w", "--session-label", "10"]
    assert (
        tools.main(["whereami", ",".join(map(str, point_mm)), *flags, "--radius", "10", "--json"])
        == 0
    )
    regions = [
        r
        for r in json.loads(capsys.readouterr().out)["regions"]
        if (r["atlas"], r["scale"]) == ("PhantomNuclei", 1)
    ]
    assert [(r["region"], r["distance_mm"] > 0) for r in regions[:2]] == [
        ("hind_L", False),
        ("hind_R", True),
    ]
    mask = save(tmp_path / "mask.nii", truth, grown.old.volume.affine)
    assert tools.main(["whereami", "--mask", str(mask), *flags]) == 0
    row = table(io.StringIO(capsys.readouterr().out)).query("atlas == 'PhantomNuclei'").iloc[0]
    assert (row["region"], row["share_of_mask"] > 0.8, row["share_of_region"] > 0.8) == (
        "hind_L",
        True,
        True,
    )


def test_one_mask_cannot_serve_two_animals(tmp_path):
    root = make_tree(tmp_path / "raw", "sub-1/anat/sub-1_T1w.nii", "sub-2/anat/sub-2_T1w.nii")
    with pytest.raises(MacaqueprepError, match="one file, for 2 anatomies"):
        check_call(
            Settings(
                root, tmp_path / "out", lesion_mask=save(tmp_path / "m.nii", np.ones((4, 4, 4)))
            )
        )


def test_masks_go_to_the_animal_and_the_scan_that_they_name(tmp_path):
    scans = [f"sub-{a}/ses-{s}/anat/sub-{a}_ses-{s}_T1w.nii" for a in "12" for s in "ab"]
    root, blob = make_tree(tmp_path / "raw", *scans), np.pad(np.ones((2, 2, 2)), 1)
    for name in ("sub-1/lesion_mask.nii", "sub-2_ses-b_mask.nii", "mask.nii"):
        save(tmp_path / "lesions" / name, blob)
    save(root / "sub-2/ses-b/anat/sub-2_ses-b_label-lesion_roi.nii", np.roll(blob, 1, 0))
    settings = Settings(root, tmp_path / "out", lesion_mask=tmp_path / "lesions")
    (first,), (second,) = (e.participant.anatomies for e in check_call(settings).participants)
    assert [path.parent.name for path in first.lesion_masks] == ["sub-1"]
    scan, manual = read_manual_inputs(second.registered, second.manual_files, False)
    assert (scan.stem, manual.lesion.data.sum()) == ("sub-2_ses-b", 12)


def test_points_that_say_they_are_lps_are_refused(grown, tmp_path, capsys):
    (path := tmp_path / "a.fcsv").write_text(
        "# CoordinateSystem = LPS\n# columns = id,x,y,z\n1,2,3,4"
    )
    assert warp(grown, path, tmp_path / "b.tsv", "func", "T1w") == 2
    assert "is in LPS" in capsys.readouterr().err


def test_released_files_and_columns_are_still_written(grown):
    assert missing_outputs("anatomy", grown.output) == []
