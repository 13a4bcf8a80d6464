"""Whether a run looks as its label says. With MION, white matter is brighter than cortex."""

import numpy as np

from macaqueprep.func.coregistration import AnatomicalTarget, Coregistration
from macaqueprep.spatial.images import over_local_mean
from macaqueprep.spatial.resampling import Resampler

_NEIGHBOURHOOD_MM = 4.0  # tissues are compared locally, since N4 leaves some shading
_PURE_SHARE = 0.7
# Between these lie both a weak dose and BOLD with a short TR.
_LOOKS_MION_OVER, _LOOKS_BOLD_UNDER = 1.06, 0.92


def white_to_grey_ratio(placed: Coregistration, target: AnatomicalTarget) -> float:
    resampler = Resampler(placed.flat_reference.grid, target.head.grid, placed.upright_to_epi)
    epi, seen = resampler.linear(placed.flat_reference.data), resampler.field_of_view().data
    white, grey = (seen & (target.tissue_shares[name] > _PURE_SHARE) for name in ("WM", "GM"))
    ratios = over_local_mean(epi, grey, _NEIGHBOURHOOD_MM)[white]
    return float(np.median(ratios)) if white.any() else float("nan")


def looks_like_mion(ratio: float) -> bool:
    return ratio > _LOOKS_MION_OVER


def looks_like_bold(ratio: float) -> bool:
    return ratio < _LOOKS_BOLD_UNDER


def contradicts(ratio: float, is_mion: bool) -> bool:
    return looks_like_bold(ratio) if is_mion else looks_like_mion(ratio)


def confirms(ratio: float, is_mion: bool) -> bool:
    return contradicts(ratio, not is_mion)


def describe_contrast(ratio: float, is_mion: bool) -> str:
    label = "is taken to have MION" if is_mion else "is not labelled as MION"
    looks = f", but looks like {'BOLD' if is_mion else 'it'}" * contradicts(ratio, is_mion)
    return f"This run {label}{looks}: white matter is {ratio:.2f} times as bright as grey."
