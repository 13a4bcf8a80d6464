"""How to ask Grid Engine for memory. Each site chooses the resource that stands for it."""

import re
import subprocess
from collections.abc import Sequence

# Those that count memory in use come before those that also limit the address space.
_PREFERRED = ("m_mem_free", "mem_free", "h_rss", "virtual_free", "h_vmem", "h_data")
_BUILT_IN = "mem_free"  # every Grid Engine has it
_NOT_OF_THE_JOB = re.compile(r"disk|tmp|scratch|fsize|swap|gpu|cuda|stack|core")
_QCONF_TIMEOUT_S = 30


def memory_request(memory_mb: float, directives: Sequence[str]) -> str | None:
    """Such as `mem_free=4096M`. None if the user's own `directives` ask for memory already."""
    given = " ".join(directives)
    resources = _memory_resources()
    if set(re.findall(r"(\w+)=", given)) & {*_PREFERRED, *resources}:
        return None
    # Only a consumable resource is set aside for the job.
    consumable = [name for name, kind in resources.items() if kind != "NO"]
    choices = [name for name in _PREFERRED if name in consumable] + consumable
    if _BUILT_IN in resources or not resources:
        choices.append(_BUILT_IN)
    if not choices:
        return None
    name = choices[0]
    slots = re.search(r"-pe\s+\S+\s+([1-9][0-9]*)", given)
    if slots and resources.get(name) == "YES":  # it is then granted once for each slot
        memory_mb /= int(slots[1])
    return f"{name}={memory_mb:.0f}M"


def _memory_resources() -> dict[str, str]:
    """Those that a job may ask for, each with its `consumable` column: YES, NO, JOB or HOST."""
    try:
        listing = subprocess.check_output(
            ["qconf", "-sc"],
            text=True,
            errors="replace",
            stderr=subprocess.DEVNULL,
            timeout=_QCONF_TIMEOUT_S,
        )
    except (OSError, subprocess.SubprocessError):
        return {}
    resources = {}
    for row in map(str.split, listing.splitlines()):
        if len(row) < 6 or row[0].startswith("#"):
            continue
        name, _, kind, _, requestable, consumable = row[:6]
        if kind == "MEMORY" and requestable != "NO" and not _NOT_OF_THE_JOB.search(name):
            resources[name] = consumable
    return resources
