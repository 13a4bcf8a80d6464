"""From a simulated animal in sphinx position to holes, depths, its own frame and figures."""

import json
import re
import shutil
from itertools import permutations, product
from pathlib import Path
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from macaqueprep import MacaqueprepError, Results
from macaqueprep.cli import tools
from macaqueprep.dataset import raw_writer
from macaqueprep.derivatives.animal_spaces import AnimalSpaces
from macaqueprep.pipeline.tools.target import Planner
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.grid import RecordingGrid
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.spatial.nifti import write_volume
from tests.support import histories, tasks
from tests.support.measures import table
from tests.support.outside_tools import validator_errors

pytestmark = pytest.mark.validation

PLACEMENT = Placement("sphinx", (9, -4, 5), (4, -12, 20), "LPI")
LATER = Placement("upright", (-14, 6, 8), (-5, 9, 2), "ASR")
PATCH_MM = np.array([-22.0, 10, 22])  # in the template
STEM = "sub-1/func/sub-1_task-x"


def in_scan(head_mm, placement=PLACEMENT):
    return nib.affines.apply_affine(placement.head_to_scanner(), head_mm)


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        histories.in_this_process(patch)
        lab = histories.first_study(tmp_path_factory.mktemp("targets"), [])
        template = histories.coarse_phantom().template
        lab.animal = Animal(template, 1)
        lab.t1w = simulate_t1w(lab.animal, PLACEMENT, 1.0)
        raw_writer.write_t1w(lab.raw, "1", lab.t1w.volume)
        is_near = np.linalg.norm(template.grid.points_mm() - PATCH_MM, axis=1) < 5
        planted = [(is_near.reshape(template.grid.shape), tasks.response([6, 56], 10, 8, False))]
        run = tasks.task_run(lab.animal, planted, n_frames=50, voxel_size_mm=2.0)
        tasks.write_run(lab.raw, "sub-1_task-x", run, histories.EVENTS)
        lab.participant(hrf="auto")
        write_volume(lab.folder / "later.nii", simulate_t1w(lab.animal, LATER, 1.0).volume)
        assert run_tool("align", lab.output, lab.folder / "later.nii", "--name", "Day9") == 0
        yield lab


def run_tool(*words):
    return tools.main(list(map(str, words)))


def chamber_file(path, space, **keys):
    keys = {"space": space, "pitch_mm": 1, "size": 15, **keys}
    path.write_text(
        "".join(f"{k} = {json.dumps(np.asarray(v).tolist())}\n" for k, v in keys.items())
    )
    return path


def in_order(lab, folder, order):
    """A copy whose native images have this order of voxels, as another converter would give."""
    shutil.copytree(lab.output / "sub-1/anat", folder / "sub-1/anat")
    shutil.copy(lab.output / "sub-1/sub-1_desc-qc_metrics.json", folder / "sub-1")
    (folder / "tpl-Phantom").symlink_to(lab.output / "tpl-Phantom")
    for path in folder.glob("sub-1/anat/*.nii.gz"):
        if "_space-" not in path.name and path.name.endswith(("seg.nii.gz", "mask.nii.gz")):
            nib.load(path).as_reoriented(order).to_filename(path)
    return Planner(AnimalSpaces(folder, "1", None, None, ["T1w"]))


def tipped_front(outward, rotation_deg, to_scan):
    """By Rodrigues' formula: the direction of a grid's y, from its rotation in the frame."""
    up, (sine, cosine) = to_scan[:, 2], (f(np.radians(rotation_deg)) for f in (np.sin, np.cos))
    level = to_scan @ [-sine, cosine, 0]
    return level - (level @ outward) / (1 + up @ outward) * (up + outward)


