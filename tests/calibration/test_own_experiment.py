"""A lab's own experiments, each through the whole command from images."""

import json
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.image import resample_to_img
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Placement
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.templates.loading import load_meshes, locate_template
from macaqueprep.templates.model import Tissue
from tests.calibration import awake_day
from tests.calibration import experiments as ex
from tests.support import tasks
from tests.support.datasets import NMT_DIR, call
from tests.support.measures import quality, table, voxels
from tests.support.outside_tools import validator_errors

pytestmark = pytest.mark.validation
N_FRAMES, POOR_RUNS = 120, (2, 7, 11)


def process(lab, template_dir, *flags):
    output = lab.root.parent / "out"
    flags = ("--template-dir", template_dir, "--dynamic-distortion", "off", *flags)
    result = call("macaqueprep", lab.root, output, "participant", *flags)
    assert result.returncode == 0, result.stdout + result.stderr
    return output


@pytest.fixture(scope="module")
def day(tmp_path_factory, template, template_dir):
    lab = ex.Lab(tmp_path_factory.mktemp("day") / "bids", template, voxel_size_mm=2.0)
    truth = awake_day.write_day(lab, 12, POOR_RUNS, N_FRAMES)
    return SimpleNamespace(lab=lab, **vars(truth))


def test_an_awake_day(day, template, template_dir, check, figure):
    output = process(day.lab, template_dir, *awake_day.FLAGS, "--correction", "cluster")
    results, record = ex.Results(output, template, "faces"), quality(output, "1")
    left_out = [n for n, run in enumerate(record["runs"], 1) if run["details"].get("is_rejected")]
    check("Awake day: runs left out", str(left_out), "==", str(list(POOR_RUNS)))
    assert all(len(result["details"]["runs"]) == 9 for result in record["results"])
    errors = [
        table(output / f"sub-1/func/{run}_desc-confounds_timeseries.tsv")["fixation"] - truth
        for run, truth in day.fixation.items()
    ]
    check("Awake day: error of fixation, worst frame", np.abs(errors).max(), "<", 0.02)
    in_patch, near_jaw = results.shares(day.patch) > 0, results.shares(day.jaw) > 0
    top = results.map("faceArea", "cluster") == 1
    check("Awake day: share of the top cluster in the patch", in_patch[top].mean(), ">", 0.7)
    names = ("faceArea", "faces", "objects")
    n_false = sum(np.count_nonzero(results.map(name, "cluster")[near_jaw]) for name in names)
    check("Awake day: voxels by the jaw that pass", n_false, "==", 0)
    modelled = results.map("faceArea", "effect")[near_jaw].mean()
    assert validator_errors(output) == []

    # The same day with its rewards unmodelled shows that there was an artefact to remove.
    flags = [flag for flag in awake_day.FLAGS if flag != "--nuisance-events"]
    process(day.lab, template_dir, *flags)
    ratio = abs(results.map("faceArea", "effect")[near_jaw].mean() / modelled)
    check(
        "Awake day: mean effect by the jaw with no model of rewards, over that with", ratio, ">", 2
    )


def test_clusters_on_designs_that_the_runs_know_nothing_of(day, template, template_dir, check):
    """200 made-up conditions, 20 in each call, on the nine good runs with all that they hold."""
    random, errors = np.random.default_rng(0), []
    for _ in range(10):
        for path in day.lab.root.glob("sub-1/func/*_events.tsv"):
            onsets_s = random.uniform(0, ex.TR_S * N_FRAMES - 20, 60)
            tasks.write_events(path, [(t, 6, f"c{n % 20}") for n, t in enumerate(onsets_s)])
        flags = ("--glm", "--correction", "cluster", "--smoothing-fwhm", 4)
        rules = ("--reject-run-when", "fixation<0.85", "--censor-when", "fixation<0.5")
        maps = quality(process(day.lab, template_dir, *flags, *rules), "1")["results"][0]["details"]
        errors += [
            entry["n_clusters"] > 0 for entry in maps["maps"] if entry.get("corrects_clusters")
        ]
    assert len(errors) == 200
    check("Clusters over 9 runs, whole command: family-wise error", np.mean(errors), "<=", 0.08)
    check("Clusters over 9 runs, whole command: family-wise error", np.mean(errors), ">=", 0.02)


