"""Functions for a `Worker` to call, most of which end badly."""

import os
import resource
import sys
import time
from types import SimpleNamespace

from macaqueprep.errors import InputError


def look_up_a_missing_key(work):
    return {}["axis"]


def return_what_cannot_be_sent(work):
    return lambda: None


def leave(work):
    sys.exit("no licence")


def crash(work):
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    os.abort()


def process_id(work):
    return os.getpid()


def timed(work):
    start_s = time.monotonic()
    time.sleep(0.05)
    times = {"start_s": start_s, "end_s": time.monotonic()}
    return SimpleNamespace(pid=os.getpid(), n_threads=work.n_threads, crash=work.crash, **times)


def meet(folder, name, work):
    """It ends only if another runs beside it."""
    (folder / name).touch()
    deadline_s = time.monotonic() + 60
    while len(list(folder.iterdir())) < 2:
        assert time.monotonic() < deadline_s
        time.sleep(0.01)
    return SimpleNamespace(name=name, **vars(timed(work)))


def refuse(work):
    raise InputError("no such run")


def crash_once(work):
    with work.progress.step("motion"):
        return work.crash or crash(work)
