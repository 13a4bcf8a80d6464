"""From an eye tracker's samples to where the eye is seen, and whether the animal fixates."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from macaqueprep.dataset.lost_eye import Pupil, judge_pupil, lost_gaze
from macaqueprep.dataset.recording_clock import Clock, mask_of, row_blocks, stretches_of
from macaqueprep.dataset.recordings import Recording
from macaqueprep.dataset.sidecars import as_number, as_numbers
from macaqueprep.errors import InputError

LONGEST_BLINK_S = 0.5  # with no signal for longer, the eyes are closed or turned away
_SHORTEST_BLINK_S = 0.04  # a briefer loss is the camera's, and no lid moves around it
_LID_S = 0.1  # before and after a blink, the lid drags the estimate of gaze away
_FARTHEST_DEG = 90.0  # trackers write a lost eye as a huge number
_WIDEST_TURN_DEG = 70.0  # beyond it a tracker is at the end of its range, as a look aside can cause
_AXES = [
    ("x_coordinate", "y_coordinate"),
    *((f"{eye}_x", f"{eye}_y") for eye in ("gaze", "eye", "eye1", "eye2")),
    *((f"{eye}_x_coordinate", f"{eye}_y_coordinate") for eye in ("eye1", "eye2")),
    ("gazex", "gazey"),
    ("eyex", "eyey"),
]
_PUPIL_FLAG = re.compile("lost|valid|blink|conf|miss|found|detect|closed")
_PUPIL_PLACE = re.compile(r"pupil\d?_?(cent(er|re)_?|pos(ition)?_?)?[xyhv](\d|_|$)")
_DEGREES = {
    **dict.fromkeys(("deg", "degree", "degrees", "dva", "\N{DEGREE SIGN}", "visual degrees"), 1.0),
    **dict.fromkeys(("rad", "radian", "radians"), math.degrees(1)),
}
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001}
_SCREEN_WIDTHS = (0.03, 10)  # over its distance. Outside these, the two have different units.
_FARTHEST_SCREEN_M = 10


@dataclass(frozen=True)
class FixationWindow:
    side_deg: float
    centre_deg: tuple[float, ...]


@dataclass(frozen=True)
class EyeColumns:
    axes: tuple[str, ...]  # horizontal and vertical. There are none if only a pupil is recorded.
    pupils: tuple[str, ...]  # its sizes and its place


@dataclass(frozen=True, eq=False)
class Gaze:
    is_fixating: np.ndarray  # for each sample
    centre_deg: tuple[float, float] | None  # None if the eye is never seen


@dataclass(frozen=True, eq=False)
class Eye:
    is_unseen: dict[str, np.ndarray]  # for each of its columns: the samples to leave out
    gaze: Gaze | None
    fault: str | None  # why its gaze cannot be turned into degrees


@dataclass(frozen=True)
class _Calibration:
    """From recorded gaze to degrees from the middle of the screen, along the tracker's own axes."""

    deg_per_unit: float  # near the middle
    to_degrees: Callable[[np.ndarray], np.ndarray]  # (sample, 2)


def eyes_among(
    titles: Collection[str], name: str, sidecar: Mapping[str, object]
) -> list[EyeColumns]:
    """The columns of each eye. With two eyes in one file, a pupil goes by the eye's number."""
    is_of_eyes = sidecar.get("PhysioType") == "eyetrack" or "-eye" in name
    known = [*_AXES, ("x", "y")] if is_of_eyes else _AXES
    pairs = [pair for pair in known if set(pair) <= set(titles)]
    pupils = [title for title in titles if "pupil" in title and not _PUPIL_FLAG.search(title)]
    eyes = []
    for pair in pairs:
        number = re.findall(r"\d", pair[0])
        own = [p for p in pupils if len(pairs) == 1 or re.findall(r"\d", p) == number]
        eyes.append(EyeColumns(pair, tuple(own)))
    others = [pupil for pupil in pupils if not any(pupil in eye.pupils for eye in eyes)]
    return eyes + [EyeColumns((), (pupil,)) for pupil in others]


