"""An animal's volumes as FreeSurfer has them: on a cube of LIA voxels, with its label numbers."""

from collections.abc import Mapping

import numpy as np
from nibabel.affines import from_matvec

from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.transforms import Warp
from macaqueprep.surface.grayordinates import fine_structures
from macaqueprep.surface.raster import inside_share
from macaqueprep.templates.model import VENTRICLES, Hemisphere, Template

_N_VOXELS = 256
_VOXELS_MM = (0.4, 1.0)  # the finest still holds a whole brain
_LIA = np.array([[-1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
WHITE_LEVEL = 110  # of a normalised volume
WHITE = {"L": 2, "R": 41}
_CORTEX = {"L": 3, "R": 42}
_BRAIN_STEM = 16
_LEFT_AND_RIGHT = {
    "ACCUMBENS": (26, 58),
    "AMYGDALA": (18, 54),
    "CAUDATE": (11, 50),
    "CEREBELLUM": (8, 47),
    "DIENCEPHALON_VENTRAL": (28, 60),
    "HIPPOCAMPUS": (17, 53),
    "PALLIDUM": (13, 52),
    "PUTAMEN": (12, 51),
    "THALAMUS": (10, 49),
}
_CSF = 24


def conformed_grid(scan: Grid, centre_mm: np.ndarray) -> Grid:
    axes = _LIA * np.clip(round(float(scan.voxel_size_mm.min()), 2), *_VOXELS_MM)
    origin_mm = np.round(centre_mm) - axes @ np.full(3, _N_VOXELS / 2)
    return Grid((_N_VOXELS,) * 3, from_matvec(axes, origin_mm))


def ribbon_labels(hemispheres: Mapping[str, Hemisphere], grid: Grid) -> Volume:
    labels = np.zeros(grid.shape, np.uint8)
    for surface, numbers in (("pial", _CORTEX), ("white", WHITE)):
        for side, pair in hemispheres.items():
            labels[inside_share(getattr(pair, surface), grid) > 0.5] = numbers[side]
    return Volume(labels, grid.affine)


def with_subcortex(ribbon: Volume, template: Template, warp: Warp) -> Volume:
    """FreeSurfer's `aseg`. All but the cerebrum's white matter and cortex is the template's."""
    numbers = np.zeros(template.grid.shape, np.uint8)
    structures = fine_structures(template)
    for name, sides in _LEFT_AND_RIGHT.items():
        for side, number in zip(("LEFT", "RIGHT"), sides, strict=True):
            numbers[structures.get(f"{name}_{side}", False)] = number
    numbers[structures.get("BRAIN_STEM", False)] = _BRAIN_STEM
    numbers[template.parts.get(VENTRICLES, False)] = _CSF
    own = resample(template.head.with_data(numbers), ribbon.grid, warp.moving_to_fixed, "labels")
    return ribbon.with_data(np.where(own.data > 0, own.data, ribbon.data))
