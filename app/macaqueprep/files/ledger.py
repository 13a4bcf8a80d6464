"""What macaqueprep has written into an output folder, so that it destroys nothing else.

The ledger has a line for each file and content. It lies in the output folder, and not in the work
folder, which users delete. A file that it does not list is kept in `logs/superseded`.
"""

import itertools
import os
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from pathlib import Path

from isal import isal_zlib

SUPERSEDED = "logs/superseded"
WORK_PREFIX = "macaqueprep-"  # of our folders in a work folder, which may lie in the output folder
_BLOCK_BYTES = 2**22
_MOST_NAMES = 10  # in the messages of one animal
_EDITED, _UNKNOWN = "edited", "unknown"


def ledger_folder(root: Path) -> Path:
    return root / "logs" / "written"


def open_ledger(root: Path) -> None:
    """From now on, every file that is written under `root` goes through `note_replacement`."""
    ledger_folder(root).mkdir(parents=True, exist_ok=True)


def checksum(path: Path) -> int:
    value = 0
    with path.open("rb") as stream:
        while block := stream.read(_BLOCK_BYTES):
            value = isal_zlib.crc32(block, value)
    return value


def note_replacement(path: Path, new: Path) -> None:
    """Before `new` takes the place of `path`. Outside an output folder it does nothing."""
    root = next((folder for folder in path.parents if ledger_folder(folder).is_dir()), None)
    if root is None or not _is_output(name := path.relative_to(root).as_posix()):
        return
    content = _content(new)
    if path.is_file() and (old := _content(path)) != content:
        _keep_unless_ours(root, name, old)
    _enter(root, name, content)


def vouch_for(root: Path, stamps: Mapping[str, Sequence[int]]) -> None:
    """Enter files that were written with this size, time and checksum, by any version."""
    open_ledger(root)
    for name, stamp in stamps.items():
        if _standing(root, name, content := (stamp[0], stamp[2])):
            _enter(root, name, content)


def keep_unless_ours(root: Path, name: str) -> None:
    """Copy a file that is about to go, unless it is just as macaqueprep wrote it."""
    if (root / name).is_file():
        _keep_unless_ours(root, name, _content(root / name))


def discard(root: Path, path: Path) -> None:
    keep_unless_ours(root, path.relative_to(root).as_posix())
    path.unlink(missing_ok=True)


def set_aside(root: Path, name: str) -> None:
    """Move a file to where no search for its name finds it."""
    content = _content(root / name)
    is_edited = _standing(root, name, content) == _EDITED
    (root / name).replace(_place_for(root, name, content, is_edited))
    if is_edited:
        _note_kept(root, name, _EDITED)


def take_news(root: Path, owner: str) -> Iterator[str]:
    """Sentences about the files that were kept since the user was last told, by any call."""
    path = _news(root, owner)
    entries = [line.partition("\t") for line in dict.fromkeys(_read(path).split("\n"))]
    edited = [name for standing, _, name in entries if standing == _EDITED]
    unknown = [name for standing, _, name in entries if standing == _UNKNOWN]
    for name in edited[:_MOST_NAMES]:
        yield f"warn: {name} was changed by hand. Your version is now in {SUPERSEDED}."
    if len(edited) > _MOST_NAMES:
        yield f"warn: So are {len(edited) - _MOST_NAMES} more files that were changed by hand."
    if unknown:
        yield (
            f"{len(unknown)} file(s) such as {unknown[0]} were replaced. Nothing tells whether "
            f"they were changed by hand, so they are kept in {SUPERSEDED}."
        )
    path.unlink(missing_ok=True)


def _is_output(name: str) -> bool:
    """Working files are not, and neither are the copies of users' own files."""
    first, *rest = name.split("/")
    is_working = (first == "logs" and len(rest) > 1) or f"/{WORK_PREFIX}" in f"/{name}"
    return not is_working and first != "sourcedata"


def _keep_unless_ours(root: Path, name: str, content: tuple[int, int]) -> None:
    """It is copied, so that other calls never find the file absent."""
    if standing := _standing(root, name, content):
        place = _place_for(root, name, content, standing == _EDITED)
        if not place.exists():
            shutil.copyfile(root / name, place)
        _note_kept(root, name, standing)


def _standing(root: Path, name: str, content: tuple[int, int]) -> str | None:
    """None for a content that macaqueprep wrote under this name."""
    ledger, line = _ledger(root, name), _line(name, content)
    if line in (seen := _lines_seen(ledger)):
        return None
    text = _read(ledger)
    seen.update(text.splitlines(keepends=True))
    if line in text:
        return None
    return _EDITED if f"\t{name}\n" in text else _UNKNOWN


def _enter(root: Path, name: str, content: tuple[int, int]) -> None:
    ledger, line = _ledger(root, name), _line(name, content)
    _append(ledger, line)
    _lines_seen(ledger).add(line)


@lru_cache(maxsize=4)
def _lines_seen(ledger: Path) -> set[str]:
    """A ledger only grows, so it is read again only for a line that this process has not seen."""
    return set()


def _place_for(root: Path, name: str, content: tuple[int, int], is_edited: bool) -> Path:
    """It keeps the file's folders, and is free unless it holds the very same content."""
    ending = f"edited-{time.strftime('%Y%m%d-%H%M%S')}" if is_edited else "old"
    first = root / SUPERSEDED / f"{name}.{ending}"
    first.parent.mkdir(parents=True, exist_ok=True)
    places = itertools.chain([first], (Path(f"{first}-{n}") for n in itertools.count(2)))
    return next(
        place
        for place in places
        if not os.path.lexists(place) or (place.is_file() and _content(place) == content)
    )


def _note_kept(root: Path, name: str, standing: str) -> None:
    open_ledger(root)
    _append(_news(root, _owner(name)), f"{standing}\t{name}\n")


def _content(path: Path) -> tuple[int, int]:
    return path.stat().st_size, checksum(path)


def _line(name: str, content: tuple[int, int]) -> str:
    return f"{content[1]:08x}\t{content[0]}\t{name}\n"


def _owner(name: str) -> str:
    """Whose lock covers the file, so that no two machines append to one list."""
    first = name.split("/")[0].removesuffix(".html")
    return first if first == "group" or first.startswith("sub-") else "dataset"


def _ledger(root: Path, name: str) -> Path:
    return ledger_folder(root) / f"{_owner(name)}.txt"


def _news(root: Path, owner: str) -> Path:
    return ledger_folder(root) / f"{owner}_untold.txt"


def _read(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except FileNotFoundError:
        return ""


def _append(path: Path, line: str) -> None:
    with path.open("ab") as stream:
        stream.write(os.fsencode(line))
