"""Motion correction on a real macaque EPI with planted motion, and on a real human run."""

import ants
import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from macaqueprep.func.motion import estimate_motion
from macaqueprep.func.resampling import resample_series
from macaqueprep.spatial.images import Series, Volume, mask_points_mm
from macaqueprep.spatial.nifti import read_header, read_series
from macaqueprep.spatial.resampling import resample
from tests.support.datasets import real_volume
from tests.support.measures import filled_mask, motion_error_mm

pytestmark = pytest.mark.validation


def test_planted_motion(real_data, check):
    epi, random = real_volume("scans/sub-01_epi"), np.random.default_rng(0)
    mask = filled_mask(real_data / "scans/sub-01_epi_mask.nii.gz")
    points_mm = mask_points_mm(Volume(mask, epi.affine))
    coefficients, poses, frames = ndimage.spline_filter(epi.data, 5), [], []
    for _ in range(30):
        turn = Rotation.from_euler("xyz", random.uniform(-2, 2, 3), degrees=True).as_matrix()
        centre = points_mm.mean(axis=0)
        poses.append(
            nib.affines.from_matvec(turn, centre - turn @ centre + random.uniform(-1.5, 1.5, 3))
        )
        to_source = np.linalg.inv(poses[-1] @ epi.affine) @ epi.affine
        frame = ndimage.affine_transform(coefficients, to_source, order=5, prefilter=False)
        frames.append(frame + random.normal(0, epi.data[mask].mean() / 30, frame.shape))
    series = Series(np.array(frames, np.float32), epi.affine)
    motion = estimate_motion(series, series.frames[0], mask, n_threads=2)
    error_mm = motion_error_mm(motion, np.array(poses), 0, points_mm[::10])
    check("Planted motion on a real EPI, mean error in the brain (mm)", error_mm, "<", 0.05)


def test_real_motion_beside_ants(real_data, check, tmp_path):
    """Interpolation smooths noise, so each comparison uses one kind of it on both sides."""
    path = tmp_path / "bold.nii"
    # Every third frame still spans the whole run, and ANTs needs seconds for each.
    nib.load(real_data / "human/bold.nii.gz").slicer[..., ::3].to_filename(path)
    series, image = read_series(read_header(path)), ants.image_read(str(path))
    grid, middle, mean = series.grid, len(series) // 2, series.frames.mean(axis=0)
    mask = ndimage.binary_fill_holes(
        ndimage.binary_opening(mean > 0.4 * np.percentile(mean, 95), iterations=2)
    )
    motion = estimate_motion(series, series.frames[middle], mask, n_threads=2)
    frames = [ants.slice_image(image, 3, index) for index in range(len(series))]
    theirs = ants.motion_correction(
        image, frames[middle], "BOLDRigid", outprefix=str(tmp_path / "ants")
    )
    their_cubic = [
        ants.apply_transforms(frames[middle], frame, transforms, interpolator="bSpline").numpy()
        for frame, transforms in zip(frames, theirs["motion_parameters"], strict=True)
    ]
    our_linear = [
        resample(Volume(f, grid.affine), grid, m).data
        for f, m in zip(series.frames, motion, strict=True)
    ]
    our_cubic = resample_series(series, motion, grid, grid.points_mm(), n_threads=2).frames
    mask[..., :2] = mask[..., -2:] = (
        False  # these slices leave the view, which each tool fills its own way
    )

    def temporal_sd(stack):
        return np.asarray(stack)[:, mask].std(axis=0).mean()

    their_linear = temporal_sd(np.moveaxis(theirs["motion_corrected"].numpy(), -1, 0))
    check(
        "human/bold temporal SD, ours over uncorrected",
        temporal_sd(our_cubic) / temporal_sd(series.frames),
        "<",
        1,
    )
    check(
        "human/bold temporal SD, ours (cubic) over ANTs' default (linear)",
        temporal_sd(our_cubic) / their_linear,
        "<=",
        1,
    )
    check(
        "human/bold temporal SD, ours over ANTs', both linear",
        temporal_sd(our_linear) / their_linear,
        "<=",
        1,
    )
    check(
        "human/bold temporal SD, ours over ANTs', both cubic",
        temporal_sd(our_cubic) / temporal_sd(their_cubic),
        "<=",
        1,
    )
