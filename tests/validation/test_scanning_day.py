"""Several runs of one session, whose head is placed anew half way."""

import re
import shutil
from dataclasses import replace
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from macaqueprep.dataset import raw_writer
from macaqueprep.spatial.images import Series
from macaqueprep.spatial.itk_transforms import read_affine
from tests.support import calls, tasks
from tests.support.datasets import call
from tests.support.measures import quality

pytestmark = pytest.mark.validation

SHIFTS_VOXELS = {1: 0, 2: 0, 3: 3, 4: 3, 5: 0}


def stem(number):
    return f"sub-1_task-a_run-{number}"


def write_runs(root, animal, numbers):
    run = tasks.task_run(animal, [], n_frames=44, voxel_size_mm=1.5, wander_mm=0)
    for number in numbers:
        frames = np.roll(run.series.frames, SHIFTS_VOXELS[number], axis=1)
        frames = frames * np.random.default_rng(number).normal(1, 0.04, frames.shape)
        series = Series(frames.astype(np.float32), run.series.affine)
        tasks.write_run(root, stem(number), replace(run, series=series), calls.EVENTS)
    return run.series.affine


@pytest.fixture(scope="module")
def day(tmp_path_factory, animal, t1w, template_dir):
    root = tmp_path_factory.mktemp("day") / "raw"
    raw_writer.write_dataset_description(root, "Day")
    raw_writer.write_t1w(root, "1", t1w.volume)
    affine = write_runs(root, animal, range(1, 5))
    flags = ["participant", "--template-dir", template_dir, "--glm"]
    result = call("macaqueprep", root, root.parent / "out", *flags, "--nprocs=2")
    assert result.returncode == 0, result.stdout
    return SimpleNamespace(
        root=root, output=root.parent / "out", flags=flags, affine=affine, shown=result.stdout
    )


def test_later_runs_take_the_first_ones_pose_unless_the_head_has_moved(day, check):
    details = [run["details"] for run in quality(day.output, "1")["runs"]]
    assert [own.get("pose_from") for own in details] == [None, stem(1), None, stem(3)]
    assert [own.get("aligned_to") for own in details] == [None, stem(1), stem(1), stem(1)]
    name = "from-boldref_to-T1w_mode-image_desc-coreg_xfm.txt"
    to_runs = {n: read_affine(day.output / f"sub-1/func/{stem(n)}_{name}") for n in range(1, 5)}
    mask = nib.load(day.output / "sub-1/anat/sub-1_desc-brain_mask.nii.gz")
    points_mm = nib.affines.apply_affine(mask.affine, np.argwhere(mask.get_fdata())[::50])
    places_mm = [
        nib.affines.apply_affine(to_run, points_mm) - SHIFTS_VOXELS[n] * day.affine[:3, 0]
        for n, to_run in to_runs.items()
    ]
    apart_mm = np.linalg.norm(np.subtract(places_mm, places_mm[0]), axis=2).mean(axis=1)
    check("Runs of one day: largest error between them (mm)", apart_mm.max(), "<", 0.05)
    assert re.search(r"1 of 4 runs done, 3 to do, about \d+ \w+ left", day.shown)


def test_one_core_gives_the_same_bytes(day, check):
    alone = day.output.with_name("alone")  # as its description links to the raw data
    assert call("macaqueprep", day.root, alone, *day.flags, "--nprocs=1").returncode == 0
    unequal = set(calls.differences(day.output, alone))
    unequal -= {"sub-1.html", "sub-1/sub-1_desc-qc_metrics.json"}  # they show the command
    check("Files that differ between one core and two", len(unequal), "==", 0)
    records = [quality(output, "1") for output in (day.output, alone)]
    assert all(records[0][part] == records[1][part] for part in ("anatomies", "runs", "results"))


def test_a_new_run_redoes_no_other_and_none_rests_on_more_than_its_reference(day, animal, tmp_path):
    root, output = (shutil.copytree(p, tmp_path / p.name) for p in (day.root, day.output))
    write_runs(root, animal, [5])
    for path in root.glob(f"sub-1/func/{stem(2)}_*"):
        path.unlink()
    result = call("macaqueprep", root, output, *day.flags)
    assert set(re.findall(r"^(\S+_run-\d): .+ \.\.\.$", result.stdout, re.MULTILINE)) == {stem(5)}
    assert quality(output, "1")["runs"][-1]["details"]["pose_from"] == stem(1)
