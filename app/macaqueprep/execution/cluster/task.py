"""What runs on a Dask worker. It only supervises: the heavy work is in child processes."""

import io
import pickle
import threading
from functools import partial
from pathlib import Path
from typing import Any, TypedDict

from distributed import get_worker

from macaqueprep.derivatives.provenance import library_versions
from macaqueprep.errors import UsageError
from macaqueprep.execution.pool import Event, Workers
from macaqueprep.execution.worker import WorkerStopped
from macaqueprep.resume.digests import source_digests
from macaqueprep.version import __version__

_IDLE_S = 60.0  # a child keeps its libraries loaded this long, in case its caller is gone
_PROTOCOL = 5  # the highest that Python 3.11 reads
_REMEDY = "Install both from one commit, with `pip install -c requirements.lock .`."
_MOST_FILES_NAMED = 3

_workers: dict[str, Workers] = {}  # by call
_timers: dict[str, threading.Timer] = {}


class Installation(TypedDict):
    """Plain values, so that a worker of any version can read it."""

    version: str
    sources: dict[str, str]
    libraries: dict[str, str]


def this_installation() -> Installation:
    return Installation(version=__version__, sources=source_digests(), libraries=library_versions())


def check_same_program(caller: Installation, worker: Installation) -> None:
    if worker["version"] != caller["version"]:
        raise UsageError(
            f"A worker has another version of macaqueprep: {worker['version']}, where this call "
            f"has {caller['version']}. {_REMEDY}"
        )
    if files := _differing(caller["sources"], worker["sources"]):
        raise UsageError(
            f"A worker has another commit of macaqueprep {worker['version']} than this call. "
            f"{len(files)} file(s) differ, such as {', '.join(files[:_MOST_FILES_NAMED])}. "
            f"{_REMEDY}"
        )


def check_libraries(caller: Installation, worker: Installation, in_image: bool) -> str | None:
    """Returns a remark, if they differ harmlessly.

    The call computes no result. So its libraries only serve to hold the workers to one set of
    versions, which an image does by itself.
    """
    ours = caller["libraries"]
    theirs = worker["libraries"]
    differences = "; ".join(
        f"{name} {theirs.get(name)}, where this call has {ours.get(name)}"
        for name in _differing(ours, theirs)
    )
    if not differences:
        return None
    if not in_image:
        raise UsageError(f"A worker has another version of a library: {differences}. {_REMEDY}")
    return (
        f"warn: The image has {differences}. Every result comes from the image, but a second call "
        f"needs jobs to find that an animal is up to date. {_REMEDY}"
    )


def _differing(first: dict[str, str], second: dict[str, str]) -> list[str]:
    return sorted(name for name in {*first, *second} if first.get(name) != second.get(name))


def run_order(pickled: bytes, call: str, caller: Installation) -> bytes:
    """From an `Order` and its call's places to its result, both as portable pickles."""
    own = this_installation()
    check_same_program(caller, own)  # first, as the pickle holds its classes
    order, shared_paths, work_dir, is_in_image = pickle.loads(pickled)
    send = partial(get_worker().log_event, call)
    if remark := check_libraries(caller, own, is_in_image):
        send(("say once", remark))
    for path in (path for path in shared_paths if not path.exists()):
        raise UsageError(f"A worker cannot see {path}. Use a disk that all nodes share.")

    def send_ends(event: Event) -> None:
        if event[0] in ("ended", "say"):
            send(event)

    workers = _workers.setdefault(call, Workers(work_dir))
    try:
        return portable_pickle(workers.carry_out(order, send_ends))
    except WorkerStopped:
        return b""  # nobody waits for it
    finally:
        timer = threading.Timer(_IDLE_S, workers.release_idle)
        timer.daemon = True
        if call in _timers:
            _timers[call].cancel()
        _timers[call] = timer
        timer.start()


def end_call(call: str) -> None:
    _workers.setdefault(call, Workers(None)).stop()


def portable_pickle(value: object) -> bytes:
    """It passes between versions of Python, as from a login node to a worker's image."""
    buffer = io.BytesIO()
    _Pickler(buffer, _PROTOCOL).dump(value)
    return buffer.getvalue()


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # Python 3.13 files its paths under `pathlib._local`, which earlier versions lack.
        return (_path, (str(value),)) if isinstance(value, Path) else NotImplemented


def _path(text: str) -> Path:
    return Path(text)
