"""Transforms as the files that antsApplyTransforms reads. ITK's LPS axes end here."""

import io
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np
import SimpleITK as sitk
from isal import isal_zlib
from nibabel.affines import from_matvec

from macaqueprep.errors import InputError
from macaqueprep.files.writing import atomic_path, write_text
from macaqueprep.spatial.images import Grid
from macaqueprep.spatial.nifti import reversed_axes
from macaqueprep.spatial.transforms import Warp

_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_HDF5_START = b"\x89HDF"
_MINC_START = b"MNI Transform File"
_STEPS_PER_MM = 1024  # rounding to a micron loses nothing, and lets the field compress well
_CHUNK_VALUES = 2**18
_warning_switch = threading.Lock()  # SimpleITK has one for the whole process


class _Step(NamedTuple):
    kind: str
    fixed_parameters: np.ndarray
    parameters: np.ndarray


def write_affines(path: Path, matrices: Sequence[np.ndarray]) -> None:
    """One or more point maps in ITK's text format."""
    lines = ["#Insight Transform File V1.0"]
    for index, matrix in enumerate(matrices):
        lines += [
            f"#Transform {index}",
            "Transform: AffineTransform_double_3_3",
            "Parameters: " + " ".join(f"{value:.10g}" for value in _affine(matrix).parameters),
            "FixedParameters: 0 0 0",
        ]
    write_text(path, "\n".join(lines) + "\n")


def read_affine(path: Path) -> np.ndarray:
    """The point map in an ITK file (.txt, .tfm or .mat) that holds one linear transform."""
    try:
        transform = _read_quietly(path)
        if not transform.IsLinear():
            raise RuntimeError("not linear")
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{path.name} is no linear ITK transform. Save it from ITK-SNAP or ANTs."
        ) from error
    origin, *ends = (np.array(transform.TransformPoint(p)) for p in np.eye(4, 3, -1).tolist())
    in_lps = np.eye(4)
    in_lps[:3] = np.column_stack([*(end - origin for end in ends), origin])
    return _RAS_TO_LPS @ in_lps @ _RAS_TO_LPS


def _read_quietly(path: Path) -> sitk.Transform:
    """This runs beside the display of progress, so the descriptors must stay where they are.

    ITK's HDF5 and MINC readers print their complaints, and are given only what they can open.
    """
    with path.open("rb") as stream:
        start = stream.read(len(_MINC_START))
    if path.suffix.lower() == ".xfm" and start != _MINC_START:
        raise RuntimeError("no MINC transform")
    if start.startswith(_HDF5_START):
        with h5py.File(path, "r", locking=False) as file:
            if "TransformGroup" not in file:
                raise RuntimeError("no transform")
    with _warning_switch:
        shows_warnings = sitk.ProcessObject.GetGlobalWarningDisplay()
        sitk.ProcessObject.SetGlobalWarningDisplay(False)
        try:
            return sitk.ReadTransform(str(path))
        finally:
            sitk.ProcessObject.SetGlobalWarningDisplay(shows_warnings)


def write_fixed_to_moving(path: Path, warp: Warp) -> None:
    """The HDF5 composite that resamples a moving-space image into fixed space."""
    _write_composite(path, [_field(warp.forward_mm, warp.grid), _affine(warp.affine)])


def write_moving_to_fixed(path: Path, warp: Warp) -> None:
    """The HDF5 composite that resamples a fixed-space image into moving space."""
    inverse = _affine(np.linalg.inv(warp.affine))
    _write_composite(path, [inverse, _field(warp.inverse_mm, warp.grid)])


def is_fixed_to_moving(path: Path) -> bool:
    """Which of the two functions above wrote it."""
    with _composite(path) as steps:
        return bool(steps["2/TransformType"][0].startswith(b"Displacement"))


