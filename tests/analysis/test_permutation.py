"""Corrections by permutation and the designs of groups, on made-up values."""

import numpy as np
import pytest
from nilearn.mass_univariate import permuted_ols
from scipy import ndimage

from macaqueprep import MacaqueprepError
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import mixed_effects
from macaqueprep.analysis.permutation import voxel_neighbours
from macaqueprep.analysis.thresholds import Inference
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.dataset.participants import participants_column
from macaqueprep.settings.expressions import parse_terms
from tests.support.group_models import fitter

SHAPE = (10, 10, 8)
NEIGHBOURS = voxel_neighbours(np.ones(SHAPE, bool))


def smooth_maps(random, n_units):
    maps = ndimage.gaussian_filter(
        random.standard_t(4, (n_units, *SHAPE)), (0, 1, 1, 1), mode="wrap"
    )
    return maps.reshape(n_units, -1) / maps.std()


def test_a_group_test_is_that_of_nilearn():
    random = np.random.default_rng(0)
    age, group = random.uniform(3, 15, 12), ["lesion", "sham"] * 6
    values = smooth_maps(random, 12) + 0.3 * age[:, None]
    values[::2, :40] += 3
    _, (effect, test) = fitter("age + group", age=age, group=group)(values)
    is_lesion = np.tile([[1.0], [0]], (6, 1))
    theirs = permuted_ols(
        is_lesion, values, age[:, None], n_perm=2000, random_state=0, output_type="dict"
    )
    assert (effect.words, effect.label) == ("group lesion - sham", "groupLesionVsSham")
    assert test.estimate.effect[:40].mean() == pytest.approx(3, abs=0.6)
    # nilearn leaves the tested column out of its count of the degrees of freedom.
    assert np.corrcoef(test.estimate.t, theirs["t"][0])[0, 1] > 0.999999
    # It shuffles where we flip signs, which agrees if all animals vary alike.
    assert test.corrected_p() == pytest.approx(10 ** -theirs["logp_max_t"][0], abs=0.12)
    found = (
        Inference(permutes_heights=True)
        .threshold(test.estimate.z, True, test, None)
        .passes(test.estimate.z)
    )
    assert np.array_equal(found, test.fdr_p() <= 0.05)
    assert found[:40].mean() > 0.6 and found[40:].sum() < 0.2 * found.sum()
    passes = np.abs(test.estimate.z) >= test.critical_z(0.05)
    assert passes.any() and np.array_equal(passes, test.corrected_p() <= 0.05)


def over_runs(values):
    units = [Estimate(row, np.ones(len(row)), 100) for row in values]
    found = mixed_effects(units, Neighbourhoods.around(1.5 * np.argwhere(np.ones(SHAPE))))
    return found.flips


def test_a_wide_weak_cluster_passes_and_clusters_of_two_signs_stay_apart():
    values = smooth_maps(np.random.default_rng(2), 10).reshape(10, *SHAPE)
    values[:, 1:5, 1:7, 1:6] += 1.8
    values[:, 5, 3, 3] -= 4
    test = over_runs(values.reshape(10, -1))
    p = test.cluster_p(NEIGHBOURS, 0.001).reshape(SHAPE)
    assert np.mean(p[1:5, 1:7, 1:6] <= 0.05) > 0.5
    assert p[4, 3, 3] < p[5, 3, 3] < 1
    assert not (p[7:] <= 0.05).any()


def test_five_runs_cannot_be_permuted_and_the_words_say_what_was_done():
    for n_runs, words in ((5, "false discovery"), (6, "32 permutations")):
        test = over_runs(smooth_maps(np.random.default_rng(3), n_runs))
        assert (
            words
            in Inference("cluster")
            .threshold(test.estimate.z, True, test, lambda: NEIGHBOURS)
            .method
        )
    assert Inference("cluster").least_units == 6
    assert Inference("none").threshold(np.zeros(9), True, None, None).z == pytest.approx(
        3.2905, abs=1e-4
    )


@pytest.mark.validation
@pytest.mark.parametrize(("n_first", "spread"), [(6, 1), (6, 2), (4, 1), (4, 2)])
def test_a_group_effect_beside_a_strong_confound_holds_its_error_rate(n_first, spread, check):
    """The first group is older, age has a large effect, and the first group may vary more."""
    random, errors = np.random.default_rng(5), []
    is_first = np.arange(12) < n_first
    for _ in range(400):
        age = random.uniform(3, 12, 12) + 3 * is_first
        values = smooth_maps(random, 12) * np.where(is_first, spread, 1)[:, None] + age[:, None]
        tests = fitter("group + age", age=age, group=np.where(is_first, "x", "y").tolist())
        test = next(tests(values))[1]
        errors.append([test.corrected_p().min() <= 0.05, test.fdr_p().min() <= 0.05])
    name = f"Groups of {n_first} and {12 - n_first}, SDs {spread} and 1: family-wise error"
    for method, rate in zip(("largest t", "FDR"), np.mean(errors, axis=0), strict=True):
        check(f"{name}, {method}", rate, "<=", 0.08)
        assert rate >= 0.02


