import nibabel as nib
import numpy as np
import pytest

from macaqueprep.anat.preparation import find_anatomical_pose
from macaqueprep.anat.quality import judge_anatomical_pose
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.registration_inputs import RegistrationOptions


@pytest.mark.parametrize(
    ("placement", "size"),
    [
        (Placement("upright", (30, 0, 0), (200, -150, 90), "LAS"), 1.0),
        (Placement("sphinx", (-20, 0, 0), voxel_order="PIL"), 1.08),
        (Placement("upright", (0, 30, 0)), 1.0),
        (Placement("sphinx", (40, 35, -40), voxel_order="LIP"), 1.0),
        (Placement("upright", (10, 0, 30)), 0.78),
    ],
    ids=["pitch-far-origin", "sphinx-large", "roll", "every-axis", "small"],
)
def test_planted_pose_is_found(template, placement, size):
    animal = Animal(template, warp_rms_mm=0.3, size=(size,) * 3)
    scan = simulate_t1w(animal, placement, 1.5, bias_strength=0.8)
    pose = find_anatomical_pose(scan.volume, template, RegistrationOptions(2))
    brain = scan.true_labels(template.brain_mask.data).ravel()
    found = nib.affines.apply_affine(pose.target_to_scan, scan.template_mm.T[brain])
    assert np.linalg.norm(found - scan.volume.grid.points_mm()[brain], axis=1).max() < 2
    assert np.linalg.det(pose.target_to_scan) > 0
    assert judge_anatomical_pose(pose) == []


@pytest.mark.validation
def test_a_plain_ball_is_no_brain(template):
    radius = np.linalg.norm(np.indices((45, 45, 45)) - 22, axis=0)
    ball = Volume((radius < 15).astype(np.float32), np.diag([2.0, 2, 2, 1]))
    findings = judge_anatomical_pose(find_anatomical_pose(ball, template, RegistrationOptions(2)))
    assert [finding.severity for finding in findings] == ["fail"]
