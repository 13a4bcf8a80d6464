"""Repeated measures and sites in a group model, on made-up maps with a planted truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import ndimage

from macaqueprep.analysis.design_columns import UnfitDesign
from macaqueprep.analysis.group_design import Visit
from macaqueprep.analysis.site_effects import site_effects
from tests.support.group_models import fitter, model_of

INTERACTION, TIME, GROUP = (
    "group lesion - control x time post - pre",
    "time post - pre",
    "group lesion - control",
)
SITES = np.repeat(list("abcd"), [3, 5, 6, 8])


def maps(random, n_maps, n_signals=300):
    values = ndimage.gaussian_filter1d(random.normal(size=(n_maps, n_signals)), 2, mode="wrap")
    return values / values.std()


def two_groups(times=("pre", "post")):
    rows = [(n, "lesion" if n < 4 else "control", time) for n in range(8) for time in times]
    return pd.DataFrame(rows, columns=["animal", "group", "time"])


def repeated_tests(table, values):
    tests = fitter("group * time", table["animal"], group=table["group"], time=table["time"])
    return {effect.words: test for effect, test in tests(values)}


def repeated_noise(random, table):
    """Animals differ far more than their days, and later days vary more."""
    later = 1 + 0.5 * (table["time"] != table["time"].iloc[0]).to_numpy()[:, None]
    return 3 * maps(random, 8)[table["animal"]] + later * maps(random, len(table))


def site_study(random):
    """Each site has its own ages, its own offset in each signal, and its own spread."""
    number = np.unique(SITES, return_inverse=True)[1]
    age = np.array([3, 5, 9, 12])[number] + random.uniform(-2.5, 2.5, len(SITES))
    spreads = random.permutation([0.6, 1, 1, 1.8])[number, None]
    return age, 4 * maps(random, 4)[number] + spreads * maps(random, len(SITES))


def test_repeated_measures_agree_with_a_mixed_model_of_statsmodels():
    table, random = two_groups(), np.random.default_rng(0)
    values = repeated_noise(random, table)[:, :1]
    found = repeated_tests(table, values)
    coded = table.assign(g=(table["group"] == "lesion") - 0.5, t=(table["time"] == "post") - 0.5)
    theirs = smf.mixedlm("y ~ g * t", coded.assign(y=values[:, 0]), groups="animal").fit()
    for words, name in ((GROUP, "g"), (TIME, "t"), (INTERACTION, "g:t")):
        estimate = found[words].estimate
        assert estimate.effect[0] == pytest.approx(theirs.params[name], rel=1e-5)
        assert estimate.variance[0] ** 0.5 == pytest.approx(theirs.bse[name], rel=0.01)
        assert estimate.degrees_of_freedom[0] == 6


@pytest.mark.parametrize("formula", ["age + site", "age"])
def test_an_effect_over_sites_agrees_with_statsmodels_whether_or_not_site_is_named(formula):
    age, values = site_study(np.random.default_rng(0))
    found = {e.words: t.estimate for e, t in fitter(formula, age=age, site=SITES)(values)}
    theirs = smf.ols(
        "y ~ age + site", pd.DataFrame({"y": values[:, 0], "age": age, "site": SITES})
    ).fit()
    names = {"age": "age"} | {f"site {n} - a": f"site[T.{n}]" for n in "bcd" if "site" in formula}
    assert list(found) == list(names)
    for words, name in names.items():
        assert found[words].effect[0] == pytest.approx(theirs.params[name])
        assert found[words].t[0] == pytest.approx(theirs.tvalues[name])


def test_an_animal_that_lacks_a_day_adds_nothing_false():
    table = two_groups((0, 3, 9))
    table = pd.concat([table, pd.DataFrame([(8, "lesion", 0)], columns=table.columns)]).drop(2)
    own = np.array([5, -3, 8, 0, 1, -9, 4, 2, 50])[table["animal"]]
    values = own + table["time"] * np.where(table["group"] == "lesion", 2, 0.5)
    values = values.to_numpy()[:, None] + np.random.default_rng(0).normal(0, 1e-3, (len(table), 1))
    found = repeated_tests(table, values)
    assert found[f"{GROUP} x time"].estimate.effect[0] == pytest.approx(1.5, abs=0.01)
    model, visits = model_of("group * time", table["animal"], **table[["group", "time"]])
    assert all("sub-8 add(s) nothing" in own.message for own in model.design(visits).findings)


def test_an_animal_that_adds_nothing_shifts_no_main_effect():
    table = pd.concat(
        [two_groups(), pd.DataFrame([(8, "lesion", "pre")], columns=["animal", "group", "time"])]
    )
    values = np.random.default_rng(0).normal(size=(len(table), 3))
    all_nine, eight = repeated_tests(table, values), repeated_tests(table[:-1], values[:-1])
    for words, test in eight.items():
        np.testing.assert_allclose(all_nine[words].estimate.t, test.estimate.t)


def test_an_age_that_mostly_tells_animals_apart_is_their_mean():
    animals, age = [0, 0, 1, 2, 3, 4, 5, 6], np.array([3, 4, 5, 7, 9, 11, 13, 6])
    values = 2 * age[:, None] + np.random.default_rng(0).normal(0, 1e-3, (8, 1))
    ((_, test),) = fitter("age", animals, age=age)(values)
    assert (test.estimate.effect[0], len(test.values)) == (pytest.approx(2, abs=0.01), 7)


def test_a_change_within_animals_is_adjusted_for_that_of_their_size():
    table, random = two_groups(), np.random.default_rng(0)
    table["g"], table["t"] = (table["group"] == "lesion") - 0.5, (table["time"] == "post") - 0.5
    shrinking = 4 * table["g"] + random.normal(0, 1, 8)[table["animal"]]
    table["size"] = random.normal(90, 8, 8)[table["animal"]] - shrinking * table["t"]
    table["y"] = 3 * table["size"] + random.normal(size=16)
    columns = table[["group", "time", "size"]]
    tests = fitter("group * time + size", table["animal"], **columns)(table[["y"]].to_numpy())
    found = {effect.words: test.estimate for effect, test in tests}
    theirs = smf.ols("y ~ C(animal) + t + g:t + size", table).fit()
    for words, name in ((TIME, "t"), (INTERACTION, "g:t")):
        assert found[words].t[0] == pytest.approx(theirs.tvalues[name])
    columns = columns.assign(size=columns["size"].groupby(table["animal"]).transform("mean"))
    columns["size"] += table["t"]
    model, visits = model_of("group * time + size", table["animal"], **columns)
    assert "are not adjusted for size" in model.design(visits).findings[-1].message


def test_groups_that_were_followed_for_unlike_times_do_not_differ_by_their_growth():
    table, random = two_groups((0, 1)), np.random.default_rng(0)
    table["time"] *= np.where(table["group"] == "lesion", 12, 4) + table["animal"] % 3
    table["size"] = random.normal(90, 25, 8)[table["animal"]] + table["time"]
    values = 3 * table[["size"]].to_numpy() + random.normal(0, 0.01, (16, 1))
    tests = fitter("group + time + size", table["animal"], **table[["group", "time", "size"]])
    found = {effect.words: test.estimate.effect[0] for effect, test in tests(values)}
    assert (found[GROUP], found["size"]) == pytest.approx((0, 3), abs=0.05)


@pytest.mark.parametrize(
    "times", [("pre-op", "post-op"), ("Preop", "Postop"), ("ses-pre", "ses-post")]
)
def test_a_later_time_is_compared_with_the_one_before_surgery(times):
    assert f"time {times[1]} - {times[0]}" in repeated_tests(two_groups(times), np.eye(16))


def test_a_day_that_two_animals_missed_costs_only_its_own_tests():
    table = two_groups(("pre", "soon", "late")).query("animal < 6 or time != 'late'")
    model, visits = model_of("group * time", table["animal"], **table[["group", "time"]])
    design = model.design(visits)
    tested = [effect.words for own in design.comparisons for effect in own.effects]
    assert tested == ["time soon - pre", f"{GROUP} x time soon - pre"]
    assert "sub-6, sub-7 add(s) nothing to time late" in design.findings[-1].message


def test_a_mean_of_unlike_sessions_is_never_tested():
    table = two_groups()
    model, visits = model_of("group * time", table["animal"], **table[["group", "time"]])
    pairs = zip(visits[::2], visits[1::2], strict=True)
    with pytest.raises(UnfitDesign, match="sessionwise"):
        model.design([Visit(a.animal, a.sessions + b.sessions) for a, b in pairs])


@pytest.mark.parametrize(
    ("formula", "animals", "columns", "words"),
    [
        ("time", np.repeat(range(3), 2), {"time": ["pre", "post"] * 3}, "--session-model"),
        ("group", None, {"group": np.where(SITES < "c", "x", "y"), "site": SITES}, "explains 100%"),
        (
            "age + site",
            None,
            {
                "age": 3 * np.unique(SITES, return_inverse=True)[1] + np.arange(22) % 2 / 2,
                "site": SITES,
            },
            "site explains 9",
        ),
    ],
)
def test_what_cannot_be_answered_is_refused(formula, animals, columns, words):
    with pytest.raises(UnfitDesign, match=words):
        fitter(formula, animals, **columns)


def test_site_effects_are_measured_and_taken_away():
    random = np.random.default_rng(0)
    age, values = site_study(random)
    values[:, 150:] = maps(random, len(SITES))[:, 150:]
    found = site_effects(values + age[:, None], SITES, age[:, None] - age.mean())
    assert np.median(found.shares[:150]) > 0.7 and np.median(found.shares[150:]) < 0.05
    assert np.mean(found.p[:150] < 0.05) > 0.9 and np.mean(found.p[150:] < 0.05) < 0.12
    plain = site_effects(values, SITES, np.empty((len(SITES), 0)))
    before, after = (pd.DataFrame(own).groupby(SITES).mean() for own in (plain.before, plain.after))
    assert np.abs(after).max(axis=None) < 1e-6 and np.abs(before).max(axis=None) > 0.3


def measure(check, title, draws, planted):
    """`draws` has the tests of each study. Only the first twenty signals have any effect."""
    for words, size in planted.items():
        effects = [own[words].estimate.effect[:20].mean() for own in draws["planted"]]
        check(f"{title}, {words}: share of the planted effect", np.mean(effects) / size, ">", 0.9)
        check(f"{title}, {words}: share of the planted effect", np.mean(effects) / size, "<", 1.1)
        rate = np.mean([own[words].corrected_p().min() <= 0.05 for own in draws["null"]])
        check(f"{title}, {words}: family-wise error", rate, "<=", 0.08)
        check(f"{title}, {words}: family-wise error", rate, ">=", 0.02)


@pytest.mark.validation
@pytest.mark.parametrize("times", [("pre", "post"), (0, 4, 12)])
def test_group_by_time_holds_its_error_rate_with_four_and_four(times, check):
    table, random = two_groups(times), np.random.default_rng(1)
    is_lesion = (table["group"] == "lesion").to_numpy() - 0.5
    time = table["time"].replace({"pre": "0", "post": "1"}).astype(float).to_numpy()
    time = time - time.mean()
    words = [w if "pre" in times else w.removesuffix(" post - pre") for w in (TIME, INTERACTION)]
    planted = dict(zip([GROUP, *words], (6, 2, 3), strict=True))
    truth = np.outer(6 * is_lesion + 2 * time + 3 * is_lesion * time, np.arange(300) < 20)
    draws = {
        "null": [repeated_tests(table, repeated_noise(random, table)) for _ in range(800)],
        "planted": [
            repeated_tests(table, repeated_noise(random, table) + truth) for _ in range(50)
        ],
    }
    measure(check, f"4 and 4 animals at {len(times)} times", draws, planted)


@pytest.mark.validation
def test_age_over_four_sites_holds_its_error_rate(check):
    random = np.random.default_rng(2)

    def study(slope):
        age, values = site_study(random)
        values[:, :20] += slope * age[:, None]
        return {"age": next(fitter("age + site", age=age, site=SITES)(values))[1]}

    draws = {"null": [study(0) for _ in range(800)], "planted": [study(0.5) for _ in range(50)]}
    measure(check, "4 sites of 3 to 8", draws, {"age": 0.5})
