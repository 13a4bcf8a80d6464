"""What other tools need to open an animal's cortex: a FreeSurfer folder, and spec files."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path, PurePosixPath
from xml.etree import ElementTree

import igl
import nibabel as nib
import numpy as np
from isal import igzip

from macaqueprep.derivatives.surfaces import region_colour
from macaqueprep.derivatives.writer import Writer
from macaqueprep.files.writing import atomic_path, write_text
from macaqueprep.records.names import FREESURFER
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.transforms import apply_affine
from macaqueprep.templates.mesh_files import structure
from macaqueprep.templates.model import Mesh, Region

_CREATOR = "created by macaqueprep"

_WORKBENCH_TYPES = {".surf.gii": "SURFACE", ".shape.gii": "METRIC", ".label.gii": "LABEL"}
CARDINAL = "desc-cardinal_"  # meshes where AFNI shows an oblique scan
ANATOMICAL = ("white", "midthickness", "pial")
_SUMA_STATES = (*ANATOMICAL, "inflated", "sphere", "flat")


class FreeSurferWriter:
    """Writes `mri/`, `surf/` and `label/`.

    Every volume must be on `grid`. Meshes are given in the scan's coordinates.
    """

    def __init__(self, writer: Writer, grid: Grid) -> None:
        self._writer = writer
        self._grid = grid
        self._header = nib.MGHImage(np.zeros(grid.shape, np.uint8), grid.affine).header
        self._to_surface = self._header.get_vox2ras_tkr() @ grid.world_to_voxel

    def volume(self, names: Sequence[str], volume: Volume) -> None:
        content = igzip.compress(nib.MGHImage(volume.data, volume.affine).to_bytes(), 1, mtime=0)
        for name in names:
            with self._file(f"mri/{name}.mgz") as path:
                path.write_bytes(content)

    def surface(self, side: str, name: str, mesh: Mesh, is_anatomical: bool = True) -> None:
        matrix = self._to_surface if is_anatomical else np.eye(4)
        axes = self._header["Mdc"]
        geometry = {
            "head": [2, 0, 20],
            "valid": "1  # volume info valid",
            "filename": "../mri/orig.mgz",
            "volume": self._grid.shape,
            "voxelsize": self._header["delta"],
            **dict(zip(("xras", "yras", "zras"), axes, strict=True)),
            "cras": self._header["Pxyz_c"],
        }
        vertices_mm = apply_affine(matrix, mesh.vertices_mm)
        with self._file(f"surf/{_prefix(side)}.{name}") as path:
            nib.freesurfer.write_geometry(path, vertices_mm, mesh.triangles, _CREATOR, geometry)

    def patch(self, side: str, flat: Mesh) -> None:
        """Vertices are numbered from 1, and those on the rim are negative."""
        used = np.unique(flat.triangles)
        rows = np.zeros(len(used), [("number", ">i4"), ("place", ">f4", 3)])
        rows["number"] = np.where(np.isin(used, igl.boundary_loop(flat.triangles)), -1, 1) * (
            used + 1
        )
        rows["place"] = flat.vertices_mm[used]
        with self._file(f"surf/{_prefix(side)}.full.flat.patch.3d") as path:
            path.write_bytes(np.array([-1, len(used)], ">i4").tobytes() + rows.tobytes())

    def measure(self, side: str, name: str, values: np.ndarray) -> None:
        with self._file(f"surf/{_prefix(side)}.{name}") as path:
            nib.freesurfer.write_morph_data(path, np.nan_to_num(values), 2 * len(values) - 4)

    def cortex_label(self, side: str, white: Mesh, is_cortex: np.ndarray) -> None:
        places_mm = apply_affine(self._to_surface, white.vertices_mm)
        lines = [
            f"#!ascii label, from subject {self._writer.stem} vox2ras=TkReg",
            str(is_cortex.sum()),
        ]
        for vertex in np.flatnonzero(is_cortex):
            x, y, z = places_mm[vertex]
            lines.append(f"{vertex} {x:.3f} {y:.3f} {z:.3f} 0")
        write_text(self._path(f"label/{_prefix(side)}.cortex.label"), "\n".join(lines) + "\n")

    def annotation(
        self, side: str, name: str, labels: np.ndarray, regions: Sequence[Region]
    ) -> None:
        rows = np.zeros(max(region.index for region in regions) + 1, int)
        rows[[region.index for region in regions]] = np.arange(1, len(regions) + 1)
        # A region is known by its colour, so the last bits of each spell its rank.
        ranks = np.arange(len(regions) + 1)
        colours = (255 * np.array([region_colour(rank) for rank in ranks])).astype(int)
        colours = colours & 0xF0 | ranks[:, None] >> np.array([0, 4, 8]) & 0x0F
        colours[0] = (25, 5, 25)  # FreeSurfer's for "unknown"
        table = np.column_stack([colours, np.zeros(len(ranks), int)])
        titles = ["unknown", *(region.name for region in regions)]
        with self._file(f"label/{_prefix(side)}.{name}.annot") as path:
            nib.freesurfer.write_annot(path, rows[labels], table, titles)

    def _path(self, name: str) -> Path:
        return self._writer.plain_path(f"{FREESURFER}/{self._writer.stem}/{name}")

    def _file(self, name: str) -> AbstractContextManager[Path]:
        return atomic_path(self._path(name))


def _prefix(side: str) -> str:
    return f"{side.lower()}h"


def write_workbench_spec(writer: Writer, files: Mapping[str, str], head: str) -> None:
    """`files` are those on the mesh, by the ends of their names. All lie beside the spec."""
    spec = ElementTree.Element("CaretSpecFile", Version="1.0")
    ElementTree.SubElement(spec, "MetaData")

    def add(path: str, part: str, kind: str) -> None:
        attributes = {"Structure": part, "DataFileType": kind, "Selected": "true"}
        ElementTree.SubElement(spec, "DataFile", attributes).text = PurePosixPath(path).name

    add(head, "Invalid", "VOLUME")
    for name, path in files.items():
        kinds = [kind for ending, kind in _WORKBENCH_TYPES.items() if name.endswith(ending)]
        if kinds and "desc-unregistered" not in name:
            side = name.removeprefix("hemi-")[0]
            add(path, structure(side)["AnatomicalStructurePrimary"], kinds[0])
    ElementTree.indent(spec)
    text = ElementTree.tostring(spec, "unicode")
    path_of_spec = writer.path("desc-workbench_viewer", ".spec", {"Description": "For wb_view."})
    write_text(path_of_spec, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n')


def write_suma_spec(writer: Writer, files: Mapping[str, str]) -> None:
    def file_name(side: str, surface: str) -> str:
        name = files.get(f"hemi-{side}_{CARDINAL}{surface}.surf.gii")
        return PurePosixPath(name or files[f"hemi-{side}_{surface}.surf.gii"]).name

    states = [state for state in _SUMA_STATES if f"hemi-L_{state}.surf.gii" in files]
    lines = [f"Group = {writer.stem}", "", *(f"StateDef = {state}" for state in states)]
    for side in "LR":
        for state in states:
            parent = "SAME" if state == "white" else file_name(side, "white")
            lines += [
                "",
                "NewSurface",
                "\tSurfaceFormat = BINARY",
                "\tSurfaceType = GIFTI",
                f"\tSurfaceName = {file_name(side, state)}",
                f"\tLocalDomainParent = {parent}",
                f"\tSurfaceState = {state}",
                f"\tEmbedDimension = {2 if state == 'flat' else 3}",
                f"\tAnatomical = {'Y' if state in ANATOMICAL else 'N'}",
                f"\tHemisphere = {side}",
            ]
    path = writer.path("desc-suma_viewer", ".spec", {"Description": "For suma -spec."})
    write_text(path, "\n".join(lines) + "\n")
