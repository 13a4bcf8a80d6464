"""Per-frame distortion planted in a real awake EPI."""

from itertools import product

import ants
import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.func.distortion.dynamic import DynamicDistortion
from macaqueprep.func.motion import estimate_motion
from macaqueprep.spatial.images import Series
from tests.support.datasets import real_volume
from tests.support.distortion import distort, random_field
from tests.support.frame_warps import block_effects, correct_frames, found_shifts
from tests.support.measures import filled_mask

pytestmark = pytest.mark.validation

AXIS, SNR = 1, 40


@pytest.fixture(scope="module")
def epi(real_data):
    return real_volume("scans/sub-01_epi"), filled_mask(real_data / "scans/sub-01_epi_mask.nii.gz")


def syn_shift(reference, frame, folder):
    """Pypreclin's step: SyN along the phase-encode axis only. Voxels are 1 mm."""
    images = [ants.from_numpy(image) for image in (reference, frame)]
    result = ants.registration(
        *images, "SyNOnly", "identity", restrict_transformation=(0, 1, 0), outprefix=f"{folder}/"
    )
    return ants.image_read(result["fwdtransforms"][0]).numpy()


@pytest.mark.parametrize("width_mm", [10, 20])
def test_known_warps(epi, check, tmp_path, width_mm):
    (image, brain), random = epi, np.random.default_rng(width_mm)
    sizes = [0, *random.uniform(0.5, 2, 22), 2]
    shifts = np.array([size * random_field(brain, 1.0, width_mm, random) for size in sizes])
    noise = random.normal(0, image.data[brain].mean() / SNR, shifts.shape)
    frames = (np.array([distort(image.data, shift, AXIS) for shift in shifts]) + noise).astype("f4")
    fit, corrected = correct_frames(Series(frames, image.affine), brain, AXIS)
    truth = shifts[:, brain, None] * np.eye(3)[AXIS]
    found = found_shifts(fit, image.grid, brain)
    theirs = np.array([syn_shift(frames[0], frame, tmp_path)[brain] for frame in frames[1::3]])

    def share_left(estimate, frames):
        return (
            np.linalg.norm(estimate - truth[frames], axis=2).mean()
            / np.abs(truth[frames, :, AXIS]).mean()
        )

    # Both are scored against the first frame, which has no warp and is ANTs' reference.
    ours, peer = found - found[0], share_left(theirs, slice(1, None, 3))
    name = f"Warps {width_mm} mm wide"
    check(
        f"{name}: share of the displacement left", share_left(ours[1:], slice(1, None)), "<=", 0.3
    )
    check(
        f"{name}: that over ANTs' restricted SyN's",
        share_left(ours[1::3], slice(1, None, 3)) / peer,
        "<=",
        1,
    )
    still_sd = noise[:, brain].std(axis=0).mean()
    check(
        f"{name}: temporal SD over the undistorted run's, before",
        frames[:, brain].std(axis=0).mean() / still_sd,
        ">",
        2,
    )
    check(f"{name}: and after", corrected[:, brain].std(axis=0).mean() / still_sd, "<=", 1.1)


def moved(image, voxels):
    """By a ramp of phase, as in a scanner, and not by our splines."""
    spectrum = ndimage.fourier_shift(np.fft.fftn(np.pad(image, 4)), voxels)
    return np.fft.ifftn(spectrum).real[4:-4, 4:-4, 4:-4]


@pytest.mark.parametrize("warp_voxels", [0, 0.4])
def test_the_axis_of_a_head_that_moves(epi, check, warp_voxels):
    """Half way through the run, the head moves by 0.5, 1 or 3 voxels along one of the axes."""
    image, share = (ndimage.zoom(a, 1 / 1.5) for a in (epi[0].data, 1.0 * epi[1]))
    brain, random, axes = share > 0.5, np.random.default_rng(0), []
    for size_voxels, direction in product((0.5, 1, 3), np.eye(3)):
        frames = []
        for number in range(10):
            shift = warp_voxels * (number % 3 == 1) * random_field(brain, 1.5, 15, random)
            frame = moved(distort(image, shift, AXIS), size_voxels * direction * (number > 4))
            frames.append(frame + random.normal(0, image[brain].mean() / SNR, image.shape))
        series = Series(np.abs(frames).astype("f4"), np.diag([1.5, 1.5, 1.5, 1]))
        motion = estimate_motion(series, series.frames[0], brain)
        dynamic = DynamicDistortion(series, motion, series.frames[0], brain)
        axes.append(dynamic.distorted_axis(np.ones(10)))
    name = f"Nine moving heads with warps of {warp_voxels} voxel: right choices of the axis"
    check(name, axes.count(AXIS if warp_voxels else None), "==", 9)


def test_block_response(epi, check):
    image, brain = epi
    kept, elsewhere = block_effects(
        image.data, image.affine, brain, AXIS, image.data[brain].mean() / SNR
    )
    check("Still run, correction on: share of a 2% response kept", kept, ">=", 0.95)
    check("Still run, correction on: largest response made elsewhere (%)", elsewhere, "<=", 0.1)
