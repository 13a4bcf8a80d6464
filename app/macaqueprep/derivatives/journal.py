"""A list of the files that were begun for one animal, so that a killed call forgets none."""

import re
from collections.abc import Iterable
from pathlib import Path

from macaqueprep.files import remove_partial_files


def state_folder(root: Path, owner: str) -> Path:
    """What calls keep for one another about `sub-X`, the `group` or the `dataset`."""
    return root / "logs" / "resume" / owner


def with_sidecars(names: Iterable[str]) -> list[str]:
    pairs = ((name, re.sub(r"(\.nii|\.\w+(?=\.gii))?\.\w+$", ".json", name)) for name in names)
    return list(dict.fromkeys(name for pair in pairs for name in pair))


def note_begun(root: Path, name: str) -> None:
    if not (owner := name.split("/")[0]).startswith("tpl-"):
        _path(root, owner).parent.mkdir(parents=True, exist_ok=True)
        with _path(root, owner).open("a", encoding="utf-8", errors="surrogateescape") as journal:
            journal.write(f"\n{name}")


def begun_files(root: Path, owner: str) -> set[str]:
    """Those written since the owner's record was."""
    journal = _path(root, owner)
    text = journal.read_text("utf-8", "surrogateescape") if journal.exists() else ""
    return set(filter(None, text.split("\n")))


def set_aside_all_but(root: Path, owner: str, earlier: Iterable[str], kept: Iterable[str]) -> int:
    """Move our other files to where no search finds them, and count them. Users' files stay."""
    begun, folder = begun_files(root, owner), root / "logs" / "superseded"
    stale = set(with_sidecars([*earlier, *begun])) - set(with_sidecars(kept))
    paths = [root / name for name in stale if name.startswith(f"{owner}/") and "/../" not in name]
    paths = [path for path in paths if path.is_file()]
    for path in paths:
        folder.mkdir(parents=True, exist_ok=True)
        path.replace(folder / f"{path.name}.old")
    remove_partial_files(root / owner)
    _path(root, owner).unlink(missing_ok=True)
    return len(paths)


def _path(root: Path, owner: str) -> Path:
    return state_folder(root, owner) / "begun.txt"
