"""An animal's white and pial surfaces: the template's meshes, warped, fitted and registered."""

from dataclasses import dataclass

import numpy as np

from macaqueprep.errors import InputError
from macaqueprep.progress import Progress
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.resampling import points_inside, sample_at
from macaqueprep.spatial.threads import map_in_threads
from macaqueprep.spatial.transforms import Warp
from macaqueprep.surface.common_mesh import CommonMesh
from macaqueprep.surface.evidence import Scans, expected_shares, gather_evidence
from macaqueprep.surface.fitting import fit_surfaces
from macaqueprep.surface.folding import folding_features, register_folds, resampled
from macaqueprep.surface.geometry import Neighbours, both_sides, normals
from macaqueprep.surface.mismatch import find_doubts, reach_folds
from macaqueprep.surface.untangling import untangle
from macaqueprep.templates.model import Hemisphere, Mesh, Template, Tissue

_LEAST_MEASURED = 0.25  # of the cortex
_N_UNCREASINGS = 2
_SCALP_MM, _LEAST_BLANK_IF_STRIPPED, _STRIPPED_DEPTH = 4.0, 0.15, 0.7


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Each mapping is by side."""

    fitted: dict[str, Hemisphere]
    warped: dict[str, Hemisphere]  # where the fit started, at the same vertices
    is_measured: dict[str, np.ndarray]  # cortex that is in the scan, and outside any lesion
    slid: dict[str, Mesh]  # where on the sphere each vertex was before the registration by folding
    doubts: dict[str, np.ndarray]


def reconstruct(
    scans: Scans,
    tissues: dict[Tissue, Volume],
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
        raise InputError(
            "Too little of the cortex is inside the scan and outside any lesion mask. Use a T1w "
            "of the whole brain."
        )
    with progress.step("fit white and pial surfaces") as advance:
        start = _uncreased(both_sides(warped))
        evidence = gather_evidence(scans, start, is_free, template, warp)
        grid = evidence.t1w.grid
        expected = expected_shares(tissues, scans.edits, start.white, template, warp, grid)
        start = reach_folds(start, is_free, expected)
        both = fit_surfaces(start.white, start.pial, is_free, evidence, n_threads, advance)
        fitted = _parted(Hemisphere(*both), warped)
    with progress.step("registration by folding"):
        spheres, folds = common.spheres, common.folds

        def register(side: str) -> Mesh:
            own = folding_features(fitted[side].middle)
            return register_folds(own, folds[side], spheres[side], is_measured[side])

        slid = dict(zip(warped, map_in_threads(register, list(warped), n_threads), strict=True))
        fitted, warped = (
            {side: resampled(pair, spheres[side], slid[side]) for side, pair in pairs.items()}
            for pairs in (fitted, warped)
        )
    with progress.step("untangle the surfaces"):
        fitted = {s: Hemisphere(*untangle(pair.white, pair.pial)) for s, pair in fitted.items()}
        doubts = find_doubts(both_sides(fitted), is_free, expected)
    by_side = dict(zip(fitted, np.split(doubts, [len(is_measured["L"])]), strict=True))
    return Reconstruction(fitted, warped, is_measured, slid, by_side)


def _parted(both: Hemisphere, like: dict[str, Hemisphere]) -> dict[str, Hemisphere]:
    hemispheres, first = {}, 0
    for side, pair in like.items():
        own = slice(first, first := first + len(pair.white.vertices_mm))
        meshes = (Mesh(m.vertices_mm[own], pair.white.triangles) for m in (both.white, both.pial))
        hemispheres[side] = Hemisphere(*meshes)
    return hemispheres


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


def _uncreased(pair: Hemisphere) -> Hemisphere:
    """Without creases as small as a triangle, which would spoil the normals. Nothing shrinks."""
    neighbours = Neighbours(pair.white.triangles)

    def smoothed(vertices_mm: np.ndarray) -> np.ndarray:
        for _ in range(_N_UNCREASINGS):
            means_mm = neighbours.mean(vertices_mm)
            vertices_mm = 2 * means_mm - neighbours.mean(means_mm)
        return vertices_mm

    return pair.moved(smoothed)
