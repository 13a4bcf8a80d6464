"""Real heads scanned twice: sound repeats are averaged, and changed or mirrored ones are not."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from macaqueprep.anat.averaging import Aligner
from macaqueprep.anat.candidates import AnatomicalScan, Candidate
from macaqueprep.anat.preparation import ManualInputs, find_anatomical_pose
from macaqueprep.anat.repeats import average_repeats, judge_t2w
from macaqueprep.progress import Progress
from macaqueprep.spatial.images import mask_centre_mm, mask_points_mm
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from macaqueprep.spatial.resampling import sample_at
from macaqueprep.spatial.transforms import apply_affine
from tests.support.datasets import real_volume
from tests.support.repeats import (
    mirrored,
    moved_during,
    places_mm,
    scanned_again,
    with_ball,
    with_chamber,
)

pytestmark = pytest.mark.validation

OPTIONS = RegistrationOptions()
HEADS = {
    "first": "bids/sub-01/anat/sub-01_T1w",
    "retest": "scans/sub-01_retest_T1w",
    "02": "bids/sub-02/anat/sub-02_T1w",
    "03": "bids/sub-03/anat/sub-03_T1w",
}
LESION_MM = np.array([14.0, 5, 10])  # from the centre of the template's brain


class Heads:
    def __init__(self, nmt):
        self.nmt = nmt
        self.real = cache(lambda name: self.posed(real_volume(HEADS[name])))

    def posed(self, volume, weighting="T1w"):
        scan = AnatomicalScan("", None, weighting, None, 1, 1.0, volume, [])
        pose = find_anatomical_pose(volume, self.nmt, OPTIONS, weighting)
        return Candidate(scan, pose, None, ManualInputs())

    def level(self, head):
        points_mm = apply_affine(head.pose.target_to_scan, mask_points_mm(self.nmt.brain_mask))
        return np.median(sample_at(head.scan.volume, points_mm))

    def lesion_mm(self, head):
        centre_mm = mask_centre_mm(self.nmt.brain_mask)
        return apply_affine(head.pose.target_to_scan, centre_mm + LESION_MM)

    def lesioned(self, head, radius_mm, brightness=0.25):
        value = brightness * self.level(head)
        return self.posed(with_ball(head.scan.volume, self.lesion_mm(head), radius_mm, value))

    def implanted(self, head, axis, has_grid):
        """With its base 2 mm from the brain."""
        axis = np.array(axis) / np.linalg.norm(axis)
        centre_mm = mask_centre_mm(self.nmt.brain_mask)
        offsets_mm = mask_points_mm(self.nmt.brain_mask) - centre_mm
        on_axis = np.linalg.norm(np.cross(offsets_mm, axis), axis=1) < 3
        base_mm = centre_mm + axis * ((offsets_mm[on_axis] @ axis).max() + 2)
        to_scan = head.pose.target_to_scan
        base_mm, axis = apply_affine(to_scan, base_mm), to_scan[:3, :3] @ axis
        value = 2 * self.level(head)
        return self.posed(with_chamber(head.scan.volume, base_mm, axis, value, has_grid))

    def averaged(self, *heads, sessions=None):
        """Their names are their places in the list, from 1."""
        sessions = sessions or [None] * len(heads)
        named = [
            replace(head, scan=replace(head.scan, source=str(n), session=session))
            for n, (head, session) in enumerate(zip(heads, sessions, strict=True), start=1)
        ]
        return average_repeats(named, self.nmt, OPTIONS, Progress())


@pytest.fixture(scope="module")
def heads(nmt):
    return Heads(nmt)


def test_sound_repeats_are_averaged(heads, check):
    random = np.random.default_rng(0)
    results = [heads.averaged(heads.real("first"), heads.real("retest"), sessions="ab")]
    assert results[0].sources == ["1", "2"]
    for reference, source, count in (("first", "retest", 14), ("02", "02", 8), ("03", "03", 7)):
        head = heads.real(source)
        for _ in range(count):
            repeat = heads.posed(scanned_again(head.scan.volume, heads.level(head), random))
            results.append(heads.averaged(heads.real(reference), repeat, sessions="ab"))
    findings = [finding for result in results for finding in result.findings]
    check("Sound repeats that are not averaged, of 30", len(findings), "<=", 0, floor=1)
    check("Sound repeats that hold their anatomy", sum(f.holds for f in findings), "==", 0)


@pytest.mark.parametrize(("reference", "source"), [("first", "retest"), ("02", "02"), ("03", "03")])
def test_a_mirrored_repeat_is_left_out_and_holds_the_anatomy(heads, reference, source):
    head = heads.real(source)
    again = scanned_again(head.scan.volume, heads.level(head), np.random.default_rng(1))
    result = heads.averaged(heads.real(reference), heads.posed(mirrored(again)))
    (finding,) = result.findings
    assert result.sources == ["1"]
    assert "mirror image" in finding.message and finding.holds


def test_two_sessions_outvote_a_mirrored_first_one(heads):
    wrong = heads.posed(mirrored(heads.real("first").scan.volume))
    result = heads.averaged(wrong, heads.real("first"), heads.real("retest"), sessions="abc")
    (finding,) = result.findings
    assert result.sources == ["2", "3"]
    assert finding.message.startswith("1 is not averaged in") and not finding.holds


def test_a_scan_of_another_animal_holds_the_anatomy(heads):
    result = heads.averaged(heads.real("02"), heads.posed(real_volume("labelled/Yerkes19_T1w")))
    (finding,) = result.findings
    assert "another animal" in finding.message and finding.holds


@pytest.mark.parametrize(("radius_mm", "brightness"), [(2, 0.25), (6, 0.25), (4, 1.7), (10, 0.25)])
def test_a_lesion_is_found_at_its_size(heads, check, radius_mm, brightness):
    after = heads.lesioned(heads.real("retest"), radius_mm, brightness)
    result = heads.averaged(heads.real("first"), after)
    (finding,) = result.findings
    assert result.sources == ["1"] and not finding.holds
    found_mm3 = float(finding.message.partition(" mm³ in the brain")[0].split()[-1])
    share = found_mm3 / (4 / 3 * np.pi * radius_mm**3)
    check(f"Lesion of {radius_mm} mm radius in a repeat: share found", share, ">=", 0.6)
    assert share < 1.2


def test_the_intact_scan_is_kept_and_is_held_if_it_would_serve_the_other_session(heads):
    after = heads.lesioned(heads.real("retest"), 6)
    result = heads.averaged(after, heads.real("first"), sessions="ab")
    assert result.sources == ["2"] and result.findings[0].holds
    assert "sessionwise" in result.findings[0].message


def test_a_scan_whose_lesion_is_marked_stays_the_reference(heads):
    retest = heads.real("retest")
    volume = retest.scan.volume
    mask = np.linalg.norm(places_mm(volume) - heads.lesion_mm(retest), axis=-1) <= 6
    marked = replace(heads.lesioned(retest, 6), manual=ManualInputs(None, volume.with_data(mask)))
    result = heads.averaged(marked, heads.real("first"), sessions="ab")
    assert result.sources == ["1"] and not result.findings[0].holds


@pytest.mark.parametrize("has_grid", [False, True])
@pytest.mark.parametrize("axis", [(0.1, 0.1, 1), (1, 0.1, 1), (0.3, -1, 0.8)])
def test_a_scan_with_a_chamber_or_a_grid_is_kept_apart(heads, axis, has_grid):
    implanted = heads.implanted(heads.real("retest"), axis, has_grid)
    result = heads.averaged(heads.real("first"), implanted, sessions="ab")
    (finding,) = result.findings
    assert result.sources == ["1"]
    assert "outside the brain" in finding.message and not finding.holds


def test_a_first_scan_that_motion_has_spoilt_does_not_displace_its_clean_repeat(heads):
    clean = heads.real("retest")
    moved = heads.posed(
        moved_during(heads.real("first").scan.volume, 1.5, np.random.default_rng(0))
    )
    result = heads.averaged(moved, clean)
    assert result.sources == ["2"]


def test_a_t2w_that_is_mirrored_or_resized_holds_the_anatomy(heads, nmt):
    t1w, t2w = heads.real("02"), real_volume("bids/sub-02/anat/sub-02_T2w")
    aligner = Aligner(t1w.scan.volume, t1w.pose.target_to_scan, nmt.brain_mask, OPTIONS)

    def judged(volume, t1w_sources=("ses-a/anat/1",)):
        other = heads.posed(volume, "T2w")
        match = aligner.align(volume, other.pose, False).match
        return judge_t2w(other, match, t1w.pose.target_to_scan, t1w_sources)

    assert judged(t2w) is None
    finding = judged(mirrored(t2w))
    assert "mirror image" in finding.message and finding.holds
    assert not judged(mirrored(t2w), ["ses-a/anat/1", "ses-b/anat/1"]).holds
    finding = judged(replace(t2w, affine=np.diag([1.1, 1.1, 1.1, 1]) @ t2w.affine))
    assert "1.10 times as long" in finding.message and finding.holds
