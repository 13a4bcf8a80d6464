"""Whether a run has MION, and whether activation raises or lowers its signal."""

from dataclasses import dataclass

from macaqueprep.dataset.acquisition import Acquisition
from macaqueprep.dataset.contrast_labels import denial_of_agent
from macaqueprep.dataset.scans import Scan
from macaqueprep.dataset.sidecars import read_sidecars
from macaqueprep.records.findings import Finding

GIVE_THE_SIGN = (
    "Give --contrast-agent MION or none, or set NegativeContrast in its sidecar to true for MION "
    "and to false for BOLD. A BOLD run must not have MION in its name or its own sidecar."
)
SIGN_UNKNOWN = (
    f"It may have MION, with which every effect would have the wrong sign. {GIVE_THE_SIGN}"
)


@dataclass(frozen=True)
class Response:
    is_mion: bool  # the response has MION's slow shape
    is_negative: bool  # activation lowers the signal
    why: str
    findings: tuple[Finding, ...] = ()
    is_given: bool = True  # in so many words, and not by a label
    is_unknown: bool = False  # the labels leave it open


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
    why = f"going by {label}" if label else "no name or sidecar says MION"
    if is_negative is None:
        return _by_labels(scan, acquisition, why)
    if is_negative == bool(label):
        return Response(is_negative, is_negative, why)
    why = "going by NegativeContrast"
    if label and _is_inherited(label, scan):
        return Response(False, False, why)
    if label:
        # With iron named, the series was inverted. A bare _cbv was then measured some other way.
        is_mion = "_cbv" not in label
        conflict = _conflict(f"{stated}, although {label} suggests MION", False)
        return Response(is_mion, False, why, conflict)
    if denial := denial_of_agent(scan):
        conflict = _conflict(f"{stated}, although {denial} suggests BOLD", True)
        return Response(True, True, why, conflict)
    note = Finding("note", "contrast", f"{stated}, so the run is taken to have MION.")
    return Response(True, True, why, (note,))


def _is_inherited(label: str, scan: Scan) -> bool:
    """Whether a sidecar above gives this field, and the nearest one says otherwise of the sign."""
    nearest = read_sidecars(scan.sidecars[-1:])
    is_above = label in read_sidecars(scan.sidecars[:-1]) and label not in nearest
    return is_above and "NegativeContrast" in nearest


def _by_labels(scan: Scan, acquisition: Acquisition, why: str) -> Response:
    label = acquisition.mion_label
    doubt = acquisition.hint_of_agent
    if label:
        denial = denial_of_agent(scan)
        doubt = denial and f"{label} suggests MION, but {denial} suggests BOLD"
    if not doubt:
        return Response(bool(label), bool(label), why, is_given=False)
    message = (
        f"It is not known whether activation raises or lowers this run's signal: {doubt}. It gets "
        f"no task map until that is known. {GIVE_THE_SIGN}"
    )
    warning = Finding("warn", "contrast-agent", message)
    return Response(bool(label), bool(label), why, (warning,), is_given=False, is_unknown=True)


def _conflict(statement: str, is_negative: bool) -> tuple[Finding]:
    effect = "lower" if is_negative else "raise"
    message = f"{statement}. Activation is taken to {effect} the signal. Mend the wrong one."
    return (Finding("warn", "contrast-agent", message),)
