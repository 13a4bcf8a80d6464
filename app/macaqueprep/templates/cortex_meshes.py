"""Finding and checking a template's cortical meshes."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from macaqueprep.errors import InputError, UsageError
from macaqueprep.spatial.images import dilate
from macaqueprep.templates.layouts import TemplateFiles
from macaqueprep.templates.mesh_files import read_mesh
from macaqueprep.templates.model import Hemisphere, Mesh, Template

_LEAST_IN_PLACE = 0.95
_RIM_MM = 1.0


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
