"""The one place where images are read and written, a frame at a time."""

import math
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from pathlib import Path

import nibabel as nib
import numpy as np
from isal import igzip

from macaqueprep.files.reading import open_unzipped
from macaqueprep.files.writing import atomic_path
from macaqueprep.spatial import large_arrays
from macaqueprep.spatial.images import Grid, Series, Volume
from macaqueprep.spatial.nifti_header import SCANNER_SPACE_CODE, Header

ALIGNED_SPACE_CODE = 2
TEMPLATE_SPACE_CODE = 5  # NIfTI's "other template", as in NMT's own files


def read_frames(header: Header) -> Iterator[np.ndarray]:
    """Each 3-D frame as scaled float32, with 0 in place of NaN and infinity."""
    n_bytes = math.prod(header.grid.shape) * header.dtype.itemsize
    with open_unzipped(header.path) as stream:
        stream.seek(header.data_offset)
        for _ in range(header.n_frames):
            block = stream.read(n_bytes)
            if len(block) < n_bytes:
                raise EOFError
            stored = np.frombuffer(block, header.dtype).reshape(header.grid.shape, order="F")
            with np.errstate(over="ignore", invalid="ignore"):
                frame = stored.astype(np.float32, order="C")
                if (header.slope, header.intercept) != (1.0, 0.0):
                    frame = frame * np.float32(header.slope) + np.float32(header.intercept)
            frame[~np.isfinite(frame)] = 0
            yield frame
        stream.read(1)  # reaching the end makes gzip verify its checksum


def read_volume(header: Header) -> Volume:
    header.require_one_volume()
    (data,) = read_frames(header)
    return Volume(data, header.grid.affine)


def read_series(header: Header) -> Series:
    frames = large_arrays.zeros((header.n_frames, *header.grid.shape))
    for index, frame in enumerate(read_frames(header)):
        frames[index] = frame
    return Series(frames, header.grid.affine)


def write_volume(path: Path, volume: Volume, space_code: int = SCANNER_SPACE_CODE) -> None:
    """Masks are stored as uint8, labels in their own type, and intensities as float32."""
    data = volume.data
    if data.dtype.kind in "bf":
        data = data.astype(np.uint8 if data.dtype.kind == "b" else np.float32, copy=False)
    _write(path, [data], data.shape, data.dtype, volume.affine, space_code, None)


def write_series(
    path: Path, series: Series, repetition_time_s: float, space_code: int = SCANNER_SPACE_CODE
) -> None:
    write_frames(path, series.frames, len(series), series.grid, repetition_time_s, space_code)


def write_frames(
    path: Path, frames: Iterable[np.ndarray], n_frames: int, grid: Grid, step_s: float, code: int
) -> None:
    """A float32 series that need not be in memory at once."""
    _write(path, frames, (*grid.shape, n_frames), np.dtype(np.float32), grid.affine, code, step_s)


def _write(
    path: Path,
    frames: Iterable[np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    affine: np.ndarray,
    code: int,
    frame_step_s: float | None,
) -> None:
    header = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_qform(affine, code)
    header.set_sform(affine, code)
    header.set_xyzt_units("mm", "sec")
    header.set_slope_inter(1, 0)
    if frame_step_s is not None:
        header["pixdim"][4] = frame_step_s
    with (
        atomic_path(path) as partial,
        partial.open("wb") as file,
        # No name and no date in the gzip header: equal images give equal files. Under level 3,
        # ISA-L's output depends on where its buffers lie in memory, once in a thousand files.
        igzip.IGzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0)
        if path.suffix == ".gz"
        else nullcontext(file) as stream,
    ):
        header.write_to(stream)
        for frame in frames:
            stream.write(reversed_axes(frame, dtype).data.cast("B"))


def reversed_axes(frame: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The order in files is the reverse of ours. Plane by plane, the copy stays in the cache."""
    flipped = np.empty(frame.shape[::-1], dtype)
    for j in range(frame.shape[1]):
        flipped[..., j, :] = frame[:, j].T
    return flipped
