"""An animal's white and pial surfaces: the template's meshes, warped and then fitted."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from macaqueprep.errors import InputError
from macaqueprep.progress import Progress
from macaqueprep.spatial.images import Grid, Volume, mask_points_mm, smooth
from macaqueprep.spatial.resampling import antialias, points_inside, resample, sample_at
from macaqueprep.spatial.transforms import Warp, apply_affine
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.surface.fitting import Evidence, fit_surfaces
from macaqueprep.surface.geometry import Neighbours, joined, normals
from macaqueprep.surface.untangling import untangle
from macaqueprep.templates.model import Hemisphere, Mesh, Template, Tissue

_MARGIN_MM = 4.0
_FINEST_VOXEL_MM = 0.35  # the mesh's own edges are 0.6 mm long
_LEAST_MEASURED = 0.25  # of the cortex
_LEAST_WHITE_LEVEL = 1.05  # over cortex
_WHITE_DEPTH_MM = 0.8
_N_UNCREASINGS = 2
_SCALP_MM, _LEAST_BLANK_IF_STRIPPED, _STRIPPED_DEPTH = 4.0, 0.15, 0.7
_LEAST_UNSEEN_MM3 = 200.0  # smaller patches of zeros are bone and vessels


@dataclass(frozen=True, eq=False)
class Scans:
    """On one grid."""

    t1w: Volume
    t2w: Volume | None = None
    lesion: Volume | None = None


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Each mapping is by side."""

    fitted: dict[str, Hemisphere]
    warped: dict[str, Hemisphere]  # where the fit started
    is_measured: dict[str, np.ndarray]  # cortex that is in the scan, and outside any lesion


def reconstruct(
    scans: Scans,
    warp: Warp,
    template: Template,
    common: CommonMesh,
    n_threads: int,
    progress: Progress,
) -> Reconstruction:
    """Raises `InputError` for a scan that cannot have surfaces."""
    warped = {side: pair.moved(warp.fixed_to_moving) for side, pair in common.hemispheres.items()}
    is_measured = {s: common.is_cortex[s] & is_in_scan(pair, scans) for s, pair in warped.items()}
    is_free = np.concatenate([*is_measured.values()])
    if is_free.sum() < _LEAST_MEASURED * sum(map(np.sum, common.is_cortex.values())):
        raise InputError("Too little of the cortex is in the scan.")
    with progress.step("fit white and pial surfaces") as advance:
        white = _uncreased(joined([pair.white for pair in warped.values()]))
        pial = _uncreased(joined([pair.pial for pair in warped.values()]))
        fluid_mm = warp.fixed_to_moving(_fluid_points_mm(template))
        evidence = _evidence(scans, Hemisphere(white, pial), is_free, fluid_mm)
        both = fit_surfaces(white, pial, is_free, evidence, n_threads, advance)
    with progress.step("untangle the surfaces"):
        fitted, first = {}, 0
        for side, pair in warped.items():
            own = slice(first, first := first + len(pair.white.vertices_mm))
            meshes = (Mesh(mesh.vertices_mm[own], pair.white.triangles) for mesh in both)
            fitted[side] = Hemisphere(*untangle(*meshes))
    return Reconstruction(fitted, warped, is_measured)


def is_in_scan(pair: Hemisphere, scans: Scans) -> np.ndarray:
    """For each vertex: whether all of its cortex is in the scan, and outside any lesion."""
    # A scan may be padded with zeros. If it is skull-stripped, they begin at the pial surface.
    white_mm, pial_mm = pair.white.vertices_mm, pair.pial.vertices_mm
    beyond = sample_at(scans.t1w, pial_mm + _SCALP_MM * normals(pair.pial))
    depth = _STRIPPED_DEPTH if (beyond == 0).mean() > _LEAST_BLANK_IF_STRIPPED else 1
    is_seen = sample_at(scans.t1w, white_mm + depth * (pial_mm - white_mm)) != 0
    is_seen &= sample_at(scans.t1w, white_mm) != 0
    for mesh in (pair.white, pair.middle, pair.pial):
        is_seen &= points_inside(scans.t1w.grid, mesh.vertices_mm)
        if scans.lesion:
            is_seen &= sample_at(scans.lesion, mesh.vertices_mm) == 0
    return ~Neighbours(pair.white.triangles).grown(~is_seen)


def _uncreased(mesh: Mesh) -> Mesh:
    """Without creases as small as a triangle, which would spoil the normals. Nothing shrinks."""
    neighbours, vertices_mm = Neighbours(mesh.triangles), mesh.vertices_mm
    for _ in range(_N_UNCREASINGS):
        smoothed_mm = neighbours.mean(vertices_mm)
        vertices_mm = 2 * smoothed_mm - neighbours.mean(smoothed_mm)
    return Mesh(vertices_mm, mesh.triangles)


def _fluid_points_mm(template: Template) -> np.ndarray:
    """In ventricles and deep sulci, away from the darker skull."""
    is_fluid = template.tissues.data == Tissue.CSF
    is_deep = smooth(template.brain_mask, 1.0).data > 0.95
    mask = is_fluid & is_deep if (is_fluid & is_deep).any() else is_fluid
    return mask_points_mm(template.tissues.with_data(mask))


def _evidence(
    scans: Scans, both: Hemisphere, is_free: np.ndarray, fluid_mm: np.ndarray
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
    fluid_level = float(np.percentile(sample_at(t1w, fluid_mm), 5).clip(0, 0.8))
    if not white_level >= _LEAST_WHITE_LEVEL:
        raise InputError(
            f"White matter is only {white_level:.2f} times as bright as cortex in this T1w."
        )
    return Evidence(t1w, t2w, fluid_level, white_level)


def _working_grid(scan: Grid, pial_mm: np.ndarray) -> Grid:
    """The scan's own voxels around the cortex, so that nothing is blurred, unless they are tiny."""
    voxels, margin = apply_affine(scan.world_to_voxel, pial_mm), _MARGIN_MM / scan.voxel_size_mm
    first = np.maximum(np.floor(voxels.min(axis=0) - margin), 0)
    end = np.minimum(np.ceil(voxels.max(axis=0) + margin), scan.shape)
    box = scan.subgrid(first, end - first)
    return box.with_voxel_size(np.maximum(scan.voxel_size_mm, _FINEST_VOXEL_MM))
