"""Reading the masks and the start that the user gave for one anatomy."""

from pathlib import Path

import numpy as np

from macaqueprep.anat.preparation import Guidance
from macaqueprep.dataset.aids import read_start
from macaqueprep.dataset.images import read_scan_header
from macaqueprep.dataset.records import AnatomySet, Scan
from macaqueprep.errors import InputError
from macaqueprep.settings import Settings
from macaqueprep.spatial.images import Volume, mask_volume_ml
from macaqueprep.spatial.nifti import read_volume
from macaqueprep.spatial.nifti_header import read_header
from macaqueprep.spatial.resampling import resample


def read_guidance(scans: AnatomySet, settings: Settings) -> tuple[Scan, Guidance] | None:
    """With the scan that it is for: the first on a mask's grid, or else the first of all."""
    if not (scans.aids or settings.anat_init == "header"):
        return None
    scale = scans.registered[0].voxel_scale
    masks = {p: _read_mask(p, scale) for p in (scans.brain_mask, scans.lesion_mask) if p}
    grids = {scan: read_scan_header(scan).grid for scan in scans.registered}
    alike = (scan for mask in masks.values() for scan in grids if grids[scan].matches(mask.grid))
    scan = next(alike, scans.registered[0])

    def on_scan(path: Path | None) -> Volume | None:
        if path is None:
            return None
        mask = resample(masks[path], grids[scan], method="mask")
        if mask_volume_ml(mask) < 0.5 * mask_volume_ml(masks[path]):
            raise InputError(f"{path.name} does not lie on {scan.path.name}. Draw it on that scan.")
        return mask

    start = np.eye(4) if settings.anat_init == "header" else None
    start = read_start(scans.start) if scans.start else start
    return scan, Guidance(on_scan(scans.brain_mask), on_scan(scans.lesion_mask), start)


def _read_mask(path: Path, voxel_scale: float) -> Volume:
    volume = read_volume(read_header(path, voxel_scale))
    # Half the least label, or half of certainty in a probability map.
    mask = volume.data >= 0.5 * min(max(float(volume.data.max()), 1e-6), 1)
    if not 0 < mask.mean() < 0.9:
        raise InputError(f"{path.name} is empty or full. A mask is 1 inside, and 0 elsewhere.")
    return volume.with_data(mask)
