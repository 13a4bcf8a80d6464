"""Finding the participants, and the scans of each, that a call asks for."""

import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from bids.layout import BIDSLayout, BIDSLayoutIndexer

from macaqueprep.dataset.naming_faults import own_scans, unrecognised_runs, without_clashes
from macaqueprep.dataset.records import Dataset, Participant, Run, Scan, entities_of
from macaqueprep.dataset.sidecars import applicable_sidecars
from macaqueprep.errors import UsageError
from macaqueprep.findings import Finding
from macaqueprep.settings import Settings

_SUBJECT_FOLDER = re.compile(r"sub-([A-Za-z0-9+]+)")
_IMAGE_PLACE = re.compile(r"sub-[^/]+/(?:ses-([^/]+)/)?(anat|func|fmap)/[^./][^/]*")
_FIELD_SUFFIXES = (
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
    **dict.fromkeys(("T1w", "T2w"), "anat"),
    **dict.fromkeys(("bold", "cbv", "sbref"), "func"),
    **dict.fromkeys(_FIELD_SUFFIXES, "fmap"),
}


def discover(settings: Settings) -> Dataset:
    root = settings.bids_dir
    labels = _choose_labels(root, settings.participant_label)
    scans = _index(root, labels)
    everything = [scan for by_suffix in scans.values() for s in by_suffix.values() for scan in s]
    check_filter("session", settings.session_label, (scan.session for scan in everything))
    check_filter("task", settings.task_id, (scan.entities.get("task") for scan in everything))
    participants = []
    skipped = [
        f"{path.name} is skipped: a BIDS label has only letters and digits."
        for path in sorted(root.glob("sub-*/"))
        if not (settings.participant_label or _SUBJECT_FOLDER.fullmatch(path.name))
    ]
    for label in labels:
        sessions = {
            s.session for suffix in ("T1w", "T2w", "bold", "cbv") for s in scans[label][suffix]
        }
        wanted = sessions & set(settings.session_label) if settings.session_label else sessions
        if wanted or settings.participant_label:
            participants.append(_select(label, scans[label], settings))
        else:
            where = " in the chosen sessions" if sessions else ""
            skipped.append(f"sub-{label} is skipped: it has no anatomical or BOLD scan{where}.")
    if not any(participant.t1w_scans or participant.runs for participant in participants):
        raise UsageError(
            f"Nothing to process: no chosen participant in {root} has a T1w scan or a run. "
            "macaqueprep looks for sub-*/[ses-*/]anat/*_T1w.nii[.gz] and func/*_bold.nii[.gz]."
        )
    return Dataset(tuple(participants), tuple(skipped))


def subject_labels(root: Path) -> list[str]:
    try:
        names = sorted(path.name for path in root.iterdir() if path.is_dir())
    except OSError as error:
        raise UsageError(f"The folder {root} cannot be read: {error.strerror}.") from error
    return [match[1] for match in map(_SUBJECT_FOLDER.fullmatch, names) if match]


def _choose_labels(root: Path, asked: Sequence[str]) -> list[str]:
    if not root.is_dir():
        raise UsageError(f"The BIDS folder {root} does not exist, or is not a folder.")
    present = subject_labels(root)
    if not present:
        nested = next(root.glob("*/sub-*/"), None)
        hint = f"Did you mean {nested.parent}?" if nested else "In a container, check the mount."
        raise UsageError(f"{root} has no sub-* folder. {hint}")
    check_filter("participant", asked, present)
    return [label for label in present if not asked or label in asked]


def check_filter(kind: str, asked: Sequence[str], present: Iterable[str | None]) -> None:
    known = sorted(set(filter(None, present)))
    if unknown := [label for label in asked if label not in known]:
        shown = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
        choices = f"Choose from: {shown}." if known else f"The data have no {kind} labels."
        raise UsageError(f"There is no {kind} {', '.join(unknown)}. {choices}")


