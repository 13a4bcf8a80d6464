"""`macaqueprep-tools resample`: results on NMT's mesh, carried to the 32k mesh of Yerkes19."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from operator import add
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel import cifti2
from scipy import sparse

from macaqueprep.errors import InputError, UsageError
from macaqueprep.files.writing import atomic_path, write_json
from macaqueprep.surface.geometry import vertex_areas_mm2
from macaqueprep.surface.resampling import barycentric_weights, mixed
from macaqueprep.templates.mesh_files import read_gifti, read_mesh, structure, write_arrays
from macaqueprep.templates.model import Mesh

# As RheMAP-Surf names them, after lh. or rh.
_REGISTERED, _TARGET = "NMTv2.0-sym-to-YRK.sphere.reg.surf.gii", "YRK.sphere.surf.gii"
_ENTITIES = "space-Yerkes19_den-32k"
_OF_AMOUNTS = re.compile(r"(?<!asymmetry)_(area|volume)\.shape\.gii$")
_OF_LABELS = re.compile(r"\.label\.gii$|stat-(significant|cluster|count)_")
_CORTEX = {"CIFTI_STRUCTURE_CORTEX_LEFT": "L", "CIFTI_STRUCTURE_CORTEX_RIGHT": "R"}


@dataclass(frozen=True, eq=False)
class _Spheres:
    registered: Mesh
    target: Mesh

    @cached_property
    def weights(self) -> sparse.csr_array:
        return barycentric_weights(self.registered, self.target.vertices_mm)

    def carry(self, values: np.ndarray, name: str) -> np.ndarray:
        """The first axis is the vertex."""
        if len(values) != (n_vertices := len(self.registered.vertices_mm)):
            raise InputError(f"{name} has {len(values)} vertices, and NMT's mesh has {n_vertices}.")
        if _OF_LABELS.search(name):
            labels, numbers = np.unique(values, axis=0, return_inverse=True)
            members = sparse.eye_array(len(labels), format="csr")[numbers]
            return labels[(self.weights @ members).argmax(axis=1)]
        if _OF_AMOUNTS.search(name):  # each vertex shares out its own, so that sums stay
            # Each mesh is the finer in places, where its vertices would otherwise get no share.
            links = self.weights + barycentric_weights(self.target, self.registered.vertices_mm).T
            links = links * vertex_areas_mm2(self.target)[:, None]
            sums = links @ (np.nan_to_num(values) / links.sum(axis=0)[:, None])
            return np.where(sums > 0, sums, np.nan).astype(np.float32)
        # A series marks with 0 what a map marks with NaN.
        is_blank = ~values.any(axis=1, keepdims=True) & ("_bold." in name)
        carried = mixed(self.weights, np.where(is_blank, np.nan, values)).astype(np.float32)
        return np.nan_to_num(carried) if "_bold." in name else carried


def resample_files(paths: Sequence[Path], spheres_dir: Path, output_dir: Path) -> Iterator[Path]:
    """Gives each new file as it is written. One that exists is never replaced."""
    outputs = [output_dir / _new_name(path.name) for path in paths]
    for path, output in zip(paths, outputs, strict=True):
        if not path.name.endswith((".gii", ".dtseries.nii")):
            raise UsageError(f"{path.name} is neither a GIFTI file nor a .dtseries.nii.")
        if output.exists() or outputs.count(output) > 1:
            raise UsageError(f"{output} would be replaced. Remove it, or give another folder.")
    for path, output in zip(paths, outputs, strict=True):
        (_resample_gifti if path.suffix == ".gii" else _resample_cifti)(path, output, spheres_dir)
        sidecar = {"Description": "Resampled between registered spheres.", "Sources": [path.name]}
        write_json(output.with_name(f"{output.name.partition('.')[0]}.json"), sidecar)
        yield output


def _new_name(name: str) -> str:
    name = re.sub(r"(space|den)-[^_]+_", "", name)
    before = re.search(r"hemi-[LR]_|(?<=_)(?=[^_]+$)|^(?!.*_)", name)
    place = before.end() if before else 0
    return f"{name[:place]}{_ENTITIES}_{name[place:]}"


@cache
def _spheres(folder: Path, side: str) -> _Spheres:
    meshes = []
    for name in (f"{side.lower()}h.{own}" for own in (_REGISTERED, _TARGET)):
        if not (path := next(folder.rglob(name), None)):
            raise UsageError(f"{folder} has no {name}. It is among the files of RheMAP-Surf.")
        mesh = read_mesh(path)
        radii_mm = np.linalg.norm(mesh.vertices_mm, axis=1, keepdims=True)
        if np.ptp(radii_mm) > 0.05 * radii_mm.mean():
            raise InputError(f"{name} is no sphere around the origin.")
        meshes.append(Mesh(mesh.vertices_mm / radii_mm, mesh.triangles))
    return _Spheres(*meshes)


def _resample_gifti(path: Path, output: Path, spheres_dir: Path) -> None:
    image = read_gifti(path)
    stated = [own.meta.get("AnatomicalStructurePrimary") for own in (image, *image.darrays[:1])]
    sides = {own for own in "LR" if structure(own)["AnatomicalStructurePrimary"] in stated}
    sides |= set(re.findall("hemi-([LR])_", path.name))
    if len(sides) != 1:
        raise InputError(f"The side of {path.name} is unclear. Name it, as in hemi-L.")
    spheres = _spheres(spheres_dir, sides.pop())
    if re.search(r"_(flat|sphere)\.surf\.gii$", path.name):
        raise UsageError(f"{path.name} belongs to NMT's mesh. Use that of Yerkes19 instead.")
    arrays = []
    for array in image.darrays:
        if array.intent == nib.nifti1.intent_codes["NIFTI_INTENT_TRIANGLE"]:
            data = spheres.target.triangles.astype(np.int32)
        else:
            data = spheres.carry(array.data.reshape(len(array.data), -1), path.name).squeeze()
        given = {"coordsys": array.coordsys, "meta": array.meta}
        arrays.append(nib.gifti.GiftiDataArray(data, array.intent, **given))
    write_arrays(output, arrays, image.meta, image.labeltable)


def _resample_cifti(path: Path, output: Path, spheres_dir: Path) -> None:
    """Its voxels stay as they are, in NMT."""
    try:
        image = cifti2.Cifti2Image.from_filename(path)
        frames = np.asarray(image.dataobj, np.float32)
    except Exception as error:  # nibabel and the XML parser have errors of their own
        raise InputError(f"{path.name} cannot be read as CIFTI ({error}).") from error
    times, places = (image.header.get_axis(n) for n in (0, 1))
    parts, models = [], []
    for name, columns, model in places.iter_structures():
        own = frames[:, columns]
        if name in _CORTEX:
            whole = np.full((model.nvertices[name], len(frames)), np.nan, np.float32)
            whole[model.vertex] = own.T
            spheres = _spheres(spheres_dir, _CORTEX[name])
            carried = spheres.carry(whole, path.name)
            is_cortex = np.isfinite(mixed(spheres.weights, whole[:, 0]))  # alike in all files
            own, model = carried[is_cortex].T, cifti2.BrainModelAxis.from_mask(is_cortex, name)
        parts.append(own)
        models.append(model)
    result = cifti2.Cifti2Image(np.hstack(parts), (times, reduce(add, models)), image.nifti_header)
    with atomic_path(output) as partial, partial.open("wb") as stream:
        result.to_stream(stream)
