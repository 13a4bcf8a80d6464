"""Heads that are drawn from known surfaces, with the true tissue of each place."""

from dataclasses import dataclass
from functools import cached_property

import igl
import nibabel as nib
import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from macaqueprep.spatial.images import Volume
from macaqueprep.templates.model import Mesh, Tissue
from tests.support import cortex
from tests.support.datasets import NMT_DIR


def mesh_in(path):
    vertices_mm, triangles = nib.load(path).agg_data()
    return Mesh(vertices_mm.astype(float), np.ascontiguousarray(triangles, np.int64))


def nmt_mesh(side, surface):
    name = f"{side.lower()}h.{surface.replace('pial', 'gray')}_surface.rsl.gii"
    return mesh_in(NMT_DIR / "NMT_v2.0_sym_surfaces" / name)


def share_of_cortex(white, pial):
    """0 on the medial wall, where the meshes nearly touch, and 1 in the cortex."""
    apart_mm = np.linalg.norm(pial.vertices_mm - white.vertices_mm, axis=1)
    return np.clip((apart_mm - 0.8) / 0.6, 0, 1)


def own_surfaces(thinner_mm):
    """NMT's, with a white surface of the animal's own, so that the template is not the answer."""
    surfaces = {}
    for side in "LR":
        white, pial = nmt_mesh(side, "white"), nmt_mesh(side, "pial")
        by_mm = thinner_mm + cortex.waves(white.vertices_mm, 3, 0.1, (10, 30))[:, 0]
        moved = cortex.moved_towards(white, pial, by_mm * share_of_cortex(white, pial))
        surfaces[side] = {"white": moved, "pial": pial}
    return surfaces


def values_at(volume, points_mm, order=1):
    voxels = nib.affines.apply_affine(np.linalg.inv(volume.affine), points_mm)
    return ndimage.map_coordinates(volume.data, voxels.T, order=order, mode="nearest")


@dataclass(eq=False)
class DrawnBrain:
    """On the painter's fine grid."""

    head: Volume
    tissues: Volume
    is_cerebrum: Volume  # clear of nuclei and cerebellum, which are the template's own image
    white_level: float

    def scan(self, voxel_mm, seed=0, snr=30):
        """The blur is half a voxel, beside that of the cut in k-space."""
        return cortex.scanned(self.head, voxel_mm, voxel_mm / 2, self.white_level / snr, seed)

    @cached_property
    def _weights(self):
        """They have a soft edge, so that the size of the voxels does not matter."""
        halved = Volume(
            self.is_cerebrum.data[::2, ::2, ::2], self.head.affine @ np.diag([2, 2, 2, 1])
        )
        return halved.with_data(ndimage.gaussian_filter(halved.data.astype(np.float32), 1.0))

    def cerebral_ml(self, share):
        voxels = np.argwhere(share.data > 0)
        weights = values_at(self._weights, nib.affines.apply_affine(share.affine, voxels))
        return float(weights @ share.data[share.data > 0]) * share.grid.voxel_volume_mm3 / 1000

    def true_ml(self, tissue):
        return self.cerebral_ml(self.tissues.with_data(self.tissues.data == tissue))


class Studio:
    """Draws animals that all have one shape."""

    def __init__(self, template, dimples_mm=()):
        also_near = np.zeros(template.grid.shape, bool)
        for centre_mm in dimples_mm:
            apart_mm = np.linalg.norm(template.grid.points_mm() - centre_mm, axis=1)
            also_near |= apart_mm.reshape(also_near.shape) < 11
        self.painter = cortex.Painter(template, also_near=also_near)
        self.bend = cortex.Bend(seed=5, rms_mm=1.0)
        zoom = template.grid.voxel_size_mm / self.painter.fine_mm
        labels = template.tissues.data
        near_nuclei = ndimage.binary_dilation(labels == Tissue.SUBCORTEX, iterations=3)
        near_cortex = ndimage.distance_transform_edt(labels != Tissue.CORTEX) <= 8
        options = {"order": 0, "mode": "nearest", "grid_mode": True}
        self._labels = ndimage.zoom(labels.astype(np.uint8), zoom, **options)
        self._is_cerebrum = ndimage.zoom(near_cortex & ~near_nuclei, zoom, **options)
        fine = Volume(self._labels, self.painter.affine)
        self._sources = self.bend.source_voxels(fine.grid)

    def draw(self, surfaces):
        whites, pials = ([surfaces[side][name] for side in "LR"] for name in ("white", "pial"))
        painter = self.painter
        labels = self._labels.copy()
        labels[painter.is_near] = painter.tissues(whites, pials)
        head = self._bent(painter.paint(whites, pials).data, 1)
        cerebrum = self._bent(self._is_cerebrum, 0)
        return DrawnBrain(head, self._bent(labels, 0), cerebrum, painter.white)

    def _bent(self, data, order):
        values = ndimage.map_coordinates(data, self._sources, order=order, mode="nearest")
        return Volume(values.reshape(data.shape), self.painter.affine)


