"""Models of one animal's days, on runs' estimates whose truth is planted."""

import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.analysis.design_columns import UnfitDesign, judge_lengths, judge_motion
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import fixed_effects
from macaqueprep.analysis.session_design import session_design
from macaqueprep.analysis.task.gain import session_gains
from macaqueprep.analysis.thresholds import find_threshold
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.settings.expressions import parse_terms
from tests.calibration.experiments import passing

SHAPE, NOISE = (20, 20, 12), 0.25  # voxels of 1.5 mm; the error of a run's effect, in percent
POINTS_MM = 1.5 * np.argwhere(np.ones(SHAPE))
AROUND = Neighbourhoods.around(POINTS_MM)


def ball(centre_mm):
    return np.linalg.norm(POINTS_MM - centre_mm, axis=1) < 5.5


PATCH, OTHERS = ball((7, 7, 8)), ball((22, 7, 8)) | ball((7, 22, 8)) | ball((22, 22, 8))
DRUGS = ["saline", "muscimol", "muscimol", "saline", "muscimol", "saline", "saline", "muscimol"]


def field(random, sigma_voxels):
    values = ndimage.gaussian_filter(random.normal(size=SHAPE), sigma_voxels, mode="wrap")
    return (values / values.std()).ravel()


def study(random, rows, kept=lambda row: 1, gain_sd=0.15, local_sd=0.0, drift=0.0):
    """`rows` has each run's day and columns. `kept` is what a run leaves of the patch."""
    days = {
        day: (1 + gain_sd * random.normal()) * (1 + local_sd * field(random, 2)) * (1 + drift * day)
        for day in dict.fromkeys(day for day, _ in rows)
    }
    runs = []
    for day, row in rows:
        effect = 3 * days[day] * (OTHERS + kept(row) * PATCH) * (1 + 0.05 * random.normal())
        runs.append(Estimate(effect + NOISE * field(random, 0.6), NOISE**2 + 0 * effect, 100))
    return runs


def design_of(formula, rows):
    return session_design(parse_terms(formula), *zip(*rows, strict=True))


def fitted(formula, rows, runs, divides=False):
    if divides:
        days = {d: [r for r, (own, _) in zip(runs, rows, strict=True) if own == d] for d, _ in rows}
        gains = session_gains({d: fixed_effects(own) for d, own in days.items()}, np.bool_(True))
        runs = [run.scaled(1 / gains[day]) for run, (day, _) in zip(runs, rows, strict=True)]
    return {effect.label: own for effect, own, _ in design_of(formula, rows).tests(runs, AROUND)}


def days_of(drugs, n_runs=2, phases=("",)):
    return [
        (day, {"drug": drug, "week": float(day), **({"phase": phase} if phase else {})})
        for day, drug in enumerate(drugs)
        for phase in phases
        for _ in range(n_runs)
    ]


def only(rows, *columns):
    return [(day, {name: row[name] for name in columns}) for day, row in rows]


def halved(row):
    return 0.5 if row.get("drug", "muscimol") == "muscimol" and row.get("phase") != "pre" else 1


def found(estimate):
    return find_threshold(estimate.z, "fdr", 0.05).passes(estimate.z)


def test_a_patch_that_a_drug_halves_is_found_alone_once_the_gain_is_divided_out():
    rows, random = only(days_of(DRUGS), "drug"), np.random.default_rng(0)
    drugs = [
        fitted("drug", rows, study(random, rows, halved), True)["drugMuscimolVsSaline"]
        for _ in range(8)
    ]
    assert np.mean([found(own)[PATCH] for own in drugs]) > 0.95
    assert np.mean([own.effect[PATCH] for own in drugs]) == pytest.approx(-1.5, rel=0.1)
    assert passing([own.z[OTHERS] for own in drugs], 0.05) < 0.065


@pytest.mark.validation
@pytest.mark.parametrize("local_sd", [0, 0.15])
@pytest.mark.parametrize("divides", [False, True])
def test_no_drug_is_no_finding(check, divides, local_sd):
    rows, random = only(days_of(DRUGS), "drug"), np.random.default_rng(1)
    z = [
        fitted("drug", rows, study(random, rows, local_sd=local_sd), divides).popitem()[1].z[OTHERS]
        for _ in range(600)
    ]
    name = f"No drug, gain {'divided' if divides else 'left'}, patches varying by {local_sd:.0%}"
    check(f"{name}: at p < 0.05", passing(z, 0.05), "<", 0.065)
    check(f"{name}: at p < 0.05", passing(z, 0.05), ">", 0.035, floor=0.02)
    check(f"{name}: at p < 0.001", passing(z, 0.001), "<", 0.003)