def test_holes_and_depths_equal_a_search_along_every_track(lab, tmp_path, check):
    """Five chambers in each of the 48 orders of voxels. Half are given in the later scan."""
    random, errors_mm, n_refused = np.random.default_rng(0), [], 0
    animal = AnimalSpaces(lab.output, "1", None, None, ["T1w"])
    to_scan = {"T1w": np.eye(4), "Day9": animal.aligned["day9"].from_anatomy}
    orders = product(permutations(range(3)), product((1, -1), repeat=3))
    for number, order in enumerate(orders):
        planner = in_order(lab, tmp_path / str(number), np.column_stack(order))
        for space in random.choice(list(to_scan), 5):
            head_mm = random.choice([-1, 1]) * random.uniform([6, -14, -3], [16, 14, 3])
            way = random.normal([0, 0, 1], 0.6) * [1, 1, 0] + [0, 0, random.uniform(0.2, 1)]
            top_mm = head_mm + 52 * way / np.linalg.norm(way) + random.normal(0, 3, 3)
            target_mm, centre_mm, end_mm = nib.affines.apply_affine(
                to_scan[space], in_scan([head_mm, top_mm, top_mm + way])
            )
            outward = (end_mm - centre_mm) / np.linalg.norm(way)
            pitch_mm, size = random.choice([0.8, 1, 1.5]), random.integers(7, 17, 2)
            rotation_deg = random.uniform(-180, 180)
            turn = (to_scan[space] @ animal.stereotaxic_to_native)[:3, :3]
            grid = RecordingGrid(centre_mm, outward, tipped_front(outward, rotation_deg, turn))
            holes = np.array(list(product(*(np.arange(n) - (n - 1) / 2 for n in size))))
            tops_mm = np.array([grid.point_mm(*hole * pitch_mm, 0) for hole in holes])
            misses_mm = np.linalg.norm(np.cross(target_mm - tops_mm, outward), axis=1)
            keys = {"centre_mm": centre_mm, "axis": outward * random.choice([-3, 1])}
            keys |= {"rotation_deg": rotation_deg, "pitch_mm": pitch_mm, "size": size}
            mounted = planner.mounted(chamber_file(tmp_path / "a.toml", space, **keys))
            target = planner.at_point(target_mm, space, None)
            if misses_mm.min() > pitch_mm * 0.5**0.5:
                n_refused += 1
                with pytest.raises(MacaqueprepError, match="out of the grid's reach"):
                    planner.within_reach(target, mounted)
                continue
            best = (
                planner.plan(planner.within_reach(target, mounted), mounted).tables["holes"].iloc[0]
            )
            assert [best["hole_x"], best["hole_y"]] == holes[misses_mm.argmin()].tolist()
            assert (
                np.sign(best["Stereotaxic_x_mm"]) == np.sign(head_mm[0])
                and best["tissue"] != "outside"
            )
            depth_mm = (centre_mm - target_mm) @ outward
            errors_mm += [best["depth_mm"] - depth_mm, best["miss_mm"] - misses_mm.min()]
    assert n_refused > 10 and len(errors_mm) >= 2 * 200
    check("Random chambers: worst depth or miss (mm)", np.abs(errors_mm).max(), "<", 0.05)


@pytest.fixture(scope="module")
def left(lab):
    """A level chamber over the left side, as it lies in the later scan."""
    top_mm, above_mm = in_scan([[-14, 0, 42], [-14, 0, 43]], LATER)
    return chamber_file(
        lab.folder / "left.toml", "day9", centre_mm=top_mm, axis=above_mm - top_mm, size=21
    )


def test_holes_lead_back_to_the_target_and_to_what_truly_lies_there(lab, left, tmp_path):
    peaks = lab.output / f"{STEM}_space-Stereotaxic_contrast-a_clusters.tsv"
    assert (
        run_tool(
            "target", lab.output, "--chamber", left, "--peak", peaks, "--output", tmp_path / "a"
        )
        == 0
    )
    best, track = table(tmp_path / "a_holes.tsv").iloc[0], table(tmp_path / "a_tracks.tsv")
    assert track["tissue"].iloc[0] == "outside" and (tmp_path / "a_track.png").stat().st_size > 1e4
    depths_mm = [best["depth_mm"], *np.arange(10, 48, 0.7)]
    rows = pd.DataFrame(
        {"Unit": "=u", "hole_x": best["hole_x"], "hole_y": best["hole_y"], "depth_mm": depths_mm}
    )
    rows.to_csv(tmp_path / "units.csv", index=False)
    given = ("--chamber", left, "--holes", tmp_path / "units.csv", "--output", tmp_path / "b")
    assert run_tool("target", lab.output, *given) == 0
    found = table(tmp_path / "b_sites.tsv")
    assert set(found["Unit"]) == {"'=u"}
    assert np.linalg.norm(found.filter(regex="Phantom_._mm").iloc[0] - PATCH_MM) < 2.5
    head_mm, later_mm = (
        nib.affines.apply_affine(
            np.linalg.inv(own.head_to_scanner()), found.filter(regex=f"{n}_._mm")
        )
        for n, own in (("T1w", PLACEMENT), ("Day9", LATER))
    )
    assert np.abs(head_mm - later_mm).max() < 0.2
    template = lab.animal.template
    truth = lab.animal.sample(template.tissues.data, lab.animal.template_points(head_mm.T), 0)
    words = np.array(["outside", "sulcus or fluid", "cortex", "nucleus", "white matter", "vessel"])
    assert np.mean(words[truth] == found["tissue"]) > 0.75
    assert found["PhantomCortex"].dropna().str.endswith("_L").all()