def read_warp(fixed_to_moving: Path, moving_to_fixed: Path) -> Warp:
    """From the two files that the functions above wrote."""

    def steps(path: Path) -> list[tuple[np.ndarray, np.ndarray]]:
        with _composite(path) as group:
            entries = (group["2"], group["1"])
            return [
                (e["TransformFixedParameters"][:], e["TransformParameters"][:]) for e in entries
            ]

    ((geometry, forward), (_, linear)), (_, (_, inverse)) = map(
        steps, (fixed_to_moving, moving_to_fixed)
    )
    shape = tuple(int(size) for size in geometry[:3])
    in_lps = from_matvec(geometry[9:].reshape(3, 3) * geometry[6:9], geometry[3:6])
    forward_mm, inverse_mm = (_vectors_mm(values, shape) for values in (forward, inverse))
    affine = _RAS_TO_LPS @ from_matvec(linear[:9].reshape(3, 3), linear[9:]) @ _RAS_TO_LPS
    return Warp(affine, Grid(shape, _RAS_TO_LPS @ in_lps), forward_mm, inverse_mm)


@contextmanager
def _composite(path: Path) -> Iterator[h5py.Group]:
    try:
        with h5py.File(path, "r", locking=False) as file:
            yield file["TransformGroup"]
    except (OSError, KeyError) as error:
        raise InputError(f"{path.name} cannot be read. Run the participant level again.") from error


def _vectors_mm(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    in_lps = values.reshape(*shape[::-1], 3)
    vectors_mm = np.stack([reversed_axes(in_lps[..., axis], values.dtype) for axis in range(3)])
    vectors_mm[:2] *= -1
    return vectors_mm


def _write_composite(path: Path, steps: list[_Step]) -> None:
    """Written with h5py because SimpleITK's uncompressed doubles take ten times the space."""
    text = h5py.string_dtype("ascii")
    buffer = io.BytesIO()  # on a full disk, HDF5 itself would crash or lose the reason
    with h5py.File(buffer, "w") as file:
        group = file.create_group("TransformGroup")
        group.create_dataset("0/TransformType", data=["CompositeTransform_float_3_3"], dtype=text)
        for number, step in enumerate(reversed(steps), start=1):  # ITK applies the last one first
            entry = group.create_group(str(number))
            entry.create_dataset("TransformType", data=[f"{step.kind}_float_3_3"], dtype=text)
            entry.create_dataset("TransformFixedParameters", data=step.fixed_parameters)
            _store_compressed(entry, "TransformParameters", step.parameters)
    with atomic_path(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def _store_compressed(group: h5py.Group, name: str, values: np.ndarray) -> None:
    """As HDF5's shuffle and deflate filters would, in a fifth of their time."""
    size = min(len(values), _CHUNK_VALUES)
    stored = group.create_dataset(
        name, values.shape, "<f4", chunks=(size,), shuffle=True, compression=1
    )
    for first in range(0, len(values), size):
        chunk = np.zeros(size, "<f4")
        chunk[: len(values) - first] = values[first : first + size]
        shuffled = chunk.view(np.uint8).reshape(size, 4).T.tobytes()
        stored.id.write_direct_chunk((first,), isal_zlib.compress(shuffled, 3))


def _affine(matrix: np.ndarray) -> _Step:
    in_lps = _RAS_TO_LPS @ matrix @ _RAS_TO_LPS
    return _Step("AffineTransform", np.zeros(3), np.append(in_lps[:3, :3], in_lps[:3, 3]))


def _field(field_mm: np.ndarray, grid: Grid) -> _Step:
    steps = np.round(field_mm * _STEPS_PER_MM)
    steps[:2] *= -1
    vectors = np.stack([reversed_axes(part, steps.dtype) for part in steps], axis=-1)
    in_lps, spacing = _RAS_TO_LPS @ grid.affine, grid.voxel_size_mm
    geometry = [grid.shape, in_lps[:3, 3], spacing, (in_lps[:3, :3] / spacing).ravel()]
    return _Step("DisplacementFieldTransform", np.hstack(geometry), vectors.ravel() / _STEPS_PER_MM)
