"""Where a raw scan's image enters: its true voxel size, and intensities that start at zero."""

import numpy as np

from macaqueprep.dataset.contrast_labels import other_weighting
from macaqueprep.dataset.scans import Scan
from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding
from macaqueprep.spatial.nifti_header import Header, read_header

_NEAR_INT16_LIMIT = 30_000
_MOST_NEGATIVE = 0.1  # of the range; interpolation and noise undershoot by less
_N_SAMPLES = 200_000


def read_scan_header(scan: Scan) -> Header:
    return read_header(scan.path, scan.voxel_scale)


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
    low, high = np.percentile(flat[:: len(flat) // _N_SAMPLES | 1], [1, 99])
    if low < -_MOST_NEGATIVE * (high - low):
        data -= np.float32(low)
        message = f"{header.path.name} has a negative background, so {-low:.4g} was added."
        if header.n_frames > 1:
            message += " Percent signal change and tSNR depend on that. Use the raw run."
        findings.append(Finding("warn" if header.n_frames > 1 else "note", "header", message))
    return findings
