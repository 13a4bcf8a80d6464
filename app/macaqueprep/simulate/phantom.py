"""A macaque-sized head drawn from a seed, as a template like any other.

It lets the demo and the tests run anywhere. It is not anatomy, and never stands in for NMT.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from macaqueprep.simulate.phantom_atlases import cortex_atlas, nuclei_atlas
from macaqueprep.simulate.phantom_cortex import HEMISPHERE_CENTRE_MM, Cerebrum, ellipsoid, envelope
from macaqueprep.spatial.images import Volume
from macaqueprep.templates.model import Mesh, Template, Tissue

_BLUR_VOXELS = 0.5
_CENTRE_MM, _SIZE_MM = np.array([0.0, 16.0, 16.0]), np.array([80, 104, 64])
_T1_LEVELS = {Tissue.CSF: 230, Tissue.CORTEX: 530, Tissue.SUBCORTEX: 610, Tissue.WHITE: 800}
_BONE, _MUSCLE, _FAT, _EYE = 70, 400, 900, 150
# Centre and radii in mm, on the right side.
_NUCLEI = {
    "thalamoid": ((5.5, 6, 16), (4, 6, 3.5)),
    "caudatoid": ((6.5, 19, 20), (2.5, 5, 3)),
    "lentiform": ((13, 14, 16), (2.5, 6, 3.5)),
    "geniculoid": ((12, 4, 13), (2, 2, 2)),
}


@dataclass(frozen=True, eq=False)
class Phantom:
    template: Template
    meshes: dict[tuple[str, str], Mesh]  # by hemisphere and surface


def draw_phantom(seed: int = 0, voxel_size_mm: float = 0.5) -> Phantom:
    """The right half is drawn, and mirrored."""
    counts = 2 * np.round(_SIZE_MM / voxel_size_mm / 2)
    axes = [
        c + (np.arange(n) - (n - 1) / 2) * voxel_size_mm
        for c, n in zip(_CENTRE_MM, counts, strict=True)
    ]
    points = np.stack(np.meshgrid(axes[0][axes[0] > 0], *axes[1:], indexing="ij"), -1).astype(
        np.float32
    )
    cerebrum = Cerebrum(seed)
    tissues, nuclei = _draw_brain(points, cerebrum)
    head = ndimage.gaussian_filter(_draw_head(points, tissues, voxel_size_mm), _BLUR_VOXELS)

    def both_sides(half: np.ndarray) -> np.ndarray:
        return np.concatenate([half[::-1], half])

    affine = np.diag([voxel_size_mm] * 3 + [1.0])
    affine[:3, 3] = [axis[0] for axis in axes]
    tissues, points = both_sides(tissues), both_sides(points)
    nuclei = both_sides(nuclei)
    is_cortex = (tissues == Tissue.CORTEX) & (nuclei == 0)
    template = Template(
        space="Phantom",
        head=Volume(both_sides(head), affine),
        brain_mask=Volume(tissues > 0, affine),
        tissues=Volume(tissues, affine),
        is_left=np.indices(tissues.shape)[0] < len(tissues) // 2,
        parcellations=(
            *cortex_atlas(points, is_cortex),
            *nuclei_atlas(nuclei, [*_NUCLEI, "hindbrain"]),
        ),
    )
    return Phantom(template, cerebrum.meshes(40_962 if voxel_size_mm < 1 else 10_242))


def _draw_brain(points: np.ndarray, cerebrum: Cerebrum) -> tuple[np.ndarray, np.ndarray]:
    """Tissue labels, and the nuclei numbered from 1 with the cerebellum last."""
    x, y, z = np.moveaxis(points, -1, 0)
    tissues, nuclei = np.zeros(x.shape, np.int16), np.zeros(x.shape, np.int16)
    in_vault = envelope(points) < 1.03
    cerebellum = ellipsoid(points, (0, -12, 2), (17, 11.5, 9))
    stem = np.where((z > -12) & (z < 16), np.hypot(x / 5.5, (y - 2 - 0.3 * z) / 5), 9)
    tissues[in_vault | (cerebellum < 1.07) | (stem < 1.15)] = Tissue.CSF

    offsets = points[in_vault] - HEMISPHERE_CENTRE_MM
    radius = np.linalg.norm(offsets, axis=1)
    white, pial = cerebrum.radii_mm(offsets / radius[:, None])
    tissues[in_vault] = np.select(
        [radius < white, radius < pial], [Tissue.WHITE, Tissue.CORTEX], Tissue.CSF
    )

    hind = (cerebellum < 1) & (envelope(points) > 1.03)
    folia = np.sin(9 * np.arctan2(z - 4, -(y + 6))) > 0.5
    tissues[hind] = np.where(
        (cerebellum < 0.45) | (folia & (cerebellum < 0.85)), Tissue.WHITE, Tissue.SUBCORTEX
    )[hind]
    nuclei[hind & (tissues == Tissue.SUBCORTEX)] = len(_NUCLEI) + 1
    tissues[(stem < 1) | (ellipsoid(points, (0, 11, 20), (10, 15, 7)) < 1)] = Tissue.WHITE
    tissues[ellipsoid(points, (3, 11, 22.5), (2.4, 11, 1.8)) < 1] = Tissue.CSF
    for label, (centre, radii) in enumerate(_NUCLEI.values(), start=1):
        inside = ellipsoid(points, centre, radii) < 1
        tissues[inside], nuclei[inside] = Tissue.SUBCORTEX, label
    return tissues, nuclei * (tissues == Tissue.SUBCORTEX)


def _draw_head(points: np.ndarray, tissues: np.ndarray, voxel_size_mm: float) -> np.ndarray:
    outside_mm = ndimage.distance_transform_edt(tissues == 0) * voxel_size_mm
    flesh = np.minimum(
        ellipsoid(points, (0, 8, 14), (38.5, 42, 31)), ellipsoid(points, (0, 44, 4), (25, 22, 19))
    )
    head = np.select([flesh < 0.95, flesh < 1], [_MUSCLE, _FAT], 0).astype(np.float32)
    eye = ellipsoid(points, (13, 52, 12), (9, 9, 9))
    head[eye < 1.2], head[eye < 1] = _FAT, _EYE
    head[outside_mm < 2.2] = _BONE
    for tissue, level in _T1_LEVELS.items():
        head[tissues == tissue] = level
    return head
