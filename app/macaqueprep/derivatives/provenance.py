"""What a report says of the call that made it: the command, versions, methods and references."""

import os
import platform
import re
import shlex
from dataclasses import asdict
from functools import cache
from importlib import metadata
from pathlib import Path

from macaqueprep.derivatives.citation import references_in
from macaqueprep.files.private_paths import HIDDEN, shown_path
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
    """Paths are given as in `shareable_command`."""

    def shown(value: object) -> object:
        if isinstance(value, tuple):
            return [shown(item) for item in value]
        return _shown_word(str(value), settings) if isinstance(value, str | Path) else value

    values = {name: shown(value) for name, value in asdict(settings).items()}
    return {**values, "n_threads": settings.n_threads}


def shareable_command(command: str, settings: Settings) -> str:
    """With names such as BIDS_DIR for the call's folders, and other files without theirs."""
    return shlex.join(_shown_word(word, settings) for word in shlex.split(command))


def _shown_word(word: str, settings: Settings) -> str:
    """A path may follow `--flag=`, `NAME=` or `-w`. A slash may also be a contrast's division."""
    start = re.match(r"(--[\w-]+=|-w=?)?([A-Za-z0-9]+=)?", word)
    flag = start[0] if start else ""
    value = word.removeprefix(flag)
    if "://" in value:  # a scheduler's address
        return flag + HIDDEN
    if "/" not in value and not value.startswith("~"):
        return word
    path = Path(os.path.expanduser(value)).absolute()  # noqa: PTH111 (it raises nothing)
    for name in ("bids_dir", "output_dir", "work_dir", "template_dir"):
        if path == getattr(settings, name):
            return flag + name.upper()
    is_path = value.startswith(("/", "~", "./", "../")) or os.path.lexists(path.parent)
    return flag + shown_path(path) if is_path else word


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
