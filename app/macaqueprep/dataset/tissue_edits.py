"""Reading what the user has painted on an anatomy."""

from pathlib import Path

import numpy as np

from macaqueprep.errors import InputError
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.nifti import read_header, read_volume
from macaqueprep.spatial.resampling import resample
from macaqueprep.templates.model import Edit

_MOST_PAINTED_ML = 20.0  # a fifth of a brain
_VALUES = "Paint 1 for white matter, 2 for grey matter and 3 for neither, and leave the rest 0."


def read_edits(path: Path, scan: Grid, voxel_scale: float) -> Volume:
    """They may be painted on the raw scan or on an output, and an editor may reorder the axes."""
    headers = (read_header(path, scale) for scale in dict.fromkeys((1.0, voxel_scale)))
    header = next((header for header in headers if _has_same_voxels(header.grid, scan)), None)
    if header is None:
        raise InputError(
            f"{path.name} does not have the voxels of the anatomy. Paint on its desc-preproc image."
        )
    painted = read_volume(header)
    values = np.rint(painted.data)
    if np.abs(painted.data - values).max() > 0.01 or not np.isin(values, [0, *Edit]).all():
        raise InputError(f"{path.name} holds other values than 0 to 3. {_VALUES}")
    if np.count_nonzero(values) * scan.voxel_volume_mm3 > 1000 * _MOST_PAINTED_ML:
        raise InputError(
            f"{path.name} covers over {_MOST_PAINTED_ML:g} ml, and so looks like a whole "
            f"segmentation. Start from an empty image. {_VALUES}"
        )
    return resample(painted.with_data(values.astype(np.uint8)), scan, method="labels")


def _has_same_voxels(painted: Grid, scan: Grid) -> bool:
    to_scan = scan.world_to_voxel @ painted.affine
    steps = np.abs(to_scan[:3, :3])
    is_on_lattice = np.abs(to_scan - np.rint(to_scan)).max() < 0.02
    centre = to_scan[:3] @ [*(np.array(painted.shape) - 1) / 2, 1]
    return bool(
        is_on_lattice
        and np.allclose(steps @ painted.shape, scan.shape, atol=0.5)
        and np.allclose(centre, (np.array(scan.shape) - 1) / 2, atol=0.1)
    )
