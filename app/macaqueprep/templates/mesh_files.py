"""Reading and writing meshes, with the metadata that Connectome Workbench looks for."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiLabelTable, GiftiMetaData

from macaqueprep.errors import InputError
from macaqueprep.files.writing import atomic_path
from macaqueprep.templates.model import Mesh

_SURFACES = {"white": "GrayWhite", "pial": "Pial", "midthickness": "MidThickness"}
_GEOMETRIES = {"inflated": "Inflated", "sphere": "Spherical", "flat": "Flat"}

_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])


def structure(side: str) -> dict[str, str]:
    return {"AnatomicalStructurePrimary": "CortexLeft" if side == "L" else "CortexRight"}


def read_arrays(path: Path) -> list[np.ndarray]:
    try:
        return [array.data for array in GiftiImage.from_filename(path).darrays]
    except Exception as error:  # the XML parser and both decoders have errors of their own
        raise InputError(f"{path.name} cannot be read as GIFTI ({error}).") from error


def read_mesh(path: Path) -> Mesh:
    arrays = [array for array in read_arrays(path) if array.shape[1:] == (3,) and len(array)]
    vertices, triangles = (
        next((array for array in arrays if array.dtype.kind in kinds), None)
        for kinds in ("f", "iu")
    )
    if vertices is None or triangles is None:
        raise InputError(f"{path.name} holds no mesh.")
    if not np.isfinite(vertices).all() or triangles.min() < 0 or triangles.max() >= len(vertices):
        raise InputError(f"{path.name} holds a damaged mesh.")
    return Mesh(np.array(vertices, np.float64, order="C"), np.array(triangles, np.int64, order="C"))


def write_cortex(path: Path, mesh: Mesh, side: str, surface: str, space_code: int) -> None:
    """`surface` is white, pial, midthickness, inflated, sphere or flat."""
    meta = {
        **structure(side),
        "AnatomicalStructureSecondary": _SURFACES.get(surface, "MidThickness"),
        "GeometricType": _GEOMETRIES.get(surface, "Anatomical"),
    }
    write_gifti(path, mesh, meta, space_code)


def write_gifti(
    path: Path, mesh: Mesh, meta: Mapping[str, str] | None = None, space_code: int = 0
) -> None:
    vertices = GiftiDataArray(
        mesh.vertices_mm.astype(np.float32),
        "NIFTI_INTENT_POINTSET",
        coordsys=nib.gifti.GiftiCoordSystem(min(space_code, 2), min(space_code, 2)),
        meta=meta,
    )
    topology = "Cut" if meta and meta.get("GeometricType") == "Flat" else "Closed"
    triangles = GiftiDataArray(
        mesh.triangles.astype(np.int32), "NIFTI_INTENT_TRIANGLE", meta={"TopologicalType": topology}
    )
    write_arrays(path, [vertices, triangles], {})


def write_arrays(
    path: Path,
    arrays: Sequence[GiftiDataArray],
    meta: Mapping[str, object],
    labels: GiftiLabelTable | None = None,
) -> None:
    image = GiftiImage(meta=GiftiMetaData(meta), labeltable=labels, darrays=list(arrays))
    with atomic_path(path) as partial:
        partial.write_bytes(image.to_bytes())


def write_stl(path: Path, mesh: Mesh) -> None:
    """As binary STL: a header of 80 bytes, a count, and each triangle with its normal."""
    corners_mm = mesh.vertices_mm[mesh.triangles].astype(float)
    normals = np.cross(corners_mm[:, 1] - corners_mm[:, 0], corners_mm[:, 2] - corners_mm[:, 0])
    facets = np.zeros(len(corners_mm), _STL_FACET)
    facets["normal"] = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-30)
    facets["corners"] = corners_mm
    header = b"SPACE=RAS".ljust(80)  # without these words, 3D Slicer takes an STL for LPS
    with atomic_path(path) as partial:
        partial.write_bytes(header + len(facets).to_bytes(4, "little") + facets.tobytes())
