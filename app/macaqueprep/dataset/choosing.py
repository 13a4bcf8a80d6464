"""The sites and animals that a folder holds, and those of them and their scans that are chosen."""

import os
import re
import zlib
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

from macaqueprep.dataset.scans import Scan, natural_order
from macaqueprep.dataset.sidecars import read_sidecar
from macaqueprep.errors import InputError, UsageError
from macaqueprep.settings.flags import Settings

SUBJECT_FOLDER = re.compile(r"sub-([A-Za-z0-9+]+)")

_KINDS = {
    "T1w": "t1w",
    "UNIT1": "t1w",
    "T2w": "t2w",
    "bold": "bold",
    "cbv": "bold",
    "sbref": "sbref",
}
_SHORT_NAMES = {
    "subject": "sub",
    "session": "ses",
    "acquisition": "acq",
    "ceagent": "ce",
    "reconstruction": "rec",
    "direction": "dir",
}
_PLAIN_NAMES = ("task", "run", "echo", "part", "suffix", "datatype")
_UNUSED_KINDS = ("flair", "roi", "pet")  # fMRIPrep's files often have them
_LONGEST_SELECTION = 40  # characters in a file's name


def subject_labels(root: Path) -> list[str]:
    try:
        names = sorted(path.name for path in root.iterdir() if path.is_dir())
    except OSError as error:
        raise UsageError(f"The folder {root} cannot be read: {error.strerror}.") from error
    return [match[1] for match in map(SUBJECT_FOLDER.fullmatch, names) if match]


def check_filter(kind: str, asked: Sequence[str], present: Iterable[str | None]) -> None:
    known = sorted(set(filter(None, present)))
    if unknown := [label for label in asked if label not in known]:
        shown = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
        choices = f"Choose from: {shown}." if known else f"The data have no {kind} labels."
        raise UsageError(f"There is no {kind} {', '.join(unknown)}. {choices}")


def find_sites(root: Path) -> dict[str | None, list[str]]:
    """The participants of each `site-*` folder, as in PRIME-DE. A plain dataset is site None."""
    if not root.is_dir():
        raise UsageError(f"The BIDS folder {root} does not exist, or is not a folder.")
    if labels := subject_labels(root):
        return {None: labels}
    folders = sorted(
        p for p in root.glob("site-*") if p.is_dir() and os.access(p, os.R_OK | os.X_OK)
    )
    if sites := {path.name: labels for path in folders if (labels := subject_labels(path))}:
        return dict(sites.items())
    nested = next(root.glob("*/sub-*/"), None)
    hint = f"Did you mean {nested.parent}?" if nested else "In a container, check the mount."
    if SUBJECT_FOLDER.fullmatch(root.name):
        hint = f"Did you mean {root.parent}?"
    raise UsageError(f"{root} has no sub-* folder. {hint}")


def output_sites(output_dir: Path) -> list[str]:
    return sorted(path.parent.name for path in output_dir.glob("site-*/dataset_description.json"))


def chosen_sites(settings: Settings, present: Sequence[str]) -> list[str]:
    check_filter("site", settings.site_label, (name.removeprefix("site-") for name in present))
    asked = [f"site-{label}" for label in settings.site_label]
    return [name for name in present if name in (asked or present)]


def wanted_labels(present: Iterable[str], call: Settings, site: Settings) -> list[str]:
    """Both the call and the site's table must want an animal."""
    wishes = [set(own.participant_label) for own in (call, site) if own.participant_label]
    return [label for label in present if all(label in wish for wish in wishes)]


def read_scan_filter(path: Path | None) -> Callable[[Scan], bool]:
    """Whether a scan is wanted by `--bids-filter-file`, which has fMRIPrep's format.

    A value is a label, a list, null for absent, or "*" for present.
    """
    try:
        filters = read_sidecar(path) if path else {}
    except InputError as error:
        raise UsageError(f"--bids-filter-file: {error}") from error
    kinds, names = [*dict.fromkeys(_KINDS.values()), "fmap"], [*_SHORT_NAMES, *_PLAIN_NAMES]
    for kind, rules in filters.items():
        if kind not in (*kinds, *_UNUSED_KINDS) or not isinstance(rules, dict):
            raise UsageError(
                f"--bids-filter-file has {kind!r}. Give an object for {', '.join(kinds)}."
            )
        if unknown := set(rules) - {*names, *_SHORT_NAMES.values()}:
            raise UsageError(f"--bids-filter-file has {min(unknown)!r}. Give {', '.join(names)}.")

    def is_wanted(scan: Scan) -> bool:
        datatype = scan.relative_path.split("/")[-2]
        own = {**scan.entities, "suffix": scan.suffix, "datatype": datatype}
        return all(
            any(_matches(own.get(_SHORT_NAMES.get(name, name)), value) for value in _listed(values))
            for name, values in filters.get(_KINDS.get(scan.suffix, "fmap"), {}).items()
        )

    return is_wanted


def chosen_sessions(settings: Settings, present: Collection[str]) -> list[str]:
    """Those that `--session-label` or else the filter names for runs. None stands for all."""
    path = settings.bids_filter_file
    rules = (read_sidecar(path) if path else {}).get("bold", {})
    named = _listed(rules.get("session", rules.get("ses")))
    if settings.session_label or None in named or "*" in named:
        return sorted(set(settings.session_label))
    return sorted({next((s for s in present if _matches(s, own)), str(own)) for own in named})


def selection_label(sessions: Collection[str]) -> str:
    """The `ses-` label of these sessions together, such as `02+04`."""
    labels = sorted(set(sessions), key=lambda label: natural_order(Path(label)))
    label = "+".join(labels)
    if len(labels) < 3 or len(label) <= _LONGEST_SELECTION:
        return label
    return f"{labels[0]}+{len(labels) - 2}more{zlib.crc32(label.encode()):08x}+{labels[-1]}"


def _listed(values: object) -> list[object]:
    return values if isinstance(values, list) else [values]


def _matches(own: str | None, wanted: object) -> bool:
    if own is None or wanted is None:
        return own is wanted
    if own.isdecimal() and str(wanted).isdecimal():
        return int(own) == int(str(wanted))
    return wanted in ("*", own)
