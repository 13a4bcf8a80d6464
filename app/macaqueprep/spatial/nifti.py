"""The one place where images are read and written, a frame at a time.

A header is read and checked before any memory is spent on its image.
"""

import math
import os
import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.spatialimages import HeaderDataError

from macaqueprep.errors import InputError
from macaqueprep.files.reading import is_gzip, open_unzipped
from macaqueprep.files.writing import atomic_path
from macaqueprep.records.findings import Finding
from macaqueprep.spatial import afni, large_arrays
from macaqueprep.spatial.images import Grid, Series, Volume

_MAX_VOXELS_PER_AXIS = 1024
_MAX_FRAMES = 50_000
_MAX_EXTENT_MM = 600.0  # wider than any scanner's field of view
_USUAL_EXTENT_MM = 100.0  # of a scan of a macaque's head
_VOXEL_SIZE_TOLERANCE = 0.02  # for rounding and slight shear
_MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI codes of metres and microns
_SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}
_SCANNER_SPACE_CODE = 1

ALIGNED_SPACE_CODE = 2
TEMPLATE_SPACE_CODE = 5  # NIfTI's "other template", as in NMT's own files


@dataclass(frozen=True, eq=False)
class Header:
    path: Path
    grid: Grid
    n_frames: int  # all axes past the third, multiplied
    frame_step_s: float
    space_code: int  # NIfTI's xform code, kept so that viewers overlay our outputs on this file
    dtype: np.dtype
    slope: float
    intercept: float
    data_offset: int
    findings: tuple[Finding, ...]
    slice_axis: int | None = None  # NIfTI's slice_dim, counted from 0

    def require_one_volume(self) -> None:
        if self.n_frames != 1:
            raise InputError(
                f"{self.path.name} holds {self.n_frames} volumes where one is expected. "
                "Split it, or average it."
            )


@dataclass(frozen=True)
class Meaning:
    """What a written header says beyond its grid, for programs that read no sidecar."""

    space_code: int = _SCANNER_SPACE_CODE
    space: str = ""  # as AFNI names it
    intent: str = "none"  # as nibabel names it, such as "t test"
    degrees_of_freedom: tuple[float, ...] = ()
    labels: Mapping[int, str] = field(default_factory=dict)
    start_time_s: float = 0.0  # the moment that the first frame stands for


_PLAIN = Meaning()


def read_header(path: Path, voxel_scale: float = 1.0) -> Header:
    with open_unzipped(path) as stream:
        raw = _parse(stream.read(nib.Nifti2Header.sizeof_hdr), path)
    try:
        shape = tuple(int(size) for size in raw.get_data_shape())
        dtype = raw.get_data_dtype()
        slope, intercept = raw.get_slope_inter()
        affine, code, findings = _choose_affine(raw, path.name)
        if voxel_scale == 1:  # or the user has said which size is true
            findings += _judge_voxel_size(raw, affine, path.name)
        offset = max(int(raw["vox_offset"]), raw.single_vox_offset)
    except (HeaderDataError, KeyError, ValueError, OverflowError) as error:
        raise InputError(f"{path.name} has a broken header ({error}). Convert it again.") from error
    units = int(raw["xyzt_units"])
    affine[:3] *= _MM_PER_UNIT.get(units % 8, 1.0) * voxel_scale
    header = Header(
        path=path,
        grid=Grid(shape[:3], affine),
        n_frames=math.prod(shape[3:]),
        frame_step_s=float(raw["pixdim"][4]) * _SECONDS_PER_UNIT.get(units & 56, 1.0),
        space_code=code,
        dtype=dtype,
        slope=slope or 1.0,
        intercept=intercept or 0.0,
        data_offset=offset,
        findings=findings,
        slice_axis=raw.get_dim_info()[2],
    )
    _check(header, shape, voxel_scale)
    return header


