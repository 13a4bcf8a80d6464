"""Faulty runs among sound ones, through both levels and a review. Only they have large effects."""

import json
import shutil
from dataclasses import replace
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from macaqueprep import Results
from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.spatial.images import Series
from tests.support import tasks
from tests.support.datasets import call
from tests.support.measures import quality, region_shares, table, voxels
from tests.support.pages import Page

pytestmark = pytest.mark.validation

ONSETS_S, BLOCK_S, PERCENT = [12, 50, 104, 138], 14, 3.0
EVENTS = [(onset, BLOCK_S, "a") for onset in ONSETS_S]
FAULTS = {3: "whole brain jumps", 4: "frames alternate", 5: "exact copy", 6: "same acquisition"}
FAULTS |= {7: "8 s later than stated", 8: "are in frames"}
MISTIMED = {
    7: [(t - 8, BLOCK_S, "a") for t in ONSETS_S],
    8: [(t / 2, BLOCK_S / 2, "a") for t in ONSETS_S],
}
HELD = {f"sub-1_task-x_run-{n}" for n in FAULTS} | {"sub-1_task-y", "sub-1_task-bold_ce-mion"}
REVIEW = "participant_id\tscan\tdecision\n"


def changed(run, frames):
    return replace(run, series=Series(frames.astype(np.float32), run.series.affine))


@pytest.fixture(scope="module")
def held(tmp_path_factory, template, template_dir):
    root = tmp_path_factory.mktemp("held") / "raw"
    raw_writer.write_dataset_description(root, "Held")
    animal, area = Animal(template, 5), template.parcellations[0].labels == 4
    raw_writer.write_t1w(root, "1", simulate_t1w(animal, Placement("sphinx"), 1.0).volume)

    def run(seed, percent=PERCENT, has_mion=False):
        planted = [(area, tasks.response(ONSETS_S, BLOCK_S, percent, has_mion))]
        design = {"n_frames": 84, "voxel_size_mm": 1.8, "has_mion": has_mion, "seed": seed}
        return tasks.task_run(animal, planted, **design)

    runs = {n: run(n, 3 * PERCENT if n in FAULTS else PERCENT) for n in range(1, 9)}
    scales = np.random.default_rng(0).normal(1, 0.02, (84, 1, 1, 1))
    runs[3] = changed(runs[3], runs[3].series.frames * scales)
    runs[4].series.frames[::2] = np.roll(runs[4].series.frames[::2], 1, axis=2)
    runs[5].series.frames[41] = runs[5].series.frames[40]
    for number, own in runs.items():
        tasks.write_run(root, f"sub-1_task-x_run-{number}", own, MISTIMED.get(number, EVENTS))
    tasks.write_run(root, "sub-1_task-y", runs[6], EVENTS)
    tasks.write_run(root, "sub-1_task-bold_ce-mion", run(11), EVENTS)
    edges_s = [0, *(t + d for t in ONSETS_S for d in (0, BLOCK_S)), 168]
    rests = [
        (start, end - start, "Rest") for start, end in zip(edges_s[::2], edges_s[1::2], strict=True)
    ]
    tasks.write_run(root, "sub-1_task-filled", run(12), EVENTS + rests)
    bright = run(9)
    ceiling = np.quantile(bright.series.frames[9][bright.series.frames[9] > 300], 0.9)
    clipped = changed(bright, np.minimum(bright.series.frames, ceiling))
    tasks.write_run(root, "sub-1_task-clipped", clipped, EVENTS)
    tasks.write_run(root, "sub-1_task-iron", run(10, has_mion=True), EVENTS)
    output = root.parent / "out"
    flags = ["--glm", "--smoothing-fwhm", 0, "--dynamic-distortion", "off"]
    arguments = [root, output, "participant", *flags, "--template-dir", template_dir]
    first = call("macaqueprep", *arguments)
    assert first.returncode == 0, first.stdout + first.stderr
    group = call("macaqueprep", root, output, "group")
    shutil.copytree(output, before := root.parent / "before")
    return SimpleNamespace(
        root=root, output=output, before=before, arguments=arguments, first=first, group=group
    )


