"""Cortical meshes, and the maps, labels and tables on them."""

import colorsys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from nibabel.gifti import GiftiDataArray, GiftiLabel, GiftiLabelTable

from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.writer import REGION_COLUMNS, Sidecar, Writer, atlas_entities
from macaqueprep.records import names
from macaqueprep.records.details import SurfaceFit
from macaqueprep.records.quality import AnatomyRecord
from macaqueprep.surface.mismatch import REASONS
from macaqueprep.templates.mesh_files import (
    read_arrays,
    read_mesh,
    structure,
    write_arrays,
    write_cortex,
)
from macaqueprep.templates.model import Hemisphere, Mesh, Parcellation, Region

# By column: the end of the map's name, its units, and what it is.
_MEASURES = {
    "thickness_mm": ("thickness", "mm", "Thickness along Laplace's field lines (tlaplace)"),
    "tlink_mm": ("desc-tlink_thickness", "mm", "From a white vertex to its pial one (tlink)"),
    "tfs_mm": ("desc-tfs_thickness", "mm", "Mean of the shortest ways across, both ways (tfs)"),
    "area_mm2": ("area", "mm^2", "Area of the midthickness surface"),
    "white_area_mm2": ("desc-white_area", "mm^2", "Area of the white surface"),
    "pial_area_mm2": ("desc-pial_area", "mm^2", "Area of the pial surface"),
    "volume_mm3": ("volume", "mm^3", "Grey matter between the white and the pial surface"),
    "mean_curvature_per_mm": ("curv", "1/mm", "Of the midthickness surface; positive in sulci"),
    "gaussian_curvature_per_mm2": ("desc-gaussian_curv", "1/mm^2", "Of the midthickness surface"),
    "gyrification": ("gyrification", "1", "Pial area within 8 mm, over that of a flat disc"),
    "sulcal_depth_mm": ("sulc", "mm", "Of the midthickness surface, under its envelope"),
    "myelin": ("myelin", "1", "The median of T1w over T2w in the middle half of the cortex"),
}
_SMOOTHED = {
    "thickness_mm": names.SMOOTHED_THICKNESS,
    "tlink_mm": "desc-tlinkSmoothed_thickness",
    "tfs_mm": "desc-tfsSmoothed_thickness",
    "area_mm2": "desc-smoothed_area",
    "volume_mm3": "desc-smoothed_volume",
    "myelin": names.SMOOTHED_MYELIN,
}
_DOUBT_COLUMNS: Sidecar = {
    "Description": "Where the surfaces and the image's tissues disagree, the largest patch first.",
    "name": {"Description": "The region, in the finest level of the first cortical atlas"},
    "x_mm": {"Description": "With y_mm and z_mm, RAS in the raw scan's coordinates", "Units": "mm"},
    "area_mm2": {"Description": "On the midthickness surface", "Units": "mm^2"},
}
TABLE_COLUMNS: Sidecar = {
    "Description": "Unsmoothed. Areas and volumes are sums, and n/a if part of the region was not "
    "measured. The others are means weighted by area, and n/a if half of it was not. "
    "Myelin is a median.",
    **REGION_COLUMNS,
    **{
        column: {"Description": description, "Units": units}
        for column, (_, units, description) in _MEASURES.items()
        if column != "gaussian_curvature_per_mm2"
    },
    "thickness_sd_mm": {"Description": "Of thickness_mm within the region", "Units": "mm"},
    "n_vertices": {"Description": "Those that were measured"},
}


@dataclass(frozen=True, eq=False)
class StoredSurfaces:
    files: StoredFiles
    fit: SurfaceFit

    @classmethod
    def of(cls, root: Path, anatomy: AnatomyRecord) -> "StoredSurfaces | None":
        """With just the files that runs are sampled by."""
        ends = ("white.surf.gii", "pial.surf.gii", "desc-cortex_mask.label.gii")
        wanted = (names.on_hemisphere(side, end) for side in "LR" for end in ends)
        fit = anatomy.details.surfaces
        return cls(StoredFiles(root, anatomy.files).only(*wanted), fit) if fit else None

    def hemispheres(self) -> dict[str, Hemisphere]:
        return {side: read_hemisphere(self.files, side) for side in "LR"}

    def measured(self) -> dict[str, np.ndarray]:
        return {s: read_map(self.files, s, "desc-cortex_mask.label.gii") > 0 for s in "LR"}


