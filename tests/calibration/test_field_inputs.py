"""Runs as converters and labs really hand them in, through the whole command.

All are simulated, with a response of 3% in the back of the cortex.
"""

import json
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from tests.calibration import experiments as ex
from tests.support import tasks
from tests.support.datasets import call
from tests.support.measures import quality, table, voxels

pytestmark = pytest.mark.validation

N_FRAMES = 60
SPARSE = {
    "delay": {"RepetitionTime": 10, "DelayTime": 8},
    "duration": {"RepetitionTime": 10, "AcquisitionDuration": 2},
    "volumes": {"VolumeTiming": list(range(0, 600, 10)), "FrameAcquisitionDuration": 2},
}


def rewrite(lab, name, fields, change=None):
    """Replace a run's sidecar, and change its image."""
    path = lab.root / f"sub-1/func/sub-1_{name}_bold.nii"
    path.with_suffix(".json").write_text(json.dumps(fields))
    image = nib.load(path, mmap=False)
    image = nib.Nifti1Image(np.asarray(image.dataobj), image.affine)
    image = change(image) if change else image
    image.header["pixdim"][4] = fields.get("RepetitionTime", 0)
    image.to_filename(path)


def write_timed_runs(lab, active, acquire):
    onsets_s = 10.0 * np.sort(lab.random.choice(np.arange(1, N_FRAMES), 24, replace=False)) - 4
    course = tasks.response(onsets_s, 1, ex.PERCENT, False)(10 * np.arange(N_FRAMES) + 1)
    for task, fields in SPARSE.items():
        lab.write(f"task-{task}", acquire(course), [(onset, 1, "stim") for onset in onsets_s])
        rewrite(lab, f"task-{task}", fields)

    def with_slices_along_i(image):
        image.header.set_dim_info(slice=0)
        return image

    # Left and right are acquired half a frame apart, and their series must come out in step.
    frames = lab.frames(N_FRAMES, slow_percent=0)
    n_slices = frames.signal.shape[1]
    times_s = np.arange(n_slices) * ex.TR_S / n_slices
    for task, true_s in (("axis", times_s), ("done", np.ones(n_slices))):
        wave = 0.03 * np.sin(0.5 * (ex.TR_S * np.arange(N_FRAMES)[:, None] + true_s))
        signal = frames.signal * (1 + wave[:, :, None, None] * lab.share(active))
        lab.write(f"task-{task}", np.abs(signal + lab.frames(N_FRAMES).noise / 3))
        fields = {"RepetitionTime": 2, "SliceTiming": times_s.tolist()}
        done = {"SliceTimingCorrected": True, "StartTime": 1} if task == "done" else {}
        rewrite(lab, f"task-{task}", fields | done, with_slices_along_i)


def write_copies(lab, acquire, course, events):
    for task in ("twice", "turned", "moco"):
        copy = frames = acquire(course)
        lab.write(f"task-{task}_run-1", frames, events)
        if task == "turned":
            copy = frames[4:] / 3
        if task == "moco":
            copy = ndimage.shift(frames, (0, 0.2, 0.1, 0.3), order=1)
        lab.write(f"task-{task}_run-2", copy, events)
    rewrite(lab, "task-turned_run-2", {"RepetitionTime": 2}, nib.as_closest_canonical)


