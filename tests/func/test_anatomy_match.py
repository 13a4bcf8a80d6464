"""Coregistration and the checks that follow it, on a run whose true place is known."""

import nibabel as nib
import numpy as np
import pytest

from macaqueprep.func import coregistration
from macaqueprep.func.anatomy_match import match_anatomy
from macaqueprep.func.coregistration import Coregistration, coregister, epi_weightings, make_target
from macaqueprep.func.quality import judge_match
from macaqueprep.simulate.animal import Placement
from macaqueprep.simulate.scans import RunDesign, simulate_run
from macaqueprep.spatial.images import Volume, mask_centre_mm, mask_points_mm
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.voxel_scale import likely_voxel_scale
from tests.support.datasets import T1W_PLACEMENT
from tests.support.measures import distances_mm


@pytest.fixture(scope="module")
def scene(template, animal, t1w):
    """The target, a frame in head coordinates, and the map from upright points to those."""
    to_head = nib.affines.from_matvec(np.eye(3), -mask_centre_mm(template.brain_mask))
    labels = t1w.true_labels(template.tissues.data)
    groups = {"GM": (2, 3), "WM": (4,), "CSF": (1, 5)}
    tissues = {n: t1w.volume.with_data(np.isin(labels, g).astype("f4")) for n, g in groups.items()}
    to_anat = T1W_PLACEMENT.head_to_scanner() @ to_head
    design = RunDesign(n_frames=1, n_bright_frames=0, wander_mm=0, bias_strength=0)
    series = simulate_run(animal, Placement(), design).series
    target = make_target(t1w.volume, tissues, to_anat, template.brain_mask, True)
    return target, Volume(series.frames[0], series.affine), to_head


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (np.eye(4), None),
        (np.diag([-1, 1, 1, 1]), "mirrored anatomy"),
        (np.diag([1.08, 1.08, 1.08, 1]), "1.08 times as long"),
        (nib.affines.from_matvec(np.eye(3), [0, 3, 4]), "fine detail"),
        (np.diag([-1, -1, 1, 1]), "fine detail"),
    ],
    ids=["sound", "mirrored", "larger", "shifted", "turned"],
)
def test_only_a_run_that_lies_right_passes(scene, change, words):
    target, frame, to_head = scene
    match = match_anatomy(
        Coregistration(to_head, Volume(frame.data, change @ frame.affine)), target
    )
    said = " ".join(finding.message for finding in judge_match(match, is_own=True))
    assert words in said if words else (said, match.mirror_z < -3) == ("", True)


def test_a_faked_voxel_size_is_guessed(scene):
    target, frame, _ = scene
    faked = Volume(frame.data, np.diag([2, 2, 2, 1]) @ frame.affine)
    assert (
        likely_voxel_scale(faked, epi_weightings(target), target.brain_mask, 0.53, 0.05, 2) == 0.5
    )


@pytest.mark.parametrize(("is_sound", "most_mm"), [(True, 0.15), (False, 0.6)])
def test_the_tissues_place_a_run_unless_they_explain_too_little(
    scene, monkeypatch, is_sound, most_mm
):
    target, frame, to_head = scene
    start = nib.affines.from_matvec(np.eye(3), [0.5, -0.6, 0.4]) @ to_head
    if not is_sound:
        monkeypatch.setattr(coregistration, "_LEAST_EXPLAINED", 1.0)
    found = coregister(frame, start, target, RegistrationOptions(1))
    points_mm = mask_points_mm(target.brain_mask)[::50]
    assert found.is_by_tissues == is_sound
    assert distances_mm(found.upright_to_epi, to_head, points_mm).mean() < most_mm
