"""What a report says of the call that made it: the command, versions, methods and references."""

import platform
import shlex
from dataclasses import fields
from importlib import metadata
from typing import Any

from macaqueprep.derivatives.citation import references_in
from macaqueprep.settings.flags import Settings
from macaqueprep.version import __version__

# Those that the numbers depend on.
LIBRARIES = (
    *("antspyx", "libigl", "nibabel", "nilearn", "numba", "numpy", "picsl-greedy"),
    *("scikit-image", "scikit-learn", "scipy"),
)


def provenance(command: str, methods: list[str]) -> dict[str, Any]:
    versions = {"macaqueprep": __version__, "Python": platform.python_version()}
    return {
        "command": command,
        "versions": versions | {name: metadata.version(name) for name in LIBRARIES},
        "methods": methods,
        "references": references_in(methods),
    }


def equivalent_command(settings: Settings, level: str) -> str:
    """For a call from Python."""
    words = ["macaqueprep", str(settings.bids_dir), str(settings.output_dir), level]
    plain = Settings(settings.bids_dir, settings.output_dir, template_dir=None, offline=False)
    for name in (field.name for field in fields(settings)):
        flag, value = f"--{name.replace('_', '-')}", getattr(settings, name)
        if value == getattr(plain, name):
            continue
        if name == "band_pass":
            words += [flag, *map(str, value)]
        elif value is True:
            words.append(flag)
        else:
            words += [f"{flag}={item}" for item in (value if isinstance(value, tuple) else [value])]
    return shlex.join(words)
