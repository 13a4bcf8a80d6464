"""Calls that are watched, stopped or starved while they run, on one small animal."""

import gzip
import json
import os
import resource
import subprocess
import sys
from pathlib import Path

import h5py
import psutil

from macaqueprep.dataset import raw_writer
from tests.support import tasks

EVENTS = [(10, 16, "a"), (50, 16, "a")]
RUN = "sub-1_task-a"


def write_small_study(root, animal, t1w):
    raw_writer.write_dataset_description(root, "Small")
    raw_writer.write_t1w(root, "1", t1w.volume)
    tasks.write_run(root, RUN, tasks.task_run(animal, [], n_frames=44, voxel_size_mm=2.0), EVENTS)
    return root


def start(*arguments, **options):
    command = [Path(sys.executable).parent / "macaqueprep", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(list(map(str, command)), **pipes, **options)


def wait_for(process, words):
    assert any(words in line for line in iter(process.stdout.readline, "")), words


def workers_of(process):
    """The busiest first."""
    workers = psutil.Process(process.pid).children()
    return [own.pid for own in sorted(workers, key=lambda own: own.status() != "running")]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


def limited(kind, n_bytes):
    """For `preexec_fn`."""
    return lambda: resource.setrlimit(kind, (n_bytes, n_bytes))


def results_in(output):
    """The content of every file but the logs, with the folder's own name taken out."""
    return {
        path.relative_to(output).as_posix(): path.read_bytes().replace(os.fsencode(output), b"")
        for path in output.rglob("*")
        if path.is_file() and (path.parts[len(output.parts)] != "logs" or "CITATION" in path.name)
    }


def differences(first, second):
    a, b = results_in(first), results_in(second)
    return sorted(name for name in {*a, *b} if a.get(name) != b.get(name))


def half_written(output, finished):
    """Files under a final name that cannot be read to their end, or that end too soon."""
    broken = []
    for name, content in results_in(output).items():
        try:
            if name.endswith(".gz"):
                gzip.decompress(content)
            elif name.endswith(".json"):
                json.loads(content)
            elif name.endswith(".h5"):
                h5py.File(output / name).close()
            elif not name.endswith(".tmp"):
                assert content.count(b"\n") == (finished / name).read_bytes().count(b"\n")
        except (OSError, EOFError, ValueError, AssertionError):
            broken.append(name)
    return broken