@pytest.mark.parametrize("n_days", [1, 2, 6])
def test_an_injection_is_compared_within_its_day_whatever_the_gain(n_days):
    rows = only(days_of(["muscimol"] * n_days, 4, ("pre", "post")), "phase")
    random = np.random.default_rng(2)
    phases = [
        fitted("phase", rows, study(random, rows, halved))["phasePostVsPre"] for _ in range(6)
    ]
    assert np.mean([found(own)[PATCH] for own in phases]) > 0.9
    assert np.mean([own.effect[PATCH] for own in phases]) == pytest.approx(-1.5, rel=0.15)
    assert ("only of these days" in design_of("phase", rows).describe()[0]) == (n_days < 4)


@pytest.mark.validation
@pytest.mark.parametrize("n_days", [1, 2, 6])
def test_an_injection_of_nothing_is_no_finding(check, n_days):
    rows = only(days_of(["muscimol"] * n_days, 3, ("pre", "post")), "phase")
    random = np.random.default_rng(3)
    z = [fitted("phase", rows, study(random, rows)).popitem()[1].z[OTHERS] for _ in range(400)]
    check(f"No injection, {n_days} day(s): at p < 0.05", passing(z, 0.05), "<", 0.07)


def test_an_interaction_is_the_drugs_own_change_within_a_day():
    rows = only(days_of(DRUGS, 2, ("pre", "post")), "drug", "phase")
    effects = fitted("phase * drug", rows, study(np.random.default_rng(4), rows, halved), True)
    both = effects["phasePostVsPreXDrugMuscimolVsSaline"]
    assert both.effect[PATCH].mean() == pytest.approx(-1.5, rel=0.15)
    assert effects["phasePostVsPre"].effect[PATCH].mean() == pytest.approx(-0.75, rel=0.15)
    assert found(both)[PATCH].mean() > 0.8 > 0.05 > found(both)[OTHERS].mean()


def test_a_drift_over_weeks_is_not_taken_for_the_drug():
    rows = days_of(["saline"] * 3 + ["muscimol", "saline"] + ["muscimol"] * 3)
    random = np.random.default_rng(5)
    studies = [study(random, rows, gain_sd=0.03, drift=-0.08) for _ in range(30)]
    alone = [fitted("drug", only(rows, "drug"), runs).popitem()[1] for runs in studies]
    both = [fitted("drug + week", rows, runs) for runs in studies]
    assert passing([own.z[OTHERS] for own in alone], 0.05) > 0.5
    assert passing([own["drugMuscimolVsSaline"].z[OTHERS] for own in both], 0.05) < 0.1
    assert np.mean([own["week"].effect[OTHERS] for own in both]) == pytest.approx(-0.24, rel=0.1)


@pytest.mark.parametrize(
    ("formula", "rows", "words"),
    [
        ("drug", only(days_of(["saline", "muscimol"], 10), "drug"), "Only one session has"),
        ("drug", only(days_of(DRUGS[:4], 10), "drug"), "takes 5 or more"),
        ("drug", only(days_of(["saline"] * 8), "drug"), "same drug"),
        ("phase", only(days_of(["x"], 2, ("pre", "post")), "phase"), "takes 1 more"),
        (
            "drug + coil",
            [(day, {"drug": drug, "coil": drug[0]}) for day, drug in enumerate(DRUGS)],
            "cannot be told apart",
        ),
    ],
)
def test_a_design_that_cannot_answer_says_what_it_would_take(formula, rows, words):
    with pytest.raises(UnfitDesign, match=words):
        design_of(formula, rows)


def test_a_phase_that_follows_the_order_of_the_days_gets_a_note():
    (note,) = design_of("drug", only(days_of(["pre"] * 3 + ["post"] * 3), "drug")).findings
    assert "drift over time" in note.message
    assert not design_of("drug", only(days_of(DRUGS), "drug")).findings


def test_a_day_that_adds_nothing_shifts_no_main_effect():
    rows = [(n, {"drug": d, "phase": p}) for n, d in enumerate(DRUGS) for p in ("pre", "post")]
    rows.append((8, {"drug": "saline", "phase": "pre"}))
    runs = study(
        np.random.default_rng(0), rows, lambda row: 1 - (set(row.values()) == {"muscimol", "post"})
    )
    all_nine, eight = (fitted("phase * drug", rows[:n], runs[:n]) for n in (17, 16))
    for label, own in eight.items():
        assert all_nine[label].effect[PATCH].mean() == pytest.approx(
            own.effect[PATCH].mean(), abs=0.01
        )


def test_motion_or_length_that_follows_a_column_is_named():
    rows = [{"drug": drug, "week": week} for week, drug in enumerate("abbaabba")]
    is_b = np.array([row["drug"] == "b" for row in rows])
    motion_mm = np.random.default_rng(0).uniform(0.08, 0.12, 8)
    assert not [*judge_motion(rows, motion_mm), *judge_lengths(rows, [150] * 8)]
    (moved,), (cut,) = (
        judge_motion(rows, motion_mm * (1 + 2 * is_b)),
        judge_lengths(rows, 160 - 80 * is_b),
    )
    assert "with drug" in moved.message and "2.0-fold with drug" in cut.message