def describe_impossible_size(header: Header, voxel_scale: float) -> str:
    """`voxel_scale` is the factor that the header's grid has had."""
    grid = header.grid
    extent_mm = (grid.voxel_size_mm * grid.shape).max()
    sizes = " x ".join(f"{size:.3g}" for size in grid.voxel_size_mm)
    cause = "" if voxel_scale == 1 else f"With --voxel-scale {voxel_scale:g}, "
    claim = (
        f"{cause}{header.path.name} claims to be {extent_mm:.0f} mm wide, with voxels of {sizes} "
        "mm. That is no scan of a macaque's head."
    )
    if cause:
        return (
            f"{claim} The flag multiplies the header's voxel size, by which it is "
            f"{extent_mm / voxel_scale:.0f} mm wide. Correct the factor, or drop the flag."
        )
    factor = float(f"{_USUAL_EXTENT_MM / extent_mm:.1g}")
    return (
        f"{claim} Mend its voxel size, or give a factor on it: --voxel-scale {factor:g} would "
        f"make it {factor * extent_mm:.0f} mm wide, which is usual."
    )


def _parse(block: bytes, path: Path) -> Any:
    if not block:
        raise InputError(f"{path.name} is empty. Copy or download it again.")
    for kind in (nib.Nifti1Header, nib.Nifti2Header):
        for order in "<>":
            if block[:4] == struct.pack(f"{order}i", kind.sizeof_hdr):
                if len(block) < kind.sizeof_hdr:
                    raise InputError(f"{path.name} ends early. Copy or download it again.")
                return kind(block[: kind.sizeof_hdr], endianness=order, check=False)
    raise InputError(f"{path.name} is not a NIfTI image. Convert the scan again, with dcm2niix.")


def _choose_affine(raw: Any, name: str) -> tuple[np.ndarray, int, tuple[Finding, ...]]:
    raw["pixdim"][0] = -1 if raw["pixdim"][0] < 0 else 1  # old converters leave it 0
    sform, sform_code = raw.get_sform(coded=True)
    try:
        qform, qform_code = raw.get_qform(coded=True)
    except (HeaderDataError, ValueError):
        if sform is None:
            raise
        qform, qform_code = None, 0
    problem = None
    are_sides_known = False
    if sform is None and qform is None:
        problem = "has no orientation in its header, so left and right are unknown"
    elif sform is not None and qform is not None:
        if np.linalg.det(sform) * np.linalg.det(qform) < 0:
            problem = "has a qform that mirrors its sform, so left and right are in doubt"
        elif not np.allclose(sform, qform, atol=0.05):
            problem = "has a qform that differs from its sform. The sform was used"
            are_sides_known = True
    affine = next(form for form in (sform, qform, raw.get_base_affine()) if form is not None)
    advice = "Check the sides against a marker or a known lesion, and mend the header."
    message = f"{name} {problem}. {advice}"
    findings = (Finding("warn", "header", message, holds=not are_sides_known),) if problem else ()
    code = sform_code or qform_code
    return np.array(affine, float), int(code) if 1 <= code <= 5 else _SCANNER_SPACE_CODE, findings


def _judge_voxel_size(raw: Any, affine: np.ndarray, name: str) -> tuple[Finding, ...]:
    """A tool that fakes a voxel size often changes only one of the two places that state it."""
    stated = np.abs(raw["pixdim"][1:4])
    used = np.linalg.norm(affine[:3, :3], axis=0)
    if not (stated > 0).all() or np.allclose(stated, used, rtol=_VOXEL_SIZE_TOLERANCE):
        return ()
    in_sform, in_pixdim = (" x ".join(f"{size:.3g}" for size in own) for own in (used, stated))
    message = (
        f"{name} states two voxel sizes: {in_sform} in its sform, which was used, and "
        f"{in_pixdim} in its pixdim. Mend the wrong one."
    )
    return (Finding("warn", "header", message, holds=True),)


