"""Masks and starting transforms that the user gives, as one file or as a folder of them."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from macaqueprep.dataset.records import Run, entities_of
from macaqueprep.errors import InputError

_NOT_OF_THE_SCAN = ("from", "to", "mode", "desc", "label")


def pick_for(
    choice: Path | None, scans: Sequence[Mapping[str, str]], fits: Callable[[Path], bool]
) -> Path | None:
    """In a folder, the file whose name has most of one scan's entities, and no others."""
    if choice is None or not choice.is_dir():
        return choice
    named = {
        path: {k: v for k, v in entities_of(path.name).items() if k not in _NOT_OF_THE_SCAN}
        for path in sorted(choice.rglob("[!.]*"))
        if fits(path)
    }
    matches = [path for path in named if any(named[path].items() <= own.items() for own in scans)]
    return max(matches, key=lambda path: len(named[path]), default=None)


def is_transform(path: Path) -> bool:
    is_linear = path.suffix in (".txt", ".tfm", ".mat") and "desc-hmc" not in path.name
    return is_linear and path.stem.endswith("_xfm")


def starting_transform(choice: str | Path | None, run: Run) -> np.ndarray | None:
    """Points of the anatomy to points of the run, or None to search."""
    if not isinstance(choice, Path):
        return np.eye(4) if choice == "header" else None
    path = pick_for(choice, [entities_of(run.stem)], is_transform)
    return read_start(path) if path else None


def read_start(path: Path) -> np.ndarray:
    from macaqueprep.spatial.itk_transforms import read_affine  # slow to load, and seldom needed

    matrix = read_affine(path)
    if not np.isfinite(matrix).all() or np.linalg.det(matrix) <= 0:
        raise InputError(
            f"{path.name} mirrors the image, which would swap the hemispheres. Give a rotation."
        )
    return matrix
