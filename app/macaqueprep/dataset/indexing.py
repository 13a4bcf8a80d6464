"""The scans of chosen participants, by pybids, each with the sidecars that it inherits."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids.layout import BIDSLayout, BIDSLayoutIndexer

from macaqueprep.dataset.companions import (
    as_companion,
    by_rarest_word,
    events_of,
    is_hidden,
    recordings_of,
    sidecars_of,
    words_of,
)
from macaqueprep.dataset.scans import (
    IN_ANAT,
    RUN_SUFFIXES,
    Folder,
    Scan,
    entities_of,
    natural_order,
)
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.reading import refuse_large_text

_DATATYPES = {
    **dict.fromkeys(IN_ANAT, "anat"),
    **dict.fromkeys((*RUN_SUFFIXES, "sbref"), "func"),
    **dict.fromkeys(("phasediff", "phase1", "phase2", "fieldmap", "epi"), "fmap"),
    **dict.fromkeys(("magnitude", "magnitude1", "magnitude2"), "fmap"),
}
_IMAGE = re.compile(
    r"sub-([^/]+)/(?:ses-([^/]+)/)?(anat|func|fmap)/([^./][^/]*)_(\w+)\.nii(?:\.gz)?"
)
_ANY_IMAGE = re.compile(r"\.nii(\.gz)?$")


class _Unwanted:
    """A pattern for pybids whose cost does not grow with the number of participants."""

    def __init__(self, root: Path, labels: Sequence[str]) -> None:
        self._root = root
        self._folders = {f"sub-{label}" for label in labels}

    def search(self, path: str) -> bool:
        top, *rest = path.strip("/").split("/")
        is_inherited = not rest and "." in top and not (self._root / top).is_dir()
        is_unfit = "/." in path or not path.isprintable()  # as a name that is not UTF-8
        return is_unfit or not (top in self._folders or top in ("", ".") or is_inherited)


def index_scans(root: Path, labels: Sequence[str]) -> dict[str, Folder]:
    """By participant, in natural order. Other participants' folders are never entered."""
    try:
        refuse_large_text(root / "dataset_description.json")  # pybids reads it
    except InputError as error:
        raise UsageError(str(error)) from error
    # Sidecars are read later and one run at a time, so that a broken one fails only its own run.
    indexer = BIDSLayoutIndexer(
        validate=False, ignore=[_Unwanted(root, labels)], index_metadata=False
    )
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
    others: dict[Path, list[Path]] = {}
    for path in paths:
        if not (_ANY_IMAGE.search(path.name) or is_hidden(path)):
            others.setdefault(path.parent, []).append(root / path)
    companions = {
        up: by_rarest_word(list(filter(None, map(as_companion, own)))) for up, own in others.items()
    }
    folders = {label: Folder([], []) for label in labels}
    for up, own in others.items():
        for label in [up.parts[0].removeprefix("sub-")] if up.parts else labels:
            folders[label].other_files.extend(own)
    for path in paths:
        if not (place := _IMAGE.fullmatch(path.as_posix())):
            continue
        label, session, datatype, stem, suffix = place.groups()
        if _DATATYPES.get(suffix) == datatype and entities_of(stem).get("part", "mag") == "mag":
            indices = [companions[up] for up in path.parents if up in companions]
            above = [f for own in indices for w in ("", *words_of(stem)) for f in own.get(w, ())]
            above.sort(key=lambda file: natural_order(file.path))
            sidecars = sidecars_of(stem, suffix, above)
            scan = Scan(root / path, path.as_posix(), session, stem, suffix, sidecars)
            if scan.is_run:
                scan = replace(
                    scan,
                    events=events_of(stem, above),
                    recordings=recordings_of(stem, above),
                    events_sidecars=sidecars_of(stem, "events", above),
                )
            folders[label].scans.append(scan)
    return folders
