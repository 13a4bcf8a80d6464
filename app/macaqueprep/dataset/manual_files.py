"""Masks and starting transforms that the user gives, as one file or as a folder of them."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from macaqueprep.dataset.scans import Run, entities_of
from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.reading import refuse_large_text

_NOT_OF_THE_SCAN = ("from", "to", "mode", "desc", "label")


def named_entities(path: Path, folder: Path | None = None) -> dict[str, str]:
    """Those that say which scan a file is for: in its name, and in its path below `folder`."""
    parts = path.relative_to(folder).parts if folder else (path.name,)
    pairs = entities_of("_".join(part.partition(".")[0] for part in parts))
    return {key: value for key, value in pairs.items() if key not in _NOT_OF_THE_SCAN}


def pick_for(
    choice: Path | None,
    scans: Sequence[Mapping[str, str]],
    fits: Callable[[Path], bool],
    needed: Collection[str] = (),
) -> Path | None:
    """In a folder, the file that names most of one scan's entities, and all `needed` ones."""
    if choice is None or not choice.is_dir():
        return choice
    named = {p: named_entities(p, choice) for p in sorted(choice.rglob("[!.]*")) if fits(p)}
    counts = {
        path: len(entities)
        for path, entities in named.items()
        if set(needed) <= set(entities) and any(entities.items() <= own.items() for own in scans)
    }
    best = [path for path, count in counts.items() if count == max(counts.values())]
    if len(best) > 1:
        raise UsageError(f"{best[0]} and {best[1]} are for the same scan. Remove one.")
    return next(iter(best), None)


def is_transform_from(source: str, path: Path) -> bool:
    """One that names no direction is taken to have the right one."""
    is_linear = path.suffix in (".txt", ".tfm", ".mat") and path.stem.endswith("_xfm")
    return is_linear and entities_of(path.stem).get("from", source) == source


def starting_transform(choice: str | Path | None, run: Run) -> np.ndarray | None:
    """Points of the anatomy to points of the run, or None to search."""
    if choice == "header":
        return np.eye(4)
    path = start_file(choice, run)
    return read_start(path) if path else None


def start_file(choice: str | Path | None, run: Run) -> Path | None:
    """The file that `--coreg-init` has for this run."""
    if not isinstance(choice, Path):
        return None
    return pick_for(choice, [entities_of(run.stem)], partial(is_transform_from, "boldref"))


def read_start(path: Path) -> np.ndarray:
    from macaqueprep.spatial.itk_transforms import read_affine  # slow to load, and seldom needed

    refuse_large_text(path)
    matrix = read_affine(path)
    if not np.isfinite(matrix).all() or np.linalg.det(matrix) <= 0:
        raise InputError(
            f"{path.name} mirrors the image, which would swap the hemispheres. Give a rotation."
        )
    return matrix
