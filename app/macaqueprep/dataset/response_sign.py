"""Whether a run has MION, and whether activation raises or lowers its signal."""

import re
from dataclasses import dataclass

from macaqueprep.dataset.acquisition import Acquisition
from macaqueprep.dataset.scans import Scan
from macaqueprep.records.findings import Finding

_NO_AGENT = re.compile(r"no(ne)?|bold|(no|non|pre|without|before)(mion|fer|iron|contrast).*", re.I)


@dataclass(frozen=True)
class Response:
    is_mion: bool  # the response has MION's slow shape
    is_negative: bool  # activation lowers the signal
    why: str
    findings: tuple[Finding, ...] = ()


def choose_response(scan: Scan, acquisition: Acquisition, contrast_agent: str) -> Response:
    """`--contrast-agent` wins over NegativeContrast, and that over the scan's name."""
    label = acquisition.mion_label
    is_negative = acquisition.negative_contrast
    stated = f"NegativeContrast is {str(is_negative).lower()}"
    if contrast_agent != "auto":
        is_mion = contrast_agent == "MION"
        if is_negative in (None, is_mion):
            return Response(is_mion, is_mion, "as asked")
        conflict = _conflict(f"{stated}, against --contrast-agent {contrast_agent}", is_mion)
        return Response(is_mion, is_mion, "as asked", conflict)
    if is_negative is None or is_negative == bool(label):
        why = f"going by {label}" if label else "no name or sidecar says MION"
        return Response(bool(label), bool(label), why)
    why = "going by NegativeContrast"
    if label:
        # With iron named, the series was inverted. A bare _cbv was then measured some other way.
        is_mion = "_cbv" not in label
        conflict = _conflict(f"{stated}, although {label} suggests MION", False)
        return Response(is_mion, False, why, conflict)
    for key in ("ce", "acq"):
        if _NO_AGENT.fullmatch(value := scan.entities.get(key, "")):
            conflict = _conflict(f"{stated}, although {key}-{value} suggests BOLD", True)
            return Response(True, True, why, conflict)
    note = Finding("note", "contrast", f"{stated}, so the run is taken to have MION.")
    return Response(True, True, why, (note,))


def _conflict(statement: str, is_negative: bool) -> tuple[Finding]:
    effect = "lower" if is_negative else "raise"
    message = f"{statement}. Activation is taken to {effect} the signal. Mend the wrong one."
    return (Finding("warn", "contrast-agent", message),)
