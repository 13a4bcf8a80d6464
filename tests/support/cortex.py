"""A T1w drawn from known surfaces.

It shares no model with the fit. Tissue is told by libigl's winding number, the cortex has layers
and patches of myelin, and the image is cut off in k-space as a scanner's is.
"""

from dataclasses import dataclass

import igl
import numpy as np
import trimesh
from scipy import fft, ndimage

from macaqueprep.spatial.images import Volume
from macaqueprep.templates.model import Mesh, Tissue

FINE_MM = 0.25


def waves(points_mm, seed, rms, wavelengths_mm, n_columns=1):
    """A smooth random field."""
    random = np.random.default_rng(seed)
    headings = random.normal(size=(3, 20))
    headings *= 2 * np.pi / random.uniform(*wavelengths_mm, 20) / np.linalg.norm(headings, axis=0)
    phases, weights = random.uniform(0, 7, 20), random.choice([-1, 1], (20, n_columns))
    chunks = np.array_split(points_mm, len(points_mm) // 200_000 + 1)
    values = [np.sin((c @ headings + phases).astype(np.float32)) @ weights for c in chunks]
    return np.vstack(values) * rms / np.sqrt(10 * n_columns)


def sphere(radius_mm, subdivisions=4):
    ball = trimesh.creation.icosphere(subdivisions, radius_mm)
    return Mesh(np.array(ball.vertices), np.array(ball.faces))


def moved_towards(mesh, other, by_mm):
    link = other.vertices_mm - mesh.vertices_mm
    return Mesh(
        mesh.vertices_mm + link * (by_mm / np.linalg.norm(link, axis=1))[:, None], mesh.triangles
    )


def pierced_faces(mesh):
    """Faces that an edge passes through, and that edge's own: by rays, and not by predicates."""
    vertices_mm, triangles, tree = mesh.vertices_mm, mesh.triangles, igl.AABB()
    tree.init(vertices_mm, triangles)
    corners = vertices_mm[triangles]
    corners += 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)  # clear of the neighbours
    normals = np.repeat(igl.per_face_normals(vertices_mm, triangles), 3, axis=0)
    starts, edges = corners.reshape(-1, 3) + 1e-7 * normals, np.roll(corners, 1, axis=1) - corners
    faces, along, _ = tree.intersect_ray_first(
        vertices_mm, triangles, starts, edges.reshape(-1, 3), 1.0
    )
    is_hit = (faces >= 0) & (along < 1)
    return np.union1d(faces[is_hit], np.flatnonzero(is_hit) // 3)


@dataclass
class Bend:
    """A smooth change of shape, the same for an image and for a mesh."""

    seed: int
    rms_mm: float

    def _pull_mm(self, points_mm):
        return waves(points_mm, self.seed, self.rms_mm, (30, 70), 3)

    def source_voxels(self, grid):
        voxels = np.indices(grid.shape, np.float32).reshape(3, -1).T
        voxels += self._pull_mm(grid.points_mm()) @ grid.world_to_voxel[:3, :3].T
        return voxels.T

    def image(self, volume):
        sources = self.source_voxels(volume.grid)
        values = ndimage.map_coordinates(volume.data, sources, order=1, mode="nearest")
        return volume.with_data(values.reshape(volume.data.shape))

    def mesh(self, mesh):
        vertices_mm = mesh.vertices_mm
        for _ in range(10):
            vertices_mm = mesh.vertices_mm - self._pull_mm(vertices_mm)
        return Mesh(vertices_mm, mesh.triangles)


class Painter:
    """Paints cortex and white matter into the template's head. All else stays the template's."""

    def __init__(self, template, fine_mm=FINE_MM, also_near=False):
        """`also_near` marks further voxels of the template, whose white matter may give way."""
        zoom = template.grid.voxel_size_mm / fine_mm
        options = {"mode": "nearest", "grid_mode": True}
        self.head = ndimage.zoom(template.head.data, zoom, order=1, **options)
        labels = ndimage.zoom(template.tissues.data, zoom, order=0, **options)
        self.affine = template.head.affine @ np.diag([*1 / zoom, 1])
        self.affine[:3, 3] += template.head.affine[:3, :3] @ (0.5 / zoom - 0.5)
        self.fine_mm, self._known = fine_mm, {}
        self.fluid, self.grey, self.white = (
            np.percentile(template.head.data[template.tissues.data == tissue], rank)
            for tissue, rank in ((Tissue.CSF, 25), (Tissue.CORTEX, 50), (Tissue.WHITE, 50))
        )
        near = ndimage.binary_dilation(template.tissues.data == Tissue.CORTEX, iterations=3)
        self.is_near = ndimage.zoom(near | also_near, zoom, order=0, **options)
        if np.any(also_near):
            labels[ndimage.zoom(also_near, zoom, order=0, **options) & (labels == Tissue.WHITE)] = 1
        self.labels = labels[self.is_near]
        self.points_mm = np.argwhere(self.is_near) @ self.affine[:3, :3].T + self.affine[:3, 3]

    def _inside(self, meshes):
        is_inside = np.zeros(len(self.points_mm), bool)
        for mesh in meshes:
            if (key := mesh.vertices_mm.tobytes()) not in self._known:
                low, high = mesh.vertices_mm.min(axis=0), mesh.vertices_mm.max(axis=0)
                near = np.flatnonzero(
                    ((self.points_mm > low) & (self.points_mm < high)).all(axis=1)
                )
                turns = igl.fast_winding_number(
                    mesh.vertices_mm, mesh.triangles, self.points_mm[near]
                )
                self._known[key] = near[turns > 0.5]
            is_inside[self._known[key]] = True
        return is_inside

    def tissues(self, white_meshes, pial_meshes):
        """The true tissue of each voxel that is near the cortex."""
        in_white, in_pial = self._inside(white_meshes), self._inside(pial_meshes)
        is_plain = np.isin(self.labels, [Tissue.CSF, Tissue.CORTEX, Tissue.VESSEL])
        return np.select(
            [in_white & (self.labels == Tissue.SUBCORTEX), in_white, in_pial, is_plain],
            [Tissue.SUBCORTEX, Tissue.WHITE, Tissue.CORTEX, Tissue.CSF],
            self.labels,
        )

    def paint(self, white_meshes, pial_meshes):
        """On the fine grid."""
        in_white, in_pial = self._inside(white_meshes), self._inside(pial_meshes)
        own = self.head[self.is_near]
        is_white = np.zeros(self.head.shape, np.float32)
        is_white[self.is_near] = in_white
        deep_layers = ndimage.gaussian_filter(is_white, 0.8 / self.fine_mm)[self.is_near]
        myelin = waves(self.points_mm, 11, 0.04, (15, 40))[:, 0]
        is_plain = np.isin(self.labels, [Tissue.CSF, Tissue.CORTEX, Tissue.VESSEL])
        head = self.head.copy()
        head[self.is_near] = np.select(
            [in_white & (self.labels == Tissue.SUBCORTEX), in_white, in_pial, is_plain],
            [own, self.white, self.grey * (0.98 + myelin + 0.15 * deep_layers), self.fluid],
            own,
        )
        return Volume(head, self.affine)


def scanned(fine, voxel_mm, blur_mm, noise_sd, seed, has_bias=True):
    """What a scanner makes of it: the middle of k-space, blurred, with coil bias and noise."""
    shape, fine_mm = np.array(fine.data.shape), fine.grid.voxel_size_mm
    coarse = np.round(shape * fine_mm / voxel_mm).astype(int)
    spectrum = ndimage.fourier_gaussian(fft.fftn(fine.data), blur_mm / fine_mm)
    kept = np.ix_(*(np.fft.fftfreq(n, 1 / n).round().astype(int) for n in coarse))
    image = fft.ifftn(spectrum[kept]) * coarse.prod() / shape.prod()
    if has_bias:
        image *= np.linspace(0.85, 1.15, coarse[1])[:, None] * np.linspace(0.9, 1.1, coarse[2])
    real, imaginary = np.random.default_rng(seed).normal(0, noise_sd, (2, *coarse))
    affine = fine.affine @ np.diag([*shape / coarse, 1])
    return Volume(np.abs(image + real + 1j * imaginary).astype(np.float32), affine)
