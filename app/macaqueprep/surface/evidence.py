"""What the surfaces are fitted to: the scans around the cortex, their tissues, and any paint."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from macaqueprep.errors import InputError
from macaqueprep.spatial.images import Grid, Volume, mask_points_mm, smooth
from macaqueprep.spatial.resampling import antialias, resample, sample_at
from macaqueprep.spatial.transforms import Warp, apply_affine
from macaqueprep.surface.fitting import Evidence
from macaqueprep.surface.geometry import normals
from macaqueprep.surface.mismatch import Expected
from macaqueprep.surface.raster import inside_share
from macaqueprep.templates.model import Edit, Hemisphere, Mesh, Template, Tissue

_MARGIN_MM = 4.0
_FINEST_VOXEL_MM = 0.35  # the mesh's own edges are 0.6 mm long
_LEAST_WHITE_LEVEL = 1.05  # over cortex
_WHITE_DEPTH_MM = 0.8
_LEAST_UNSEEN_MM3 = 200.0  # smaller patches of zeros are bone and vessels


@dataclass(frozen=True, eq=False)
class Scans:
    """On one grid."""

    t1w: Volume
    t2w: Volume | None = None
    lesion: Volume | None = None
    edits: Volume | None = None


def expected_shares(
    tissues: dict[Tissue, Volume],
    edits: Volume | None,
    white: Mesh,
    template: Template,
    warp: Warp,
    grid: Grid,
) -> Expected:
    shares = {tissue: resample(share, grid).data for tissue, share in tissues.items()}
    fluid = template.tissues.with_data(template.tissues.data == Tissue.CSF)
    ventricles = resample(fluid, grid, warp.moving_to_fixed).data * inside_share(white, grid)
    deep = Volume(shares[Tissue.SUBCORTEX] + ventricles, grid.affine)
    is_known = (smooth(deep, 0.7).data < 0.1) & (sum(shares.values()) > 0.5)
    paint = resample(edits, grid, method="labels").data if edits else np.zeros(grid.shape, np.uint8)
    in_white = np.where(paint > 0, paint == Edit.WHITE, shares[Tissue.WHITE])
    in_pial = shares[Tissue.WHITE] + shares[Tissue.CORTEX]
    in_pial = np.where(paint > 0, paint != Edit.NOT_BRAIN, in_pial)
    return Expected(deep.with_data(in_white), deep.with_data(in_pial), is_known, paint > 0)


def gather_evidence(
    scans: Scans, both: Hemisphere, is_free: np.ndarray, template: Template, warp: Warp
) -> Evidence:
    grid = _working_grid(scans.t1w.grid, both.pial.vertices_mm)
    middle_mm = both.middle.vertices_mm[is_free]

    def scaled(scan: Volume) -> Volume:
        image = resample(antialias(scan, grid.voxel_size_mm.min()), grid, method="cubic")
        values = sample_at(image, middle_mm)
        return image.with_data(image.data / np.median(values[values > 0]))

    t1w, t2w = scaled(scans.t1w), scans.t2w and scaled(scans.t2w)
    if t2w and scans.t2w:
        # Where the T2w ends, it must not look like dura.
        patches, _ = ndimage.label(
            resample(scans.t2w.with_data(scans.t2w.data == 0), grid).data > 0.01
        )
        sizes_mm3 = np.bincount(patches.ravel()) * grid.voxel_volume_mm3
        is_unseen = (patches > 0) & (sizes_mm3[patches] > _LEAST_UNSEEN_MM3)
        t2w.data[ndimage.binary_dilation(is_unseen)] = 1
    under_mm = both.white.vertices_mm - _WHITE_DEPTH_MM * normals(both.white)
    # Both ranks lean towards the voxels that hold nothing else.
    white_level = float(np.percentile(sample_at(t1w, under_mm[is_free]), 70))
    fluid_mm = warp.fixed_to_moving(_fluid_points_mm(template))
    fluid_level = float(np.percentile(sample_at(t1w, fluid_mm), 5).clip(0, 0.8))
    if not white_level >= _LEAST_WHITE_LEVEL:
        raise InputError(
            f"White matter is only {white_level:.2f} times as bright as cortex in this T1w, and "
            f"surfaces need {_LEAST_WHITE_LEVEL:g}. Check the scan's contrast and its registration."
        )
    if scans.edits:
        paint = resample(scans.edits, grid, method="labels").data
        for edit, level in zip(Edit, (white_level, 1.0, fluid_level), strict=True):
            t1w.data[paint == edit] = level
        if t2w:
            t2w.data[paint > 0] = 1
    return Evidence(t1w, t2w, fluid_level, white_level)


def _fluid_points_mm(template: Template) -> np.ndarray:
    """In ventricles and deep sulci, away from the darker skull."""
    is_fluid = template.tissues.data == Tissue.CSF
    is_deep = smooth(template.brain_mask, 1.0).data > 0.95
    mask = is_fluid & is_deep if (is_fluid & is_deep).any() else is_fluid
    return mask_points_mm(template.tissues.with_data(mask))


def _working_grid(scan: Grid, pial_mm: np.ndarray) -> Grid:
    """The scan's own voxels around the cortex, so that nothing is blurred, unless they are tiny."""
    voxels, margin = apply_affine(scan.world_to_voxel, pial_mm), _MARGIN_MM / scan.voxel_size_mm
    first = np.maximum(np.floor(voxels.min(axis=0) - margin), 0)
    end = np.minimum(np.ceil(voxels.max(axis=0) + margin), scan.shape)
    box = scan.subgrid(first, end - first)
    return box.with_voxel_size(np.maximum(scan.voxel_size_mm, _FINEST_VOXEL_MM))
