"""Telling whether the results under an animal's label are those of the animal that a call brings.

Labels such as `sub-02` recur in every lab, and a container mounts every dataset in one place. So
the scans themselves decide.
"""

import hashlib
import itertools
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec
import numpy as np

from macaqueprep.dataset.scans import Participant
from macaqueprep.derivatives.dataset_files import json_value
from macaqueprep.derivatives.kept_corrections import corrections_folder, read_corrections
from macaqueprep.derivatives.quality_record import latest_record
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.ledger import ledger_folder
from macaqueprep.files.writing import write_json
from macaqueprep.records import names
from macaqueprep.records.quality import SubjectRecord
from macaqueprep.resume.digests import place_digest
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.images import Volume, array_digest, mask_centre_mm
from macaqueprep.spatial.nifti import read_frames, read_header

# Of the finest detail. docs/validation.md has what one scan and two scans of one animal give.
LEAST_LIKENESS = 0.6
_BLOCK_VOXELS = 24


class _Origin(msgspec.Struct):
    place: str = ""  # a digest of the dataset's path
    name: str | None = None  # a digest of its `Name`; None if that was not noted
    scans: dict[str, str | None] = {}  # a fingerprint for each path in it, where that is known


def check_same_animal(participant: Participant, settings: Settings) -> None:
    """Writes nothing. Raises `UsageError` if the output folder has another animal of this label."""
    root, label = settings.output_dir, participant.label
    origin, record = _origin_at_stake(root, label)
    if not origin.scans or _is_same(origin, record, participant, settings):
        return
    theirs = [root / f"sub-{label}", corrections_folder(root, label)]
    folders = " and ".join(f"{path.relative_to(root)}/" for path in theirs if path.exists())
    raise UsageError(
        f"{root} holds the results of another sub-{label}: they were made from other scans than "
        f"those in {settings.bids_dir}. Give this dataset an output folder of its own. If these "
        f"scans are meant to replace the earlier ones, first move {folders} out of the output "
        "folder."
    )


def note_origin(participant: Participant, settings: Settings) -> None:
    """Under the animal's lock, before its results change."""
    root, label = settings.output_dir, participant.label
    scans = _origin_at_stake(root, label)[0].scans
    for scan in participant.scans:
        if fingerprint := _fingerprint(scan.path):
            scans[scan.relative_path] = fingerprint
    origin = _Origin(_place(settings.bids_dir), _name(settings.bids_dir), scans)
    write_json(_origin_path(root, label), msgspec.to_builtins(origin))


