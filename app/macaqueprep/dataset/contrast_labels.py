"""What a scan's name or sidecar says of its contrast, where BIDS has no term or a wrong one."""

import re
from typing import Any

from macaqueprep.dataset.scans import Scan
from macaqueprep.dataset.sidecars import as_number, read_metadata
from macaqueprep.errors import InputError

_IRON_OXIDE = re.compile(
    r"mion|feraheme|ferum+ox|ferucarbotran|feruglose|ferrotran|feridex|molday|sinerem|combidex"
    r"|endorem|resovist|supravist|rienso|magnetite|maghemite|fe3o4|p904|vsop"
    r"|u?spio(ns?)?(?![a-z])|(?<![a-z])(nano)?iron",
    re.I,
)
_WITHOUT = re.compile(r"(no|non|pre|without|before)[ _-]?(mion|fer|iron|u?spio|contrast)", re.I)
_NO_AGENT = re.compile(
    rf"no(ne)?|n/?a|false|0(\.0*)?|-|\[\]|bold|saline|nacl|pre|{_WITHOUT.pattern}.*", re.I
)
_AGENT_FIELDS = ("ContrastBolus", "ContrastAgent")
_NOT_T1W = re.compile(r"flair|(?<![a-z])swi(?![a-oq-z])", re.I)
_T1_FLAIR = re.compile(r"t1.{0,8}flair|flair.{0,3}t1", re.I)  # which is T1-weighted
_T2_ECHO_TIMES_S = (0.06, 1.0)  # a larger value is in milliseconds


def other_weighting(scan: Scan) -> str | None:
    """Why a scan that is named `_T1w` is none, if its name or sidecar gives it away."""
    if scan.suffix != "T1w":
        return None
    try:
        metadata = read_metadata(scan)
    except InputError:  # nothing else is read from an anatomical sidecar
        metadata = {}
    texts = (scan.entities.get("acq"), metadata.get("SeriesDescription"))
    clues = [t for t in map(str, texts) if _NOT_T1W.search(t) and not _T1_FLAIR.search(t)]
    echo_time_s = as_number(metadata.get("EchoTime")) or 0
    if _T2_ECHO_TIMES_S[0] < echo_time_s < _T2_ECHO_TIMES_S[1]:
        clues.append(f"EchoTime {echo_time_s:g} s")
    if not clues:
        return None
    return (
        f"{scan.path.name} is not T1-weighted, going by {clues[0]!r}. Give it the suffix of its "
        "contrast, or mend that label."
    )


def mion_label(scan: Scan, metadata: dict[str, Any]) -> str | None:
    """Where the label was found, or None."""
    places = {
        f"{key}-{value}": value for key, value in scan.entities.items() if key in ("ce", "acq")
    }
    places |= {key: str(value) for key, value in metadata.items() if key.startswith(_AGENT_FIELDS)}
    # In other parts of a name, only the word itself counts: "environment" holds "iron".
    places |= {
        f"{key}-{value}": value
        for key, value in scan.entities.items()
        if key in ("task", "ses") and re.search("^mion|mion$", value, re.I)
    }
    for place, text in places.items():
        if _names_iron(text):
            return place
    return "the _cbv suffix" if scan.suffix == "cbv" else None


def denial_of_agent(scan: Scan) -> str | None:
    """The part of its name that says that the scan has no contrast agent."""
    for key in ("ce", "acq"):
        value = scan.entities.get(key, "")
        if _NO_AGENT.fullmatch(value) and (key == "ce" or value not in ("pre", "0")):
            return f"{key}-{value}"
    return None


def hint_of_agent(scan: Scan, metadata: dict[str, Any]) -> str | None:
    """What says that an agent was given, or may have been, without labelling the scan as MION."""
    if (value := scan.entities.get("ce")) and not _NO_AGENT.fullmatch(value):
        return f"its name has ce-{value}"
    for key, given in metadata.items():
        text = str(given).strip()
        is_agent = key.startswith(_AGENT_FIELDS) and text and not _NO_AGENT.fullmatch(text)
        is_protocol = key in ("SeriesDescription", "ProtocolName") and not denial_of_agent(scan)
        if is_agent or (is_protocol and _names_iron(text)):
            return f"{key} is {text[:40]!r}"
    return None


def _names_iron(text: str) -> bool:
    return bool(_IRON_OXIDE.search(text)) and not _WITHOUT.search(text)
