"""Reading the images that measure a run's static field."""

from itertools import islice

import numpy as np

from macaqueprep.dataset.field_sources import FieldSource
from macaqueprep.dataset.images import read_scan_header, restore_magnitude
from macaqueprep.dataset.scans import Scan
from macaqueprep.errors import InputError
from macaqueprep.func.distortion.measured_field import FieldMapImages, ReversePair
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.nifti import read_frames, read_volume

_MOST_FRAMES = 12  # of a reverse scan; later ones have moved further from the first


def read_field_images(source: FieldSource) -> FieldMapImages | ReversePair:
    if source.encodings:
        return ReversePair([_median_frame(scan) for scan in source.scans], source.encodings)
    return FieldMapImages(
        images=[read_volume(read_scan_header(scan)) for scan in source.scans],
        magnitude=_median_frame(source.magnitude) if source.magnitude else None,
        echo_gap_s=source.echo_gap_s,
        says_radians=source.says_radians,
        hertz_per_unit=source.hertz_per_unit,
        readout_time_s=source.estimated_readout_time_s,
    )


def _median_frame(scan: Scan) -> Volume:
    header = read_scan_header(scan)
    frames = np.array(list(islice(read_frames(header), _MOST_FRAMES)))
    if np.ptp(frames) == 0:
        raise InputError(f"{scan.path.name} is blank")
    restore_magnitude(frames, header)
    return Volume(np.median(frames, axis=0), header.grid.affine)
