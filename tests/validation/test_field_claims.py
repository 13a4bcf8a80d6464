"""How often a rightly stated field map is changed, and what is left of a misstated one."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from macaqueprep.func.coregistration import coregister, find_epi_pose
from macaqueprep.func.distortion.static import DistortedRun, undistort_by_anatomy
from macaqueprep.simulate.animal import Placement
from macaqueprep.spatial.images import Volume
from macaqueprep.spatial.registration_inputs import RegistrationOptions
from tests.support.awake import make_session
from tests.support.datasets import real_volume
from tests.support.distortion import random_field
from tests.support.field_trials import PlantedField, own_target, template_target, true_pose

pytestmark = pytest.mark.validation

OPTIONS = RegistrationOptions()
SPHINX = Placement("sphinx", (8, 2, -3), (4, -9, 6), "LIP")
PEAKS_MM = (0.3, 0.8, 1.5, 3.0, 4.5)
MISTAKES = (-1, 2, -2, 3, 2 * np.pi)  # the last is rad/s that are labelled as hertz


def bumps(planted, peak_mm, random):
    size_mm = planted.image.grid.voxel_size_mm
    return peak_mm / size_mm[planted.axis] * random_field(planted.brain, size_mm.mean(), 14, random)


def with_field(still, peak_mm, random):
    """The run, and its map, which errs by a field a fifth as large."""
    planted = replace(still, voxels=bumps(still, peak_mm, random), seed=random.integers(2**31))
    return planted, planted.voxels + bumps(still, peak_mm / 5, random)


@pytest.fixture(scope="module")
def simulated(template, animal, t1w):
    """BOLD and MION, each with mild bias and noise, and with strong bias and noise."""
    target, scans = own_target(template, t1w), []
    for has_mion, (bias, noise_sd) in product((False, True), ((0.3, 5), (0.9, 60))):
        session = make_session(animal, SPHINX, has_mion=has_mion, bias_strength=bias)
        image = Volume(session.image, session.affine)
        pose = true_pose(template, session)
        scans.append(PlantedField(image, pose, target, 0 * image.data, session.axis, noise_sd))
    return scans


@pytest.fixture(scope="module")
def real(nmt):
    """Real EPI on the template, with no anatomy. Their own distortion is in no map."""
    target, scans = template_target(nmt), []
    for name in ("sub-01_biased_epi", "mion_epi", "mion_sphinx_epi"):
        image = real_volume(f"scans/{name}")
        start = find_epi_pose(image, target, OPTIONS).target_to_scan
        pose = coregister(image, start, target, OPTIONS).upright_to_epi
        noise_sd = 0.01 * np.percentile(image.data, 98)
        scans.append(PlantedField(image, pose, target, 0 * image.data, 1, noise_sd))
    return scans


def outcomes(scans, peaks_mm, mistakes, has_magnitude=False):
    """For each trial, the chosen factor, and the errors in mm with that and with no map."""
    random, rows = np.random.default_rng(0), []
    for still, peak_mm in product(scans, peaks_mm):
        planted, mapped = with_field(still, peak_mm, random)
        for mistake in mistakes:
            stated = mistake * mapped
            factor = planted.factor(stated, still.image if has_magnitude else None)
            rows.append((factor, planted.error_mm(factor * stated), planted.error_mm()))
    return np.array(rows).T


@pytest.mark.parametrize(
    ("scans", "has_magnitude", "most"),
    [("simulated", False, 0), ("real", True, 0), ("real", False, 3)],
)
def test_a_rightly_stated_map_is_kept(request, check, scans, has_magnitude, most):
    peaks_mm = PEAKS_MM * (2 if scans == "simulated" else 1)
    factors, _, _ = outcomes(request.getfixturevalue(scans), peaks_mm, [1], has_magnitude)
    name = f"Sound maps, {scans}, {'with' if has_magnitude else 'no'} magnitude"
    check(f"{name}: changed, of {len(factors)}", np.sum(factors != 1), "<=", 0, floor=most)
    assert set(factors) <= {0, 1}


@pytest.mark.parametrize(
    ("scans", "has_magnitude", "most_mm"),
    [("simulated", False, 0.1), ("real", True, 0.1), ("real", False, 0.5)],
)
def test_a_misstated_map_is_no_worse_than_none(request, check, scans, has_magnitude, most_mm):
    mistakes = MISTAKES if scans == "simulated" else MISTAKES[:2]
    _, left_mm, raw_mm = outcomes(request.getfixturevalue(scans), (1, 3), mistakes, has_magnitude)
    name = f"{len(raw_mm)} misstated maps, {scans}, {'with' if has_magnitude else 'no'} magnitude"
    added_mm = np.max(left_mm - raw_mm)
    check(f"{name}: most error over no map (mm)", added_mm, "<", 0.1, floor=most_mm)
    check(f"{name}: error over that of no map, median", np.median(left_mm / raw_mm), "<=", 1)


def test_a_map_of_another_field_does_no_harm(simulated, check):
    random, added_mm = np.random.default_rng(1), []
    for still, needs_proof in product(simulated, (False, True)):
        planted, mapped = with_field(still, 2, random)
        stated = mapped + bumps(still, 4, random)
        factor = planted.factor(stated, needs_proof=needs_proof)
        added_mm.append(planted.error_mm(factor * stated) - planted.error_mm())
    check("8 maps of another shim: most error over no map (mm)", max(added_mm), "<", 0.1)


def test_a_distorted_magnitude_image_does_not_cost_the_map(simulated):
    planted, mapped = with_field(simulated[0], 4, np.random.default_rng(2))
    assert planted.factor(mapped, planted.placed.flat_reference) == 1


@pytest.mark.parametrize(
    ("peak_mm", "turn", "helps"), [(3.5, 0, True), (0, 0, False), (3.5, 1, False)]
)
def test_a_warp_to_the_anatomy_is_used_only_where_it_helps(simulated, peak_mm, turn, helps):
    planted, _ = with_field(simulated[0], peak_mm, np.random.default_rng(3))
    placed, axis = planted.placed, (planted.axis + turn) % 3
    warp = undistort_by_anatomy(
        axis, DistortedRun(placed.flat_reference, placed, planted.target, OPTIONS)
    )
    assert warp.better_axis == (planted.axis if turn else None)
    if not turn:
        assert warp.helps_clearly == helps
        assert (planted.error_mm(warp.corrected.shift.voxels.data) < planted.error_mm()) == helps
