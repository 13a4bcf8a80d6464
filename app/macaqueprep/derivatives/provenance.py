"""What a report says of the call that made it: the command, versions, methods and references."""

import platform
import shlex
from dataclasses import asdict
from functools import cache
from importlib import metadata
from pathlib import Path

from macaqueprep.derivatives.citation import references_in
from macaqueprep.records.quality import CallRecord
from macaqueprep.settings.flags import FLAGS, Settings
from macaqueprep.version import __version__

# Those that the numbers depend on.
LIBRARIES = (
    *("antspyx", "libigl", "nibabel", "nilearn", "numba", "numpy", "picsl-greedy"),
    *("scikit-image", "scikit-learn", "scipy"),
)


def record_provenance(record: CallRecord, command: str, methods: list[str]) -> None:
    record.command = command
    record.versions = {"macaqueprep": __version__, "Python": platform.python_version()}
    record.versions |= library_versions()
    record.methods = methods
    record.references = references_in(methods)


@cache
def library_versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in LIBRARIES}


def settings_as_json(settings: Settings) -> dict[str, object]:
    values = {n: str(v) if isinstance(v, Path) else v for n, v in asdict(settings).items()}
    return {**values, "n_threads": settings.n_threads}


def equivalent_command(settings: Settings, level: str) -> str:
    """For a call from Python."""
    words = ["macaqueprep", str(settings.bids_dir), str(settings.output_dir), level]
    plain = Settings(settings.bids_dir, settings.output_dir, template_dir=None, offline=False)
    for name, flag in FLAGS.items():
        value = getattr(settings, name)
        if value == getattr(plain, name):
            continue
        if isinstance(flag.metavar, tuple):
            words += [flag.spelling, *map(str, value)]
        elif value is True:
            words.append(flag.spelling)
        else:
            words += [f"{flag.spelling}={item}" for item in (value if flag.is_list else [value])]
    return shlex.join(words)
