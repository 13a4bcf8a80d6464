"""Region means that weight each EPI voxel by the share of it that the region fills."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.records.names import OWN
from macaqueprep.spatial.images import Grid, Series, Volume
from macaqueprep.spatial.masks import unmask
from macaqueprep.spatial.overlap import overlap_matrix
from macaqueprep.templates.hemispheres import sided_regions, sided_rows
from macaqueprep.templates.model import Parcellation, Region, Template

LEAST_COVERAGE = 0.5  # as XCP-D
_FRAMES_PER_CHUNK = 128


@dataclass(frozen=True, eq=False)
class RegionMap:
    """The regions of every level of every atlas, one level below the other, on one grid."""

    parcellations: tuple[Parcellation, ...]
    table: pd.DataFrame  # atlas, scale, region, index, name, hemisphere
    overlap_mm3: sparse.csr_array  # (row of the table, voxel)

    def levels(self) -> Iterator[tuple[Parcellation, slice]]:
        n_sides, first = self.table["hemisphere"].nunique(), 0
        for parcellation in self.parcellations:
            size = len(parcellation.regions) * (1 if parcellation.is_of_one_animal else n_sides)
            yield parcellation, slice(first, first + size)
            first += size

    @property
    def neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods.of_zones(self.table["atlas"].to_numpy(str))

    def joined(self) -> "RegionMap":
        """One row for both sides of each region."""
        left, right = (np.flatnonzero(self.table["hemisphere"] == side) for side in "LR")
        table = self.table.iloc[left].reset_index(drop=True)
        return RegionMap(
            self.parcellations,
            table.assign(region=table["name"], hemisphere="both"),
            self.overlap_mm3[left] + self.overlap_mm3[right],
        )


@dataclass(frozen=True, eq=False)
class RegionLabels:
    """Regions that do not overlap, on any grid that is parallel to the template's."""

    labels: Volume
    names: Sequence[str]  # of the labels from 1 on. One whose name is empty is passed over.

    def masks(self) -> Iterator[tuple[str, Volume]]:
        for label, name in enumerate(self.names, start=1):
            if name:
                yield name, self.labels.with_data(self.labels.data == label)


@dataclass(frozen=True, eq=False)
class OwnLevel:
    """An animal's own regions, as one more level. They may overlap, and have no sides."""

    names: Sequence[str]
    parts: Sequence[RegionLabels] = ()  # a name that none of them has is a region with no voxel

    @property
    def parcellation(self) -> Parcellation:
        regions = tuple(Region(n, name, name) for n, name in enumerate(self.names, start=1))
        return Parcellation(OWN, None, np.empty(0), regions)

    def overlap_mm3(self, grid: Grid) -> sparse.csr_array:
        """(region, voxel)."""
        rows = {name: row for row, name in enumerate(self.names)}
        total = sparse.csr_array((len(rows), math.prod(grid.shape)))
        for part in self.parts:
            labels = part.labels
            places = np.array([-1, *(rows.get(name, -1) for name in part.names)])[
                labels.data
            ].ravel()
            voxels = np.flatnonzero(places >= 0)
            sizes_mm3 = np.full(len(voxels), labels.grid.voxel_volume_mm3)
            members = sparse.csr_array(
                (sizes_mm3, (places[voxels], voxels)), (len(rows), len(places))
            )
            total += members @ overlap_matrix(labels.grid, grid)
        return total

    def added_to(self, regions: RegionMap, grid: Grid) -> RegionMap:
        names = list(self.names)
        rows = pd.DataFrame({"atlas": OWN, "region": names, "name": names})
        return RegionMap(
            (*regions.parcellations, self.parcellation),
            pd.concat([regions.table, rows.assign(index=rows.index + 1)], ignore_index=True),
            sparse.vstack([regions.overlap_mm3, self.overlap_mm3(grid)], format="csr"),
        )


@dataclass(frozen=True, eq=False)
class Atlases:
    """The template's regions on any grid. The latest grid is remembered, since runs share it."""

    template: Template
    hemispheres: str  # separate or joined
    own: OwnLevel | None = None
    _latest: list[tuple[Grid, RegionMap]] = field(default_factory=list, compare=False)

    def sided(self, grid: Grid) -> RegionMap:
        if not any(grid.matches(known) for known, _ in self._latest):
            self._latest[:] = [(grid, map_regions(self.template, grid))]
        return self._latest[0][1]

    def chosen(self, grid: Grid) -> RegionMap:
        """With the sides apart or joined, as the user asked, and with any own regions."""
        regions = self.sided(grid).joined() if self.hemispheres == "joined" else self.sided(grid)
        return self.own.added_to(regions, grid) if self.own else regions

    def means(self, values: np.ndarray, mask: Volume) -> np.ndarray:
        """Of each chosen region, from the values of a mask's voxels. NaN is unknown."""
        image, weights = unmask(values, mask).data, self.chosen(mask.grid).overlap_mm3
        return region_means(Series(image[None], mask.affine), ~np.isnan(image), weights)[0][0]


def map_regions(template: Template, grid: Grid) -> RegionMap:
    overlap, blocks, tables = overlap_matrix(template.grid, grid), [], []
    for parcellation in template.parcellations:
        voxels, rows = sided_rows(parcellation, template.is_left)
        shape = (2 * len(parcellation.regions), template.is_left.size)
        members = sparse.csr_array((np.ones(len(rows), np.float32), (rows, voxels)), shape=shape)
        blocks.append(members @ overlap)
        table = sided_regions(parcellation)
        table.insert(0, "scale", pd.array([parcellation.level] * len(table), "Int64"))
        table.insert(0, "atlas", parcellation.atlas)
        tables.append(table)
    overlap_mm3 = sparse.vstack(blocks, format="csr").astype(np.float64)
    return RegionMap(
        template.parcellations,
        pd.concat(tables, ignore_index=True),
        overlap_mm3 * template.grid.voxel_volume_mm3,
    )


def region_means(
    series: Series, has_signal: np.ndarray, weights: sparse.csr_array
) -> tuple[np.ndarray, np.ndarray]:
    """(frame, region) means over the voxels that have signal, and each region's share of those.

    A region that is absent or under half covered is NaN.
    """
    usable = np.flatnonzero(has_signal.ravel() & (weights.sum(axis=0) > 0))
    covered = weights[:, usable]
    flat = series.frames.reshape(len(series), -1)
    chunks = np.array_split(flat, len(flat) // _FRAMES_PER_CHUNK + 1)
    sums = np.hstack([covered @ chunk.take(usable, axis=1).T for chunk in chunks]).T
    with np.errstate(invalid="ignore", divide="ignore"):
        coverage = covered.sum(axis=1) / weights.sum(axis=1)
        means = sums / covered.sum(axis=1)
    return np.where(coverage >= LEAST_COVERAGE, means, np.nan), coverage
