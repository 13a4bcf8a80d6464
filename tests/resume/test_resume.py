"""Second calls, and calls that meet a fault, on one small animal."""

import os
import re
import resource
import shutil
import signal
import sys
import time
from types import SimpleNamespace

import pytest

from tests.support import calls
from tests.support.datasets import call
from tests.support.measures import quality
from tests.support.tasks import write_events

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds the worker through /proc")


@pytest.fixture(scope="module")
def small(tmp_path_factory, animal, t1w, template_dir):
    root = calls.write_small_study(tmp_path_factory.mktemp("small") / "raw", animal, t1w)
    flags = ["participant", "--template-dir", template_dir, "--glm", "--dynamic-distortion", "off"]
    assert call("macaqueprep", root, root.parent / "out", *flags).returncode == 0
    return SimpleNamespace(root=root, output=root.parent / "out", flags=flags)


def steps_of(result):
    assert (result.returncode, result.stderr) == (0, "")
    return set(re.findall(r"^sub-\S+: (.+) \.\.\.$", result.stdout, re.MULTILINE))


def times_in(output):
    return {name: (output / name).stat().st_mtime_ns for name in calls.results_in(output)}


def test_the_same_call_again_does_nothing_even_in_a_copy(small, tmp_path):
    output = shutil.copytree(small.output, tmp_path / "out", copy_function=shutil.copyfile)
    before = times_in(output)
    result = call("macaqueprep", small.root, output, *small.flags, "--nprocs", 1)
    assert steps_of(result) == set()
    assert "load libraries" not in result.stdout
    assert "sub-1  pass" in result.stdout
    changed = {name for name, _ in times_in(output).items() ^ before.items()}
    assert changed == {"dataset_description.json"}  # its link to the raw data is relative


def test_a_change_redoes_only_what_depends_on_it_and_leaves_nothing_stale(small, tmp_path):
    root, output = (shutil.copytree(p, tmp_path / p.name) for p in (small.root, small.output))
    (own := output / "sub-1/func/my_notes.tsv").write_text("mine")
    write_events(root / f"sub-1/func/{calls.RUN}_events.tsv", [(12, 20, "b")])
    spaces = ["--output-spaces", "Phantom", "T1w"]
    assert steps_of(call("macaqueprep", root, output, *small.flags, *spaces)) == {
        *(
            "read the preprocessed frames",
            "region means",
            "smoothing",
            "timing of the events",
            "task model",
            "task maps of all runs",
            "long table",
        ),
        *("read the anatomy", "tissues"),
        *("read", "despike", "slice timing", "resample to T1w", "write T1w"),
        *("maps in stereotaxic space", "report"),
    }
    assert {path.name.split("_")[3] for path in output.glob("sub-1/func/*statmap*")} == {
        "contrast-b",
        "contrast-omnibus",
    }

    # Back to the first call's input, with one output damaged meanwhile.
    next(output.glob("sub-1/func/*space-Phantom_desc-preproc_bold.nii.gz")).write_bytes(b"")
    steps = steps_of(call("macaqueprep", small.root, output, *small.flags))
    assert {"resample to Phantom", "task model"} <= steps
    assert not steps & {"pose", "motion", "coregistration", "bias field (N4)"}
    assert own.read_text() == "mine"
    assert len(list(output.glob("logs/superseded/sub-1/func/*preproc_bold.nii.gz.edited-*"))) == 1
    assert calls.differences(output, small.output) == [
        "dataset_description.json",
        "sub-1/func/my_notes.tsv",
    ]


def test_raw_files_that_were_dropped_cost_no_finished_result(small, tmp_path):
    root, output = (shutil.copytree(p, tmp_path / p.name) for p in (small.root, small.output))
    (path := next(root.rglob("*T1w.nii.gz"))).unlink()
    path.symlink_to("annex")
    before = times_in(output)
    result = call("macaqueprep", root, output, *small.flags)
    assert (steps_of(result), "could not be checked" in result.stdout) == ({"report"}, True)
    changed = {name for name, _ in times_in(output).items() ^ before.items()}
    assert changed == {"sub-1.html", "sub-1/sub-1_desc-qc_metrics.json"}


@pytest.mark.validation
def test_one_fault_after_another_still_ends_in_the_undisturbed_result(small, tmp_path):
    output, scratch = tmp_path / "out", tmp_path / "tmp"
    scratch.mkdir()

    def begin(**options):
        environment = {**os.environ, "TMPDIR": str(scratch)}
        return calls.start(small.root, output, *small.flags, env=environment, **options)

    # A limit on the size of files stands in for a full disk.
    with begin(preexec_fn=calls.limited(resource.RLIMIT_FSIZE, 200_000)) as process:
        (message,) = process.communicate()[1].splitlines()
    assert process.returncode == 1
    assert "Free some space" in message

    for number, words in (
        (signal.SIGINT, "affine and warp"),
        (signal.SIGTERM, "motion ..."),
        (signal.SIGKILL, "confounds and outputs"),
    ):
        with begin() as process:
            calls.wait_for(process, words)
            workers = calls.workers_of(process)
            process.send_signal(number)
            shown, errors = process.communicate()
        time.sleep(0.5)
        assert not any(map(calls.is_running, workers))
        assert calls.half_written(output, small.output) == []
        assert not (output / "sub-1.html").exists()
        if number != signal.SIGKILL:
            assert (process.returncode, len(errors.splitlines())) == (128 + number, 1)
            assert shown.count("done in") <= 1
            assert not [*scratch.iterdir(), *output.rglob(".partial*")]

    with begin() as process:
        calls.wait_for(process, "denoising and connectivity")
        for worker in calls.workers_of(process):  # the other is idle
            os.kill(worker, signal.SIGSEGV)
        assert (process.communicate()[1], process.returncode) == ("", 1)
    record = quality(output, "1")
    assert (record["anatomies"][0]["verdict"], record["runs"][0]["verdict"]) == ("pass", "fail")
    assert "crashed during denoising and connectivity" in record["reasons"][0]

    with begin() as first, begin() as second:
        shown = first.communicate()[0] + second.communicate()[0]
    assert (first.returncode, second.returncode) == (0, 0)
    assert (shown.count("Waiting for it"), shown.count("sub-1 is up to date")) == (1, 1)
    assert "pose" not in shown
    assert calls.differences(output, small.output) == ["dataset_description.json"]  # its raw link
