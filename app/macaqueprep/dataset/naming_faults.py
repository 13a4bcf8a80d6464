"""Files whose names would lose a scan, or give its results to the wrong animal."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from macaqueprep.dataset.scans import Scan
from macaqueprep.records.findings import Finding

_ENTITIES = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run", "echo", "part", "chunk")
_LABEL = re.compile("[A-Za-z0-9+]+")
_NO_SCAN = re.compile(
    r"(_(sbref|phase|epi|boldref|noRF|dseg)|mask)\.|_label-lesion_|_part-(?!mag)|(^|/)\.|\.json"
)


def own_scans(label: str, scans: list[Scan]) -> tuple[list[Scan], list[Finding]]:
    """Leave out the scans that lie in one animal's folder under another's name."""
    strays = [scan for scan in scans if scan.entities.get("sub") != label]
    advice = f"is not named for sub-{label}, whose folder it lies in. Move or rename it."
    findings = [Finding("fail", "dataset", f"{scan.relative_path} {advice}") for scan in strays]
    return [scan for scan in scans if scan not in strays], findings


def without_clashes(runs: list[Scan]) -> tuple[list[Scan], list[Finding]]:
    """Leave out the runs whose outputs would get the same names."""
    counts = Counter(run.stem for run in runs)
    advice = "has the name of another run. Remove or rename one."
    clashing = [run for run in runs if counts[run.stem] > 1]
    findings = [Finding("fail", "dataset", f"{run.relative_path} {advice}") for run in clashing]
    return [run for run in runs if run not in clashing], findings


def misspelt(scans: Iterable[Scan]) -> Iterator[Finding]:
    for scan in scans:
        pairs = [word.partition("-") for word in scan.stem.split("_")]
        odd = ["".join(p) for p in pairs if p[0] not in _ENTITIES or not _LABEL.fullmatch(p[2])]
        faults = [f"has {'_'.join(odd)!r}, which is no BIDS entity"] if odd else []
        if scan.entities.get("ses") != scan.session:
            faults.append("names another session than its folder does")
        if scan.is_run and "task" not in scan.entities:
            faults.append("names no task")
        if faults:
            message = (
                f"{scan.path.name} {' and '.join(faults)}. It is used, but other "
                "tools may skip it, "
                "and it inherits only the sidecars that are named like it."
            )
            yield Finding("warn", "naming", message)


def unrecognised_scans(
    root: Path, label: str, recognised: Iterable[Path], anat_only: bool = False
) -> list[Finding]:
    """Warn of images that look like scans, and that discovery would pass over in silence."""
    images = set((root / f"sub-{label}").rglob("*.nii*")) - set(recognised)
    names = sorted(path.relative_to(root).as_posix() for path in images)
    likeness = "t[12]w[._]" if anat_only else "t[12]w[._]|/func/|bold"
    missed = [n for n in names if re.search(likeness, n, re.IGNORECASE) and not _NO_SCAN.search(n)]
    message = (
        f"Not read as scans: {', '.join(missed)}. A scan is named "
        "sub-*/[ses-*/]func/*_bold.nii[.gz] "
        "or sub-*/[ses-*/]anat/*_T1w.nii[.gz]."
    )
    return [Finding("warn", "dataset", message)] if missed else []
