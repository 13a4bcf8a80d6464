"""Macaque MRI from a BIDS dataset to NMT v2 space, CHARM and SARM regions, and a report.

The names in ``__all__`` are the public Python interface. Every submodule is internal.
"""

import importlib
import logging
from typing import TYPE_CHECKING, Any

from macaqueprep.errors import MacaqueprepError
from macaqueprep.settings.flags import Settings
from macaqueprep.version import __version__

if TYPE_CHECKING:
    from macaqueprep.execution.group_level import run_group_level
    from macaqueprep.execution.participant_level import run_participant_level
    from macaqueprep.pipeline.tools.results import Results

__all__ = [
    "MacaqueprepError",
    "Results",
    "Settings",
    "__version__",
    "run_group_level",
    "run_participant_level",
]

_LAZY = {
    "Results": "pipeline.tools.results",
    "run_group_level": "execution.group_level",
    "run_participant_level": "execution.participant_level",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `--help` loads no scientific library.
    if name in _LAZY:
        return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
