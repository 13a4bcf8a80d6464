"""A macaque-sized head drawn from a seed, as a template like any other.

It lets the demo and the tests run anywhere. It is not anatomy, and never stands in for NMT.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from macaqueprep.spatial.images import Volume
from macaqueprep.templates.model import Mesh, Parcellation, Region, Template, Tissue

_HEMISPHERE_CENTRE_MM = np.array([12.0, 8.0, 19.0], np.float32)  # of the right one
_THICKNESS_MM = 2.0
_N_WAVES = 16
_FOLDS_PER_RADIAN = 7.0
_CORE_MM = 8.0  # no sulcus reaches into this radius
_SULCUS_DEPTH = 0.4  # of the radius outside the core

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

_N_CORTEX_LEVELS = 3


def _ellipsoid(
    points: np.ndarray, centre: tuple[float, ...], radii: tuple[float, ...]
) -> np.ndarray:
    """Under 1 inside, 1 on the surface."""
    scaled = (points - np.array(centre, np.float32)) / np.array(radii, np.float32)
    return np.sqrt(np.einsum("...i,...i", scaled, scaled))


def _envelope(points: np.ndarray) -> np.ndarray:
    """The unfolded right cerebrum, under 1 inside: narrow in front, with a temporal lobe."""
    taper = 1 + 0.35 * np.clip((points[..., 1:2] - 12) / 32, 0, 1) ** 2
    main = _ellipsoid(
        points * np.where([1, 0, 1], taper, 1) - [0, 0, 21] * (taper - 1),
        (0, 9, 21),
        (28, 35, 17.5),
    )
    temporal = _ellipsoid(points, (17, 11, 10), (10.5, 17, 11))
    return (main**-8 + temporal**-8) ** -0.125


@dataclass(frozen=True)
class _Cerebrum:
    """Two nested surfaces, each a radius for every direction.

    Sulci follow the zero lines of a random wave pattern on the sphere.
    """

    seed: int

    def radii_mm(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The white and the pial radius along (N, 3) unit vectors from the hemisphere's centre."""
        inner, outer = (
            np.zeros(len(directions), np.float32),
            np.full(len(directions), 44, np.float32),
        )
        for _ in range(10):
            middle = (inner + outer) / 2
            points = _HEMISPHERE_CENTRE_MM + directions * middle[:, None]
            inside = (_envelope(points) < 1) & (points[:, 0] > 0.5)
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        to_sulcus_mm = self._angle_to_sulcus(directions) * inner * 0.87  # at half depth
        depth_mm = _SULCUS_DEPTH * (inner - _CORE_MM)
        pial = inner - depth_mm * np.exp(-((to_sulcus_mm / 0.55) ** 2))
        white = inner - _THICKNESS_MM - depth_mm * np.exp(-((to_sulcus_mm / 2.6) ** 4))
        return np.minimum(white, pial - 1), pial

    def meshes(self, n_vertices: int) -> dict[tuple[str, str], Mesh]:
        steps = np.arange(n_vertices) + 0.5
        z, turn = 1 - 2 * steps / n_vertices, np.pi * (1 + 5**0.5) * steps
        directions = np.column_stack(
            [np.sqrt(1 - z * z) * np.cos(turn), np.sqrt(1 - z * z) * np.sin(turn), z]
        )
        triangles = ConvexHull(directions).simplices
        is_clockwise = np.linalg.det(directions[triangles]) < 0
        triangles[is_clockwise] = triangles[is_clockwise, ::-1]
        white, pial = self.radii_mm(directions.astype(np.float32))
        meshes = {}
        for name, radius in (
            ("white", white),
            ("midthickness", (white + pial) / 2),
            ("pial", pial),
        ):
            vertices = _HEMISPHERE_CENTRE_MM + directions * radius[:, None]
            meshes["R", name] = Mesh(vertices, triangles)
            meshes["L", name] = Mesh(vertices * [-1, 1, 1], triangles[:, ::-1])
        return meshes

    def _angle_to_sulcus(self, directions: np.ndarray) -> np.ndarray:
        random = np.random.default_rng(self.seed)
        waves = random.normal(size=(3, _N_WAVES)).astype(np.float32)
        waves *= _FOLDS_PER_RADIAN / np.linalg.norm(waves, axis=0)
        phases = directions @ waves + random.uniform(0, 2 * np.pi, _N_WAVES).astype(np.float32)
        slope = np.cos(phases) @ waves.T
        slope -= directions * np.einsum("ni,ni->n", slope, directions)[:, None]
        return np.abs(np.sin(phases).sum(axis=1)) / np.hypot(np.linalg.norm(slope, axis=1), 6.0)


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
    cerebrum = _Cerebrum(seed)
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
            *_cortex_atlas(points, is_cortex),
            *_nuclei_atlas(nuclei, [*_NUCLEI, "hindbrain"]),
        ),
    )
    return Phantom(template, cerebrum.meshes(40_962 if voxel_size_mm < 1 else 10_242))


