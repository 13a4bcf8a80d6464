"""One scan that a dataset holds under two names."""

import hashlib
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from macaqueprep.dataset.scans import Participant, Scan, grouped
from macaqueprep.errors import InputError
from macaqueprep.files.reading import open_unzipped
from macaqueprep.records.findings import FindingOnScan, copy_across_animals
from macaqueprep.spatial.nifti import read_header

_VOXELS_PER_PIECE = 8192


@dataclass(frozen=True)
class _Filed:
    animal: str
    record: str  # the name of its anatomy or run
    scan: Scan


def judge_copies(participants: Sequence[Participant]) -> dict[str, list[FindingOnScan]]:
    """A hold for each scan that an animal shares with another, by the animal's name.

    Only the start of each image is read, unless it equals another's.
    """
    if len(participants) < 2:
        return {}
    filed = [entry for participant in participants for entry in _filed(participant)]
    wholes: dict[Hashable, str | None] = {}

    def whole(scan: Scan) -> str | None:
        if (file := _identity(scan.path)) not in wholes:
            wholes[file] = _digest(scan, None)
        return wholes[file]

    findings: dict[str, list[FindingOnScan]] = {}
    for alike in _shared(filed, lambda scan: _digest(scan, 1)):
        for copies in _shared(alike, whole):
            for own in copies:
                other = next(copy for copy in copies if copy.animal != own.animal)
                hold = copy_across_animals(own.scan.path.name, other.scan.path.name, other.animal)
                on_scan = FindingOnScan(**vars(hold), scan=own.record)
                findings.setdefault(own.animal, []).append(on_scan)
    return findings


def _filed(participant: Participant) -> Iterator[_Filed]:
    for anatomy in participant.anatomies:
        for scan in (*anatomy.t1w_scans, *anatomy.t2w_scans):
            for own in filter(None, (scan, scan.second_inversion)):
                yield _Filed(participant.name, anatomy.name, own)
    for run in participant.runs:
        yield from (_Filed(participant.name, run.stem, scan) for scan in run.echoes)


def _shared(
    filed: Sequence[_Filed], digest: Callable[[Scan], str | None]
) -> Iterator[list[_Filed]]:
    """The groups of scans that have one digest, and belong to several animals."""
    for key, group in grouped(filed, lambda entry: digest(entry.scan)).items():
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
    header = read_header(scan.path, scan.voxel_scale)
    n_voxels = math.prod(header.grid.shape) * header.n_frames
    with open_unzipped(scan.path) as stream:
        stream.seek(header.data_offset)
        for start in range(0, n_voxels, _VOXELS_PER_PIECE):
            n_bytes = min(_VOXELS_PER_PIECE, n_voxels - start) * header.dtype.itemsize
            if len(block := stream.read(n_bytes)) < n_bytes:
                raise EOFError
            values = np.frombuffer(block, header.dtype)
            if (rises := values[1:] > values[:-1]).any():
                yield f"{header.grid.shape} {start}".encode() + np.packbits(rises).tobytes()
