"""Carrying points through an anatomy's stored warp to the template."""

from pathlib import Path

import h5py
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage

_RAS_TO_LPS = np.array([-1.0, -1.0, 1.0])


def to_template(path: Path, native_mm: np.ndarray) -> np.ndarray:
    """(n, 3) points in RAS. `path` is the ITK composite that brings images from the template.

    It holds an affine, which is applied first, and a field that is zero outside its grid.
    """
    with h5py.File(path, "r", locking=False) as file:
        steps = file["TransformGroup"]
        linear = steps["2/TransformParameters"][:]
        geometry = steps["1/TransformFixedParameters"][:]
        field_mm = steps["1/TransformParameters"][:].reshape(*geometry[2::-1].astype(int), 3).T
    affine = from_matvec(linear[:9].reshape(3, 3), linear[9:])
    grid = from_matvec(geometry[9:].reshape(3, 3) * geometry[6:9], geometry[3:6])
    points_mm = apply_affine(affine, native_mm * _RAS_TO_LPS)
    voxels = apply_affine(np.linalg.inv(grid), points_mm).T
    shifts_mm = [ndimage.map_coordinates(part, voxels, order=1) for part in field_mm]
    return (points_mm + np.transpose(shifts_mm)) * _RAS_TO_LPS
