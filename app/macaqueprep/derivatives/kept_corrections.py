"""The output folder's copies of the masks, edits and starts that a user gave for one animal."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from macaqueprep.errors import InputError, UsageError
from macaqueprep.files import ledger
from macaqueprep.files.reading import read_text
from macaqueprep.files.writing import atomic_path
from macaqueprep.settings.flags import CorrectionKind

_Name = Annotated[str, msgspec.Meta(pattern=r"^(?!\.\.$)[^/]*$")]
# A file to copy, a point map to write, or None where there is nothing to store.
Source = Path | np.ndarray | None


class Correction(msgspec.Struct, frozen=True, order=True):
    flag: CorrectionKind
    scan: _Name  # `ses-X` for an anatomy of one session, a run's name, or "" for the whole animal
    file: _Name  # "" stands for the value `header`

    def path(self, folder: Path) -> Path:
        return folder / self.flag / self.scan / self.file


class _Listing(msgspec.Struct):
    corrections: list[Correction]


def corrections_folder(root: Path, label: str) -> Path:
    return root / "sourcedata" / f"sub-{label}"


def read_corrections(folder: Path) -> list[Correction]:
    path = _listing(folder)
    if not path.exists():
        return []
    try:
        return msgspec.json.decode(read_text(path), type=_Listing).corrections
    except (InputError, msgspec.DecodeError) as error:
        raise UsageError(
            f"{path} is damaged ({error}). Remove it, and give the masks, edits and starts of "
            f"{folder.name} again."
        ) from error


def is_stored(folder: Path, corrections: Mapping[Correction, Source]) -> bool:
    return set(read_corrections(folder)) == set(corrections) and all(
        _is_copied(entry.path(folder), source) for entry, source in corrections.items()
    )


def store_corrections(root: Path, folder: Path, corrections: Mapping[Correction, Source]) -> None:
    """Under the animal's lock. Copies that are replaced or dropped go to `logs/superseded`."""
    earlier = read_corrections(folder)

    def set_aside(path: Path) -> None:
        if path.is_file():
            ledger.set_aside(root, path.relative_to(root).as_posix())

    for entry, source in corrections.items():
        path = entry.path(folder)
        if _is_copied(path, source):
            continue
        if isinstance(source, Path):
            with atomic_path(path) as partial:
                partial.write_bytes(source.read_bytes())
                set_aside(path)
        elif source is not None:
            from macaqueprep.spatial.itk_transforms import write_affines  # slow to load

            set_aside(path)
            write_affines(path, [source])
    if not corrections:
        set_aside(_listing(folder))
    elif set(corrections) != set(earlier):
        with atomic_path(_listing(folder)) as partial:
            listing = msgspec.json.encode(_Listing(sorted(corrections)))
            partial.write_bytes(msgspec.json.format(listing) + b"\n")
            set_aside(_listing(folder))
    for entry in earlier:
        if entry.file and entry not in corrections:
            set_aside(entry.path(folder))


def _is_copied(path: Path, source: Source) -> bool:
    if isinstance(source, Path):
        return path.is_file() and path.read_bytes() == source.read_bytes()
    return source is None


def _listing(folder: Path) -> Path:
    return folder / "corrections.json"