def likeness(earlier: Volume, centre_mm: np.ndarray, scan: Volume) -> float:
    """The correlation of the finest detail around a point, which is mostly one scan's own noise.

    `scan` may have been cropped or reordered under a truthful header, or have the same voxels in
    any order under any header.
    """
    shape = np.array(earlier.data.shape)
    centre = np.rint(earlier.grid.world_to_voxel[:3] @ [*centre_mm, 1]).astype(int)
    first = np.clip(centre - _BLOCK_VOXELS // 2, 0, np.maximum(shape - _BLOCK_VOXELS, 0))
    block = tuple(slice(start, start + _BLOCK_VOXELS) for start in first)
    detail = _detail(earlier.data[block])

    def rivals() -> Iterator[np.ndarray]:
        voxels = np.moveaxis(np.indices(earlier.data[block].shape), 0, -1) + first
        to_scan = scan.grid.world_to_voxel @ earlier.affine
        nearest = np.rint(voxels @ to_scan[:3, :3].T + to_scan[:3, 3]).astype(int)
        nearest = np.clip(nearest, 0, np.array(scan.data.shape) - 1)
        yield scan.data[tuple(np.moveaxis(nearest, -1, 0))]
        for order in itertools.permutations(range(3)):
            if (turned := scan.data.transpose(order)).shape == earlier.data.shape:
                for steps in itertools.product((1, -1), repeat=3):
                    yield turned[tuple(slice(None, None, step) for step in steps)][block]

    return max(float(detail @ _detail(rival)) for rival in rivals())


def _detail(block: np.ndarray) -> np.ndarray:
    """The sign of the third mixed difference, as a vector of length 1 or 0."""
    signs = np.sign(np.diff(np.diff(np.diff(block, axis=0), axis=1), axis=2)).ravel()
    return signs / max(float(np.linalg.norm(signs)), 1.0)


def _is_same(
    origin: _Origin, record: SubjectRecord | None, participant: Participant, settings: Settings
) -> bool:
    raw = settings.bids_dir
    is_in_place = origin.place == _place(raw)
    is_renamed = origin.name not in (None, _name(raw))
    known = set(filter(None, origin.scans.values()))
    present = [name for name in origin.scans if os.path.lexists(raw / name)]
    chosen = [scan.relative_path for scan in participant.scans]
    shares_a_scan = False
    changed = []  # under a name that was used before
    for name in dict.fromkeys([*present, *chosen]):
        if (fingerprint := _fingerprint(raw / name)) in known:
            shares_a_scan = True
            if is_in_place or not is_renamed:
                return True
        elif fingerprint and name in origin.scans:
            changed.append(name)
    if shares_a_scan:  # two experiments on one animal may share its anatomy
        return not changed
    if record and _shows_the_same_scan(record, participant, settings, is_in_place and not known):
        return True
    is_same_dataset = is_in_place and not is_renamed
    if not changed:  # the earlier scans are absent or unreadable, and so tell nothing
        is_named = origin.name not in (None, "")
        is_unread = bool(present) and not any(_fingerprint(raw / name) for name in chosen)
        return is_unread or (is_same_dataset and (is_named or bool(present)))
    return is_same_dataset and _holds_another_known_animal(participant.label, settings)


def _shows_the_same_scan(
    record: SubjectRecord, participant: Participant, settings: Settings, trusts_grids: bool
) -> bool:
    """By the native outputs, which have the voxels of the raw scans."""
    root = settings.output_dir
    heads = [
        (root / anatomy.files[head], root / anatomy.files[mask])
        for anatomy in record.anatomies
        if (head := f"{names.head(anatomy.details.weighting)}.nii.gz") in anatomy.files
        and (mask := f"{names.BRAIN_MASK}.nii.gz") in anatomy.files
    ]
    sources = [settings.bids_dir / name for a in record.anatomies for name in a.details.sources]
    for path in dict.fromkeys([*(scan.path for scan in participant.anatomical_scans), *sources]):
        for head_path, mask_path in heads:
            with suppress(InputError):
                brain = _first_frame(mask_path)
                centre_mm = mask_centre_mm(brain.with_data(brain.data > 0))
                scan = _first_frame(path)
                if likeness(_first_frame(head_path), centre_mm, scan) >= LEAST_LIKENESS:
                    return True
    if heads and not trusts_grids:
        return False
    # A run's output is a mean of moved frames, and shows only where the scanner placed it.
    for run in record.runs:
        with suppress(InputError, KeyError):
            reference = read_header(root / run.files[f"{names.BOLDREF}.nii.gz"])
            scan_path = settings.bids_dir / str(run.source)
            if reference.grid.matches(read_header(scan_path, run.details.voxel_scale).grid):
                return True
    return False


def _holds_another_known_animal(label: str, settings: Settings) -> bool:
    own = _origin_path(settings.output_dir, label)
    origins = (_read_origin(path) for path in own.parent.glob("sub-*_origin.json") if path != own)
    return any(
        fingerprint and _fingerprint(settings.bids_dir / name) == fingerprint
        for origin in filter(None, origins)
        for name, fingerprint in origin.scans.items()
    )


def _origin_at_stake(root: Path, label: str) -> tuple[_Origin, SubjectRecord | None]:
    """It has no scans if there are no results or corrections to lose."""
    record, _ = latest_record(root, label)
    has_failed = record is not None and all(scan.verdict == "fail" for scan in record.scans)
    has_results = (root / f"sub-{label}").is_dir() and not has_failed
    if not (has_results or read_corrections(corrections_folder(root, label))):
        return _Origin(), record
    return _read_origin(_origin_path(root, label)) or _origin_on_record(record), record


def _origin_on_record(record: SubjectRecord | None) -> _Origin:
    """For a folder of an earlier version, or one whose logs are gone."""
    if record is None:
        return _Origin()
    sources = [name for anatomy in record.anatomies for name in anatomy.details.sources]
    sources += [run.source for run in record.runs if run.source and run.files]
    folder = Path(str(record.settings.get("bids_dir")))
    return _Origin(_place(folder) if folder.is_absolute() else "", None, dict.fromkeys(sources))


def _fingerprint(path: Path) -> str | None:
    """Of where the first frame's voxels rise, which no header, scale or data type changes."""
    try:
        values = _first_frame(path).data.ravel()
    except InputError:
        return None
    rises = values[1:] > values[:-1]
    return array_digest(np.packbits(rises))[:24] if rises.any() else None


def _first_frame(path: Path) -> Volume:
    header = read_header(path)
    return Volume(next(read_frames(header)), header.grid.affine)


def _place(bids_dir: Path) -> str:
    return place_digest(bids_dir.resolve())


def _name(bids_dir: Path) -> str:
    name = json_value(bids_dir / "dataset_description.json", "Name")
    return hashlib.sha256(ascii(name).encode()).hexdigest()[:24] if name else ""


def _origin_path(root: Path, label: str) -> Path:
    return ledger_folder(root) / f"sub-{label}_origin.json"


def _read_origin(path: Path) -> _Origin | None:
    try:
        return msgspec.json.decode(path.read_bytes(), type=_Origin)
    except (OSError, msgspec.DecodeError):
        return None
