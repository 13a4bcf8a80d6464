"""The step that combines units, on made-up effects and variances."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from macaqueprep.analysis import variation
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import agreement, mixed_effects, slight_sessions
from macaqueprep.analysis.permutation import voxel_neighbours
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.spatial import large_arrays
from tests.calibration.experiments import passing
from tests.calibration.varying_responses import CUBE, NEIGHBOURS, RESPONDS, departures, fields

TOUCHING = voxel_neighbours(CUBE.data)


def units_of(random, truths, noise_sds=1.0):
    """`truths` is (unit, voxel)."""
    sds = np.broadcast_to(noise_sds, len(truths))
    return [
        Estimate(truth + sd * noise, np.full(len(noise), sd**2), 200)
        for truth, sd, noise in zip(truths, sds, fields(random, len(truths), 0.6), strict=True)
    ]


def cluster_p(units, voxel_p=0.001):
    found = mixed_effects(units, NEIGHBOURS)
    return found.flips.cluster_p(TOUCHING, voxel_p)


def test_a_lone_signal_whose_units_vary_widely_gets_scipys_t_test():
    effects = np.array([31.0, 12, 55, 40, 8, 27])
    units = [Estimate(np.array([effect]), np.array([1e-4]), 500) for effect in effects]
    found = mixed_effects(units, Neighbourhoods.of_zones(np.zeros(1))).estimate
    expected = stats.ttest_1samp(effects, 0)
    assert found.t[0] == pytest.approx(expected.statistic, rel=0.01)
    assert found.degrees_of_freedom[0] == pytest.approx(5, rel=0.01)


@given(st.integers(0, 99), st.integers(1, 7), st.floats(1e-3, 1e3), st.booleans())
def test_neither_the_units_order_nor_their_scale_matters(seed, n_units, factor, has_days):
    random = np.random.default_rng(seed)
    truths = RESPONDS * (3 + departures(random, n_units, "patches"))
    units = units_of(random, truths, random.uniform(0.3, 3, n_units))
    days = [str(n // 2) for n in range(n_units)] if has_days else []
    first = mixed_effects(units, NEIGHBOURS, days).estimate
    second = mixed_effects([own.scaled(-factor) for own in units[::-1]], NEIGHBOURS, days[::-1])
    np.testing.assert_allclose(second.estimate.z, -first.z, rtol=1e-4, atol=1e-4)
    assert (first.variance >= 0.999 / sum(1 / own.variance for own in units)).all()


def test_two_days_speak_of_themselves_and_four_of_all_days():
    random = np.random.default_rng(0)
    units = units_of(random, np.repeat([[2.0], [-1.0], [2.0], [-1.0]], 6, axis=0) * RESPONDS)
    days = np.repeat(list("1234"), 6).tolist()
    two, four = (mixed_effects(units[:n], NEIGHBOURS, days[:n]).estimate for n in (12, 24))
    assert two.variance[RESPONDS].mean() == pytest.approx(1 / 12, rel=0.15)
    assert four.variance[RESPONDS].mean() == pytest.approx(3 / 4, rel=0.3)  # less at its edge
    assert np.median(four.degrees_of_freedom[RESPONDS]) < 6 < np.median(two.degrees_of_freedom) / 10


def test_animals_agree_only_where_each_has_the_effect():
    first, second = np.array([[5, 5, 5, -4, np.nan], [4, 0.5, -6, -7, 5]])
    z = agreement([Estimate(own, np.ones(5), 1e6) for own in (first, second)]).z
    np.testing.assert_allclose(z, [4, 0.5, 0, -4, np.nan], atol=1e-3)


def test_a_strong_cluster_hides_no_weaker_one():
    random = np.random.default_rng(0)
    depth = np.indices(CUBE.data.shape)[0].ravel()
    p = cluster_p(units_of(random, np.tile(10 * (depth < 4) + 2.5 * (depth > 9), (8, 1))))
    assert np.mean(p[depth > 9] <= 0.05) > 0.7
    assert (p[depth < 4] == 1 / 128).all()
    assert np.mean(p[(depth >= 4) & (depth <= 9)] <= 0.05) < 0.005


@pytest.mark.validation
@pytest.mark.parametrize("extent", ["none", "patches", "whole"])
@pytest.mark.parametrize("n_runs", [6, 9])
def test_clusters_over_runs_of_unlike_noise_hold_their_error_rate(n_runs, extent, check):
    random, errors = np.random.default_rng(4), []
    for _ in range(300):
        truths = (extent != "none") * 1.5 * RESPONDS * departures(random, n_runs, extent)
        errors.append(cluster_p(units_of(random, truths, random.uniform(0.5, 2, n_runs))).min())
    name = f"Clusters over {n_runs} made-up runs, variation {extent}: family-wise error"
    check(name, np.mean(np.array(errors) <= 0.05), "<=", 0.08)
    if (extent, n_runs) == ("none", 9):  # elsewhere, few of t's false clusters pass in z too
        check(name, np.mean(np.array(errors) <= 0.05), ">=", 0.02)


@pytest.mark.validation
@pytest.mark.parametrize("extent", ["patches", "whole"])
@pytest.mark.parametrize("n_days", [4, 6, 10])
def test_days_that_vary(n_days, extent, check):
    """Each has two runs. They vary by half, once and three times as much as a run's noise."""
    random, rates = np.random.default_rng(n_days), []
    days = np.repeat(np.arange(n_days), 2).astype(str).tolist()
    for spread in (0.5, 1, 3):
        z = []
        for _ in range(400 if extent == "whole" else 15):
            truths = np.repeat(spread * RESPONDS * departures(random, n_days, extent), 2, axis=0)
            found = mixed_effects(units_of(random, truths), NEIGHBOURS, days).estimate
            z.append(found.take(np.flatnonzero(RESPONDS)[::5]).z)
        rates.append(passing(np.array(z), 0.05))
    check(f"{n_days} days that vary, {extent}: the worst rate at p < 0.05", max(rates), "<=", 0.07)