class SurfaceWriter:
    def __init__(self, writer: Writer, space_code: int, entities: str = "") -> None:
        """`entities` follow `hemi-`, and end in an underscore."""
        self._writer, self._space_code, self._entities = writer, space_code, entities

    def meshes(self, side: str, pair: Hemisphere, inflated: Mesh, description: str) -> None:
        for surface, mesh in (
            ("white", pair.white),
            ("pial", pair.pial),
            ("midthickness", pair.middle),
            ("inflated", inflated),
        ):
            self.mesh(side, surface, mesh, description)

    def mesh(self, side: str, name: str, mesh: Mesh, description: str) -> None:
        """`name` ends in the kind of surface."""
        sidecar = {"Description": description, "Units": "mm"}
        path = self._path(side, name, ".surf.gii", sidecar)
        write_cortex(path, mesh, side, name.rpartition("_")[2], self._space_code)

    def doubts(self, side: str, numbers: np.ndarray) -> None:
        regions = [Region(n, reason, reason) for n, reason in enumerate(REASONS, start=1)]
        self._labels(
            side, "desc-doubt_dseg", numbers, regions, "Where the fit is in doubt, and why."
        )

    def doubt_table(self, table: pd.DataFrame) -> None:
        self._writer.table(names.DOUBTS, table, _DOUBT_COLUMNS)

    def cortex_mask(self, side: str, is_measured: np.ndarray) -> None:
        description = "Without the medial wall, a lesion, or cortex that lies outside the scan."
        regions = [Region(1, "cortex", "cortex")]
        self._labels(side, "desc-cortex_mask", is_measured, regions, description)

    def measures(self, side: str, measures: pd.DataFrame) -> None:
        for column, values in measures.items():
            name, units, description = _MEASURES[str(column)]
            self.shape(side, name, values, {"Description": description, "Units": units})

    def smoothed(self, side: str, measures: pd.DataFrame, fwhm_mm: float) -> None:
        for column, values in measures.items():
            name, (_, units, description) = _SMOOTHED[str(column)], _MEASURES[str(column)]
            sidecar = {"Description": description, "Units": units, "SmoothingFWHM": fwhm_mm}
            self.shape(side, name, values, sidecar)

    def asymmetries(self, measures: pd.DataFrame, fwhm_mm: float) -> None:
        description = "Left minus right, over their mean, at the left vertices."
        for column, values in measures.items():
            sidecar = {"Description": description, "Units": "1", "SmoothingFWHM": fwhm_mm}
            self.shape("L", names.asymmetry(_MEASURES[str(column)][0]), values, sidecar)

    def shape(self, side: str, name: str, values: np.ndarray, sidecar: Sidecar) -> None:
        path = self._path(side, name, ".shape.gii", sidecar)
        _write_map(path, side, name, values, "NIFTI_INTENT_SHAPE")

    def statistic(self, side: str, name: str, values: np.ndarray, sidecar: Sidecar) -> None:
        intent = "NIFTI_INTENT_ZSCORE" if "stat-z_" in name else "NIFTI_INTENT_NONE"
        _write_map(self._path(side, name, ".func.gii", sidecar), side, name, values, intent)

    def atlas(self, sides: Mapping[str, Parcellation], table: pd.DataFrame) -> None:
        entities = atlas_entities(sides["L"])
        for side, level in sides.items():
            description = "The atlas on the common mesh, which is the same in every animal."
            self._labels(side, f"{entities}_dseg", level.labels, level.regions, description)
        self._writer.table(f"{entities}_desc-surface_morph", table, TABLE_COLUMNS)

    def _path(self, side: str, name: str, extension: str, sidecar: Sidecar) -> Path:
        own = names.on_hemisphere(side, self._entities + name)
        return self._writer.path(own, extension, sidecar)

    def _labels(
        self, side: str, name: str, labels: np.ndarray, regions: Sequence[Region], description: str
    ) -> None:
        table = GiftiLabelTable()
        for rank, region in enumerate([Region(0, "???", ""), *regions]):  # Workbench's "no label"
            table.labels.append(
                label := GiftiLabel(region.index, *region_colour(rank), float(rank > 0))
            )
            label.label = region.name  # type: ignore[attr-defined]
        array = GiftiDataArray(labels.astype(np.int32), "NIFTI_INTENT_LABEL", meta={"Name": name})
        path = self._writer.path(f"hemi-{side}_{name}", ".label.gii", {"Description": description})
        write_arrays(path, [array], structure(side), table)


def _write_map(path: Path, side: str, name: str, values: np.ndarray, intent: str) -> None:
    array = GiftiDataArray(np.asarray(values, np.float32), intent, meta={"Name": name})
    write_arrays(path, [array], structure(side))


def region_colour(rank: int) -> tuple[float, float, float]:
    """Red, green and blue from 0 to 1. Neighbours in a table get hues that lie far apart."""
    return colorsys.hsv_to_rgb(rank * 0.618034 % 1, 0.75, 0.95 - 0.25 * (rank % 2))


def read_hemisphere(files: StoredFiles, side: str) -> Hemisphere:
    return Hemisphere(
        *(read_mesh(files.path(f"hemi-{side}_{n}.surf.gii")) for n in ("white", "pial"))
    )


def read_map(files: StoredFiles, side: str, name: str) -> np.ndarray:
    """`name` has its extension, as in `thickness.shape.gii`."""
    return read_arrays(files.path(f"hemi-{side}_{name}"))[0]