def test_a_track_without_a_chamber_enters_at_the_true_surface(lab, tmp_path):
    given = (
        "--region",
        "lentiform_r",
        "--angle",
        20,
        -10,
        "--output",
        tmp_path / "a",
        "--format",
        "svg",
    )
    assert run_tool("target", lab.output, *given) == 0
    row = table(tmp_path / "a_entry.tsv").iloc[0]
    entry_mm, tip_mm = (
        row.filter(regex=f"{n}_._mm").to_numpy(float) for n in ("entry", "Stereotaxic")
    )
    way = entry_mm - tip_mm
    np.testing.assert_allclose(np.degrees(np.arctan(way[:2] / way[2])), [20, -10], atol=0.1)
    assert row["PhantomNuclei"] == "lentiform_R" and row["uncertainty_mm"] > 2
    to_native = AnimalSpaces(lab.output, "1", None, None, ["T1w"]).stereotaxic_to_native
    beside_mm = entry_mm + np.outer([-1.5, 1.5], way / row["depth_mm"])
    head_mm = nib.affines.apply_affine(
        np.linalg.inv(PLACEMENT.head_to_scanner()) @ to_native, beside_mm
    )
    mask = lab.animal.template.brain_mask.data
    assert lab.animal.sample(1 * mask, lab.animal.template_points(head_mm.T), 0).tolist() == [1, 0]


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--region", "lentiform_R"], "out of the grid's reach"),
        (["--region", "lentiform"], "needs a side"),
        (["--region", "lentifrom_L"], "Like it are: lentiform"),
        (["--point", 90, 0, 0, "--space", "Stereotaxic"], "outside the brain"),
        (["--point", 1, 2, 3], "go together"),
    ],
)
def test_a_wrong_target_is_refused(lab, left, capsys, words, said):
    assert run_tool("target", lab.output, "--chamber", left, *words) == 2
    assert said in capsys.readouterr().err


def test_an_aligned_scan_keeps_its_name_and_outlasts_calls_until_the_anatomy_changes(
    lab, tmp_path, capsys
):
    own = lab.copy(tmp_path / "lab")
    write_volume(tmp_path / "other.nii", lab.t1w.volume)
    for name, said in (
        ("day9", "already the space"),
        ("NMT", "another space"),
        ("../a", "only letters"),
    ):
        assert run_tool("align", own.output, tmp_path / "other.nii", "--name", name) == 2
        assert said in capsys.readouterr().err
    warp = (
        "warp",
        own.output,
        lab.folder / "later.nii",
        tmp_path / "a.nii",
        "--to",
        "Phantom",
        "--from",
    )
    assert run_tool(*warp, "T1w") == 2 and "has the voxels of Day9" in capsys.readouterr().err
    own.participant(smoothing_fwhm=3)
    assert run_tool(*warp, "Day9") == 0 and validator_errors(own.output) == []
    raw_writer.write_t1w(own.raw, "1", simulate_t1w(lab.animal, Placement(), 1.3).volume)
    own.participant(anat_only=True, glm=False, seed=())
    assert run_tool(*warp, "Day9") == 2 and "aligned to another scan" in capsys.readouterr().err


def test_landmarks_move_every_stereotaxic_result_and_are_remembered(lab, tmp_path, capsys):
    own = lab.copy(tmp_path / "lab")
    turn = Rotation.from_rotvec([7, 2, -3], degrees=True).as_matrix()
    to_scan = PLACEMENT.head_to_scanner() @ nib.affines.from_matvec(turn, [1, -6, -18])
    names = {"left_ear": (-18, 0, 0), "right_ear": (18, 0, 0), "left_orbit": (-14, 45, 0)}
    rows = pd.DataFrame(nib.affines.apply_affine(to_scan, list(names.values())), names, list("xyz"))
    rows.to_csv(tmp_path / "landmarks.csv", index_label="name")

    def places():
        results = Results(own.output, "1")
        to_native = AnimalSpaces(own.output, "1", None, None, ["T1w"]).stereotaxic_to_native
        peak = results.table("clusters", contrast="a", space="Stereotaxic").filter(
            regex="peak_._mm"
        )
        centres = results.table("morph", desc="centre", atlas="PhantomNuclei", scale=1)
        mask = results.image("mask", desc="brain", space="Stereotaxic")
        middle_mm = nib.affines.apply_affine(mask.affine, np.argwhere(mask.dataobj).mean(axis=0))
        points_mm = [peak.iloc[0], centres.filter(regex="^._mm").iloc[0], middle_mm]
        return SimpleNamespace(
            to_native=to_native, in_scan_mm=nib.affines.apply_affine(to_native, points_mm)
        )

    before, series = places(), next(own.output.glob(f"{STEM}*preproc_bold.nii.gz"))
    written_ns = series.stat().st_mtime_ns
    own.participant(landmarks=tmp_path / "landmarks.csv", anat_only=True, glm=False, seed=())
    for _ in range(2):
        np.testing.assert_allclose((after := places()).to_native, to_scan, atol=1e-4)
        np.testing.assert_allclose(after.in_scan_mm, before.in_scan_mm, atol=0.15)
        own.participant()
    sidecar = own.output / f"{STEM}_space-Stereotaxic_contrast-a_clusters.json"
    assert (
        "own ear canals and orbits" in sidecar.read_text()
        and series.stat().st_mtime_ns == written_ns
    )
    keys = {"centre_mm": [-10, 5, 60], "tilt_deg": [0, 0], "size": 41}
    aim = ("target", own.output, "--region", "lentiform_L", "--chamber", tmp_path / "a.toml")
    chamber_file(aim[-1], "Stereotaxic", **keys)
    assert run_tool(*aim) == 2
    chamber_file(
        aim[-1],
        "Stereotaxic",
        **keys,
        frame=re.search('frame = "(.*?)"', capsys.readouterr().err)[1],
    )
    assert run_tool(*aim) == 0
    copies = [shutil.copy(sidecar.with_suffix(end), tmp_path) for end in (".tsv", ".json")]
    own.participant(forget=["landmarks"])
    warp = (
        "warp",
        own.output,
        copies[0],
        tmp_path / "a.tsv",
        "--from",
        "Stereotaxic",
        "--to",
        "T1w",
    )
    assert run_tool(*warp) == 2 and run_tool("target", own.output, "--peak", copies[0]) == 0
    Path(copies[1]).unlink()  # so that nothing tells an earlier frame from an edit
    assert run_tool("target", own.output, "--peak", copies[0]) == 2 == run_tool(*warp)
    np.testing.assert_allclose(places().to_native, before.to_native, atol=1e-4)


