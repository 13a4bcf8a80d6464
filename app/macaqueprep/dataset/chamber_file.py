"""The TOML file that says where a recording chamber is, and which grid it has."""

import math
import tomllib
from pathlib import Path

import msgspec
import numpy as np

from macaqueprep.errors import InputError
from macaqueprep.files.reading import read_text

# Not as constraints on the types, where msgspec 0.23 corrupts memory.
_RANGES = {
    "pitch_mm": (0.1, 10),
    "size": (1, 201),
    "diameter_mm": (0.1, 1000),
    "reach_mm": (0.1, math.inf),
    "centre_mm": (-1000, 1000),
    "axis": (-1000, 1000),
    "tilt_deg": (-89.9, 89.9),
    "rotation_deg": (-360, 360),
}


class ChamberFile(msgspec.Struct, forbid_unknown_fields=True):
    space: str
    pitch_mm: float
    size: int | tuple[int, int]  # holes along x and y
    diameter_mm: float | None = None  # no hole lies outside it
    reach_mm: float = math.inf  # the greatest depth
    centre_mm: tuple[float, float, float] | None = None
    axis: tuple[float, float, float] | None = None
    tilt_deg: tuple[float, float] | None = None  # to the right and to the front
    rotation_deg: float | None = None
    coordinates: str | None = None  # RAS or AFNI; an oblique scan needs it
    frame: str | None = None  # the mark of the landmarks that were in use, if any
    points: str | None = None  # a table beside this file, to which the chamber is fitted


def read_chamber_file(path: Path) -> ChamberFile:
    try:
        values = tomllib.loads(read_text(path))
        keys = (key.lower().replace("-", "_").replace("center", "centre") for key in values)
        own = msgspec.convert(dict(zip(keys, values.values(), strict=True)), ChamberFile)
    except (tomllib.TOMLDecodeError, msgspec.ValidationError) as error:
        raise InputError(
            f"{path.name} is no chamber file: {error}. Its keys are "
            f"{', '.join(ChamberFile.__struct_fields__)}."
        ) from error
    for key, (low, high) in _RANGES.items():
        value = getattr(own, key)
        if value is not None and not all(low <= number <= high for number in np.ravel(value)):
            raise InputError(f"{path.name} has {key} = {value}. Give {low:g} to {high:g}.")
    stated = [value is not None for value in (own.centre_mm, own.axis, own.tilt_deg)]
    if own.points and (any(stated) or own.rotation_deg is not None):
        raise InputError(f"{path.name} has points to fit, so it can state no place or angle.")
    if not own.points and not (stated[0] and sum(stated) == 2 and any(own.axis or [1])):
        raise InputError(f"{path.name} needs centre_mm with either axis or tilt_deg, or points.")
    return own
