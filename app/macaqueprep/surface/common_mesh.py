"""What is the same at a vertex in every animal, such as its regions, and means over animals."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from macaqueprep.spatial.images import smooth
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.surface.flat_map import flatten
from macaqueprep.surface.folding import folding_features, to_sphere
from macaqueprep.surface.geometry import Neighbours, length, vertex_areas_mm2
from macaqueprep.templates.model import Hemisphere, Mesh, Parcellation, Template, Tissue

_THINNEST_CORTEX_MM = 0.8  # on the medial wall, NMT's two surfaces lie 0.35 mm apart
_LEAST_CORTEX_SHARE = 0.25
_LEAST_IN_CORTEX = 0.5  # of an atlas's voxels, for it to be put on the mesh
_LEAST_COVERED = 0.8  # of the cortex, for an atlas's gaps to be filled
_WIDEST_GAP_MM = 1.5
_LEAST_ON_MESH = 1 / 3  # of a region's volume


@dataclass(frozen=True, eq=False)
class CommonMesh:
    """Each mapping is by side, L or R."""

    hemispheres: dict[str, Hemisphere]  # the template's
    is_cortex: dict[str, np.ndarray]  # False on the medial wall

    @cached_property
    def spheres(self) -> dict[str, Mesh]:
        return {side: to_sphere(pair.middle) for side, pair in self.hemispheres.items()}

    @cached_property
    def folds(self) -> dict[str, np.ndarray]:
        return {side: folding_features(pair.middle) for side, pair in self.hemispheres.items()}

    @cached_property
    def flat_maps(self) -> dict[str, Mesh]:
        return {
            s: flatten(pair.middle, self.is_cortex[s], s) for s, pair in self.hemispheres.items()
        }

    @property
    def density(self) -> str:
        """The BIDS `den-` label."""
        return f"{round(len(self.is_cortex['L']) / 1000)}k"

    @property
    def cortex_points_mm(self) -> np.ndarray:
        """Of the middle surface: the left, and then the right."""
        sides = self.hemispheres.items()
        return np.vstack([pair.middle.vertices_mm[self.is_cortex[side]] for side, pair in sides])

    def split(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """From the cortex's vertices, left and then right, to whole meshes with NaN on the wall."""
        is_cortex = np.concatenate(list(self.is_cortex.values()))
        whole = np.full(len(is_cortex), np.nan, np.float32)
        whole[is_cortex] = values
        return dict(zip(self.is_cortex, np.split(whole, [len(self.is_cortex["L"])]), strict=True))

    def atlases(self, template: Template) -> list[dict[str, Parcellation]]:
        """Each level of each cortical atlas, with a label for each vertex."""
        is_cortical = template.tissues.data == Tissue.CORTEX
        return [
            {side: self._on_mesh(level, template, side) for side in self.hemispheres}
            for level in template.parcellations
            if is_cortical[level.labels > 0].mean() >= _LEAST_IN_CORTEX
        ]

    def _on_mesh(self, level: Parcellation, template: Template, side: str) -> Parcellation:
        middle_mm, is_cortex = self.hemispheres[side].middle.vertices_mm, self.is_cortex[side]
        labels = level.labels[template.grid.nearest_voxels(middle_mm)] * is_cortex
        known, gaps = np.flatnonzero(labels), np.flatnonzero(is_cortex & (labels == 0))
        if len(known) >= _LEAST_COVERED * is_cortex.sum():
            distances_mm, nearest = KDTree(middle_mm[known]).query(middle_mm[gaps])
            labels[gaps] = labels[known[nearest]] * (distances_mm <= _WIDEST_GAP_MM)
        # The mesh only grazes the hippocampus and the amygdala, and says nothing of them.
        pair, own = self.hemispheres[side], level.labels[template.is_left == (side == "L")]
        ribbon_mm3 = vertex_areas_mm2(pair.middle) * length(
            pair.pial.vertices_mm - pair.white.vertices_mm
        )
        on_mesh_mm3 = np.bincount(labels, ribbon_mm3)
        whole_mm3 = np.bincount(own, minlength=len(on_mesh_mm3)) * template.grid.voxel_volume_mm3
        is_grazed = on_mesh_mm3 < _LEAST_ON_MESH * whole_mm3[: len(on_mesh_mm3)]
        return replace(level, labels=labels * ~is_grazed[labels])


def common_mesh(hemispheres: dict[str, Hemisphere], template: Template) -> CommonMesh:
    cortex = smooth(template.tissues.with_data(template.tissues.data == Tissue.CORTEX), 0.5)
    is_cortex = {}
    for side, pair in hemispheres.items():
        neighbours = Neighbours(pair.white.triangles)
        is_thick = length(pair.pial.vertices_mm - pair.white.vertices_mm) > _THINNEST_CORTEX_MM
        is_grey = sample_at(cortex, pair.middle.vertices_mm) > _LEAST_CORTEX_SHARE
        is_wall = neighbours.mean((is_thick & is_grey).astype(np.float32), 3) < 0.5
        is_cortex[side] = neighbours.largest_piece(~neighbours.largest_piece(is_wall))
    return CommonMesh(hemispheres, is_cortex)


def mean_hemisphere(weighted: Iterable[tuple[Hemisphere, int]]) -> Hemisphere:
    """Each is in template space, and comes with the number that it is divided by."""
    total_mm = np.zeros(())
    for pair, count in weighted:
        total_mm = total_mm + np.stack([pair.white.vertices_mm, pair.pial.vertices_mm]) / count
    return Hemisphere(*(Mesh(vertices_mm, pair.white.triangles) for vertices_mm in total_mm))


def animal_means(maps: Sequence[Sequence[np.ndarray]]) -> pd.DataFrame:
    """As (vertex, animal), from each animal's sessions. NaN is passed over."""
    means = [pd.DataFrame(np.column_stack(sessions)).mean(axis=1) for sessions in maps]
    return pd.concat(means, axis=1)
