"""A list of the files that were begun for one animal, so that a killed call forgets none."""

import re
from collections.abc import Iterable
from pathlib import Path

from macaqueprep.files import ledger
from macaqueprep.files.writing import remove_partial_files, write_text
from macaqueprep.records.names import FREESURFER


def state_folder(root: Path, owner: str) -> Path:
    """What calls keep for one another about `sub-X`, the `group` or the `dataset`."""
    return root / "logs" / "resume" / owner


def with_sidecars(names: Iterable[str]) -> list[str]:
    listed = []
    for name in names:
        listed.append(name)
        if f"/{FREESURFER}/" not in name:  # its files have none
            listed.append(re.sub(r"(\.nii|\.dtseries|\.\w+(?=\.gii))?\.\w+$", ".json", name))
    return list(dict.fromkeys(listed))


def note_begun(root: Path, name: str) -> None:
    ledger.open_ledger(root)
    if not (owner := name.split("/")[0]).startswith("tpl-"):
        _path(root, owner).parent.mkdir(parents=True, exist_ok=True)
        with _path(root, owner).open("a", encoding="utf-8", errors="surrogateescape") as journal:
            journal.write(f"\n{name}")


def begun_files(root: Path, owner: str) -> set[str]:
    """Those written since the owner's record was."""
    journal = _path(root, owner)
    text = journal.read_text("utf-8", "surrogateescape") if journal.exists() else ""
    return set(filter(None, text.split("\n")))


def stale_files(root: Path, owner: str, earlier: Iterable[str], kept: Iterable[str]) -> list[str]:
    """Our files that are there but not to be kept. Users' own are in neither list."""
    stale = set(with_sidecars([*earlier, *begun_files(root, owner)])) - set(with_sidecars(kept))
    own = (name for name in stale if name.startswith(f"{owner}/") and "/../" not in name)
    return sorted(name for name in own if (root / name).is_file())


def set_aside(root: Path, names: Iterable[str]) -> None:
    for name in names:
        ledger.set_aside(root, name)


def start_afresh(root: Path, owner: str, undecided: Iterable[str] = ()) -> None:
    """Once the owner's record is written. A later call decides about the `undecided` files."""
    write_text(_path(root, owner), "".join(f"\n{name}" for name in undecided))
    remove_partial_files(root / owner)


def _path(root: Path, owner: str) -> Path:
    return state_folder(root, owner) / "begun.txt"