def test_fir_a_modulator_and_single_trials(tmp_path, template, template_dir, check, figure):
    lab = ex.Lab(tmp_path / "bids", template)
    lobes = template.parcellations[0].labels
    graded, blind, odd = (
        (lobes == 4) & template.is_left,
        (lobes == 4) & ~template.is_left,
        lobes == 1,
    )
    times_s, sizes = ex.frame_times_s(200), []

    def shape(lags_s):
        return 2 * np.exp(-(((lags_s - 11) / 4) ** 2)) - np.exp(-(((lags_s - 3) / 2) ** 2))

    for run in (1, 2):
        onsets_s = 8 + np.cumsum(lab.random.uniform(7, 21, 24)).round(1)
        onsets_s = onsets_s[onsets_s < 380]
        sizes.append(lab.random.uniform(0, 1, len(onsets_s)).round(2))
        alone = np.array([tasks.response([t], 3, 1, False)(times_s) for t in onsets_s])
        planted = [
            (graded, (1 + 2 * sizes[-1]) @ alone),
            (blind, 2 * alone.sum(axis=0)),
            (odd, shape(times_s[:, None] - onsets_s).sum(axis=1)),
        ]
        lab.write(f"task-a_run-{run}", lab.frames(200, planted))
        events = {"onset": onsets_s, "duration": 3, "trial_type": "stim", "size": sizes[-1]}
        pd.DataFrame(events).to_csv(
            lab.root / f"sub-1/func/sub-1_task-a_run-{run}_events.tsv", sep="\t", index=False
        )
    # The odd response is the strongest, and so late that it looks like a fault of the events.
    (tmp_path / "out").mkdir()
    (tmp_path / "out/review.tsv").write_text(
        "participant_id\tscan\tdecision\n1\ttask-a_run-1\taccept\n1\ttask-a_run-2\taccept\n"
    )
    output = process(
        lab, template_dir, "--modulator", "size", "--single-trial", "--smoothing-fwhm", 0
    )
    results, prefix = ex.Results(output, template, "a"), f"{output}/sub-1/func/sub-1_task-a"
    inside = results.shares(graded) > 0.95
    slope, main = (results.map(name, "effect")[inside].mean() for name in ("stimXSize", "stim"))
    check("Modulator, whole command: error of its slope", abs(slope / 2 - 1), "<", 0.1, floor=0.2)
    # Partial volume dilutes both effects alike, so the slope is also told against the main effect.
    kept = main / (1 + 2 * np.mean(np.hstack(sizes)))
    figure("Modulator, whole command: share kept of the main effect", kept)
    check(
        "Modulator, whole command: error of its slope beside that",
        abs(slope / 2 / kept - 1),
        "<",
        0.1,
    )
    rate = ex.passing(results.map("stimXSize")[results.responsive(blind)], 0.05)
    check(
        "Modulator, whole command: blind voxels at p < 0.05, off 0.05", abs(rate - 0.05), "<", 0.025
    )
    trials = table(
        f"{prefix}_run-2_atlas-PhantomCortex_scale-1_stat-effect_desc-trials_regions.tsv"
    )
    check("Single trials of a region: r", np.corrcoef(trials["back_L"], sizes[1])[0, 1], ">", 0.95)
    maps = voxels(f"{prefix}_run-2_space-Phantom_stat-effect_desc-trials_statmap.nii.gz")
    assert np.corrcoef(maps[inside].mean(axis=0), sizes[1])[0, 1] > 0.95

    process(lab, template_dir, "--hrf", "fir")
    course = table(f"{prefix}_space-Phantom_contrast-stim_timecourses.tsv").query(
        "region == 'front_L'"
    )
    r = np.corrcoef(course["effect"], shape(course["time_s"]))[0, 1]
    check("FIR, whole command: r with the planted shape", r, ">", 0.95)


def test_the_whole_field_of_view_shows_an_artefact_and_leaves_the_brain(
    tmp_path, template, template_dir
):
    lab = ex.Lab(tmp_path / "bids", template, voxel_size_mm=2.0)
    events, course = ex.block_design(100, False)
    beside = ndimage.distance_transform_edt(~template.brain_mask.data) > 4
    beside &= (template.head.data > 0.2 * template.head.data.max()) & template.is_left
    lab.write(
        "task-a",
        lab.frames(100, [(lab.back_of_cortex(0.05), course), (beside, 2 * course)]),
        events,
    )
    name = "sub-1/func/sub-1_task-a_space-Phantom_contrast-stim_stat-z_statmap.nii.gz"
    narrow = nib.load(process(lab, template_dir, "--glm") / name)
    narrow = nib.Nifti1Image(narrow.get_fdata(), narrow.affine)
    output = process(lab, template_dir, "--glm", "--whole-fov")
    wide, is_brain = nib.load(output / name), narrow.get_fdata() != 0
    same = resample_to_img(wide, narrow, "nearest").get_fdata()[is_brain]
    assert np.abs(same - narrow.get_fdata()[is_brain]).max() < 0.1
    assert np.median(wide.get_fdata()[ex.Results(output, template, "a").shares(beside) > 0.9]) > 3
    assert np.count_nonzero(wide.get_fdata()) > 3 * is_brain.sum()


