"""What a template is: a head, its masks and its atlases, all on one grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from macaqueprep.records.names import level_title
from macaqueprep.spatial.images import Grid, Volume, array_digest

CEREBELLUM, VENTRICLES = PARTS = ("cerebellum", "ventricles")


class Tissue(IntEnum):
    """The labels of NMT's segmentation."""

    CSF = 1
    CORTEX = 2
    SUBCORTEX = 3
    WHITE = 4
    VESSEL = 5


class Edit(IntEnum):
    """What the user may paint."""

    WHITE = 1
    GREY = 2
    NOT_BRAIN = 3


@dataclass(frozen=True)
class Region:
    index: int
    name: str  # the abbreviation, unique within its level
    full_name: str


TISSUE_REGIONS = tuple(Region(t.value, t.name, t.name.lower()) for t in Tissue)


@dataclass(frozen=True, eq=False)
class Parcellation:
    """One level of an atlas. A label is the same in both hemispheres."""

    atlas: str
    level: int | None  # None for an atlas with no hierarchy
    labels: np.ndarray
    regions: tuple[Region, ...]  # every table row, even one that has no voxel on this grid

    @property
    def title(self) -> str:
        return level_title(self.atlas, self.level)

    @property
    def is_of_one_animal(self) -> bool:
        """An animal's own regions have no sides, and no labels on the template."""
        return not self.labels.size

    def fingerprint(self) -> str:
        return array_digest(self.labels, np.array([f"{r.index} {r.name}" for r in self.regions]))


@dataclass(frozen=True, eq=False)
class Mesh:
    vertices_mm: np.ndarray  # (N, 3)
    triangles: np.ndarray  # (M, 3), anticlockwise seen from outside


@dataclass(frozen=True, eq=False)
class Hemisphere:
    """Two meshes with the same triangles."""

    white: Mesh
    pial: Mesh

    @property
    def middle(self) -> Mesh:
        return Mesh((self.white.vertices_mm + self.pial.vertices_mm) / 2, self.white.triangles)

    def moved(self, point_map: Callable[[np.ndarray], np.ndarray]) -> "Hemisphere":
        white_mm, pial_mm = (point_map(mesh.vertices_mm) for mesh in (self.white, self.pial))
        triangles = self.white.triangles
        return Hemisphere(
            Mesh(white_mm.astype(float), triangles), Mesh(pial_mm.astype(float), triangles)
        )


@dataclass(frozen=True, eq=False)
class Template:
    space: str  # the BIDS `space-` label
    head: Volume
    brain_mask: Volume
    tissues: Volume  # `Tissue` labels
    is_left: np.ndarray  # for every voxel, also those outside the brain
    parcellations: tuple[Parcellation, ...]
    parts: Mapping[str, np.ndarray] = field(default_factory=dict)  # masks, named as in `PARTS`

    @property
    def grid(self) -> Grid:
        return self.head.grid

    def parcellation(self, atlas: str, level: int | None) -> Parcellation:
        return {(p.atlas, p.level): p for p in self.parcellations}[atlas, level]

    def fingerprint(self) -> str:
        """Differs between templates that share a name. Each atlas has a fingerprint of its own."""
        return array_digest(
            self.head.affine.astype(np.float32), self.head.data, self.brain_mask.data
        )
