"""What a file that no scan reads was meant to be, and for which runs, going by its name."""

import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import SequenceMatcher
from pathlib import Path

from macaqueprep.dataset.companions import (
    RECORDINGS,
    TEXT_TABLE,
    opening_words,
    recording_entities,
    resembles,
    split_name,
    words_of,
)
from macaqueprep.dataset.scans import Scan, entities_of
from macaqueprep.errors import InputError
from macaqueprep.files.reading import read_text

# The folders that BIDS has for other data, which may have events and recordings of their own.
OTHER_DATA = {"anat", "fmap", "beh", "dwi", "perf", "pet", "eeg", "ieeg", "meg", "nirs", "mrs"}
_OTHER_SUFFIXES = {"sbref", "boldref", "phase", "norf", "physioevents", "beh", "scans", "sessions"}
_NO_TABLE = re.compile(r"\.(nii|png|jpe?g|svg|pdf|html|md|docx?|py|m|sh|log|mp4|avi)(\.gz)?", re.I)
_OF_TIMING = re.compile(r"\.(para|prt|ons)", re.I)  # FreeSurfer's, BrainVoyager's and others
_LARGEST_TIMING_MB, _MOST_ONSETS = 1, 500
_SUFFIXES = {
    **{suffix: suffix for suffix in ("events", *RECORDINGS, "bold")},
    **dict.fromkeys(("onsets", "trials", "timing", "evs"), "events"),
    **dict.fromkeys(("eye", "eyetrack", "gaze"), "physio"),
    "cbv": "bold",
}


@dataclass(frozen=True)
class Stray:
    path: Path
    stem: str  # its name without the suffix
    suffix: str  # rightly spelt; "bold" stands for "cbv" too
    is_sidecar: bool

    @property
    def words(self) -> frozenset[str]:
        """Those that name a run."""
        return words_of(self.stem) - set(recording_entities(self.stem))

    @property
    def is_events(self) -> bool:
        return self.suffix == "events" and not self.is_sidecar

    def names(self, stem: str) -> bool:
        return self.words <= words_of(stem)


def as_stray(path: Path) -> Stray | None:
    """None if it is no events file, recording or sidecar of a run."""
    name, extension = split_name(path)
    words = re.findall("[^_ ]+", name)
    is_sidecar = ".js" in extension.lower() or resembles(extension, ".json")
    is_others = _OTHER_SUFFIXES & set(map(str.lower, words))
    if is_others or _NO_TABLE.fullmatch(extension) or is_beside_its_image(path):
        return None
    if entities_of(name).get("part", "mag") != "mag":
        return None
    for place in reversed(range(len(words))):
        # The suffix may be joined by a hyphen, as in run-1-events, or stand before an entity.
        start, _, last = words[place].rpartition("-")
        suffix = next((right for word, right in _SUFFIXES.items() if resembles(last, word)), None)
        is_a_label = bool(start) and "-" not in start
        if suffix and not is_a_label and (is_sidecar or suffix != "bold"):
            later = [word for word in words[place + 1 :] if re.match("[a-z]+-", word)]
            return Stray(path, "_".join([*words[:place], start, *later]), suffix, is_sidecar)
    stem = "_".join(word for word in words if "-" in word)
    if "task-" not in stem:
        return None
    if is_sidecar:
        return Stray(path, stem, "bold", True)
    has_onsets = TEXT_TABLE.fullmatch(extension) and "onset" in opening_words(path)
    is_timing = _OF_TIMING.fullmatch(extension) or has_onsets or _lists_onsets(path)
    return Stray(path, stem, "events", False) if is_timing else None


def _lists_onsets(path: Path) -> bool:
    """As FSL's three columns do, or AFNI's row of times, or a single column of them."""
    try:
        rows = [
            [float(cell.partition(":")[0]) for cell in re.findall(r"[^\s,;*]+", line)]
            for line in read_text(path, [], _LARGEST_TIMING_MB).splitlines()
            if line.strip() and not line.startswith("#")
        ]
    except (InputError, ValueError):
        return False
    if {len(row) for row in rows} in ({1}, {3}) and 0 < len(rows) < _MOST_ONSETS:
        rows = [[row[0] for row in rows]]
    return any(rows) and all(a < b for row in rows for a, b in itertools.pairwise(row))


def is_beside_its_image(path: Path) -> bool:
    images = (path.with_suffix(extension) for extension in (".nii", ".nii.gz"))
    return path.suffix == ".json" and any(map(os.path.lexists, images))


def runs_meant(stray: Stray, runs: Sequence[Scan], root: Path) -> list[Scan]:
    """Those of one animal's runs that it names. Failing that, those with the nearest names."""
    sessions = {name for name in stray.path.relative_to(root).parts if name.startswith("ses-")}
    sessions -= {stray.path.name}
    nearby = [run for run in runs if sessions <= set(run.relative_path.split("/"))]
    candidates = runs if "ses" in entities_of(stray.stem) else nearby
    named = [run for run in candidates if stray.names(run.stem)]
    if named or stray.path.parent.name in OTHER_DATA:
        return named
    if stray.path.parent == root:
        alike = [run for run in runs if _is_misspelt(stray, run)]
        return [] if not alike or _names_another_animals_run(stray, root) else alike
    if stray.is_events:
        nearby = [run for run in nearby if not run.is_of_rest]
    shared = [_n_shared_letters(stray.stem, run.stem) for run in nearby]
    most = max(shared, default=0)
    return [run for run, n in zip(nearby, shared, strict=True) if n == most]


def _plain(text: str) -> str:
    """So that `Run_01` is `run-1`."""
    return re.sub(r"(?<!\d)0+(?=\d)|[\W_]", "", text.lower())


def _n_shared_letters(stem: str, other: str) -> int:
    blocks = SequenceMatcher(None, _plain(stem), _plain(other), False).get_matching_blocks()
    return sum(block.size for block in blocks)


def _is_misspelt(stray: Stray, run: Scan) -> bool:
    def are_alike(word: str, right: str) -> bool:
        pairs = zip(word.partition("-")[::2], right.partition("-")[::2], strict=True)
        has_its_numbers = re.findall(r"\d+", _plain(word)) == re.findall(r"\d+", _plain(right))
        is_close = all(resembles(*pair) for pair in pairs) or _plain(word) == _plain(right)
        return has_its_numbers and is_close

    if "task" in stray.stem.lower() and _plain(stray.stem) in _plain(run.stem):
        return True
    return all(any(are_alike(w, right) for right in words_of(run.stem)) for w in stray.words)


def _names_another_animals_run(stray: Stray, root: Path) -> bool:
    """Only for a name in doubt, since it looks into every animal's folder."""
    images = (path for up in ("sub-*", "sub-*/ses-*") for path in root.glob(f"{up}/func/*.nii*"))
    return any(stray.names(split_name(path)[0]) for path in images)