def write_broken_series(lab, acquire):
    def by_frame(values):
        return np.reshape(values, (-1, 1, 1, 1))

    def rolled(frames):
        """Cut into volumes of one slice too many."""
        slices = np.moveaxis(frames, 3, 1).reshape(-1, *frames.shape[1:3])
        count = frames.shape[3] + 1
        volumes = slices[: len(slices) // count * count].reshape(-1, count, *frames.shape[1:3])
        return np.moveaxis(volumes, 1, 3)

    def swapped(frames):
        """Stored slice by slice, and read as if frame by frame."""
        slices = np.moveaxis(frames, 3, 0).reshape(len(frames), -1, *frames.shape[1:3])
        return np.moveaxis(slices, 1, 3)

    def phase(frames):
        ramp = np.arange(frames.shape[2])[:, None] / 3
        noise = lab.random.normal(0, 0.02 * frames.max(), (*frames.shape, 2)) @ [1, 1j]
        return 1000 + 1000 / np.pi * np.angle(frames * np.exp(1j * ramp) + noise)

    half = np.arange(N_FRAMES) < N_FRAMES // 2
    for task, spoil in {
        "gains": lambda f: f * by_frame(lab.random.normal(1, 0.015, N_FRAMES)),
        "echoes": lambda f: f * by_frame(np.resize([1, 0.7, 0.5], N_FRAMES)),
        "joined": lambda f: f * by_frame(np.where(half, 1, 0.6)),
        "stacked": lambda f: np.concatenate([f[0::2], f[1::2]], 3),
        "rolled": rolled,
        "swapped": swapped,
        "phase": phase,
        "doubled": lambda f: f[np.arange(N_FRAMES) // 2],
        "padded": lambda f: f * by_frame(np.arange(N_FRAMES) < 20),
        "noiseFirst": lambda f: ex.spoiled(f, [0, 1], "noise", lab.random),
        "noiseLast": lambda f: ex.spoiled(f, [-3, -2, -1], "noise", lab.random),
    }.items():
        lab.write(f"task-{task}", spoil(acquire(np.zeros(N_FRAMES))))


@pytest.fixture(scope="module")
def field(tmp_path_factory, template, template_dir):
    lab = ex.Lab(tmp_path_factory.mktemp("field") / "bids", template, voxel_size_mm=2.0)
    active = lab.back_of_cortex(0.15)

    def acquire(course, has_mion=False):
        run = lab.frames(N_FRAMES, [(active, course)], has_mion=has_mion)
        return np.abs(run.signal + run.noise)

    events, course = ex.block_design(N_FRAMES, False, 16)
    lab.write("task-clean", acquire(course), events)
    lab.write("task-early", acquire(course), [(t - 60, *rest) for t, *rest in events])
    write_timed_runs(lab, active, acquire)
    write_copies(lab, acquire, course, events)
    events, course = ex.block_design(N_FRAMES, True, 24)
    lab.write("task-negative", acquire(course, True), events, NegativeContrast=True)
    lab.write("task-inverted", acquire(-course, True), events, True, NegativeContrast=False)
    write_broken_series(lab, acquire)
    output = lab.root.parent / "out"
    flags = ["--template-dir", template_dir, "--glm", "--smoothing-fwhm", 0]
    result = call("macaqueprep", lab.root, output, "participant", *flags)
    assert result.returncode == 1, result.stdout + result.stderr
    record = quality(output, "1")
    series = f"space-{template.space}_desc-preproc_bold"

    def mean_of(task, statistic):
        results = ex.Results(output, template, task)
        return results.map(statistic=statistic)[results.responsive(active)].mean()

    def said(name):
        own = [f for f in record["findings"] if f["about"].split()[0] == f"sub-1_task-{name}"]
        own = [f for f in own if "It has no events.tsv" not in f["message"]]
        return " ".join(f"{f['severity']}: {f['message']}" for f in own if f["severity"] != "note")

    return SimpleNamespace(
        mean_of=mean_of,
        said=said,
        record=record,
        file=lambda task, end: output / f"sub-1/func/sub-1_task-{task}_{end}",
        series=lambda task, end: output / f"sub-1/func/sub-1_task-{task}_{series}{end}",
        inside=ex.Results(output, template, "clean").responsive(active),
    )


@pytest.mark.parametrize("task", [*SPARSE, "negative", "inverted"])
def test_the_planted_effect_comes_back(field, check, task):
    ratio = field.mean_of(task, "effect") / field.mean_of("clean", "effect")
    check(f"Field inputs, {task}: effect over the clean run's, from 1", abs(ratio - 1), "<", 0.15)


@pytest.mark.parametrize("task", SPARSE)
def test_the_output_keeps_the_times_of_sparse_sampling(field, task):
    sidecar = json.loads(field.series(task, ".json").read_text())
    assert [sidecar[name] for name in ("RepetitionTime", "DelayTime", "StartTime")] == [10, 8, 1]
    assert field.said(task) == ""


@pytest.mark.parametrize("task", ["axis", "done"])
def test_all_slices_come_out_in_step(field, check, task):
    signals = voxels(field.series(task, ".nii.gz"))[field.inside]
    start_s = json.loads(field.series(task, ".json").read_text()).get("StartTime", 1)
    wave = np.exp(-0.5j * (ex.TR_S * np.arange(N_FRAMES) + start_s))
    phases = (signals - signals.mean(axis=1, keepdims=True)) @ wave * 1j
    lag_s = np.median(np.abs(np.angle(phases))) / 0.5
    check(f"Field inputs, slices {task}: median error in time (s)", lag_s, "<", 0.12)


@pytest.mark.parametrize("task", ["twice", "turned", "moco"])
def test_a_copy_of_a_run_counts_once(field, task):
    assert "same acquisition" in field.said(f"{task}_run-2")
    assert field.said(f"{task}_run-1") == ""
    assert set(table(field.file(task, "design.tsv"))["run"]) == {f"sub-1_task-{task}_run-1"}
    assert field.mean_of(task, "z") < 1.1 * field.mean_of("clean", "z")


@pytest.mark.parametrize(
    ("task", "words"),
    [
        ("early", "about 60 s later than stated"),
        ("inverted", "warn: NegativeContrast is false"),
        ("gains", "warn: The brightness of the whole brain jumps"),
        ("echoes", "fail: The frames alternate in a cycle of 3"),
        ("joined", "warn: The brightness of the whole brain jumps"),
        ("stacked", "fail: Each volume holds the head 2 times"),
        ("rolled", "fail: The head moves through the volume"),
        ("swapped", "fail: "),
        ("phase", "fail: This is a phase image"),
        ("doubled", "exact copy of an earlier frame"),
        ("padded", "fail: About 67% of the frames hold no image"),
    ],
)
def test_the_cause_is_named(field, task, words):
    assert words in field.said(task)


@pytest.mark.parametrize("task", ["clean", "negative", "axis", "done", "noiseFirst", "noiseLast"])
def test_sound_runs_get_no_warning(field, task):
    assert field.said(task) == ""