def _draw_brain(points: np.ndarray, cerebrum: _Cerebrum) -> tuple[np.ndarray, np.ndarray]:
    """Tissue labels, and the nuclei numbered from 1 with the cerebellum last."""
    x, y, z = np.moveaxis(points, -1, 0)
    tissues, nuclei = np.zeros(x.shape, np.int16), np.zeros(x.shape, np.int16)
    in_vault = _envelope(points) < 1.03
    cerebellum = _ellipsoid(points, (0, -12, 2), (17, 11.5, 9))
    stem = np.where((z > -12) & (z < 16), np.hypot(x / 5.5, (y - 2 - 0.3 * z) / 5), 9)
    tissues[in_vault | (cerebellum < 1.07) | (stem < 1.15)] = Tissue.CSF

    offsets = points[in_vault] - _HEMISPHERE_CENTRE_MM
    radius = np.linalg.norm(offsets, axis=1)
    white, pial = cerebrum.radii_mm(offsets / radius[:, None])
    tissues[in_vault] = np.select(
        [radius < white, radius < pial], [Tissue.WHITE, Tissue.CORTEX], Tissue.CSF
    )

    hind = (cerebellum < 1) & (_envelope(points) > 1.03)
    folia = np.sin(9 * np.arctan2(z - 4, -(y + 6))) > 0.5
    tissues[hind] = np.where(
        (cerebellum < 0.45) | (folia & (cerebellum < 0.85)), Tissue.WHITE, Tissue.SUBCORTEX
    )[hind]
    nuclei[hind & (tissues == Tissue.SUBCORTEX)] = len(_NUCLEI) + 1
    tissues[(stem < 1) | (_ellipsoid(points, (0, 11, 20), (10, 15, 7)) < 1)] = Tissue.WHITE
    tissues[_ellipsoid(points, (3, 11, 22.5), (2.4, 11, 1.8)) < 1] = Tissue.CSF
    for label, (centre, radii) in enumerate(_NUCLEI.values(), start=1):
        inside = _ellipsoid(points, centre, radii) < 1
        tissues[inside], nuclei[inside] = Tissue.SUBCORTEX, label
    return tissues, nuclei * (tissues == Tissue.SUBCORTEX)


def _draw_head(points: np.ndarray, tissues: np.ndarray, voxel_size_mm: float) -> np.ndarray:
    outside_mm = ndimage.distance_transform_edt(tissues == 0) * voxel_size_mm
    flesh = np.minimum(
        _ellipsoid(points, (0, 8, 14), (38.5, 42, 31)), _ellipsoid(points, (0, 44, 4), (25, 22, 19))
    )
    head = np.select([flesh < 0.95, flesh < 1], [_MUSCLE, _FAT], 0).astype(np.float32)
    eye = _ellipsoid(points, (13, 52, 12), (9, 9, 9))
    head[eye < 1.2], head[eye < 1] = _FAT, _EYE
    head[outside_mm < 2.2] = _BONE
    for tissue, level in _T1_LEVELS.items():
        head[tissues == tissue] = level
    return head


def _cortex_atlas(points_mm: np.ndarray, is_cortex: np.ndarray) -> list[Parcellation]:
    """Four lobes, and at each further level every region cut in two across its longest side."""
    x, y, z = np.moveaxis(points_mm, -1, 0)
    lobe = np.select([y > 22, y < -9, z < 17], [0, 3, 2], 1)
    masks = {
        name: is_cortex & (lobe == n) for n, name in enumerate(["front", "top", "side", "back"])
    }
    levels, first_index = [], 1
    for level in range(1, _N_CORTEX_LEVELS + 1):
        levels.append(_parcellation("PhantomCortex", level, masks, first_index))
        first_index += len(masks)
        halves: dict[str, np.ndarray] = {}
        for name, mask in masks.items():
            along = (x, y, z)[np.argmax(points_mm[mask].std(axis=0))]
            is_beyond = along > np.median(along[mask])
            halves |= {f"{name}1": mask & ~is_beyond, f"{name}2": mask & is_beyond}
        masks = halves
    return levels


def _nuclei_atlas(nuclei: np.ndarray, names: Sequence[str]) -> list[Parcellation]:
    """`nuclei` numbers the named ones from 1; the last is the hindbrain."""
    coarse = {"deep": (nuclei > 0) & (nuclei < len(names)), "hind": nuclei == len(names)}
    fine = {name: nuclei == label for label, name in enumerate(names, start=1)}
    return [
        _parcellation("PhantomNuclei", 1, coarse, 1),
        _parcellation("PhantomNuclei", 2, fine, 3),
    ]


def _parcellation(
    atlas: str, level: int, masks: dict[str, np.ndarray], first_index: int
) -> Parcellation:
    regions = tuple(Region(n, name, f"phantom_{name}") for n, name in enumerate(masks, first_index))
    labels = np.select(list(masks.values()), [region.index for region in regions])
    return Parcellation(atlas, level, labels.astype(np.int16), regions)
