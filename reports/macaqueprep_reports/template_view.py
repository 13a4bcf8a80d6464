"""The output folder's copy of the template, as the pictures need it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from markupsafe import Markup
from scipy import sparse

from macaqueprep.records import names
from macaqueprep.records.quality import AtlasLevel, TemplateCopy
from macaqueprep_reports.mosaic import brain_edges
from macaqueprep_reports.reading import Files, Image
from macaqueprep_reports.slices import Slices

_SHOWN_SCALE = 3  # fine enough to show a misplaced border, coarse enough to read
_WHITE_MATTER = 4


@dataclass(frozen=True)
class Region:
    name: str
    full_name: str
    lineage: tuple[int, ...]  # its place in its level's table, after those of its ancestors
    division: str  # its ancestor at the first level; empty where there is none


class TemplateView:
    def __init__(self, root: Path, copy: TemplateCopy) -> None:
        self.space = copy.space
        self.files = Files(root, copy.files)
        self.others = {space: Files(root, files) for space, files in copy.others.items()}
        self.levels = copy.atlases
        self._regions: dict[AtlasLevel, dict[int, Region]] = {}

    @property
    def shown_levels(self) -> list[AtlasLevel]:
        """One of each atlas."""
        return [
            min(self.levels_of(atlas), key=lambda level: abs((level.scale or 0) - _SHOWN_SCALE))
            for atlas in dict.fromkeys(level.atlas for level in self.levels)
        ]

    def levels_of(self, atlas: str) -> list[AtlasLevel]:
        return [level for level in self.levels if level.atlas == atlas]

    @cached_property
    def head(self) -> Image:
        return self.files.image(names.TEMPLATE_HEAD)

    @cached_property
    def mask(self) -> Image:
        return self.files.image(names.BRAIN_MASK)

    @cached_property
    def white_matter(self) -> Image:
        tissues = self.files.image(names.TISSUE_CLASSES)
        return Image((tissues.data == _WHITE_MATTER).astype(np.uint8), tissues.affine)

    @cached_property
    def slices(self) -> Slices:
        return Slices(self.mask)

    @cached_property
    def edges(self) -> Markup:
        return brain_edges(self.slices, self.mask, self.white_matter)

    def regions(self, level: AtlasLevel) -> dict[int, Region]:
        """By label."""
        if level not in self._regions:
            self._read_hierarchy(self.levels_of(level.atlas))
        return self._regions[level]

    def ranks(self, level: AtlasLevel) -> dict[int, int]:
        """Each label's place in the order of the hierarchy, which also picks its colour."""
        regions = self.regions(level)
        return {
            label: n for n, label in enumerate(sorted(regions, key=lambda k: regions[k].lineage))
        }

    def _read_hierarchy(self, levels: Sequence[AtlasLevel]) -> None:
        """A parent is the region one level up that holds most of the child."""
        above: tuple[np.ndarray, dict[int, Region]] | None = None
        for level in levels:
            labels = self.files.image(names.atlas_labels(level.entities)).data.ravel("F")
            parents = _parents(labels, above[0]) if above else {}
            regions, coarser = {}, above[1] if above else {}
            for place, row in enumerate(self.files.rows(names.atlas_labels(level.entities))):
                # For a region with no voxel: CHARM and SARM number a parent before its children.
                by_number = max((label for label in coarser if label <= row["index"]), default=0)
                parent = coarser.get(parents.get(row["index"]) or by_number)
                regions[row["index"]] = Region(
                    row["name"],
                    (row["full_name"] or "").replace("_", " "),
                    (*(parent.lineage if parent else ()), place),
                    (parent.division or parent.name) if parent else "",
                )
            self._regions[level], above = regions, (labels, regions)


def _parents(labels: np.ndarray, coarser: np.ndarray) -> dict[int, int]:
    voxels = np.flatnonzero((labels > 0) & (coarser > 0))
    if not voxels.size:
        return {}
    pairs = labels[voxels].astype(int), coarser[voxels].astype(int)
    overlaps = sparse.csr_array((np.ones(len(voxels)), pairs))
    return dict(enumerate(np.ravel(overlaps.argmax(axis=1)).tolist()))