def follow_eye(
    recording: Recording,
    columns: EyeColumns,
    window: FixationWindow,
    read_screen: Callable[[], Mapping[str, object]],
) -> Eye:
    """In a blink, gaze is taken to be where it was last or next seen."""
    clock = recording.clock
    pupils = {
        name: judge_pupil(recording.samples[name], clock.step_s)
        for name in columns.pupils
        if not _PUPIL_PLACE.search(name)
    }
    is_lost = np.zeros(len(clock.times_s), bool)
    gaze = fault = None
    if columns.axes:
        samples = [recording.samples[axis] for axis in columns.axes]
        try:
            calibration = _calibration(recording, columns.axes, read_screen)
        except InputError as error:
            fault = str(error)
            is_lost = lost_gaze(samples, None, list(pupils.values()), clock.step_s)
        else:
            is_lost, gaze = _follow_gaze(samples, calibration, list(pupils.values()), window, clock)
    is_unseen = dict.fromkeys([*columns.axes, *columns.pupils], _with_lids(is_lost, clock))
    for name, pupil in pupils.items():
        is_gone = is_lost | pupil.is_absent | pupil.is_frozen | np.isnan(recording.samples[name])
        is_unseen[name] = _with_lids(is_gone, clock)
    return Eye(is_unseen, gaze, fault)


def _follow_gaze(
    samples: list[np.ndarray],
    calibration: _Calibration,
    pupils: list[Pupil],
    window: FixationWindow,
    clock: Clock,
) -> tuple[np.ndarray, Gaze]:
    """With the samples in which the eye is lost, or out of the tracker's range."""
    is_lost = lost_gaze(samples, calibration.deg_per_unit, pupils, clock.step_s)
    is_inside = np.zeros(len(is_lost), bool)
    is_unseen = np.zeros(len(is_lost), bool)
    some_deg = []
    for rows in row_blocks(len(is_lost)):
        gaze_deg = calibration.to_degrees(np.column_stack([axis[rows] for axis in samples]))
        is_lost[rows] |= ~np.all(np.abs(gaze_deg) < _FARTHEST_DEG, axis=1)
        is_unseen[rows] = is_lost[rows] | np.any(np.abs(gaze_deg) > _WIDEST_TURN_DEG, axis=1)
        is_inside[rows] = np.all(
            np.abs(gaze_deg - window.centre_deg) <= window.side_deg / 2, axis=1
        )
        some_deg.append(gaze_deg[~is_lost[rows]][::16].copy())
    if is_lost.all():
        return is_lost, Gaze(~is_lost, None)
    x, y = np.median(np.concatenate(some_deg), axis=0)
    return is_unseen, Gaze(_through_blinks(is_inside & ~is_lost, is_lost, clock), (x, y))


def _with_lids(is_lost: np.ndarray, clock: Clock) -> np.ndarray:
    """The lost samples, and those around a blink."""
    starts, stops = stretches_of(is_lost)
    is_blink = clock.durations_s(starts, stops) >= _SHORTEST_BLINK_S
    times_s = clock.times_s
    first = np.searchsorted(times_s, times_s[starts[is_blink]] - _LID_S)
    after = np.searchsorted(times_s, times_s[stops[is_blink] - 1] + _LID_S, "right")
    return is_lost | mask_of(first, after, len(is_lost))


def _through_blinks(is_inside: np.ndarray, is_lost: np.ndarray, clock: Clock) -> np.ndarray:
    """Each half of a blink takes the state of the sample beside it. A longer loss takes none."""
    n_samples = len(is_lost)
    starts, stops = stretches_of(is_lost)
    is_long = clock.durations_s(starts, stops) > LONGEST_BLINK_S + 1e-6
    is_closed = mask_of(starts[is_long], stops[is_long], n_samples)
    starts, stops = stretches_of(_with_lids(is_lost, clock) & ~is_inside)
    is_brief = clock.durations_s(starts, stops) <= LONGEST_BLINK_S + 2 * _LID_S + 1e-6
    starts, stops = starts[is_brief], stops[is_brief]
    before = np.where(starts > 0, starts - 1, stops % n_samples)
    after = np.where(stops < n_samples, stops, before)
    middle_s = (clock.times_s[before] + clock.times_s[after]) / 2
    middles = np.searchsorted(clock.times_s, middle_s, "right").clip(starts, stops)
    was_inside, is_back = is_inside[before], is_inside[after]
    is_bridged = mask_of(starts[was_inside], middles[was_inside], n_samples)
    is_bridged |= mask_of(middles[is_back], stops[is_back], n_samples)
    return is_inside | (is_bridged & ~is_closed)


