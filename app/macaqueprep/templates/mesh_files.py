"""Reading and writing meshes, with Connectome Workbench's metadata, and checking a template's."""

import base64
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from xml.etree import ElementTree

import nibabel as nib
import numpy as np
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiLabelTable, GiftiMetaData

from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.writing import atomic_path
from macaqueprep.spatial.images import dilate
from macaqueprep.templates.layouts import TemplateFiles
from macaqueprep.templates.model import Hemisphere, Mesh, Template

_SURFACES = {"white": "GrayWhite", "pial": "Pial", "midthickness": "MidThickness"}
_GEOMETRIES = {"inflated": "Inflated", "sphere": "Spherical", "flat": "Flat"}

_STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("spare", "<u2")])

_LEAST_IN_PLACE = 0.95
_RIM_MM = 1.0


def structure(side: str) -> dict[str, str]:
    return {"AnatomicalStructurePrimary": "CortexLeft" if side == "L" else "CortexRight"}


def read_arrays(path: Path) -> list[np.ndarray]:
    return [array.data for array in read_gifti(path).darrays]


def read_gifti(path: Path) -> GiftiImage:
    try:
        return GiftiImage.from_filename(path)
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


def write_gifti_frames(
    path: Path, frames: Iterable[np.ndarray], n_frames: int, step_s: float, side: str
) -> None:
    """A float32 series that need not be in memory at once, as nibabel would need it."""
    step = {"TimeStep": f"{1000 * step_s:g}"}  # GIFTI's is in ms
    empty = GiftiImage(meta=GiftiMetaData({**structure(side), **step})).to_bytes()
    start, end, _ = empty.rpartition(b"</GIFTI>")
    with atomic_path(path) as partial, partial.open("wb") as stream:
        stream.write(start.replace(b'Arrays="0"', b'Arrays="%d"' % n_frames))
        for frame in frames:
            # Noise hardly compresses, and trying would take longer than the resampling.
            array = GiftiDataArray(frame, "NIFTI_INTENT_TIME_SERIES", encoding="B64BIN", meta=step)
            stream.write(array.to_xml())
        stream.write(end)


def read_gifti_frames(path: Path) -> Iterator[np.ndarray]:
    """Of a file that `write_gifti_frames` wrote."""
    for _, element in ElementTree.iterparse(path):
        if element.tag == "Data":
            yield np.frombuffer(base64.b64decode(element.text or ""), np.float32)
        element.clear()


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


class MeshesMissing(UsageError):
    """The template is there, and serves for everything but surfaces."""


def mesh_paths(files: TemplateFiles) -> tuple[Path, ...]:
    """Where the left white and pial mesh would be, and then the right ones."""
    if afni := re.match(r"NMT_v2\.\d_a?sym", files.head.name):
        folder = files.head.parent.resolve().parent / f"{afni[0]}_surfaces"
        return tuple(folder / f"{s}h.{n}_surface.rsl.gii" for s in "lr" for n in ("white", "gray"))
    names = (f"hemi-{side}_{name}" for side in "LR" for name in ("white", "pial"))
    return tuple(files.head.with_name(f"tpl-{files.space}_{name}.surf.gii") for name in names)


def load_hemispheres(paths: Sequence[Path], template: Template) -> dict[str, Hemisphere]:
    brain, hemispheres = dilate(template.brain_mask, _RIM_MM).data, {}
    for side, pair in (("L", paths[:2]), ("R", paths[2:])):
        white, pial = (_outward(read_mesh(path), path) for path in pair)
        if not np.array_equal(white.triangles, pial.triangles):
            raise InputError(f"{pair[0].name} and {pair[1].name} must share their triangles.")
        hemispheres[side] = Hemisphere(white, pial)
        voxels = template.grid.nearest_voxels(hemispheres[side].middle.vertices_mm)
        is_in_place = brain[voxels] & (template.is_left[voxels] == (side == "L"))
        if is_in_place.mean() < _LEAST_IN_PLACE or _volume_mm3(white) >= _volume_mm3(pial):
            raise InputError(
                f"{pair[0].name} and {pair[1].name} are not the white and pial surface of its "
                f"{'left' if side == 'L' else 'right'} hemisphere, in RAS millimetres."
            )
    return hemispheres


def _outward(mesh: Mesh, path: Path) -> Mesh:
    n_vertices, starts = len(mesh.vertices_mm), mesh.triangles
    ends = np.roll(starts, 1, axis=1)
    one_way, other_way = (
        np.sort(a * n_vertices + b, None) for a, b in ((starts, ends), (ends, starts))
    )
    if len(starts) != 2 * n_vertices - 4 or not np.array_equal(one_way, other_way):
        raise InputError(f"{path.name} is not a closed mesh with the topology of a sphere.")
    return mesh if _volume_mm3(mesh) > 0 else Mesh(mesh.vertices_mm, starts[:, ::-1].copy())


def _volume_mm3(mesh: Mesh) -> float:
    return float(np.linalg.det(mesh.vertices_mm[mesh.triangles]).sum() / 6)
