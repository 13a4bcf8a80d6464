"""The animal's own head, moved rigidly into the template's frame or into its own."""

from collections.abc import Iterator

import numpy as np

from macaqueprep.anat.atlases import carry_atlases
from macaqueprep.anat.preparation import Anatomy
from macaqueprep.anat.tissues import Tissues
from macaqueprep.errors import InputError
from macaqueprep.records.details import OwnFrame
from macaqueprep.spatial.images import Volume, mask_points_mm, upright_grid
from macaqueprep.spatial.resampling import Method, resample
from macaqueprep.spatial.transforms import (
    affine_about,
    apply_affine,
    fit_rigid,
    mean_apart_mm,
    rotation_angle_deg,
)
from macaqueprep.templates.model import Parcellation, Template

_FINEST_MM = 0.4  # the grid holds much of the head, and grows with the cube
_LEAST_CLICK_ERROR_MM = 0.3  # along each axis
_MOST_RESIDUAL_MM, _MOST_ERROR_MM = 2.0, 3.0
_MOST_TURN_DEG, _MOST_SHIFT_MM = 20.0, 12.0  # from the estimate; monkeys differ by a few of each


class StereotaxicSpace:
    """`margin_mm` around the brain should take in skull and scalp, where implants are planned."""

    def __init__(
        self,
        anatomy: Anatomy,
        margin_mm: float,
        voxel_size_mm: float | None = None,
        frame: OwnFrame | None = None,
    ) -> None:
        self._anatomy = anatomy
        self.to_native = np.array(frame.to_native) if frame else anatomy.upright_to_native
        mask = anatomy.native.brain_mask
        size_mm = voxel_size_mm or max(round(float(mask.grid.voxel_size_mm.min()), 2), _FINEST_MM)
        self.grid = upright_grid(self.from_native(mask_points_mm(mask)), margin_mm, size_mm)

    def from_native(self, points_mm: np.ndarray) -> np.ndarray:
        return apply_affine(np.linalg.inv(self.to_native), points_mm)

    def carry(self, native: Volume, method: Method) -> Volume:
        return resample(native, self.grid, self.to_native, method)

    def to_template(self, points_mm: np.ndarray) -> np.ndarray:
        return self._anatomy.warp.moving_to_fixed(apply_affine(self.to_native, points_mm))

    def atlases(
        self, template: Template, tissues: Tissues
    ) -> Iterator[tuple[Parcellation, Volume, np.ndarray]]:
        """Straight from the template, so that they are resampled once."""
        return carry_atlases(template, self.grid, self.to_native, self._anatomy.warp, tissues)


def fit_frame(
    points_mm: np.ndarray,
    in_frame_mm: np.ndarray | None,
    estimate: np.ndarray,
    brain_mm: np.ndarray,
) -> OwnFrame:
    """From markers with their places in the frame, or else from both ears and then the orbits.

    `estimate` leads from the frame that the brain suggests to the scan, where all points lie.
    """

    def fit(points_mm: np.ndarray) -> np.ndarray:
        return (
            _ear_bar_frame(points_mm) if in_frame_mm is None else fit_rigid(in_frame_mm, points_mm)
        )

    if len(points_mm) < 3 or np.linalg.svd(points_mm - points_mm.mean(axis=0))[1][1] < 1:
        raise InputError("A frame needs at least three landmarks that do not lie on one line.")
    to_native = fit(points_mm)
    found_mm = apply_affine(np.linalg.inv(to_native), points_mm)
    if in_frame_mm is None:  # the orbits should be level
        residual_mm = scatter_mm = float(np.abs(found_mm[2:, 2]).max())
    else:
        squares_mm2 = float(np.sum((found_mm - in_frame_mm) ** 2))
        residual_mm = np.sqrt(squares_mm2 / len(points_mm))
        scatter_mm = np.sqrt(squares_mm2 / (found_mm.size - 6))
    turn_deg = rotation_angle_deg(estimate, to_native)
    shift_mm = float(np.linalg.norm((to_native - estimate)[:3, 3]))
    if turn_deg > _MOST_TURN_DEG or (in_frame_mm is None and shift_mm > _MOST_SHIFT_MM):
        raise InputError(
            f"The landmarks give a frame that is {turn_deg:.0f} degrees and {shift_mm:.0f} mm from "
            "where the brain suggests. Check left and right, and that they are RAS millimetres "
            "in the desc-preproc T1w. In the frame, x is to the right, y to the front and z up."
        )
    if residual_mm > _MOST_RESIDUAL_MM:
        raise InputError(f"The landmarks disagree by {residual_mm:.1f} mm. Check each of them.")
    noise_mm = np.random.default_rng(0).normal(size=(200, *points_mm.shape))
    noise_mm *= max(scatter_mm, _LEAST_CLICK_ERROR_MM)
    brain_mm = apply_affine(np.linalg.inv(to_native), brain_mm)
    errors_mm = [mean_apart_mm(fit(points_mm + own), to_native, brain_mm) for own in noise_mm]
    if (error_mm := float(np.sqrt(np.mean(np.square(errors_mm))))) > _MOST_ERROR_MM:
        raise InputError(
            f"The landmarks lie so close together that they place the brain only to {error_mm:.0f} "
            "mm. Add some that lie further apart."
        )
    kind = "ear canals and orbits" if in_frame_mm is None else f"{len(points_mm)} markers"
    numbers = (round(float(own), 2) for own in (residual_mm, error_mm))
    return OwnFrame(kind, to_native.round(9).tolist(), *numbers)


def _ear_bar_frame(points_mm: np.ndarray) -> np.ndarray:
    """Horsley and Clarke's: x runs through both ears, and the plane z = 0 through the orbits."""
    left_mm, right_mm, origin_mm = points_mm[0], points_mm[1], points_mm[:2].mean(axis=0)
    upward = np.cross(right_mm - left_mm, points_mm[2:].mean(axis=0) - origin_mm)
    axes = np.column_stack([right_mm - left_mm, np.cross(upward, right_mm - left_mm), upward])
    return affine_about(axes / np.linalg.norm(axes, axis=0), np.zeros(3), origin_mm)
