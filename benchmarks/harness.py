"""What the benchmarks share."""

import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import nibabel as nib
import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from macaqueprep.spatial.images import Series
from tests.support.datasets import real_volume
from tests.support.distortion import distort, random_field
from tests.support.figures import Figure

Result = TypeVar("Result")


_STEP = np.diag([1.25, 1.25, 1.25, 1])
N_ROUNDS = 3  # for work that is so short that one call would mostly measure the machine's load


class Row(NamedTuple):
    name: str
    value: float
    at_least: float | None = None
    at_most: float | None = None

    @property
    def figure(self) -> Figure:
        for comparison, aim in ((">=", self.at_least), ("<=", self.at_most)):
            if aim is not None:
                return Figure(self.name, float(self.value), comparison, float(aim), float(aim))
        return Figure(self.name, float(self.value))


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    start_s = time.perf_counter()
    result = work()
    return result, time.perf_counter() - start_s


def planted_motion(series: Series) -> np.ndarray:
    """For each frame of `moving_epi`, the map from points of its first frame."""
    to_world = series.affine @ np.linalg.inv(_STEP)
    walk = _walk(len(series))
    return to_world @ np.linalg.inv(walk) @ walk[0] @ np.linalg.inv(to_world)


def _walk(n_frames: int) -> np.ndarray:
    """Each matrix takes the moved head's voxels to those of the real EPI."""
    centre = np.array(real_volume("scans/sub-01_epi").data.shape) / 2
    steps = np.cumsum(np.random.default_rng(0).normal(0, 0.04, (n_frames, 6)), axis=0)
    turns = Rotation.from_euler("xyz", steps[:, 3:], degrees=True).as_matrix()
    shifts = centre - turns @ centre + steps[:, :3]
    return np.array([nib.affines.from_matvec(*pair) for pair in zip(turns, shifts, strict=True)])


def moving_epi(n_frames: int, is_warped: bool, noise_sd: float = 15) -> tuple[Series, np.ndarray]:
    """A real awake EPI at 72x72x48 and 1.25 mm, and its brain mask.

    Each frame has its own motion and noise and, if asked, a warp of up to 2 voxels along j.
    """
    epi, random = real_volume("scans/sub-01_epi"), np.random.default_rng(1)
    shape, step = (72, 72, 48), _STEP
    mask = ndimage.affine_transform(
        real_volume("scans/sub-01_epi_mask").data, step, 0, shape, order=1
    )
    # Linear interpolation would blur each frame by its own amount, which passes for a warp.
    spline = ndimage.spline_filter(epi.data)
    frames = np.empty((n_frames, *shape), np.float32)
    for frame, movement in zip(frames, _walk(n_frames), strict=True):
        ndimage.affine_transform(spline, movement @ step, 0, shape, frame, prefilter=False)
        if is_warped:
            frame[:] = distort(
                frame, random.uniform(0, 2) * random_field(mask > 0.5, 1.25, 15, random), 1
            )
        frame += random.normal(0, noise_sd, shape)
    return Series(np.abs(frames, out=frames), epi.affine @ step), mask > 0.5
