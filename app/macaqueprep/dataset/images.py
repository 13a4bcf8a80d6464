"""Where a raw scan's image enters: its true voxel size, and intensities that start at zero."""

import numpy as np

from macaqueprep.dataset.contrast_labels import other_weighting
from macaqueprep.dataset.scans import Scan
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding, Severity
from macaqueprep.spatial.nifti import Header, describe_impossible_size, read_header

_EXTENTS_MM = (40.0, 400.0)  # along the longest side: under an infant's brain, over any head coil
_COARSEST_VOXEL_MM = 5.0  # along the finest side
_LEAST_MATRIX = 32  # with fewer voxels an image is small whatever their size, and no factor helps
_LEAST_BACKGROUND = 0.05  # of the voxels; bone and air are that much even in a tight crop
_NEAR_INT16_LIMIT = 30_000
_MOST_NEGATIVE = 0.1  # of the range; interpolation and noise undershoot by less
_FLOOR_WIDTH = 0.05  # of the range
_N_SAMPLES = 200_000


def read_scan_header(scan: Scan) -> Header:
    """Refuses a size that no head has, whether the header or the user's factor gives it."""
    header = read_header(scan.path, scan.voxel_scale)
    grid = header.grid
    extent_mm = (grid.voxel_size_mm * grid.shape).max()
    is_too_large = extent_mm > _EXTENTS_MM[1] or grid.voxel_size_mm.min() > _COARSEST_VOXEL_MM
    is_too_small = extent_mm < _EXTENTS_MM[0] and max(grid.shape) >= _LEAST_MATRIX
    if is_too_large or is_too_small:
        raise InputError(describe_impossible_size(header, scan.voxel_scale))
    return header


def read_anatomical_header(scan: Scan) -> Header:
    header = read_scan_header(scan)
    header.require_one_volume()
    if reason := other_weighting(scan):
        raise InputError(reason)
    return header


def restore_magnitude(data: np.ndarray, header: Header) -> list[Finding]:
    """Undo, in place, the two ways in which a magnitude image comes to have a negative part.

    `data` is a volume, or a stack of frames.
    """
    flat, findings = data.reshape(-1), []
    if header.dtype.kind == "i" and header.dtype.itemsize == 2 and header.slope == 1:
        n_low, n_high = (
            sum(np.count_nonzero(sign * part > _NEAR_INT16_LIMIT) for part in data)
            for sign in (-1, 1)
        )
        # Unsigned values that were stored as signed run on from the top into the bottom.
        if header.intercept == 0 and 0 < n_low <= 3 * n_high:
            for part in data:
                part[part < 0] += 2**16
            message = f"{header.path.name} overflows its 16 bits, and was read as unsigned."
            findings.append(Finding("note", "header", message))
    low, dark, high = np.percentile(
        flat[:: len(flat) // _N_SAMPLES | 1], [1, 100 * _LEAST_BACKGROUND, 99]
    )
    if low < -_MOST_NEGATIVE * (high - low):
        data -= np.float32(low)
        message = f"{header.path.name} has a negative background, so {-low:.4g} was added."
        is_run = header.n_frames > 1
        if is_run:
            message += " Percent signal change and tSNR depend on that. Use the raw run."
        # Air and bone show where zero was. A series that has lost its mean has no such floor.
        has_floor = dark - low < _FLOOR_WIDTH * (high - low)
        severity: Severity = "warn" if is_run else "note"
        findings.append(Finding(severity, "header", message, holds=is_run and not has_floor))
    return findings
