"""The template's atlases in the animal's own space."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from macaqueprep.anat.labels import carry_atlases
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.templates.hemispheres import sided_rows
from macaqueprep.templates.model import Parcellation, Template


@dataclass(frozen=True, eq=False)
class NativeAtlas:
    parcellation: Parcellation
    labels: Volume
    is_left: np.ndarray
    n_voxels: np.ndarray  # of each region on each side


class Sides:
    """Labels are the same in both hemispheres, so this tells them apart: 1 right, 2 left."""

    def __init__(self, grid: Grid) -> None:
        self.volume = Volume(np.zeros(grid.shape, np.uint8), grid.affine)

    def add(self, labels: Volume, is_left: np.ndarray) -> None:
        is_new = (labels.data > 0) & (self.volume.data == 0)
        self.volume.data[is_new] = 1 + is_left[is_new]


def atlases_in_native(anatomy: Anatomy, template: Template) -> Iterator[NativeAtlas]:
    grid = anatomy.native.head.grid
    warp = anatomy.warp
    carried = carry_atlases(template, grid, warp.moving_to_fixed, warp.fixed_to_moving)
    for level, labels, is_left in carried:
        rows = sided_rows(replace(level, labels=labels.data), is_left)[1]
        n_voxels = np.bincount(rows, minlength=2 * len(level.regions))
        yield NativeAtlas(level, labels, is_left, n_voxels)
