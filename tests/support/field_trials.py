"""Runs with a planted field, what they are placed on, and the error that a correction leaves."""

from dataclasses import dataclass
from functools import cached_property

import nibabel as nib
import numpy as np

from macaqueprep.func.coregistration import AnatomicalTarget, Coregistration, make_target
from macaqueprep.func.distortion.measured_field import MeasuredField
from macaqueprep.func.distortion.static import choose_field_factor
from macaqueprep.spatial.bias import correct_bias
from macaqueprep.spatial.images import Volume, mask_centre_mm
from macaqueprep.spatial.phase_encoding import PhaseEncoding
from tests.support.datasets import T1W_PLACEMENT
from tests.support.distortion import distort

_TISSUES = {"GM": (2, 3), "WM": (4,), "CSF": (1, 5)}


def _upright_to_head(template):
    return nib.affines.from_matvec(np.eye(3), -mask_centre_mm(template.brain_mask))


def own_target(template, t1w):
    labels = t1w.true_labels(template.tissues.data)
    tissues = {
        n: t1w.volume.with_data(np.isin(labels, g).astype("f4")) for n, g in _TISSUES.items()
    }
    to_anat = T1W_PLACEMENT.head_to_scanner() @ _upright_to_head(template)
    return make_target(t1w.volume, tissues, to_anat, template.brain_mask, True)


def template_target(template):
    labels = template.tissues
    tissues = {
        n: labels.with_data(np.isin(labels.data, g).astype("f4")) for n, g in _TISSUES.items()
    }
    return make_target(template.head, tissues, np.eye(4), template.brain_mask, False)


def true_pose(template, session):
    """From the upright anatomy to the undistorted run."""
    return session.run.head_to_scanner[0] @ _upright_to_head(template)


@dataclass
class PlantedField:
    """An undistorted `image` at `pose`, which a field shifts by `voxels` along `axis`."""

    image: Volume
    pose: np.ndarray
    target: AnatomicalTarget
    voxels: np.ndarray
    axis: int
    noise_sd: float = 0.0
    seed: int = 0

    @cached_property
    def placed(self):
        """The distorted run, at the pose that a uniform shift alone would give it."""
        seen = distort(self.image.data, self.voxels, self.axis)
        noise = np.random.default_rng(self.seed).normal(0, self.noise_sd, seen.shape)
        run = self.image.with_data(np.abs(seen + noise).astype("f4"))
        mean_mm = self.voxels[self.brain].mean() * self.image.affine[:3, self.axis]
        pose = nib.affines.from_matvec(np.eye(3), mean_mm) @ self.pose
        return Coregistration(pose, correct_bias(run, self.target.brain_mask, pose))

    @cached_property
    def brain(self):
        return Coregistration(self.pose, self.image).brain_mask(self.target).data

    def factor(self, stated, magnitude=None, needs_proof=False):
        """The one that is chosen for a map whose shift is `stated`."""
        field = MeasuredField(self.image.with_data(stated), self.pose, undistorted=magnitude)
        encoding = PhaseEncoding(self.axis, 1, 1.0)
        return choose_field_factor(field, encoding, self.placed, self.target, needs_proof).factor

    def error_mm(self, applied=0.0):
        """The RMS in the brain, without the uniform part, which coregistration takes up."""
        size_mm = self.image.grid.voxel_size_mm[self.axis]
        return float(size_mm * (self.voxels - applied)[self.brain].std())