def test_an_aborted_run_on_a_further_day_does_not_make_the_days_a_sample():
    assert slight_sessions(list("aabbccd"), [80] * 6 + [30]) == ["d"]
    assert slight_sessions(list("aabbccd"), [80] * 7) == []
    assert slight_sessions(list("abcde"), [80] * 4 + [30]) == []
    assert slight_sessions(list("abc"), [80, 80, 30]) == []


def test_a_stub_of_a_run_is_no_further_unit_for_the_flips():
    random = np.random.default_rng(0)
    runs = [Estimate(random.normal(0, sd, 500), np.full(500, sd**2), 60) for sd in [1.0] * 5 + [3]]
    assert mixed_effects(runs, Neighbourhoods.of_zones(np.zeros(500))).flips.n_units == 5


def test_days_of_one_run_each_are_said_to_differ_where_they_do():
    effects = np.random.default_rng(0).normal(size=(3, 2000))
    effects[0, :100] += 8
    runs = [Estimate(own, np.ones(2000), 60) for own in effects]
    z = mixed_effects(runs, Neighbourhoods.of_zones(np.zeros(2000)), list("abc")).sessions_differ.z
    assert z[:100].min() > 3
    assert 0.03 < np.mean(z[100:] > 1.645) < 0.07


def test_ten_times_the_runs_give_the_same_result_from_files_in_hardly_more_memory(monkeypatch):
    def combined(n_runs):
        random = np.random.default_rng(0)
        units = units_of(
            random, random.normal(1, 0.5, (n_runs, 1)) * np.ones(len(NEIGHBOURS.checks))
        )
        tracemalloc.start()
        found = mixed_effects(units, NEIGHBOURS, np.arange(n_runs) // 10).estimate
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found.z, peak_bytes

    monkeypatch.setattr(variation, "_VALUES_PER_BATCH", 10_000)
    in_memory, _ = combined(400)
    monkeypatch.setattr(large_arrays, "_MOST_LISTED_BYTES", 10_000)
    (_, few_bytes), (from_files, many_bytes) = combined(40), combined(400)
    np.testing.assert_array_equal(from_files, in_memory)
    assert many_bytes - few_bytes < 360 * from_files.nbytes  # one array of all would need that
