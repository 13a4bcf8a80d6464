"""The steps that let other tools open an anatomy's cortex."""

from itertools import product

import numpy as np

from macaqueprep.derivatives.anatomy import StoredAnatomy
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.derivatives.surfaces import StoredSurfaces, read_map
from macaqueprep.derivatives.viewers import (
    ANATOMICAL,
    CARDINAL,
    FreeSurferWriter,
    write_suma_spec,
    write_workbench_spec,
)
from macaqueprep.pipeline.anatomy.registration import FinishedAnatomy
from macaqueprep.records import names
from macaqueprep.records.details import AnatomyDetails
from macaqueprep.resume.steps import Output
from macaqueprep.spatial import afni
from macaqueprep.spatial.images import mask_centre_mm
from macaqueprep.spatial.nifti import read_header
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.transforms import apply_affine
from macaqueprep.surface import conformed
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.templates.mesh_files import read_mesh
from macaqueprep.templates.model import Mesh, Template

_FLAT = "The template's cortex, cut open and laid flat. It is alike in all animals."
_CARDINAL = "For SUMA alone: moved to where AFNI shows the oblique scan, on its nearest axes."
# FreeSurfer's name for each of ours.
_SURFACES = {
    "white": "white",
    "smoothwm": "white",
    "pial": "pial",
    "midthickness": "midthickness",
    "inflated": "inflated",
    "sphere": "sphere",
}
_MEASURES = {
    "thickness": "desc-tfs_thickness",
    "curv": "curv",
    "sulc": "sulc",
    "area": "desc-white_area",
    "area.pial": "desc-pial_area",
    "volume": "volume",
}


def write_flat_maps(
    out: Output[AnatomyDetails], stored: StoredAnatomy, common: CommonMesh
) -> StoredFiles:
    with out.progress.step("flat maps"):
        for side, flat in common.flat_maps.items():
            stored.writer(out.writer).surfaces.mesh(side, "flat", flat, _FLAT)
    return out.files


def write_specs(
    out: Output[AnatomyDetails], stored: StoredAnatomy, on_mesh: list[StoredFiles]
) -> None:
    files = {name: path for own in on_mesh for name, path in own.files.items()}
    heads = stored.files.files
    head = heads.get("desc-unwrapped_T1w.nii.gz") or heads[f"{names.head('T1w')}.nii.gz"]
    write_workbench_spec(out.writer, files, head)
    to_cardinal = afni.to_cardinal(read_header(out.writer.root / head).grid)
    if not np.allclose(to_cardinal, np.eye(4), atol=1e-4):
        for side, surface in product("LR", ANATOMICAL):
            mesh = read_mesh(
                out.writer.root / files[names.on_hemisphere(side, f"{surface}.surf.gii")]
            )
            moved = Mesh(apply_affine(to_cardinal, mesh.vertices_mm), mesh.triangles)
            stored.writer(out.writer).surfaces.mesh(side, CARDINAL + surface, moved, _CARDINAL)
    write_suma_spec(out.writer, files | out.writer.written)


def write_freesurfer_folder(
    out: Output[AnatomyDetails],
    finished: FinishedAnatomy,
    surfaces: StoredSurfaces,
    on_mesh: list[StoredFiles],
    template: Template,
    common: CommonMesh,
) -> None:
    anatomy = finished.images.load()
    native = anatomy.native
    files = StoredFiles(out.writer.root, {n: p for own in on_mesh for n, p in own.files.items()})
    hemispheres = surfaces.hemispheres()
    grid = conformed.conformed_grid(native.head.grid, mask_centre_mm(native.brain_mask))
    folder = FreeSurferWriter(out.writer, grid)
    with out.progress.step("FreeSurfer folder"):
        ribbon = conformed.ribbon_labels(hemispheres, grid)
        is_white = np.isin(ribbon.data, list(conformed.WHITE.values()))
        head = resample(native.head, grid, method="cubic")
        scaled = head.data * (conformed.WHITE_LEVEL / np.median(head.data[is_white]))
        head = head.with_data(np.clip(np.rint(scaled), 0, 255).astype(np.uint8))
        brain = head.with_data(head.data * resample(native.brain_mask, grid, method="mask").data)
        folder.volume(["orig", "nu", "T1"], head)
        folder.volume(["brainmask", "brain", "norm"], brain)
        folder.volume(["wm"], head.with_data(is_white * np.uint8(conformed.WHITE_LEVEL)))
        folder.volume(["ribbon"], ribbon)
        folder.volume(["aseg"], conformed.with_subcortex(ribbon, template, anatomy.warp))
        for side, is_cortex in surfaces.measured().items():
            for name, own in _SURFACES.items():
                mesh = read_mesh(files.path(names.on_hemisphere(side, f"{own}.surf.gii")))
                folder.surface(side, name, mesh, is_anatomical=name != "sphere")
            for name, own in _MEASURES.items():
                values = read_map(files, side, f"{own}.shape.gii")
                # FreeSurfer's is negative on gyri, and 0 on average.
                folder.measure(
                    side, name, values - np.nanmean(values) if name == "sulc" else values
                )
            if (flat := names.on_hemisphere(side, "flat.surf.gii")) in files.files:
                folder.patch(side, read_mesh(files.path(flat)))
            folder.cortex_label(side, hemispheres[side].white, is_cortex)
        for atlas in common.atlases(template):
            for side, level in atlas.items():
                name = f"{level.atlas}{level.level or ''}"
                folder.annotation(side, name, level.labels, level.regions)