def effect_in_area(path, template):
    area = template.parcellations[0].labels == 4
    values = voxels(path)[region_shares(area, template.grid, nib.load(path)) > 0.95]
    return values[np.isfinite(values) & (values != 0)]


def effect_map(output, task):
    return (
        output / f"sub-1/func/sub-1_task-{task}_space-Phantom_contrast-a_stat-effect_statmap.nii.gz"
    )


def test_a_held_run_is_preprocessed_and_enters_no_statistic(held, template, check):
    effect = effect_in_area(effect_map(held.before, "x"), template).mean()
    check("Beside six held runs of 9%: error of an effect of 3%", abs(effect - PERCENT), "<", 0.6)
    record = quality(held.before, "1")
    assert {run["name"] for run in record["runs"] if run["details"].get("is_held")} == HELD
    assert not HELD & {name for r in record["results"] for name in r["details"].get("runs", ())}
    for name in HELD:
        own = [path.name for path in (held.before / "sub-1/func").glob(f"{name}_*")]
        assert f"{name}_space-Phantom_desc-preproc_bold.nii.gz" in own
        assert [
            n for n in own if "atlas-" in n or "seed-" in n or "fit" in n or "stat-z" in n
        ] == []


@pytest.mark.parametrize(("number", "cause"), FAULTS.items())
def test_every_place_names_the_cause_and_the_remedy(held, number, cause):
    name = f"sub-1_task-x_run-{number}"
    scans = table(held.before / "group/group_desc-qc_metrics.tsv").set_index("scan")
    assert scans.loc[name, ["verdict", "included", "held"]].tolist() == ["warn", False, True]
    for results in (Results(held.before, "1"), Results(held.before)):
        assert set(results.held) == HELD
        assert cause in results.held[name] and "accept the scan" in results.held[name]
    reason = Results(held.before, "1").held[name]
    pages = (Page(held.before / page).text for page in ("sub-1.html", "group.html"))
    for text in (held.first.stdout, held.group.stdout, *pages):
        assert reason in " ".join(text.split())


def test_listed_rest_is_the_baseline(held, template, check):
    effect = effect_in_area(effect_map(held.before, "filled"), template).mean()
    check("With listed rest periods: error of an effect of 3%", abs(effect - PERCENT), "<", 0.6)


def test_clipped_voxels_have_no_effect_and_the_others_a_whole_one(held, template, check):
    sound, left = (effect_in_area(effect_map(held.before, t), template) for t in ("x", "clipped"))
    assert 0.1 < len(left) / len(sound) < 0.9
    check("Clipped run: effect over that of sound runs", left.mean() / sound.mean(), ">", 0.85)
    assert "are clipped at" in held.first.stdout


def test_a_review_lifts_a_hold_but_only_the_sign_gives_a_map_of_mion(held, template, check):
    assert not list(held.before.glob("sub-1/func/*task-iron*contrast*"))
    rows = "".join(f"sub-1\t{name}\taccept\n" for name in ("task-x_run-5", "task-iron"))
    (held.output / "review.tsv").write_text(REVIEW + rows)
    assert (
        "once you accept a held run" in call("macaqueprep", held.root, held.output, "group").stdout
    )
    assert call("macaqueprep", *held.arguments).returncode == 0
    assert set(Results(held.output, "1").held) == HELD - {"sub-1_task-x_run-5"}
    assert effect_in_area(effect_map(held.output, "x"), template).mean() > 1.3 * PERCENT
    assert not list(held.output.glob("sub-1/func/*task-iron*contrast*"))

    (held.output / "review.tsv").unlink()
    sidecar = held.root / "sub-1/func/sub-1_task-iron_bold.json"
    sidecar.write_text(json.dumps({**json.loads(sidecar.read_text()), "NegativeContrast": True}))
    assert call("macaqueprep", *held.arguments).returncode == 0
    np.testing.assert_array_equal(*(voxels(effect_map(o, "x")) for o in (held.output, held.before)))
    assert not list(held.output.glob("sub-1/func/*run-5*atlas-*"))
    effect = effect_in_area(effect_map(held.output, "iron"), template).mean()
    check("MION, once its sign is given: error of an effect of 3%", abs(effect - PERCENT), "<", 0.8)
