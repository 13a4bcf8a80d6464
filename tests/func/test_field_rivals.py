"""A field map's stated sign and size are tested against the run."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from macaqueprep.func.distortion.shift_match import ANY_SIGN, ShiftMatch, choose_factor
from macaqueprep.pipeline.bold.distortion import describe_factor
from macaqueprep.simulate.animal import Placement
from macaqueprep.spatial.images import Volume
from tests.support.awake import make_session
from tests.support.field_trials import PlantedField, own_target, true_pose

FACTORS = [1.0, *(factor for rivals in ANY_SIGN for factor in rivals)]


@pytest.fixture(scope="module")
def planted(template, animal, t1w):
    session = make_session(animal, Placement("sphinx", (5, 0, 2), voxel_order="LPS"), 0, 2.0)
    image = Volume(session.image, session.affine)
    pose = true_pose(template, session)
    return PlantedField(image, pose, own_target(template, t1w), session.shift(1), session.axis, 12)


@pytest.mark.parametrize("stated", [1, -1, 2])
def test_the_true_shift_is_recovered_from_a_misstated_one(planted, stated):
    shift = stated * planted.voxels
    assert planted.error_mm(planted.factor(shift) * shift) < 0.01
    assert planted.error_mm() > 0.5


def matches(correlations):
    """As if every block of the brain gave the same evidence."""
    return lambda factor: ShiftMatch(np.full(50, correlations[factor] / 50), np.arange(50))


@given(st.lists(st.floats(0.5, 0.53), min_size=11, max_size=11), st.booleans())
def test_the_choice_never_matches_worse_than_no_correction(values, needs_proof):
    correlations = dict(zip(FACTORS, values, strict=True))
    factor = choose_factor(matches(correlations), ANY_SIGN, needs_proof).factor
    assert correlations[factor] >= correlations[0] - 0.0031
    assert factor in (0, 1) or correlations[factor] > correlations[1] + 0.0059


@pytest.mark.parametrize(("needs_proof", "factor"), [(False, 1), (True, 0)])
def test_without_evidence_the_stated_map_is_kept_unless_it_is_in_doubt(needs_proof, factor):
    correlations = dict.fromkeys(FACTORS, 0.6) | {-1: 0.604}
    assert choose_factor(matches(correlations), ANY_SIGN, needs_proof).factor == factor


def test_every_change_has_its_own_words():
    words = {factor: describe_factor(factor) for factor in FACTORS if factor not in (0, 1)}
    assert len(set(words.values())) == len(words)
    assert words[-0.5] == "with its sign reversed and at half its stated size"