def _check(header: Header, shape: tuple[int, ...], voxel_scale: float) -> None:
    name, grid = header.path.name, header.grid
    size = "x".join(map(str, shape))
    if len(shape) < 3 or min(shape[:3]) < 2 or min(shape) < 1:
        raise InputError(f"{name} is {size} voxels, which is no volume. Convert it again.")
    if max(grid.shape) > _MAX_VOXELS_PER_AXIS or header.n_frames > _MAX_FRAMES:
        raise InputError(
            f"{name} claims to be {size}; the limits are {_MAX_VOXELS_PER_AXIS} voxels an axis "
            f"and {_MAX_FRAMES} frames. Check its header, or crop it."
        )
    if header.dtype.kind not in "iuf":
        raise InputError(f"{name} holds {header.dtype} values. Give the magnitude image.")
    if not np.isfinite(grid.affine).all() or grid.voxel_volume_mm3 < 1e-6:
        raise InputError(f"{name} has no usable voxel size in its header. Convert it again.")
    if (grid.voxel_size_mm * grid.shape).max() > _MAX_EXTENT_MM:
        raise InputError(describe_impossible_size(header, voxel_scale))
    needed = header.data_offset + math.prod(shape) * header.dtype.itemsize
    status = header.path.stat()
    if (held := _n_bytes_held(header.path, needed, status.st_size, status.st_ctime_ns)) < needed:
        raise InputError(
            f"{name} ends early: it holds {held / 1e6:.1f} of the {needed / 1e6:.1f} MB that its "
            "header claims. Copy or download it again."
        )


@lru_cache(maxsize=1024)
def _n_bytes_held(path: Path, needed: int, file_size: int, changed_ns: int) -> int:
    """A gzip file ends with its content's size, so only a doubtful one is unzipped to count."""
    if not is_gzip(path):
        return file_size
    with path.open("rb") as file:
        file.seek(-4, os.SEEK_END)
        if int.from_bytes(file.read(), "little") == needed % 2**32 and needed < 1100 * file_size:
            return needed  # deflate cannot pass 1032 to 1
    held = 0
    with open_unzipped(path) as stream, suppress(EOFError):
        while held < needed and (block := stream.read(2**20)):
            held += len(block)
    return held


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


def write_volume(path: Path, volume: Volume, meaning: Meaning = _PLAIN) -> None:
    """Masks are stored as uint8, labels in their own type, and intensities as float32."""
    data = volume.data
    if data.dtype.kind in "bf":
        data = data.astype(np.uint8 if data.dtype.kind == "b" else np.float32, copy=False)
    _write(path, [data], data.shape, data.dtype, volume.affine, meaning, None)


def write_series(
    path: Path, series: Series, repetition_time_s: float, meaning: Meaning = _PLAIN
) -> None:
    write_frames(path, series.frames, len(series), series.grid, repetition_time_s, meaning)


def write_frames(
    path: Path,
    frames: Iterable[np.ndarray],
    n_frames: int,
    grid: Grid,
    step_s: float,
    meaning: Meaning,
) -> None:
    """A float32 series that need not be in memory at once."""
    _write(
        path, frames, (*grid.shape, n_frames), np.dtype(np.float32), grid.affine, meaning, step_s
    )


def _write(
    path: Path,
    frames: Iterable[np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    affine: np.ndarray,
    meaning: Meaning,
    frame_step_s: float | None,
) -> None:
    header = nib.Nifti1Header() if max(shape) < 2**15 else nib.Nifti2Header()
    header.set_data_shape(shape)
    header.set_data_dtype(dtype)
    header.set_qform(affine, meaning.space_code)
    header.set_sform(affine, meaning.space_code)
    header.set_intent("label" if meaning.labels else meaning.intent, meaning.degrees_of_freedom)
    header["toffset"] = meaning.start_time_s
    if meaning.space or meaning.labels:
        header.extensions.append(afni.attributes(meaning.space, meaning.labels))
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
