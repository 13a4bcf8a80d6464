"""Whether a run looks as its label says. With MION, white matter is brighter than cortex."""

import numpy as np

from macaqueprep.func.coregistration import AnatomicalTarget, Coregistration
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import over_local_mean
from macaqueprep.spatial.resampling import Resampler

_NEIGHBOURHOOD_MM = 4.0  # tissues are compared locally, since N4 leaves some shading
_PURE_SHARE = 0.7
# A short TR alone can make the two tissues equally bright, so that range gives no warning.
_LOOKS_MION_OVER, _LOOKS_BOLD_UNDER = 1.06, 0.98


def white_to_grey_ratio(placed: Coregistration, target: AnatomicalTarget) -> float:
    resampler = Resampler(placed.flat_reference.grid, target.head.grid, placed.upright_to_epi)
    epi, seen = resampler.linear(placed.flat_reference.data), resampler.field_of_view().data
    white, grey = (seen & (target.tissue_shares[name] > _PURE_SHARE) for name in ("WM", "GM"))
    ratios = over_local_mean(epi, grey, _NEIGHBOURHOOD_MM)[white]
    return float(np.median(ratios)) if white.any() else float("nan")


def judge_contrast_agent(ratio: float, is_mion: bool) -> list[Finding]:
    if ratio > _LOOKS_MION_OVER and not is_mion:
        looks, remedy = (
            "looks like MION but is not labelled so",
            "If it is, add ce-MION to its name or give --contrast-agent MION",
        )
    elif ratio < _LOOKS_BOLD_UNDER and is_mion:
        looks, remedy = (
            "is labelled MION but looks like BOLD",
            "If it is BOLD, mend the label or give --contrast-agent none",
        )
    else:
        return []
    message = (
        f"This run {looks}: white matter is {ratio:.2f} times as bright as grey. {remedy}. "
        "With MION, activity lowers the signal."
    )
    return [Finding("warn", "contrast-agent", message)]
