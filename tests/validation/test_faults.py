"""Kills at random moments, input that cannot be written to, and calls side by side."""

import ctypes
import os
import shutil
import signal
import subprocess
import time
from types import SimpleNamespace

import numpy as np
import pytest

from tests.support import calls
from tests.support.datasets import call
from tests.support.measures import quality

pytestmark = pytest.mark.validation

PR_CAPBSET_DROP, CAP_DAC_OVERRIDE = 24, 1


@pytest.fixture(scope="module")
def small(tmp_path_factory, animal, t1w, template_dir):
    root = calls.write_small_study(tmp_path_factory.mktemp("small") / "raw", animal, t1w)
    flags = ["participant", "--template-dir", template_dir, "--glm", "--write-denoised"]
    flags += ["--output-spaces", "Phantom", "T1w"]
    output = root.parent / "out"
    lines_s = [time.perf_counter()]  # the start, and then the time of each printed line
    with calls.start(root, output, *flags) as process:
        lines_s += [time.perf_counter() for _ in process.stdout]
    assert process.returncode == 0
    lines_s = np.array(lines_s) - lines_s[0]
    return SimpleNamespace(root=root, output=output, flags=flags, lines_s=lines_s)


def follow(process, lines_s, share):
    """Wait until a call is this far on. Its lines set the pace, as the machine's load may vary."""
    moment_s = share * lines_s[-1]
    n_lines = np.searchsorted(lines_s, moment_s) - 1
    for _ in range(n_lines):
        process.stdout.readline()
    time.sleep(moment_s - lines_s[n_lines])


def test_ten_kills_at_random_moments(small, check):
    n_killed, n_broken, n_different = 0, 0, 0
    # One moment in each tenth of the call, so that no part of it is missed.
    for number, share in enumerate(
        (np.arange(10) + np.random.default_rng(0).uniform(size=10)) / 11
    ):
        output = small.output.with_name(str(number))  # as its description links to the raw data
        with calls.start(small.root, output, *small.flags) as process:
            follow(process, small.lines_s, share)
            process.kill()
        n_killed += process.returncode == -signal.SIGKILL
        n_broken += len(calls.half_written(output, small.output))
        assert call("macaqueprep", small.root, output, *small.flags).returncode == 0
        n_different += len(calls.differences(output, small.output))
    check("Calls that SIGKILL reached before their end", n_killed, ">=", 10, floor=8)
    check("Half-written files under a final name", n_broken, "==", 0)
    check("Files that differ from an undisturbed call's, after resuming", n_different, "==", 0)


def test_two_participants_side_by_side_from_a_read_only_folder(small, tmp_path, check):
    root, output = shutil.copytree(small.root, tmp_path / "raw"), tmp_path / "out"
    (root / "sub-2/anat").mkdir(parents=True)
    shutil.copy(root / "sub-1/anat/sub-1_T1w.nii.gz", root / "sub-2/anat/sub-2_T1w.nii.gz")
    for path in (root, *root.rglob("*")):
        path.chmod(0o555)

    def obey_permissions():  # root would not
        if os.geteuid() == 0:
            ctypes.CDLL(None).prctl(PR_CAPBSET_DROP, CAP_DAC_OVERRIDE, 0, 0, 0)

    probe = subprocess.run(["touch", root / "x"], preexec_fn=obey_permissions, capture_output=True)
    assert probe.returncode != 0
    first, second = (
        calls.start(
            root, output, *small.flags, "--participant-label", n, preexec_fn=obey_permissions
        )
        for n in "12"
    )
    errors = first.communicate()[1] + second.communicate()[1]
    verdicts = " ".join(quality(output, label)["verdict"] for label in "12")
    check("Two calls side by side, on read-only input", verdicts + errors, "==", "pass pass")
    changed = [
        name for name in calls.differences(output, small.output) if name.startswith("sub-1/")
    ]
    assert changed == ["sub-1/sub-1_desc-qc_metrics.json"]  # which names the input folder
    refused = call(
        "macaqueprep", small.root, root / "out", *small.flags, preexec_fn=obey_permissions
    )
    assert (refused.returncode, "can be written to" in refused.stderr) == (2, True)
