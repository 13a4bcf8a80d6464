"""Reading the masks, the painted edits and the start that the user gave for one anatomy."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from macaqueprep.anat.preparation import ManualInputs
from macaqueprep.dataset.images import read_scan_header
from macaqueprep.dataset.manual_files import named_entities, read_start
from macaqueprep.dataset.scans import AnatomySet, ManualFiles, Scan
from macaqueprep.errors import InputError
from macaqueprep.spatial.images import Grid, Volume, mask_volume_ml
from macaqueprep.spatial.nifti import read_header, read_volume
from macaqueprep.spatial.resampling import resample
from macaqueprep.templates.model import Edit

_OF_A_SCAN = ("sub", "ses", "acq", "ce", "rec", "run")

_OTHER_SCAN = re.compile(r"_(FLAIR|PDw?|T2starw|swi)\.nii")
_MOST_PAINTED_ML = 20.0  # a fifth of a brain
_HOW_TO_PAINT = (
    "Paint 1 for white matter, 2 for grey matter and 3 for neither, and leave the rest 0."
)


def masks_by_contrast(scans: AnatomySet) -> tuple[ManualFiles, ManualFiles]:
    """Those for the scans that are registered, and those drawn on a T2w beside a T1w.

    A mask's name tells, or else its grid. The head may have moved between the two.
    """
    files, on_t2w = scans.manual_files, set()
    voxel_scale = scans.registered[0].voxel_scale

    def has_grid_of(path: Path, others: Iterable[Path]) -> Path | None:
        for other in others:
            with suppress(InputError):  # the step that reads it says what is wrong
                if read_header(other, voxel_scale).grid.has_voxels_of(
                    read_header(path, voxel_scale).grid
                ):
                    return other
        return None

    for path in files.masks:
        t2w_paths = [scan.path for scan in scans.t2w_scans if scans.t1w_scans]
        if t2w_paths and re.search("[_-]T2w_", path.name):
            on_t2w.add(path)
        elif has_grid_of(path, (scan.path for scan in scans.registered)):
            continue
        elif has_grid_of(path, t2w_paths):
            on_t2w.add(path)
        else:
            beside = (p for scan in scans.registered for p in sorted(scan.path.parent.iterdir()))
            if other := has_grid_of(path, (p for p in beside if _OTHER_SCAN.search(p.name))):
                raise InputError(
                    f"{path.name} was drawn on {other.name}, in which the head may lie elsewhere. "
                    "Process the animal without it, and carry it to T1w space with "
                    "`macaqueprep-tools align` and `warp`."
                )

    def part(is_on_t2w: bool) -> ManualFiles:
        brain = files.brain_mask if (files.brain_mask in on_t2w) == is_on_t2w else None
        lesions = tuple(own for own in files.lesion_masks if (own in on_t2w) == is_on_t2w)
        return ManualFiles(brain, lesions, None if is_on_t2w else files.start)

    return part(False), part(True)


def read_manual_inputs(
    scans: Sequence[Scan], files: ManualFiles, starts_from_header: bool
) -> tuple[Scan, ManualInputs] | None:
    """With the one scan that all of it is for: by the files' names, and then by their grids."""
    if not (files.paths or starts_from_header):
        return None
    masks = {path: _read_mask(path, scans[0].voxel_scale) for path in files.masks}
    grids = {scan: read_scan_header(scan).grid for scan in scans}
    fitting = list(grids)
    for path in files.paths:
        named = {k: v for k, v in named_entities(path).items() if k in _OF_A_SCAN}
        meant = [scan for scan in grids if named.items() <= scan.entities.items()]
        alike = [scan for scan in meant if path in masks and grids[scan].matches(masks[path].grid)]
        fitting = [scan for scan in fitting if scan in (alike or meant)]
    if not fitting:
        listed = ", ".join(path.name for path in files.paths)
        raise InputError(
            f"{listed} must all be for one scan of this anatomy. Check names and grids."
        )
    scan = fitting[0]

    def on_scan(paths: Sequence[Path]) -> Volume | None:
        union = Volume(np.zeros(grids[scan].shape, bool), grids[scan].affine)
        for path in paths:
            mask = resample(masks[path], grids[scan], method="mask")
            if mask_volume_ml(mask) < 0.5 * mask_volume_ml(masks[path]):
                raise InputError(
                    f"{path.name} does not lie on {scan.path.name}. Draw it on that scan."
                )
            union.data[mask.data] = True
        return union if paths else None

    start = np.eye(4) if starts_from_header else None
    start = read_start(files.start) if files.start else start
    brain = on_scan([files.brain_mask] if files.brain_mask else [])
    return scan, ManualInputs(brain, on_scan(files.lesion_masks), start)


def _read_mask(path: Path, voxel_scale: float) -> Volume:
    volume = read_volume(read_header(path, voxel_scale))
    # Half the least label, or half of certainty in a probability map.
    mask = volume.data >= 0.5 * min(max(float(volume.data.max()), 1e-6), 1)
    if not 0 < mask.mean() < 0.9:
        raise InputError(f"{path.name} is empty or full. A mask is 1 inside, and 0 elsewhere.")
    return volume.with_data(mask)


def read_edits(path: Path, scan: Grid, voxel_scale: float) -> Volume:
    """They may be painted on the raw scan or on an output, and an editor may reorder the axes."""
    headers = (read_header(path, scale) for scale in dict.fromkeys((1.0, voxel_scale)))
    header = next((header for header in headers if scan.has_voxels_of(header.grid)), None)
    if header is None:
        raise InputError(
            f"{path.name} does not have the voxels of the anatomy. Paint on its desc-preproc image."
        )
    painted = read_volume(header)
    values = np.rint(painted.data)
    if np.abs(painted.data - values).max() > 0.01 or not np.isin(values, [0, *Edit]).all():
        raise InputError(f"{path.name} holds other values than 0 to 3. {_HOW_TO_PAINT}")
    if np.count_nonzero(values) * scan.voxel_volume_mm3 > 1000 * _MOST_PAINTED_ML:
        raise InputError(
            f"{path.name} covers over {_MOST_PAINTED_ML:g} ml, and so looks like a whole "
            f"segmentation. Start from an empty image. {_HOW_TO_PAINT}"
        )
    return resample(painted.with_data(values.astype(np.uint8)), scan, method="labels")
