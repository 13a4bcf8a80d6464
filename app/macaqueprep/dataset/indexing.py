"""The scans of chosen participants, by pybids, each with the sidecars that it inherits."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids.layout import BIDSLayout, BIDSLayoutIndexer

from macaqueprep.dataset.scans import RecordingFile, Scan, entities_of, natural_order
from macaqueprep.dataset.sidecars import applicable_sidecars
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.reading import refuse_large_text

FIELD_SUFFIXES = (
    "phasediff",
    "phase1",
    "phase2",
    "fieldmap",
    "magnitude",
    "magnitude1",
    "magnitude2",
    "epi",
)
_DATATYPES = {
    **dict.fromkeys(("T1w", "T2w", "UNIT1", "MP2RAGE"), "anat"),
    **dict.fromkeys(("bold", "cbv", "sbref"), "func"),
    **dict.fromkeys(FIELD_SUFFIXES, "fmap"),
}
_IMAGE = re.compile(
    r"sub-([^/]+)/(?:ses-([^/]+)/)?(anat|func|fmap)/([^./][^/]*)_(\w+)\.nii(?:\.gz)?"
)
_RECORDING = re.compile(r"(?:(.+)_)?(physio|stim|timeseries)\.tsv(?:\.gz)?")


class _Unwanted:
    """A pattern for pybids whose cost does not grow with the number of participants."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._folders = {f"sub-{label}" for label in labels}

    def search(self, path: str) -> bool:
        top, *rest = path.strip("/").split("/")
        is_inherited = not rest and top.endswith((".json", ".tsv", ".tsv.gz"))
        is_unfit = "/." in path or not path.isprintable()  # as a name that is not UTF-8
        return is_unfit or not (top in self._folders or top in ("", ".") or is_inherited)


def index_scans(root: Path, labels: Sequence[str]) -> dict[str, list[Scan]]:
    """By participant, in natural order. Other participants' folders are never entered."""
    try:
        refuse_large_text(root / "dataset_description.json")  # pybids reads it
    except InputError as error:
        raise UsageError(str(error)) from error
    # Sidecars are read later and one run at a time, so that a broken one fails only its own run.
    indexer = BIDSLayoutIndexer(validate=False, ignore=[_Unwanted(labels)], index_metadata=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            layout = BIDSLayout(root, validate=False, indexer=indexer, config="bids")
    except Exception as error:  # pybids has no error class of its own for these
        raise UsageError(
            f"{root} cannot be indexed ({type(error).__name__}: {error}). Check its permissions, "
            "that its path is UTF-8, and that dataset_description.json holds one JSON object."
        ) from error
    paths = sorted(
        (Path(name).relative_to(layout.root) for name in layout.files), key=natural_order
    )
    tables: dict[tuple[Path, str], list[Path]] = {}
    for path in paths:
        tables.setdefault((path.parent, path.suffix), []).append(root / path)

    def inherited(path: Path, stem: str, suffix: str, extension: str) -> tuple[Path, ...]:
        above = [table for up in path.parents for table in tables.get((up, extension), [])]
        return applicable_sidecars(stem, suffix, above)

    def recordings(path: Path, stem: str) -> tuple[RecordingFile, ...]:
        """Of each kind and label, the most specific that applies."""
        found = {}
        for up in reversed(path.parents):
            near = [*tables.get((up, ".tsv"), []), *tables.get((up, ".gz"), [])]
            for table in sorted(near, key=lambda table: table.name.count("_")):
                if not (name := _RECORDING.fullmatch(table.name)):
                    continue
                own = re.findall(r"(?:^|_)((?:recording|desc)-[^_]+)", name[1] or "")
                whole = "_".join([stem, *own])
                if applicable_sidecars(whole, name[2], [Path(table.name.removesuffix(".gz"))]):
                    label = "_".join(entity.partition("-")[2] for entity in own)
                    sidecars = inherited(path, whole, name[2], ".json")
                    found[name[2], label] = RecordingFile(table, name[2], label, sidecars)
        return tuple(found.values())

    scans: dict[str, list[Scan]] = {label: [] for label in labels}
    for path in paths:
        if not (place := _IMAGE.fullmatch(path.as_posix())):
            continue
        label, session, datatype, stem, suffix = place.groups()
        if _DATATYPES.get(suffix) == datatype and entities_of(stem).get("part", "mag") == "mag":
            sidecars = inherited(path, stem, suffix, ".json")
            *_, events = None, *inherited(path, stem, "events", ".tsv")
            scan = Scan(root / path, path.as_posix(), session, stem, suffix, sidecars, events)
            if suffix in ("bold", "cbv"):
                of_events = inherited(path, stem, "events", ".json")
                scan = replace(scan, recordings=recordings(path, stem), events_sidecars=of_events)
            scans[label].append(scan)
    return scans
