"""One scan that a dataset holds under two names."""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from macaqueprep.dataset.images import read_scan_header
from macaqueprep.dataset.scans import Participant, Scan
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.nifti_header import open_image

_VOXELS_PER_PIECE = 8192


@dataclass(frozen=True)
class _Held:
    animal: str
    scan: Scan


def judge_copies(participants: Sequence[Participant]) -> dict[str, list[Finding]]:
    """Warnings for each animal that shares a scan with another, by the animal's name.

    Only the start of each image is read, unless it equals another's.
    """
    if len(participants) < 2:
        return {}
    held = [
        _Held(participant.name, scan) for participant in participants for scan in participant.scans
    ]
    wholes: dict[Hashable, str | None] = {}

    def whole(scan: Scan) -> str | None:
        if (file := _identity(scan.path)) not in wholes:
            wholes[file] = _digest(scan, None)
        return wholes[file]

    findings: dict[str, list[Finding]] = {}
    for alike in _shared(held, lambda scan: _digest(scan, 1)):
        for copies in _shared(alike, whole):
            for own in copies:
                other = next(copy for copy in copies if copy.animal != own.animal)
                message = (
                    f"{own.scan.path.name} holds the same image as {other.scan.path.name} of "
                    f"{other.animal}. One of them is filed under the wrong animal, or one animal "
                    "has two names. Remove the wrong one."
                )
                findings.setdefault(own.animal, []).append(Finding("warn", "duplicate", message))
    return findings


def _shared(held: Sequence[_Held], digest: Callable[[Scan], str | None]) -> Iterator[list[_Held]]:
    """The groups of scans that have one digest, and belong to several animals."""
    groups: dict[str | None, list[_Held]] = {}
    for entry in held:
        groups.setdefault(digest(entry.scan), []).append(entry)
    for key, group in groups.items():
        if key and len({entry.animal for entry in group}) > 1:
            yield group


def _identity(path: Path) -> Hashable:
    """The same for all links to one file, as DataLad makes for equal files."""
    status = path.stat()
    return (status.st_dev, status.st_ino) if status.st_ino else path


def _digest(scan: Scan, n_pieces: int | None) -> str | None:
    """Of the first pieces that are not flat, or of all. None for a blank or unreadable image."""
    with suppress(InputError):  # the scan's own check says why
        digest = hashlib.sha256()
        is_blank = True
        for piece in islice(_rises(scan), n_pieces):
            digest.update(piece)
            is_blank = False
        return None if is_blank else digest.hexdigest()
    return None


def _rises(scan: Scan) -> Iterator[bytes]:
    """Where the voxels rise, in the file's order. No header, scale or data type changes that."""
    header = read_scan_header(scan)
    n_voxels = math.prod(header.grid.shape) * header.n_frames
    with open_image(scan.path) as stream:
        stream.seek(header.data_offset)
        for start in range(0, n_voxels, _VOXELS_PER_PIECE):
            n_bytes = min(_VOXELS_PER_PIECE, n_voxels - start) * header.dtype.itemsize
            if len(block := stream.read(n_bytes)) < n_bytes:
                raise EOFError
            values = np.frombuffer(block, header.dtype)
            if (rises := values[1:] > values[:-1]).any():
                yield f"{header.grid.shape} {start}".encode() + np.packbits(rises).tobytes()