@pytest.mark.validation
@pytest.mark.parametrize("n_first", [2, 3])
def test_a_tiny_group_that_varies_twice_as_much_holds_its_error_rate(n_first, check, figure):
    """It does so everywhere, in a tenth of the map, or by one factor that all signals share."""
    random = np.random.default_rng(7)
    tests = fitter("group", group=["x"] * n_first + ["y"] * (12 - n_first))

    def passes(where, effect=0):
        values = smooth_maps(random, 12)[:, :300]
        if where == "shared":
            values = 0.3 * values + random.normal(size=(12, 1))
        values[:n_first, : {"patch": 30, "nowhere": 0}.get(where)] *= 2
        values[:n_first, :30] += effect
        return next(tests(values))[1].corrected_p() <= 0.05

    name = f"Groups of {n_first} and {12 - n_first}"
    for where in ("everywhere", "patch", "shared"):
        rate = np.mean([passes(where).any() for _ in range(400)])
        check(f"{name}, twice the SD, {where}: family-wise error", rate, "<=", 0.08)
    found = np.mean([passes("nowhere", 6)[:30] for _ in range(50)])
    figure(f"{name}, equal SDs: share found of an effect of 6 SDs", found)


@pytest.mark.validation
@pytest.mark.parametrize(("formula", "n_animals"), [("age", 6), ("group", 7), ("group + age", 8)])
def test_the_smallest_designs_hold_their_error_rate(formula, n_animals, check):
    random, errors = np.random.default_rng(6), []
    for _ in range(600):
        tests = fitter(formula, age=random.uniform(3, 15, n_animals), group="xy" * 4)
        errors.append(next(tests(smooth_maps(random, n_animals)))[1].corrected_p().min() <= 0.05)
    check(f"{formula}, {n_animals} animals: family-wise error", np.mean(errors), "<=", 0.08)


def test_an_interaction_and_three_levels_give_their_planted_sizes():
    age = np.linspace(3, 18, 15)
    group = np.array(["Control", "b", "a"] * 5)
    values = 0.1 * age + 2 * (group == "a") + 0.3 * (age - age.mean()) * (group == "b")
    values = values[:, None] + np.random.default_rng(0).normal(0, 0.01, (15, 4))
    tests = fitter("age * group", age=age, group=group.tolist())(values)
    assert {effect.words: test.estimate.effect.mean() for effect, test in tests} == pytest.approx(
        {
            "age": 0.2,
            "group a - Control": 2,
            "group b - Control": 0,
            "age x group a - Control": 0,
            "age x group b - Control": 0.3,
        },
        abs=0.02,
    )


@pytest.mark.parametrize(
    ("formula", "columns", "words"),
    [
        ("age", {"age": [1, 2, 3]}, "Only 3 animal.* needs 6"),
        ("age + sex", {"age": range(6), "sex": "mfmfmf"}, "2 effect.* needs 7"),
        ("group", {"group": "aaabbb"}, "only 10 ways"),
        ("group", {"group": "aaaaaaab"}, "Only one animal has 'b'"),
        ("sex", {"sex": "mmmmmmm"}, "the same sex"),
        (
            "sex + group",
            {"sex": "mmmmffff", "group": "aaaabbbb"},
            "sex m - f and group b - a cannot",
        ),
        ("np.log(age)", {}, "not understood"),
        ("{print(1)}", {}, "not understood"),
        ("`age`", {}, "not understood"),
        ("1", {}, "names no column"),
    ],
)
def test_a_design_that_cannot_answer_is_refused_with_its_reason(formula, columns, words):
    with pytest.raises(MacaqueprepError, match=words):
        fitter(formula, **columns)


def test_a_formula_keeps_its_names_whole_and_an_interaction_brings_its_main_effects():
    terms = parse_terms("~ 1 + Sex:group + body-weight + scan age + group * sex")
    assert terms == [("sex",), ("group",), ("body_weight",), ("scan_age",), ("sex", "group")]


def test_participants_are_read_as_labs_write_them(tmp_path):
    rows = [
        "participant_id;Age;sex;group;weight",
        "sub-a;4,5;M;Lesion;5",
        "b;n/a;male;lesion;6",
        "sub-c;7;f;sham;>9",
    ]
    (tmp_path / "participants.tsv").write_text("\n".join(rows))
    assert {n: participants_column(tmp_path, n, []).values for n in ("age", "sex", "group")} == {
        "age": {"a": 4.5, "c": 7},
        "sex": {"a": "male", "b": "male", "c": "female"},
        "group": {"a": "Lesion", "b": "Lesion", "c": "sham"},
    }
    for column, words in (("weight", "has '>9' as its weight"), ("grup", "Did you mean group")):
        with pytest.raises(MacaqueprepError, match=words):
            participants_column(tmp_path, column, [])
