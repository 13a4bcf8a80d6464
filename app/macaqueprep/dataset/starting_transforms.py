"""The transform that `--coreg-init` gives for one run."""

from pathlib import Path

import numpy as np

from macaqueprep.dataset.records import Run, entities_of
from macaqueprep.errors import InputError

_NOT_OF_THE_RUN = ("from", "to", "mode", "desc")


def starting_transform(choice: str | Path | None, run: Run) -> np.ndarray | None:
    """Points of the anatomy to points of the run, or None to search.

    In a folder, the file whose name shares most entities with the run, and has no other, counts.
    """
    if not isinstance(choice, Path):
        return np.eye(4) if choice == "header" else None
    if choice.is_dir():
        own = entities_of(run.stem).items()
        named = {
            path: {k: v for k, v in entities_of(path.stem).items() if k not in _NOT_OF_THE_RUN}
            for path in sorted(choice.rglob("*_xfm.*"))
            if path.suffix in (".txt", ".tfm", ".mat") and "desc-hmc" not in path.name
        }
        matches = [path for path, entities in named.items() if entities.items() <= own]
        if not matches:
            return None
        choice = max(matches, key=lambda path: len(named[path]))
    from macaqueprep.spatial.itk_transforms import read_affine  # slow to load, and seldom needed

    matrix = read_affine(choice)
    if not np.isfinite(matrix).all() or np.linalg.det(matrix) <= 0:
        raise InputError(
            f"{choice.name} mirrors the image, which would swap the hemispheres. Give a rotation."
        )
    return matrix
