"""Anatomical images besides the T1w and T2w: MP2RAGE's parts, and those that no step reads."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from macaqueprep.dataset.scans import Scan
from macaqueprep.records.findings import Finding

_NOT_OF_THE_ACQUISITION = ("inv", "flip", "echo", "part", "rec")
_INVERSION_IN_LABEL = re.compile(r"inv([12])(?!\d)", re.I)
_UNIFORM_IN_LABEL = re.compile(r"inv[12]|uni(t1|den|images)?", re.I)
_IMAGE = re.compile(r"sub-.*_([A-Za-z0-9]+)\.nii(\.gz)?")
# Masks are no scans, and `naming_faults` speaks of a T1w or T2w that is not read.
_NOT_LISTED = re.compile(r"(mask|_roi|_dseg|_probseg)\.|t[12]w[._]", re.I)
_REASONS = {
    "UNIT1": "a UNIT1 is used only for an anatomy that has no T1w",
    "MP2RAGE": "of the inversions, only the magnitude of inv-2 is read, to quiet its UNIT1 image",
    "FLAIR": "its dark fluid and bright cortex match neither a T1w nor a T2w",
}
_MAP_REASON = "a quantitative map is not a weighted image"
_OTHER_REASON = "only T1w, UNIT1 and T2w images can be registered to the template"


def inversion_of(scan: Scan) -> int | None:
    """Which of MP2RAGE's two inversions a scan is, by `inv-` or else by its `acq-` label."""
    label = scan.entities.get("inv", "")
    if label.isdecimal():
        return int(label)
    found = _INVERSION_IN_LABEL.search(scan.entities.get("acq", ""))
    return int(found[1]) if found else None


def with_second_inversions(scans: Sequence[Scan]) -> list[Scan]:
    """The scans without MP2RAGE's inversions. Each T1w or UNIT1 gets its own second one.

    An inversion that is named `_T1w` stays if there is no other T1w.
    """
    has_t1w = any(scan.weighting == "T1w" and not inversion_of(scan) for scan in scans)
    inversions = [
        scan
        for scan in scans
        if scan.suffix == "MP2RAGE" or (has_t1w and scan.suffix == "T1w" and inversion_of(scan))
    ]
    seconds = {_acquisition(s): s for s in reversed(inversions) if inversion_of(s) == 2}
    return [
        replace(scan, second_inversion=seconds.get(_acquisition(scan)))
        if scan.weighting == "T1w"
        else scan
        for scan in scans
        if scan not in inversions
    ]


def _acquisition(scan: Scan) -> tuple[object, ...]:
    """What the images of one MP2RAGE share."""
    entities = {k: v for k, v in scan.entities.items() if k not in _NOT_OF_THE_ACQUISITION}
    label = _UNIFORM_IN_LABEL.sub("", entities.pop("acq", "")).lower()
    return (scan.path.parent, label, *sorted(entities.items()))


def skipped_anatomies(
    root: Path, label: str, used: Collection[Scan], unwanted: Iterable[Scan] = ()
) -> list[Finding]:
    """Say which images in `anat/` are not used, and why. It warns if that leaves no anatomy."""
    known = {scan.path for scan in (*used, *unwanted)}
    known |= {scan.second_inversion.path for scan in used if scan.second_inversion}
    names: dict[str, list[str]] = {}
    for path in sorted((root / f"sub-{label}").glob("**/anat/*.nii*")):
        image = _IMAGE.fullmatch(path.name)
        if not image or path in known:
            continue
        is_inversion = image[1] == "T1w" and re.search(r"inv-?0?[12](?!\d)", path.name, re.I)
        if is_inversion or not _NOT_LISTED.search(path.name):
            default = _MAP_REASON if image[1].endswith("map") else _OTHER_REASON
            reason = _REASONS.get("MP2RAGE" if is_inversion else image[1], default)
            names.setdefault(reason, []).append(path.name)
    if not names:
        return []
    message = " ".join(f"Skipped {', '.join(own)}: {why}." for why, own in names.items())
    if used:
        return [Finding("note", "dataset", message)]
    advice = f"That leaves sub-{label} with no anatomy. Add a _T1w, _UNIT1 or _T2w image."
    return [Finding("warn", "dataset", f"{message} {advice}")]
