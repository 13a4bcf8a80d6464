"""Lesions that are drawn into a sound scan. They share nothing with the code that finds them."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

KINDS = ("cavity", "void", "bright")


@dataclass(frozen=True)
class Lesion:
    kind: str
    centre_mm: tuple
    volume_ml: float  # of the brain
    depth_mm: float | None = None  # of a flat ablation, which otherwise is a lump


class LesionedHead:
    def __init__(self, data, affine, brain, seed, is_t2w=False):
        self.data, self.affine, self.brain = np.array(data, np.float32), affine, brain
        self.random = np.random.default_rng(seed)
        self.sound, self.is_t2w = data, is_t2w
        self.sizes_mm = np.linalg.norm(affine[:3, :3], axis=0)
        self.depths_mm = ndimage.distance_transform_edt(brain, self.sizes_mm)
        indices = np.indices(data.shape, np.float32)
        self.points_mm = np.moveaxis(indices, 0, -1) @ np.float32(affine[:3, :3].T) + affine[:3, 3]
        rough = data - ndimage.uniform_filter(data, 3)
        self.noise = 1.5 * np.median(np.abs(rough[self.depths_mm > 3]))

    def add(self, lesion):
        """Returns the brain that it takes."""
        offsets_mm = self.points_mm - lesion.centre_mm
        near = np.linalg.norm(offsets_mm, axis=-1) < 30
        remoteness = np.full(near.shape, np.inf)
        remoteness[near] = self._lumpy_distances(offsets_mm[near])
        if lesion.depth_mm:
            remoteness[self.depths_mm > lesion.depth_mm] = np.inf
        n_voxels = round(1000 * lesion.volume_ml / self.sizes_mm.prod())
        inside = remoteness <= np.partition(remoteness[self.brain & near], n_voxels)[n_voxels]
        # Metal blots out the skull too.
        self._fill(inside if lesion.kind == "void" else inside & self.brain, lesion.kind)
        return inside & self.brain

    def add_track(self, tip_mm, heading, radius_mm):
        """An electrode from outside the head. Returns the brain that it darkens."""
        offsets_mm, heading = self.points_mm - tip_mm, heading / np.linalg.norm(heading)
        along_mm = np.maximum(offsets_mm @ heading, 0)
        inside = np.linalg.norm(offsets_mm - along_mm[..., None] * heading, axis=-1) < radius_mm
        self._fill(inside, "void", blur_mm=0.2)
        return inside & self.brain

    def _lumpy_distances(self, offsets_mm):
        random = self.random
        turned = Rotation.random(rng=random).apply(offsets_mm) / random.uniform(0.7, 1.4, 3)
        waves = np.sin(offsets_mm @ random.normal(0, 0.35, (3, 6)) + random.uniform(0, 6.3, 6))
        return np.linalg.norm(turned, axis=1) * (1 + 0.06 * waves.sum(axis=1))

    def _fill(self, inside, kind, blur_mm=None):
        random = self.random
        around = self.brain & (ndimage.distance_transform_edt(~inside, self.sizes_mm) < 8)
        middle, high = np.percentile(self.sound[around], [50, 90])
        level = {
            "cavity": middle * random.uniform(*((1.7, 2.3) if self.is_t2w else (0.2, 0.5))),
            "void": middle * random.uniform(0, 0.1),
            "bright": high * random.uniform(1.3, 1.9),
        }[kind]
        blur_mm = blur_mm or random.uniform(0.25, 0.9 if kind == "void" else 0.6)
        share = ndimage.gaussian_filter(inside.astype(np.float32), blur_mm / self.sizes_mm)
        touched = share > 0.001
        real, imaginary = random.normal(0, self.noise, (2, touched.sum()))
        filling = np.hypot(level + real, imaginary)
        if kind == "void":
            filling = np.minimum(filling, np.abs(self.data[touched]))
        self.data[touched] += share[touched] * (filling - self.data[touched])
