"""A recording grid and its straight tracks. All points are in stereotaxic space.

A hole is counted in pitches from the grid's centre, and a depth from the grid's top face. Seen
from outside the head, x runs to the right and y upwards.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy import optimize
from scipy.spatial.transform import Rotation

from macaqueprep.errors import InputError

_DOWN = np.array([0.0, 0.0, -1.0])
_LEAST_CLICK_ERROR_MM = 0.25  # along each axis; half a usual voxel
_MOST_RESIDUAL_MM = 0.75
_LEAST_TRACK_MM = 3.0  # of the clicked lengths, together
_MOST_SLOPE_ERRORS = 4.0  # in standard errors
_MOST_PITCH_ERROR = 0.05  # a share; a scanner's distortion can make less
_LEAST_DETERMINED = 1e-3  # of the fit's best determined direction
_TOO_FEW = (
    "The points do not fix the grid. Click the top and the bottom of at least three holes that lie "
    "far apart, and not in one row. Give each top a depth_mm of 0."
)


@dataclass(frozen=True, eq=False)
class Chamber:
    centre_mm: np.ndarray  # of the grid's top face
    turn: Rotation  # from a level grid that has x to the right and y to the front
    pitch_mm: float
    holes: np.ndarray  # (hole, x and y)
    covariance: np.ndarray | None = None  # of a fitted shift in mm and turn in radians
    residual_mm: float | None = None

    @property
    def axis(self) -> np.ndarray:
        """Into the brain."""
        return self.turn.apply(_DOWN)

    @property
    def rotation_deg(self) -> float:
        return float(np.degrees((_tipped(self.axis).inv() * self.turn).as_rotvec()[2]))

    def points_mm(self, holes: np.ndarray, depths_mm: np.ndarray) -> np.ndarray:
        """There is one hole for each depth, or one for all."""
        across_mm = np.broadcast_to(holes * self.pitch_mm, (len(depths_mm), 2))
        return self.centre_mm + self.turn.apply(np.column_stack([across_mm, -depths_mm]))

    def places(self, points_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The reverse: where each point lies on the grid, in pitches, and how deep."""
        own_mm = self.turn.inv().apply(np.atleast_2d(points_mm) - self.centre_mm)
        return own_mm[:, :2] / self.pitch_mm, -own_mm[:, 2]

    def misses_mm(self, point_mm: np.ndarray) -> np.ndarray:
        """How far each hole's track passes from a point."""
        return np.linalg.norm(self.holes - self.places(point_mm)[0], axis=1) * self.pitch_mm

    @property
    def widest_miss_mm(self) -> float:
        """Of a point that lies under the grid: half the diagonal between its holes."""
        return self.pitch_mm / np.sqrt(2)

    def error_mm(self, point_mm: np.ndarray) -> float:
        """What the scatter of the clicked points leaves uncertain there. It grows with depth."""
        if self.covariance is None:
            return 0.0
        effects = np.hstack([np.eye(3), np.cross(np.eye(3), point_mm - self.centre_mm).T])
        return float(np.sqrt(np.trace(effects @ self.covariance @ effects.T)))


def grid_holes(size: Sequence[int], pitch_mm: float, diameter_mm: float | None) -> np.ndarray:
    """With an even number in a row, they lie at 0.5, 1.5 and so on."""
    holes = np.array(list(product(*(np.arange(n) - (n - 1) / 2 for n in size))))
    return holes[np.linalg.norm(holes, axis=1) * pitch_mm <= (diameter_mm or np.inf) / 2 + 1e-6]


def axis_of_tilt(right_deg: float, front_deg: float) -> np.ndarray:
    """Of a track whose top leans by these angles, as a coronal and a sagittal slice show them."""
    upward = np.array([*np.tan(np.radians([right_deg, front_deg])), 1.0])
    return -upward / np.linalg.norm(upward)


def grid_turn(axis: np.ndarray, rotation_deg: float) -> Rotation:
    """A level grid is turned anticlockwise, and then tipped the shortest way onto the axis."""
    return _tipped(axis) * Rotation.from_rotvec([0, 0, rotation_deg], degrees=True)


def _tipped(axis: np.ndarray) -> Rotation:
    return Rotation.align_vectors(axis[None], _DOWN[None])[0]