# Of fluid, cortex, nuclei, white matter and vessels.
_EPI_LEVELS = {"BOLD": (1.35, 1.0, 0.9, 0.76, 0.5), "MION": (0.8, 0.6, 0.66, 0.85, 0.1)}


def epi_contrast(brain, agent):
    """No function of the T1w: fluid outside the brain is bright, where the T1w shows it as it shows
    bone. Iron darkens patches of the nuclei, veins lie on the cortex, and the scalp is faint."""
    labels = brain.tissues.data[::2, ::2, ::2]
    affine = brain.tissues.affine @ np.diag([2, 2, 2, 1])
    head = brain.head.data[::2, ::2, ::2]
    points_mm = Volume(labels, affine).grid.points_mm()

    def field(seed, wavelengths_mm):
        return cortex.waves(points_mm, seed, 1.0, wavelengths_mm).reshape(labels.shape)

    levels = _EPI_LEVELS[agent]
    image = np.array([0, *levels], np.float32)[labels] * (1 + 0.05 * field(21, (6, 30)))
    image[labels == Tissue.SUBCORTEX] *= np.where(field(22, (8, 20)) > 1, 0.6, 1)[labels == 3]
    outside_mm = 0.5 * ndimage.distance_transform_edt(labels == 0)
    image += (outside_mm > 2) * 0.25 * head / brain.white_level
    image[(outside_mm > 0) & (outside_mm < 0.6 + 0.4 * field(23, (15, 40)))] = levels[0]
    image[(labels == Tissue.CSF) & (field(24, (3, 8)) > 1.2)] = levels[4]
    for centre_mm in ([-22, 2, 0], [22, 2, 0], [0, 38, 12]):  # dropout beside air
        apart_mm2 = ((points_mm - centre_mm) ** 2).sum(axis=1).reshape(labels.shape)
        image *= 1 - 0.8 * np.exp(-apart_mm2 / 50)
    return Volume(image, affine)


def epi_of(contrast, seed, voxel_mm=(1.5, 1.5, 1.5), slab_mm=None, snr=40):
    """One frame at a random pose, and the matrix from points of the anatomy to points of it.

    Slices are boxes, and the plane is cut off in k-space. `slab_mm` is the range of z.
    """
    random = np.random.default_rng(seed)
    turn = Rotation.from_rotvec(random.normal(0, 4, 3), degrees=True).as_matrix()
    to_epi = nib.affines.from_matvec(turn, random.normal(0, 2, 3))
    low_mm, high_mm = np.array([[-42, -36, -14], [42, 54, 44]], float)
    low_mm[2], high_mm[2] = slab_mm or (low_mm[2], high_mm[2])
    shape = np.round((high_mm - low_mm) / voxel_mm).astype(int) | [1, 1, 0]
    fine = nib.affines.from_matvec(np.diag(np.divide(voxel_mm, 3)), low_mm)
    to_voxel = np.linalg.inv(contrast.affine) @ np.linalg.inv(to_epi) @ fine
    image = ndimage.affine_transform(contrast.data, to_voxel, output_shape=3 * shape, order=1)
    spectrum = fft.fft2(image.reshape(*image.shape[:2], -1, 3).mean(axis=3), axes=(0, 1))
    kept = np.ix_(*(np.fft.fftfreq(n, 1 / n).round().astype(int) for n in shape[:2]))
    image = fft.ifft2(spectrum[kept], axes=(0, 1)) / 9
    image *= np.linspace(0.7, 1.3, shape[2]) * np.linspace(1.15, 0.85, shape[0])[:, None, None]
    real, imaginary = random.normal(0, 1 / snr, (2, *shape))
    affine = fine @ nib.affines.from_matvec(3 * np.eye(3), [0, 0, 1])
    return Volume(1000 * np.abs(image + real + 1j * imaginary).astype(np.float32), affine), to_epi


def dimpled(surfaces, side, near_mm, depth_mm, width_mm):
    """Both surfaces of one gyrus are pushed in. Also returns each vertex's share of the depth."""
    white, pial = surfaces[side].values()
    centre = np.linalg.norm(pial.vertices_mm - near_mm, axis=1).argmin()
    is_close = np.linalg.norm(pial.vertices_mm - pial.vertices_mm[centre], axis=1) < 3
    inward = -igl.per_vertex_normals(pial.vertices_mm, pial.triangles)[is_close].mean(axis=0)
    inward /= np.linalg.norm(inward)

    def share(mesh):
        """Space itself is squeezed under the dimple, so that no surface crosses another."""
        offsets_mm = mesh.vertices_mm - pial.vertices_mm[centre]
        under_mm = offsets_mm @ inward
        aside_mm2 = (offsets_mm**2).sum(axis=1) - under_mm**2
        return np.exp(-aside_mm2 / (2 * width_mm**2)) * np.clip((13 - under_mm) / 10, 0, 1)

    moved = {
        name: Mesh(mesh.vertices_mm + np.outer(depth_mm * share(mesh), inward), mesh.triangles)
        for name, mesh in surfaces[side].items()
    }
    return {**surfaces, side: moved}, share(white)
