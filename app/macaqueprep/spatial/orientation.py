"""Putting a pose into words."""

import numpy as np

from macaqueprep.records.details import Orientation
from macaqueprep.spatial.transforms import nearest_axis_rotation, rotation_angle_deg

_DIRECTIONS = ("LR", "PA", "IS")


def describe_orientation(upright_to_scan: np.ndarray) -> Orientation:
    turn = nearest_axis_rotation(upright_to_scan[:3, :3])
    axes = np.abs(turn).argmax(axis=1).tolist()
    letters = "".join(_DIRECTIONS[axis][int(turn[row, axis] > 0)] for row, axis in enumerate(axes))
    # Sphinx position exchanges y and z, with any signs.
    position = "upright" if letters == "RAS" else "sphinx" if axes == [0, 2, 1] else "turned"
    return Orientation(position, letters, rotation_angle_deg(turn, upright_to_scan))
