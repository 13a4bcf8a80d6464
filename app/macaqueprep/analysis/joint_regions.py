"""One matrix of regions from several atlases, such as those of the cortex and the subcortex."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from macaqueprep.errors import UsageError
from macaqueprep.records.names import JOINT, OWN
from macaqueprep.templates.model import Parcellation, Region, Template

_USUAL = ("CHARM:3", "SARM:2")


def joint_levels(asked: Sequence[str], template: Template) -> list[str]:
    """Each like `CHARM:3`, in the template's order. The usual ones need both atlases."""
    known = [_key(level.atlas, level.level) for level in template.parcellations]
    wanted = [text.lower() for text in asked]
    if wanted == ["none"] or not (asked or set(_USUAL) <= set(known)):
        return []
    if unknown := [text for text in asked if text.lower() not in map(str.lower, known)]:
        raise UsageError(
            f"--joint-matrix names {unknown[0]}. Give none, or some of {', '.join(known)}."
        )
    return [key for key in known if key.lower() in wanted or (not asked and key in _USUAL)]


def joint_rows(regions: pd.DataFrame, levels: Sequence[str]) -> dict[str, int]:
    """The rows of a table of all regions that it has, with any of the animal's own, by name.

    A name that two of them share follows that of its level.
    """
    keys = list(map(_key, regions["atlas"], regions["scale"]))
    rows = [row for row, key in enumerate(keys) if key in levels or (levels and key == OWN)]
    counts = Counter(titles := regions["region"].iloc[rows].tolist())
    return {
        name if counts[name] == 1 else f"{keys[row]}:{name}": row
        for name, row in zip(titles, rows, strict=True)
    }


def as_level(titles: Sequence[str]) -> Parcellation:
    """It has no image, so its regions are matched by their names."""
    regions = tuple(Region(n, name, name) for n, name in enumerate(titles, start=1))
    return Parcellation(JOINT, None, np.empty(0), regions)


def _key(atlas: str, level: int | None) -> str:
    return atlas if pd.isna(level) else f"{atlas}:{level}"