def test_a_track_through_the_other_side_says_so(lab, capsys):
    for angle_deg, crosses in ((-60, True), (10, False)):
        assert (
            run_tool("target", lab.output, "--region", "lentiform_R", "--angle", angle_deg, 0) == 0
        )
        assert ("midline" in capsys.readouterr().out) == crosses


def test_warp_keeps_the_statistic_the_time_origin_and_the_labels(lab, tmp_path):
    def headers(pattern):
        source = next(lab.output.glob(pattern))
        words = ("--from", "Phantom", "--to", "Stereotaxic", "--voxel-size", 4)
        assert run_tool("warp", lab.output, source, tmp_path / "a.nii", *words) == 0
        return nib.load(source).header, nib.load(tmp_path / "a.nii").header

    before, after = headers(f"{STEM}_space-Phantom_desc-preproc_bold.nii.gz")
    assert after["toffset"] == before["toffset"] > 0
    assert headers(f"{STEM}_space-Phantom_contrast-a_stat-z_*.gz")[1].get_intent()[0] == "z score"
    assert (
        b"lentiform" in headers("tpl-*/anat/*Nuclei_scale-2_dseg.nii.gz")[1].extensions[0].content
    )


def test_a_figure_has_its_text_as_text_and_the_patch_on_the_left(lab, tmp_path, monkeypatch):
    from macaqueprep_reports import figures

    drawn, save = [], figures.save
    monkeypatch.setattr(figures, "save", lambda own, *to: (drawn.append(own), save(own, *to)))
    source = lab.output / f"{STEM}_space-Phantom_contrast-a_stat-z_statmap.nii.gz"
    given = ("--space", "Stereotaxic", "--title", "$5 <b> $x^")
    assert run_tool("plot", source, tmp_path / "a.svg", *given) == 0
    assert ">$5 &lt;b&gt; $x^</text>" in (tmp_path / "a.svg").read_text()
    coronal = drawn[0].axes[1]
    is_coloured = coronal.images[1].get_array()[..., 3] > 0
    x_mm = np.linspace(*coronal.images[1].get_extent()[:2], is_coloured.shape[1])
    assert np.average(x_mm, weights=is_coloured.sum(axis=0)) == pytest.approx(PATCH_MM[0], abs=3)
    assert coronal.get_xlim()[0] < 0 and [text.get_text() for text in coronal.texts] == ["L", "R"]
    regions = lab.output / f"{STEM}_space-Phantom_contrast-a_regions.tsv"
    assert run_tool("plot", regions, tmp_path / "a.pdf", "--regions", "top") == 0
    effects = table(regions).set_index("region").loc[["top_L", "top_R"], "effect"]
    assert [bar.get_width() for bar in drawn[1].axes[0].patches] == pytest.approx(effects.tolist())
    for ending in ("scale-1*combined_relmat.tsv", "scale-1*timeseries.tsv", "boldref.nii.gz"):
        assert run_tool("plot", next(lab.output.glob(f"{STEM}*{ending}")), tmp_path / "b.png") == 0
    assert run_tool("plot", source, tmp_path / "c.png", "--view", "flat") == 2
    assert run_tool("plot", source, tmp_path / "c.png", "--range", 3, 16) == 0
    assert drawn[-1].axes[-1].get_ylim() == (-16, 16)
