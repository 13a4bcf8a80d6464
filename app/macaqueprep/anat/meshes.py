"""Closed meshes of atlas regions and of the brain."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage
from skimage.measure import marching_cubes

from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.stereotaxic import StereotaxicSpace
from macaqueprep.anat.tissues import Tissues
from macaqueprep.records.details import OwnFrame
from macaqueprep.spatial.images import Grid, largest_piece, smooth
from macaqueprep.spatial.transforms import apply_affine
from macaqueprep.templates.model import Mesh, Region, Template

_SMOOTHING_VOXELS = 0.5  # takes off the steps
_PRINT_VOXEL_MM = 0.5
_PAD = 3


def region_meshes(anatomy: Anatomy, template: Template) -> Iterator[tuple[str, Region, str, Mesh]]:
    """Atlas, region, side and mesh in native space, once for a region that several levels share.

    They are drawn on the template's grid and then warped, so they are finer than a coarse scan.
    """
    sizes: dict[tuple[str, str], int] = {}
    for level in template.parcellations:
        boxes = ndimage.find_objects(level.labels)
        for region in level.regions:
            box = boxes[region.index - 1] if region.index <= len(boxes) else None
            if box is None:
                continue
            size = int(np.count_nonzero(level.labels[box] == region.index))
            if (known := sizes.get((level.atlas, region.name))) == size:
                continue
            sizes.setdefault((level.atlas, region.name), size)
            # The levels of a user's atlas may each be numbered from 1.
            named = replace(region, name=f"{region.name} level {level.level}") if known else region
            grid = template.grid.subgrid(np.array([axis.start for axis in box]), np.ones(3))
            for side in "LR":
                mask = (level.labels[box] == region.index) & (
                    template.is_left[box] == (side == "L")
                )
                if mask.any():
                    mesh = _mesh_of_mask(mask, grid)
                    moved_mm = anatomy.warp.fixed_to_moving(mesh.vertices_mm)
                    yield level.atlas, named, side, Mesh(moved_mm, mesh.triangles)


def brain_mesh(anatomy: Anatomy, tissues: Tissues, frame: OwnFrame | None = None) -> Mesh:
    """Grey and white matter as one solid, in stereotaxic space."""
    space = StereotaxicSpace(anatomy, 4.0, _PRINT_VOXEL_MM, frame)
    grey, white = (space.carry(tissues.probability(name), "linear") for name in ("GM", "WM"))
    share = smooth(grey.with_data(grey.data + white.data), 0.3).data
    solid = ndimage.binary_fill_holes(largest_piece(share > 0.5))
    # Keeping values off the level keeps vertices apart, which STL would otherwise merge.
    return _surface(np.where(solid, np.maximum(share, 0.52), np.minimum(share, 0.48)), space.grid)


def _mesh_of_mask(mask: np.ndarray, grid: Grid) -> Mesh:
    padded = np.pad(mask, _PAD)
    share = ndimage.gaussian_filter(padded.astype(np.float32), _SMOOTHING_VOXELS)
    # No voxel changes side, so even a region of one voxel keeps a surface.
    share = np.where(padded, np.maximum(share, 0.7), np.minimum(share, 0.4))
    return _surface(share, grid.subgrid(np.full(3, -_PAD), np.array(share.shape)))


def _surface(share: np.ndarray, grid: Grid) -> Mesh:
    vertices, triangles, *_ = marching_cubes(np.pad(share, 1), 0.5)
    vertices_mm = apply_affine(grid.affine, vertices - 1)
    is_outward = np.linalg.det((vertices_mm - vertices_mm.mean(axis=0))[triangles]).sum() > 0
    return Mesh(vertices_mm, triangles if is_outward else triangles[:, ::-1])
