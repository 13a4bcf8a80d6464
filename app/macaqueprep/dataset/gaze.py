"""From an eye tracker's samples to whether the animal fixates, in each sample."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from macaqueprep.dataset.recordings import Recording
from macaqueprep.dataset.sidecars import as_number, as_numbers
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding

LONGEST_BLINK_S = 0.5  # with no signal for longer, the eyes are closed or turned away
_LID_S = 0.1  # before and after a blink, the lid drags the estimate of gaze away
_FARTHEST_DEG = 90.0  # trackers write a lost eye as a huge number
_LEAST_PLAUSIBLE = 0.05  # of the samples. With less fixation, the window is probably misplaced.
_AXES = [
    ("x_coordinate", "y_coordinate"),
    *((f"{eye}_x", f"{eye}_y") for eye in ("gaze", "eye", "eye1", "eye2")),
    *((f"{eye}_x_coordinate", f"{eye}_y_coordinate") for eye in ("eye1", "eye2")),
    ("gazex", "gazey"),
    ("eyex", "eyey"),
]
_DEGREES = ("deg", "degree", "degrees", "dva", "\N{DEGREE SIGN}", "visual degrees")
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}


@dataclass(frozen=True)
class FixationWindow:
    side_deg: float
    centre_deg: tuple[float, ...]


def gaze_columns(recording: Recording) -> list[tuple[str, str]]:
    """The horizontal and the vertical column of each eye."""
    is_of_eyes = recording.sidecar.get("PhysioType") == "eyetrack" or "-eye" in recording.name
    pairs = [*_AXES, ("x", "y")] if is_of_eyes else _AXES
    return [pair for pair in pairs if set(pair) <= set(recording.columns)]


def fixates(
    recording: Recording,
    axes: tuple[str, str],
    window: FixationWindow,
    screen: Mapping[str, object],
    findings: list[Finding],
) -> np.ndarray:
    """For each sample. In a blink, gaze is taken to be where it was last or next seen."""
    gaze_deg = _in_degrees(recording, axes, screen, findings)
    is_lost = ~np.all(np.abs(gaze_deg) < _FARTHEST_DEG, axis=1)
    for name, values in recording.columns.items():
        if name.startswith("pupil") and len(gaze_columns(recording)) == 1 and np.any(values > 0):
            is_lost |= values <= 0
    is_inside = np.all(np.abs(gaze_deg - window.centre_deg) <= window.side_deg / 2, axis=1)
    is_inside = _through_blinks(is_inside, is_lost, recording.times_s, recording.step_s)
    if is_inside.mean() < _LEAST_PLAUSIBLE and not is_lost.all():
        x, y = np.median(gaze_deg[~is_lost], axis=0)
        message = (
            f"Gaze in {recording.name} is hardly ever in the fixation window. It centres on "
            f"({x:.1f}, {y:.1f}) degrees. Check its Units, and --fixation-centre."
        )
        findings.append(Finding("warn", "behaviour", message))
    return is_inside


def _through_blinks(
    is_inside: np.ndarray, is_lost: np.ndarray, times_s: np.ndarray, step_s: float
) -> np.ndarray:
    edges = np.flatnonzero(np.diff(is_lost, prepend=False, append=False)).reshape(-1, 2)
    is_closed = np.zeros(len(times_s), bool)
    is_doubtful = np.zeros(len(times_s), bool)
    for first, stop in edges:
        is_closed[first:stop] = times_s[stop - 1] + step_s - times_s[first] > LONGEST_BLINK_S + 1e-6
        start = np.searchsorted(times_s, times_s[first] - _LID_S)
        is_doubtful[start : np.searchsorted(times_s, times_s[stop - 1] + _LID_S, "right")] = True
    seen = np.flatnonzero(~is_lost & (is_inside | ~is_doubtful))
    if not len(seen):
        return np.zeros(len(times_s), bool)
    nearest = seen[np.searchsorted((times_s[seen[1:]] + times_s[seen[:-1]]) / 2, times_s)]
    return is_inside[nearest] & ~is_closed


def _in_degrees(
    recording: Recording,
    axes: tuple[str, str],
    screen: Mapping[str, object],
    findings: list[Finding],
) -> np.ndarray:
    """(sample, 2), from the middle of the screen, along the tracker's own axes."""
    gaze = np.column_stack([recording.columns[axis] for axis in axes])
    units = recording.units(axes[0]) or str(recording.sidecar.get("SampleCoordinateUnits", ""))
    if units in ("rad", "radian", "radians"):
        return np.degrees(gaze)
    if not units:
        message = f"{recording.name} gives no Units for {axes[0]}, so they are taken as degrees."
        findings.append(Finding("note", "behaviour", message))
    if not units or units in _DEGREES:
        return gaze
    screen = {**recording.sidecar, **screen}
    is_in_pixels = units in ("pixel", "pixels", "px")
    size_m = as_numbers(screen.get("ScreenSize")) or ()
    n_pixels = as_numbers(screen.get("ScreenResolution")) or () if is_in_pixels else size_m
    distance_m = as_number(screen.get("ScreenDistance")) or 0
    is_described = len(size_m) == len(n_pixels) == 2 and min(*size_m, *n_pixels, distance_m) > 0
    if not (is_described and (is_in_pixels or units in _METRES)):
        raise InputError(
            f"Gaze in {recording.name} is in {units!r}. Give it in degrees; or in pixels, with "
            "ScreenDistance and ScreenSize in metres and ScreenResolution, under "
            "StimulusPresentation in the sidecar of the events."
        )
    gaze_m = gaze * (np.divide(size_m, n_pixels) if is_in_pixels else _METRES[units])
    origin = screen.get("ScreenOrigin")
    sides = origin[::-1] if isinstance(origin, list) and len(origin) == 2 else ["left", "top"]
    is_cornered = [str(side).lower() not in ("center", "centre") for side in sides]
    from_middle_m = gaze_m - np.multiply(size_m, is_cornered) / 2
    is_off_screen = np.any(np.abs(from_middle_m) > 5 * max(size_m), axis=1, keepdims=True)
    return np.where(is_off_screen, np.nan, np.degrees(np.arctan(from_middle_m / distance_m)))
