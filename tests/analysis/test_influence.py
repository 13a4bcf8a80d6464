"""An animal that decides a result alone is named, and sound studies seldom have one."""

from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.influence import heaviest_animal, overturning_animal, sole_responder
from macaqueprep.pipeline.models.model_tests import ModelTests
from macaqueprep.records.quality import ResultRecord
from tests.support.group_models import model_of


def design_of(*columns):
    return np.column_stack([*columns, np.ones(len(columns[0]))])


def test_an_age_in_months_has_the_weight_that_its_distance_gives():
    ages = np.array([4, 5, 6, 36, 7, 8, 9.0])
    decider = heaviest_animal(design_of(ages), 0)
    squares = (ages - ages.mean()) ** 2
    assert (decider.animal, decider.share) == (3, pytest.approx(squares[3] / squares.sum()))
    ages[3] = 3
    assert heaviest_animal(design_of(ages), 0) is None
    assert heaviest_animal(design_of(np.arange(40) < 2), 0) is None


def test_an_animal_of_another_scale_is_named_wherever_it_stands():
    random = np.random.default_rng(0)
    for odd in range(8):
        is_lesion = np.arange(8) % 2
        sizes = 1 - 0.15 * is_lesion[:, None] + random.normal(0, 0.01, (8, 50))
        sizes[:, :3] = [np.nan, 0, 1]
        assert overturning_animal(design_of(is_lesion), 0, sizes) is None
        sizes[odd, 3:] *= 1.4 if is_lesion[odd] else 0.7
        assert overturning_animal(design_of(is_lesion), 0, sizes).animal == odd
    assert overturning_animal(design_of(is_lesion), 0, np.full((8, 5), np.nan)) is None


def animals_with(random, gains, errors):
    truth = np.where(np.arange(2000) < 200, 1.0, 0)
    return [
        Estimate(gain * truth + random.normal(0, error, 2000), np.full(2000, error**2), 500)
        for gain, error in zip(gains, errors, strict=True)
    ]


def test_fixed_effects_name_a_sole_responder_and_not_the_animal_with_most_data():
    random = np.random.default_rng(0)
    assert sole_responder(animals_with(random, [0, 2, 0], [0.1] * 3)).animal == 1
    assert sole_responder(animals_with(random, [1, 1, 1], [2, 0.1, 2])) is None
    assert sole_responder(animals_with(random, [0, 0], [0.1] * 2)) is None


@pytest.mark.parametrize(("youngest", "slope", "n_named"), [(1.6, 6.25, 0), (19.2, -0.69, 1)])
def test_a_result_names_the_animal_whose_age_reverses_its_slope(youngest, slope, n_named):
    ages = np.array([4, 4.3, 3.7, 1.6, 1.9, 4.2, 3.8])
    sizes = 75 + 6.25 * ages + np.random.default_rng(0).normal(0, 0.02, 7)
    ages[3] = youngest
    model, visits = model_of("age", "abcdefg", age=ages)
    writer = Mock()
    record = ResultRecord(name="volumes")
    heads = pd.DataFrame({"atlas": ["CHARM"], "scale": 1})
    values = dict(zip(visits, sizes[:, None], strict=True))
    ModelTests(model, None, writer, record).of_table("Volumes", "name", heads, values, "ml")
    assert writer.table.call_args.args[1]["effect"].item() == pytest.approx(slope, abs=0.05)
    assert len(record.findings) == n_named
    for finding in record.findings:
        assert finding.message.startswith("sub-d alone decides the effect of age")
        assert "age 19.2, where the others have 1.9 to 4.3" in finding.message


@pytest.mark.validation
@pytest.mark.parametrize(("n_animals", "most_named"), [(7, 0.04), (12, 0.02)])
def test_sound_studies_seldom_have_a_deciding_animal(n_animals, most_named, check):
    """Ages are even from 3 to 15 years. The slope is from nothing to very large."""
    random = np.random.default_rng(1)
    named = []
    for _ in range(1000):
        ages = random.uniform(3, 15, n_animals)
        values = random.standard_t(5, (n_animals, 50)) + random.normal(size=(n_animals, 1))
        values += random.uniform(0, 2) * ages[:, None]
        in_months = np.where(np.arange(n_animals) == 0, 12 * ages, ages)
        named.append(
            [
                bool(heaviest_animal(design, 0) or overturning_animal(design, 0, values))
                for design in map(design_of, (ages, in_months))
            ]
        )
    sound, faulty = np.mean(named, axis=0)
    check(f"{n_animals} animals, sound ages: one is named", sound, "<=", most_named)
    check(f"{n_animals} animals, one age in months: one is named", faulty, ">=", 0.98)


@pytest.mark.validation
def test_fixed_effects_of_animals_that_all_respond_seldom_name_one(check):
    """Two to four animals, whose responses vary by 30% and whose errors differ up to fourfold."""
    random = np.random.default_rng(2)
    sizes = random.integers(2, 5, 1000)
    studies = (
        animals_with(random, random.normal(1, 0.3, n), random.uniform(0.1, 0.4, n)) for n in sizes
    )
    named = np.mean([sole_responder(study) is not None for study in studies])
    check("Fixed effects of sound animals: one is named", named, "<=", 0.03)
