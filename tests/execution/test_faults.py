"""Kills, a full disk and lost workers, with a light recipe. `make validate` has the real one."""

import os
import re
import resource
import signal
import subprocess
import sys
import time
from types import SimpleNamespace

import psutil
import pytest

from tests.support import calls, herds, light_recipe
from tests.support.datasets import REPOSITORY, make_tree
from tests.support.measures import quality, table

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds the worker through /proc")


@pytest.fixture
def lab(tmp_path, template_dir):
    scans = (f"site-{site}/sub-1/anat/sub-1_T1w.nii" for site in "ab")
    root, output, scratch = make_tree(tmp_path / "raw", *scans), tmp_path / "out", tmp_path / "tmp"
    scratch.mkdir()

    def begin(*flags, hold=None, **options):
        for name in set(light_recipe.STEPS) - {hold}:
            (output / f"hold-{name}").unlink(missing_ok=True)
        if hold:
            output.mkdir(exist_ok=True)
            (output / f"hold-{hold}").touch()
        command = [sys.executable, "-m", light_recipe.HERE, root, output, "participant"]
        command += ["--template-dir", template_dir, *(flags or ["--site-label=a"])]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        environment = {**os.environ, "TMPDIR": str(scratch)}
        return subprocess.Popen(command, cwd=REPOSITORY, env=environment, **pipes, **options)

    def lengths():
        """Of the files under a final name."""
        return [len(path.read_text().splitlines()) for path in output.glob("site-a/sub-1/*/*.tsv")]

    return SimpleNamespace(begin=begin, output=output, scratch=scratch, lengths=lengths)


@pytest.mark.validation
def test_a_full_disk_and_each_signal_leave_whole_files_and_the_next_call_goes_on(lab):
    # A limit on the size of files stands in for a full disk.
    with lab.begin(preexec_fn=calls.limited(resource.RLIMIT_FSIZE, 200_000)) as process:
        (message,) = process.communicate()[1].splitlines()
    assert (process.returncode, lab.lengths()) == (1, [])
    assert "Free some space" in message

    stops = zip((signal.SIGINT, signal.SIGTERM, signal.SIGKILL), light_recipe.STEPS, strict=True)
    for n_done, (number, name) in enumerate(stops):
        with lab.begin(hold=name) as process:
            calls.wait_for(process, f"{name} ...")
            (worker,) = calls.workers_of(process)
            process.send_signal(number)
            _, errors = process.communicate()
        deadline_s = time.monotonic() + 5
        while calls.is_running(worker):
            assert time.monotonic() < deadline_s
        assert lab.lengths() == [50_001] * n_done
        assert not (lab.output / "site-a/sub-1.html").exists()
        if number != signal.SIGKILL:
            assert (process.returncode, len(errors.splitlines())) == (128 + number, 1)
            assert not [*lab.scratch.iterdir(), *lab.output.rglob(".partial*")]

    with lab.begin() as process:
        shown, errors = process.communicate()
    assert (process.returncode, errors, lab.lengths()) == (0, "", [50_001] * 3)
    assert re.findall(r"sub-1: (\w+) \.\.\.", shown) == ["third", "report"]
    assert not list(lab.output.rglob(".partial*"))


@pytest.mark.parametrize(
    ("number", "status", "words"),
    [(signal.SIGKILL, 0, "is tried again"), (signal.SIGSEGV, 1, "crashed during second")],
)
def test_a_killed_worker_is_replaced_and_a_crash_fails_the_scan_in_hand(lab, number, status, words):
    with lab.begin(hold="second", preexec_fn=calls.limited(resource.RLIMIT_CORE, 0)) as process:
        calls.wait_for(process, "second ...")
        os.kill(*calls.workers_of(process), number)
        (lab.output / "hold-second").unlink()
        shown, errors = process.communicate()
    assert (process.returncode, errors) == (status, "")
    assert words in shown and "first ..." not in shown
    assert len(quality(lab.output / "site-a", "1")["anatomies"][0]["files"]) == (1 if status else 3)


def test_a_second_call_for_one_animal_waits_and_then_has_nothing_to_do(lab):
    with lab.begin(hold="third") as first:
        calls.wait_for(first, "third ...")
        with lab.begin(hold="third") as second:
            calls.wait_for(second, "Waiting for it")
            (lab.output / "hold-third").unlink()
            assert "sub-1 is up to date" in second.communicate()[0]
        first.communicate()
    assert (first.returncode, second.returncode) == (0, 0)


@pytest.mark.skipif(psutil.cpu_count() < 2, reason="one core has one worker")
def test_ctrl_c_stops_every_worker(lab):
    with lab.begin("--nprocs=2", hold="second") as process:
        for _ in "ab":
            calls.wait_for(process, "first: done")
        workers = herds.workers_of(process.pid)
        process.send_signal(signal.SIGINT)
        _, errors = process.communicate()
    assert (process.returncode, len(errors.splitlines())) == (130, 1), errors
    assert len(workers) == 2 and not any(calls.is_running(worker.pid) for worker in workers)
    assert table(lab.output / "status.tsv")["status"].tolist() == ["unfinished"] * 2
