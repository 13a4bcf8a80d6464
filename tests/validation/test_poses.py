"""The pose of a real T1w, however it is stored or tilted; and scans that have none."""

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from macaqueprep.anat.preparation import find_anatomical_pose
from macaqueprep.anat.quality import judge_anatomical_pose
from macaqueprep.records.findings import verdict_of
from macaqueprep.spatial.images import Volume, mask_points_mm
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from tests.support.datasets import real_volume
from tests.support.measures import distances_mm

pytestmark = pytest.mark.validation


@pytest.fixture(scope="module")
def scan(real_data):
    return real_volume("bids/sub-02/anat/sub-02_T1w")


@pytest.fixture(scope="module")
def pose_error_mm(scan, nmt):
    upright = find_anatomical_pose(scan, nmt, RegistrationOptions(2)).target_to_scan

    def largest_error(moved, movement):
        found = find_anatomical_pose(moved, nmt, RegistrationOptions(2)).target_to_scan
        return distances_mm(found, movement @ upright, mask_points_mm(nmt.brain_mask)).max()

    return largest_error


def test_24_header_orientations(scan, pose_error_mm, check):
    errors_mm = []
    for rotation in Rotation.create_group("O").as_matrix().round():
        turn = nib.affines.from_matvec(rotation, [40, -90, 15])
        # Stored again in RAS order, so that the voxels differ too and not just the header.
        image = nib.as_closest_canonical(nib.Nifti1Image(scan.data, turn @ scan.affine))
        errors_mm.append(pose_error_mm(Volume(image.get_fdata(dtype="f4"), image.affine), turn))
    check("Pose in 24 orientations, largest error in the brain (mm)", max(errors_mm), "<=", 2)


def test_tilts_of_30_degrees(scan, pose_error_mm, check):
    centre = nib.affines.apply_affine(scan.affine, np.array(scan.data.shape) / 2)
    affine, errors_mm = nib.affines.from_matvec(0.8 * np.eye(3), centre - 56), []
    for axis in [*np.eye(3), *-np.eye(3), np.ones(3) / 3**0.5]:
        rotation = Rotation.from_rotvec(30 * axis, degrees=True).as_matrix()
        tilt = nib.affines.from_matvec(rotation, centre - rotation @ centre)
        to_source = np.linalg.inv(tilt @ scan.affine) @ affine
        data = ndimage.affine_transform(scan.data, to_source, output_shape=(140,) * 3, order=1)
        errors_mm.append(pose_error_mm(Volume(data, affine), tilt))
    check(
        "Pose after 7 tilts of 30 degrees, largest error in the brain (mm)", max(errors_mm), "<=", 2
    )


@pytest.mark.parametrize(
    "name", ["human/dir-j_epi", "bids/sub-02/anat/sub-02_T2w", "scans/sub-01_epi"]
)
def test_what_is_no_macaque_t1w_fails(nmt, check, name):
    scan = real_volume(name)
    pose = find_anatomical_pose(
        scan.with_data(scan.data.reshape(*scan.grid.shape, -1)[..., 0]), nmt, RegistrationOptions(2)
    )
    check(f"Pose score of {name.split('/')[-1]} named _T1w", pose.score, "<", 0.45)
    assert verdict_of(judge_anatomical_pose(pose)) == "fail"
