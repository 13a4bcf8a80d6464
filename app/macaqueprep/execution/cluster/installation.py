"""Whether a Dask worker has the same program as the call, and what differs if it has not."""

from typing import TypedDict

from macaqueprep.derivatives.provenance import library_versions
from macaqueprep.errors import UsageError
from macaqueprep.resume.digests import source_digests
from macaqueprep.version import __version__

_REMEDY = "Install both from one commit, with `pip install -c requirements.lock .`."
_MOST_FILES_NAMED = 3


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