def _calibration(
    recording: Recording, axes: tuple[str, ...], read_screen: Callable[[], Mapping[str, object]]
) -> _Calibration:
    stated = [units for units in map(recording.units, axes) if units]
    stated = stated or [str(recording.sidecar.get("SampleCoordinateUnits") or "").strip().lower()]
    units = stated[0]
    if not units:
        raise InputError(
            f"{recording.name} gives no Units for {axes[0]}, so fixation cannot be told from it. "
            f'If gaze is in degrees, add "{axes[0]}": {{"Units": "deg"}} to its sidecar. Volts '
            "and a tracker's raw units need a calibration first."
        )
    if len({_DEGREES.get(own, own) for own in stated}) > 1:
        raise InputError(
            f"Gaze in {recording.name} is in {units!r} along one axis and in {stated[1]!r} along "
            "the other. Give both in the same Units."
        )
    if factor := _DEGREES.get(units):
        return _Calibration(factor, lambda gaze: factor * gaze)
    return _on_screen(recording.name, units, {**recording.sidecar, **read_screen()})


def _on_screen(name: str, units: str, screen: Mapping[str, object]) -> _Calibration:
    is_in_pixels = units in ("pixel", "pixels", "px")
    size_m = as_numbers(screen.get("ScreenSize")) or ()
    n_pixels = as_numbers(screen.get("ScreenResolution")) or () if is_in_pixels else size_m
    offsets_m = as_numbers(screen.get("ScreenDistance")) or ()  # from the eye to the middle
    distance_m = as_number(screen.get("ScreenDistance")) or 0
    if len(offsets_m) in (1, 3):
        distance_m = math.hypot(*offsets_m)
    is_described = len(size_m) == len(n_pixels) == 2 and min(*size_m, *n_pixels, distance_m) > 0
    if not (is_described and (is_in_pixels or units in _METRES)):
        raise InputError(
            f"Gaze in {name} is in {units!r}, so fixation cannot be told from it. Give it in "
            "degrees; or in pixels, with ScreenDistance and ScreenSize in metres and "
            "ScreenResolution, under StimulusPresentation in the sidecar of the events."
        )
    least, most = _SCREEN_WIDTHS
    is_too_far = distance_m > _FARTHEST_SCREEN_M and not is_in_pixels  # pixels need only the ratio
    if is_too_far or not least < size_m[0] / distance_m < most:
        raise InputError(
            f"The screen of {name} would be {size_m[0]:g} m wide and {distance_m:g} m away. Give "
            "ScreenSize and ScreenDistance in metres."
        )
    m_per_unit = np.divide(size_m, n_pixels) if is_in_pixels else np.full(2, _METRES[units])
    origin = screen.get("ScreenOrigin")
    sides = origin[::-1] if isinstance(origin, list) and len(origin) == 2 else ["left", "top"]
    is_cornered = [str(side).lower() not in ("center", "centre") for side in sides]
    middle_m = np.multiply(size_m, is_cornered) / 2

    def to_degrees(gaze: np.ndarray) -> np.ndarray:
        from_middle_m = gaze * m_per_unit - middle_m
        is_off_screen = np.abs(from_middle_m) > 5 * max(size_m)
        return np.where(is_off_screen, np.nan, np.degrees(np.arctan(from_middle_m / distance_m)))

    return _Calibration(math.degrees(m_per_unit.max() / distance_m), to_degrees)