def _index(root: Path, labels: Sequence[str]) -> dict[str, dict[str, list[Scan]]]:
    """Scans by participant and suffix. Other participants' folders are never entered."""
    chosen = "|".join(re.escape(label) for label in labels)
    ignored = [
        re.compile(r"/\."),
        re.compile(rf"^/(?!sub-(?:{chosen})(?:/|$)|[^/]+\.(?:json|tsv)$)."),
    ]
    # Sidecars are read later and one run at a time, so that a broken one fails only its own run.
    indexer = BIDSLayoutIndexer(validate=False, ignore=ignored, index_metadata=False)
    with warnings.catch_warnings(action="ignore"):
        layout = BIDSLayout(root, validate=False, indexer=indexer, config="bids")
    sidecars: dict[Path, list[Path]] = {}
    for query in ({"extension": ".json"}, {"extension": ".tsv", "suffix": "events"}):
        for path in _query(layout, root, **query):
            sidecars.setdefault(path.parent, []).append(path)
    scans: dict[str, dict[str, list[Scan]]] = {
        label: {suffix: [] for suffix in _DATATYPES} for label in labels
    }
    for suffix, datatype in _DATATYPES.items():
        for path in _query(layout, root, suffix=suffix, extension=[".nii", ".nii.gz"]):
            relative = path.relative_to(root)
            place = _IMAGE_PLACE.fullmatch(relative.as_posix())
            stem = path.name.rsplit("_", 1)[0]
            if place and place[2] == datatype and entities_of(stem).get("part", "mag") == "mag":
                inherited = [p for up in relative.parents for p in sidecars.get(root / up, [])]
                found = applicable_sidecars(stem, suffix, inherited)
                tables = [p for p in inherited if p.suffix == ".tsv"]
                *_, events = None, *applicable_sidecars(stem, "events", tables)
                scan = Scan(path, relative.as_posix(), place[1], stem, suffix, found, events)
                scans[relative.parts[0].removeprefix("sub-")][suffix].append(scan)
    return scans


def _query(layout: Any, root: Path, **entities: Any) -> list[Path]:
    paths = (Path(name) for name in layout.get(return_type="filename", **entities))
    return sorted((root / path.relative_to(layout.root) for path in paths), key=_natural_order)


def _natural_order(path: Path) -> list[str]:
    """Sorts run-2 before run-10."""
    return [part.zfill(12) if part.isdigit() else part for part in re.split(r"(\d+)", str(path))]


def _select(label: str, scans: dict[str, list[Scan]], settings: Settings) -> Participant:
    def in_sessions(scan: Scan) -> bool:
        return not settings.session_label or scan.session in settings.session_label

    def is_wanted_run(scan: Scan) -> bool:
        in_tasks = not settings.task_id or scan.entities.get("task") in settings.task_id
        return in_tasks and in_sessions(scan) and not settings.anat_only

    series = sorted(scans["bold"] + scans["cbv"], key=lambda scan: _natural_order(scan.path))
    # Anatomy is often scanned on another day than the runs, so any session's may serve.
    t1w_scans, findings = own_scans(label, sorted(scans["T1w"], key=lambda s: not in_sessions(s)))
    runs, run_findings = own_scans(label, list(filter(is_wanted_run, series)))
    runs, clashes = without_clashes(runs)
    findings += run_findings + clashes
    if not settings.anat_only:
        findings += unrecognised_runs(settings.bids_dir, label, {s.path for s in series})
        if not runs:
            findings.append(Finding("note", "dataset", "There is no BOLD run to process."))
    field_scans = tuple(
        scan for suffix in (*_FIELD_SUFFIXES, "sbref", "bold", "cbv") for scan in scans[suffix]
    )
    return Participant(label, tuple(t1w_scans), _group_echoes(runs), field_scans, tuple(findings))


def _group_echoes(scans: list[Scan]) -> tuple[Run, ...]:
    echoes: dict[str, list[Scan]] = {}
    for scan in scans:
        echoes.setdefault(re.sub(r"_echo-[^_]+", "", scan.stem), []).append(scan)
    return tuple(Run(stem, tuple(group)) for stem, group in echoes.items())