def fit_chamber(
    blank: Chamber,
    holes: np.ndarray,
    points_mm: np.ndarray,
    depths_mm: np.ndarray,
    brain_centre_mm: np.ndarray,
) -> Chamber:
    """To points that each lie somewhere on the track of their hole. Unknown depths are NaN."""
    has_depth = np.isfinite(depths_mm)

    # With fewer, a mirrored or an angled grid would fit as well.
    if not has_depth.any() or np.linalg.matrix_rank(holes[has_depth] - holes[has_depth][0]) < 2:
        raise InputError(_TOO_FEW)

    def moved(start: Chamber, step: np.ndarray) -> Chamber:
        turn = Rotation.from_rotvec(step[3:]) * start.turn
        return replace(start, centre_mm=start.centre_mm + step[:3], turn=turn)

    def residuals_mm(step: np.ndarray, start: Chamber) -> np.ndarray:
        places, deep_mm = moved(start, step).places(points_mm)
        across_mm = (places - holes) * start.pitch_mm
        return np.concatenate([across_mm.ravel(), (deep_mm - depths_mm)[has_depth]])

    def best_fit(inward: np.ndarray) -> tuple[Chamber, float]:
        """It has no fit if the grid would face the other way."""
        fits = []
        for rotation_deg in (0, 90, 180, 270):
            start = replace(blank, centre_mm=middle_mm, turn=grid_turn(inward, rotation_deg))
            found = optimize.least_squares(residuals_mm, np.zeros(6), args=(start,))
            if (chamber := moved(start, found.x)).axis @ inward > 0:
                fits.append((chamber, 2 * float(found.cost)))
        return min(fits, key=lambda fit: fit[1], default=(start, np.inf))

    middle_mm = points_mm[has_depth].mean(axis=0)
    inward = (brain_centre_mm - middle_mm) / np.linalg.norm(brain_centre_mm - middle_mm)
    (chamber, squares_mm2), (_, mirrored_mm2) = best_fit(inward), best_fit(-inward)
    if mirrored_mm2 + 10 * _LEAST_CLICK_ERROR_MM**2 < squares_mm2:
        raise InputError(
            "The holes' numbers fit only a mirrored grid. Seen from outside the head, hole_x must "
            "rise to the right when hole_y rises upwards. Check that, and the scan's sides."
        )
    slopes = optimize.approx_fprime(np.zeros(6), residuals_mm, 1e-6, chamber)
    strengths = np.linalg.svd(slopes, compute_uv=False)
    if len(slopes) <= 6 or strengths[-1] < _LEAST_DETERMINED * strengths[0]:
        raise InputError(_TOO_FEW)
    residual_mm = float(np.sqrt(squares_mm2 / (len(slopes) - 6)))
    stated_mm, seen_mm = (
        blank.pitch_mm * (own - own.mean(axis=0)) for own in (holes, chamber.places(points_mm)[0])
    )
    scale = float(np.sum(stated_mm * seen_mm) / np.sum(stated_mm**2))
    scatter_mm = max(float(np.std(seen_mm - scale * stated_mm)), _LEAST_CLICK_ERROR_MM)
    if abs(scale - 1) > max(4 * scatter_mm / np.linalg.norm(stated_mm), _MOST_PITCH_ERROR):
        raise InputError(
            f"The points' holes lie {scale * blank.pitch_mm:.2f} mm apart, and not "
            f"{blank.pitch_mm:g}. Check the pitch, and each point's hole."
        )
    _require_square(replace(blank, centre_mm=brain_centre_mm), holes, points_mm, depths_mm)
    if residual_mm > _MOST_RESIDUAL_MM:
        raise InputError(
            f"The points lie {residual_mm:.1f} mm off the grid that fits them best. Check the "
            "pitch, and each point's hole."
        )
    covariance = max(residual_mm, _LEAST_CLICK_ERROR_MM) ** 2 * np.linalg.inv(slopes.T @ slopes)
    return replace(chamber, covariance=covariance, residual_mm=residual_mm)


def _require_square(
    blank: Chamber, holes: np.ndarray, points_mm: np.ndarray, depths_mm: np.ndarray
) -> None:
    """That the tracks are at right angles to the top face, as far as the points can tell.

    The centre of `blank` is that of the brain.
    """
    _, numbers = np.unique(holes, axis=0, return_inverse=True)
    means_mm = np.array([points_mm[numbers == own].mean(axis=0) for own in numbers])
    _, lengths_mm, directions = np.linalg.svd(points_mm - means_mm)
    if lengths_mm[0] < _LEAST_TRACK_MM:
        raise InputError(_TOO_FEW)
    known = np.isfinite(depths_mm)
    axis = directions[0] * np.sign(directions[0] @ (blank.centre_mm - points_mm.mean(axis=0)))
    across_mm = blank.pitch_mm * (holes[known] - holes[known].mean(axis=0))
    tops_mm = points_mm[known] @ axis - depths_mm[known]
    slopes, _, _, spreads_mm = np.linalg.lstsq(across_mm, tops_mm - tops_mm.mean(), rcond=None)
    error = _LEAST_CLICK_ERROR_MM * np.hypot(1 / spreads_mm[-1], 1 / lengths_mm[0])
    if (slope := np.linalg.norm(slopes)) > _MOST_SLOPE_ERRORS * error:
        raise InputError(
            f"The tracks lean by {np.degrees(np.arctan(slope)):.0f} degrees against the top face, "
            "as in an angled grid. Such a grid cannot be used. If yours is straight, check the "
            "points."
        )
