"""What lies at any point of an animal's stereotaxic space, by the stored maps of its anatomy."""

import difflib
from functools import cache, cached_property

import numpy as np
import pandas as pd

from macaqueprep.derivatives.animal_spaces import AnimalSpaces
from macaqueprep.errors import UsageError
from macaqueprep.records import names
from macaqueprep.records.quality import AtlasLevel
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.resampling import points_inside, sample_at
from macaqueprep.templates.model import Tissue

OUTSIDE = "outside"
_TISSUES = {
    Tissue.CSF: "sulcus or fluid",
    Tissue.CORTEX: "cortex",
    Tissue.SUBCORTEX: "nucleus",
    Tissue.WHITE: "white matter",
    Tissue.VESSEL: "vessel",
}
FLUID, VESSEL = _TISSUES[Tissue.CSF], _TISSUES[Tissue.VESSEL]
HAZARDS = (FLUID, "ventricle", VESSEL, "lesion")
_LEAST_FLUID = 0.3  # of a voxel of cortex, for a sulcus that is narrower than it
_SIDES = {"R": 1, "L": 2}


class OwnBrain:
    def __init__(self, animal: AnimalSpaces) -> None:
        self._own = animal.space("T1w")
        self._to_frame = np.linalg.inv(animal.stereotaxic_to_native)
        self._levels = [
            level
            for level in animal.record.template.atlases
            if self._has(names.atlas_labels(level.entities))
        ]
        self.image = cache(self._read)

    def _read(self, name: str) -> Volume:
        """With the voxels of the raw scan."""
        native = self._own.volume(name)
        return Volume(native.data, self._to_frame @ native.affine)

    def _has(self, name: str) -> bool:
        return f"{name}.nii.gz" in self._own.files.files

    @cached_property
    def mask(self) -> Volume:
        image = self.image(names.BRAIN_MASK)
        return image.with_data(image.data > 0)

    def _at(self, name: str, points_mm: np.ndarray) -> np.ndarray:
        """The nearest voxel's label. It is 0 outside the image, and if there is none."""
        if not self._has(name):
            return np.zeros(len(points_mm), int)
        grid = self.image(name).grid
        labels = self.image(name).data[grid.nearest_voxels(points_mm)].astype(int)
        return labels * points_inside(grid, points_mm)

    def tissues(self, points_mm: np.ndarray) -> np.ndarray:
        classes = self._at(names.TISSUE_CLASSES, points_mm)
        fluid = sample_at(self.image(names.tissue_probability("CSF")), points_mm)
        classes[(classes == Tissue.CORTEX) & (fluid >= _LEAST_FLUID)] = Tissue.CSF
        found = np.array([_TISSUES.get(own, OUTSIDE) for own in classes], object)
        is_ventricle = self._at("desc-ventricles_mask", points_mm) > 0
        found[is_ventricle & (classes == Tissue.CSF)] = "ventricle"
        found[self._at(names.LESION_MASK, points_mm) > 0] = "lesion"
        return found

    def describe(self, points_mm: np.ndarray) -> pd.DataFrame:
        """Each point's tissue, and its region in the finest level of each atlas."""
        table = pd.DataFrame({"tissue": self.tissues(points_mm)})
        sides = np.where(self._at(names.SIDES, points_mm) == _SIDES["L"], "_L", "_R")
        for level in {level.atlas: level for level in self._levels}.values():
            labels = pd.Series(self._at(names.atlas_labels(level.entities), points_mm))
            table[level.atlas] = labels.map(self._names(level)).astype(object) + sides
        return table

    def _names(self, level: AtlasLevel) -> pd.Series:
        rows = self._own.files.table(names.atlas_labels(level.entities))
        return rows.set_index("index")["name"].astype(str)

    def region(self, text: str) -> tuple[str, Volume]:
        """Its full name and its mask, from a name like `MT_L` or `D99:MT_L`."""
        atlas, _, sided = text.rpartition(":")
        name, _, side = sided.rpartition("_")
        if side.upper() not in _SIDES or not name:
            raise UsageError(f"--region needs a side, as in {text}_L or {text}_R.")
        levels = [own for own in self._levels if atlas.lower() in ("", own.atlas.lower())]
        known = [(level, n, own) for level in levels for n, own in self._names(level).items()]
        found = [own for own in known if own[2] == name]
        found = found or [own for own in known if own[2].lower() == name.lower()]
        if not found:
            near = difflib.get_close_matches(name, {own[2] for own in known}, 5, 0.5)
            advice = f" Like it are: {', '.join(near)}." * bool(near)
            raise UsageError(f"No atlas of this animal has the region {text}.{advice}")
        level, index, name = found[0]
        labels = self.image(names.atlas_labels(level.entities))
        mask = (labels.data == index) & (self.image(names.SIDES).data == _SIDES[side.upper()])
        if self._has(names.LESION_MASK):
            mask &= self.image(names.LESION_MASK).data == 0
        if not mask.any():
            raise UsageError(f"No sound voxel of this animal's scan lies in {text}.")
        others = sorted({own[0].atlas for own in found} - {level.atlas})
        namesakes = f" (and not that of {' or '.join(others)})" * bool(others)
        return f"{name}_{side.upper()} of {level.title}{namesakes}", labels.with_data(mask)
