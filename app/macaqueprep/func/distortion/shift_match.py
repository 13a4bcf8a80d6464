"""How well a run matches undistorted images of the head, once a shift is taken out of it.

A field's stated sign and size are tested in that way, by trying rival factors on its shift.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
from nibabel.affines import from_matvec
from scipy import linalg

from macaqueprep.func.anatomy_match import anatomy_details, evened_detail
from macaqueprep.func.coregistration import AnatomicalTarget, Coregistration
from macaqueprep.func.distortion.shifts import StaticShift
from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Volume, dilate, mask_points_mm, smooth
from macaqueprep.spatial.resampling import antialias, points_inside
from macaqueprep.spatial.similarity import (
    best_step_mm,
    block_numbers,
    lead_z,
    movement,
    unit_vector,
)
from macaqueprep.spatial.transforms import apply_affine, rigid_part

# The shift on the run's grid, given the matrix from the upright anatomy to the undistorted run.
ShiftAt = Callable[[np.ndarray], StaticShift]

_RIM_MM = 2.0
_MOST_POINTS, _FITTED_EVERY = 30_000, 5
_BLUR_VOXELS = 0.5  # or any shift would gain from the noise that its interpolation removes

STATED, NONE = 1.0, 0.0
# Each round's best factor must clearly beat the winner so far, so the likelier fault is believed.
# A readout time that ignores acceleration is two, three or four times too long.
Rounds = Sequence[Sequence[float]]
ANY_SIGN: Rounds = ((-1.0, 0.5, NONE, 2.0), (-0.5, -2.0), (1 / 3, -1 / 3, 0.25, -0.25))
OWN_SIGN: Rounds = ((0.5, NONE),)  # for a shift whose sign no sidecar has a say in
CLEAR_LEAD_Z = 2.0
_LEAST_CHANGE = 0.003  # in r; interpolation and the search for the pose alone make this much


@dataclass(frozen=True, eq=False)
class ShiftMatch:
    shares: np.ndarray  # each point's part in the correlation
    blocks: np.ndarray  # of the brain, by point

    @property
    def correlation(self) -> float:
        return float(self.shares.sum())

    def lead_over(self, other: "ShiftMatch") -> float:
        """In standard errors."""
        return lead_z(self.shares - other.shares, self.blocks)


class ShiftMatcher:
    """Correlates a corrected run's fine detail with the best mix of the anatomy's tissues.

    `scan` is a further undistorted image of the head, with the matrix from the upright anatomy to
    it, and joins the mix. The run is placed anew for each shift, so a uniform one has no effect.
    """

    def __init__(
        self,
        placed: Coregistration,
        target: AnatomicalTarget,
        scan: tuple[Volume, np.ndarray] | None = None,
    ) -> None:
        grid = placed.flat_reference.grid
        self._run = smooth(placed.flat_reference, _BLUR_VOXELS * grid.voxel_size_mm)
        self._brain = placed.brain_mask(target).data
        self._start = placed.upright_to_epi
        # The template differs from the animal in shape. A scan of the animal fixes that shape.
        self.knows_shape = bool(target.is_own or scan)

        region = dilate(target.brain_mask, _RIM_MM)
        points_mm = mask_points_mm(region)
        in_view = np.flatnonzero(points_inside(grid, points_mm, self._start))
        chosen = np.sort(np.random.default_rng(0).permutation(in_view)[:_MOST_POINTS])
        points_mm = np.ascontiguousarray(points_mm[chosen], np.float32)
        self._points_mm = points_mm
        self._blocks = block_numbers(points_mm)

        voxel_size_mm = float(grid.voxel_size_mm.max())
        details = [image[region.data][chosen] for image in anatomy_details(target, voxel_size_mm)]
        if scan:
            image, upright_to_scan = scan
            details.append(
                _scan_detail(antialias(image, voxel_size_mm), upright_to_scan, target, points_mm)
            )
            centre_mm = apply_affine(upright_to_scan, points_mm.mean(axis=0))
            scan_to_epi = rigid_part(self._start @ np.linalg.inv(upright_to_scan), centre_mm)
            self._start = scan_to_epi @ upright_to_scan
        self._details = np.array(details, float).T

    def match(self, shift_at: ShiftAt, factor: float) -> ShiftMatch:
        """For `factor` times the shift."""
        shift = shift_at(self._start).scaled(factor)
        mean_mm = shift.voxels.data[self._brain].mean() * self._run.affine[:3, shift.axis]
        start = from_matvec(np.eye(3), -mean_mm) @ self._start
        corrected = shift_at(start).scaled(factor).correct(self._run)
        detail = np.ascontiguousarray(evened_detail(corrected, self._brain), np.float32)
        centre_mm = apply_affine(start, self._points_mm.mean(axis=0))

        def shares(step_mm: np.ndarray, points_mm: np.ndarray, basis: np.ndarray) -> np.ndarray:
            to_voxel = corrected.grid.world_to_voxel @ movement(step_mm, centre_mm) @ start
            seen = unit_vector(kernels.sample_linear(detail, points_mm, to_voxel))
            return seen * unit_vector(basis @ (seen @ basis))

        few = self._points_and_basis(_FITTED_EVERY)
        start_mm = np.zeros(6 if self.knows_shape else 12)
        step_mm = best_step_mm(lambda step_mm: shares(step_mm, *few), start_mm)
        return ShiftMatch(shares(step_mm, *self._points_and_basis(1)), self._blocks)

    def _points_and_basis(self, every: int) -> tuple[np.ndarray, np.ndarray]:
        """Some of the points, and orthonormal columns that span the mixes of the details there."""
        details = self._details[::every]
        basis = linalg.orth(details - details.mean(axis=0), rcond=1e-4)
        return np.ascontiguousarray(self._points_mm[::every]), basis


def _scan_detail(
    scan: Volume, upright_to_scan: np.ndarray, target: AnatomicalTarget, points_mm: np.ndarray
) -> np.ndarray:
    brain = target.brain_on(scan.grid, upright_to_scan).data
    detail = np.ascontiguousarray(evened_detail(scan, brain), np.float32)
    values = kernels.sample_linear(detail, points_mm, scan.grid.world_to_voxel @ upright_to_scan)
    return values * points_inside(scan.grid, points_mm, upright_to_scan)


@dataclass(frozen=True)
class ChosenFactor:
    """`factor` multiplies the stated shift. At 0, the run is best left uncorrected."""

    factor: float
    match: float  # the correlation with that factor
    stated_match: float


def choose_factor(
    match_at: Callable[[float], ShiftMatch], rounds: Rounds, needs_proof: bool = False
) -> ChosenFactor:
    """The stated factor, unless a rival is clearly better or the run matches better uncorrected.

    A shift that `needs_proof` must also clearly beat no correction.
    """
    match_at = cache(match_at)
    winner = STATED
    for rivals in rounds:
        best = max(rivals, key=lambda factor: match_at(factor).correlation)
        if match_at(best).lead_over(match_at(winner)) > CLEAR_LEAD_Z:
            winner = best
    gain = match_at(winner).correlation - match_at(NONE).correlation
    if needs_proof:
        is_sound = match_at(winner).lead_over(match_at(NONE)) > CLEAR_LEAD_Z
    else:
        is_sound = gain > (-_LEAST_CHANGE if winner == STATED else _LEAST_CHANGE)
    factor = winner if is_sound else NONE
    return ChosenFactor(factor, match_at(factor).correlation, match_at(STATED).correlation)