def two_banks(pair, near_mm):
    """A patch on one bank of a sulcus, and the vertices that face it from the other."""
    middle_mm, triangles = pair.middle.vertices_mm, pair.middle.triangles
    edges = np.vstack([triangles[:, :2], triangles[:, 1:], triangles[:, ::2]])
    edges = np.unique(np.sort(edges), axis=0)
    lengths_mm = np.linalg.norm(np.subtract(*middle_mm[edges.T]), axis=1)
    graph = sparse.csr_array((lengths_mm, tuple(edges.T)), (len(middle_mm),) * 2)
    pial = KDTree(pair.pial.vertices_mm)
    for centre in np.argsort(np.linalg.norm(middle_mm - near_mm, axis=1))[::20]:
        along_mm = sparse.csgraph.dijkstra(graph, False, centre, limit=30)
        core = np.flatnonzero(along_mm < 3)
        facing = np.unique(np.hstack(pial.query_ball_point(pair.pial.vertices_mm[core], 1.0)))
        if len(facing := facing[along_mm[facing] > 12]) > len(core) / 2:
            return along_mm < 6, core, facing
    raise AssertionError("no sulcus")


def test_a_response_on_one_bank_of_a_sulcus_stays_there(tmp_path, nmt, check, figure):
    lab = ex.Lab(tmp_path / "bids", nmt, voxel_size_mm=1.25)
    raw_writer.write_t1w(lab.root, "1", simulate_t1w(lab.animal, Placement("sphinx"), 0.5).volume)
    meshes = load_meshes(locate_template(NMT_DIR, True, needs_meshes=True), nmt)
    sulci = {"L": [-20, 2, 17], "R": [14, 0, 29]}  # the superior temporal and the intraparietal
    banks = {side: two_banks(meshes[side], near_mm) for side, near_mm in sulci.items()}
    is_cortex = nmt.tissues.data == Tissue.CORTEX
    owners = KDTree(np.vstack([meshes[side].middle.vertices_mm for side in "LR"]))
    nearest = owners.query(nmt.grid.points_mm()[is_cortex.ravel()])[1]
    active = np.zeros_like(is_cortex)
    active[is_cortex] = np.concatenate([banks[side][0] for side in "LR"])[nearest]
    events, course = ex.block_design(N_FRAMES, False)
    run = lab.frames(N_FRAMES, [(active, course)])
    run.noise *= 0.2  # so that a leak of a few percent can be measured
    lab.write("task-a", run, events)
    prefix = process(lab, NMT_DIR, "--glm", "--surfaces") / "sub-1/func/sub-1_task-a"
    volume = nib.load(f"{prefix}_space-NMT31Sym_contrast-stim_stat-effect_statmap.nii.gz")
    for side, (_, core, facing) in banks.items():
        (path,) = prefix.parent.glob(f"*hemi-{side}*contrast-stim_stat-effect_statmap.func.gii")
        on_mesh = nib.load(path).agg_data()
        assert (
            json.loads(path.with_name(path.name.replace(".func.gii", ".json")).read_text())[
                "SmoothingFWHM"
            ]
            == 2
        )
        places = nib.affines.apply_affine(
            np.linalg.inv(volume.affine), meshes[side].middle.vertices_mm
        )
        in_volume = ndimage.map_coordinates(volume.get_fdata(), places.T, order=1)
        for name, values in (("mesh", on_mesh), ("volume", in_volume)):
            figure(
                f"Sulcus {side}, {name}: % on its bank, and on the other",
                f"{values[core].mean():.2f}, {values[facing].mean():.2f}",
            )
        z = nib.load(str(path).replace("stat-effect", "stat-z")).agg_data()
        middle_mm = meshes[side].middle.vertices_mm
        is_far = np.linalg.norm(middle_mm - middle_mm[core[0]], axis=1) > 15
        rate = ex.passing(z[is_far & np.isfinite(z)], 0.05)
        check(f"Mesh {side}: vertices far from the response at p < 0.05", rate, "<", 0.07)
        assert on_mesh[core].mean() > in_volume[core].mean()
        ratio = on_mesh[facing].mean() / in_volume[facing].mean()
        check(
            f"Sulcus {side}: the other bank on the mesh, over that in the volume", ratio, "<=", 0.5
        )
