"""From files to the scan that is registered, on the phantom."""

import numpy as np
import pytest

from macaqueprep import Settings
from macaqueprep.anat.quality import judge_weighting
from macaqueprep.dataset.discovery import discover
from macaqueprep.pipeline.anatomy.registration import NO_MANUAL_FILES, find_poses
from macaqueprep.progress import Progress, Work
from macaqueprep.records.findings import verdict_of
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from tests.support.artefacts import folded, mp2rage
from tests.support.datasets import save


@pytest.fixture
def examine(tmp_path, template, t1w):
    def sound_scans(**images):
        for name, data in images.items():
            path = tmp_path / f"raw/sub-1/anat/sub-1_{name.replace('__', '-')}.nii"
            save(path, data, t1w.volume.affine)
        (participant,) = discover(Settings(tmp_path / "raw", tmp_path / "out")).participants
        scans, options = participant.anatomical_scans, RegistrationOptions(2)
        posed = find_poses(Work(Progress(), 2), scans, NO_MANUAL_FILES, False, template, options)
        return posed.candidates, posed.findings

    return sound_scans


@pytest.fixture(scope="module")
def brain(t1w, template):
    return t1w.true_labels(template.brain_mask.data)


def test_a_wrapped_brain_is_rolled_back(examine, t1w):
    data = t1w.volume.data
    (found,), _ = examine(T1w=np.roll(data, 22, 2))
    assert verdict_of(found.scan.findings) == "pass"
    assert "rolled back" in found.scan.findings[0].message
    # The cut may fall anywhere in the margin around the brain.
    shifted = (np.roll(found.scan.volume.data, n, 2) for n in range(-8, 9))
    assert any(np.array_equal(image, data) for image in shifted)


def test_a_folded_repeat_is_left_out(examine, t1w):
    data = t1w.volume.data
    used, findings = examine(run__1_T1w=folded(data, 2, 22), run__2_T1w=data)
    assert [candidate.scan.name for candidate in used] == ["sub-1_run-2_T1w.nii"]
    assert "fold-over" in findings[0].message


@pytest.mark.parametrize("names", [("UNIT1", "inv__2_MP2RAGE"), ("T1w",)])
def test_the_noise_around_a_uniform_image_is_darkened(examine, t1w, brain, names):
    clean = t1w.volume.data
    images = mp2rage(clean, np.percentile(clean[brain], 90))
    (found,), _ = examine(**dict(zip(names, images, strict=False)))
    assert verdict_of(found.scan.findings) == "pass"
    assert ("inv-2_MP2RAGE.nii" in found.scan.findings[0].message) == (len(names) == 2)
    level = np.percentile(clean[brain], 90)
    is_air, is_white = clean < 0.08 * level, brain & (clean > 0.8 * level)
    assert found.scan.volume.data[is_air].mean() < 0.15 * images[0][is_air].mean()
    assert found.scan.volume.data[is_white].mean() > 0.97 * images[0][is_white].mean()


def test_a_second_inversion_that_does_not_match_is_not_used(examine, t1w, brain):
    uniform, second = mp2rage(t1w.volume.data, np.percentile(t1w.volume.data[brain], 90))
    (found,), _ = examine(UNIT1=uniform, inv__2_MP2RAGE=np.roll(second, 30, 0))
    assert "inv-2 image is not used" in found.scan.findings[0].message
    assert not found.doubts


def test_a_brain_with_bright_grey_matter_is_told_that_ex_vivo_works_as_t2w():
    (finding,) = judge_weighting(0.8, "T1w")
    assert "ex vivo" in finding.message and "_T2w" in finding.message
