"""`--bids-filter-file`, in fMRIPrep's format."""

from collections.abc import Callable
from pathlib import Path

from macaqueprep.dataset.scans import Scan
from macaqueprep.dataset.sidecars import read_sidecar
from macaqueprep.errors import InputError, UsageError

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


def read_scan_filter(path: Path | None) -> Callable[[Scan], bool]:
    """Whether a scan is wanted. A value is a label, a list, null for absent, or "*" for present."""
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


def _listed(values: object) -> list[object]:
    return values if isinstance(values, list) else [values]


def _matches(own: str | None, wanted: object) -> bool:
    if own is None or wanted is None:
        return own is wanted
    if own.isdecimal() and str(wanted).isdecimal():
        return int(own) == int(str(wanted))
    return wanted in ("*", own)
