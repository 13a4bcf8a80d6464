"""Contrasts over an animal's runs and sessions, from simulated time series."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from macaqueprep.analysis.task import diagnostics
from macaqueprep.analysis.task.contrasts import Contrast, scale_contrast
from macaqueprep.analysis.task.over_runs import UnrepeatedSessions, run_estimate
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import Event, typical_peak
from macaqueprep.pipeline.models.kinds.task.animals import _scale_to
from macaqueprep_reports.result_panels import _in_reading_order
from tests.calibration.experiments import passing
from tests.calibration.made_up_designs import fit_events
from tests.calibration.varying_responses import (
    DIFFERENCE,
    RESPONDS,
    fit_blocks,
    fit_moving_runs,
    fit_run_of_two,
    fixed_z,
    together,
)
from tests.support import tasks


@pytest.fixture
def random():
    return np.random.default_rng(0)


def even(random, names, percent=3.0):
    return fit_blocks(random, names, np.full((len(names), 1), percent))


def test_only_runs_that_can_tell_a_contrast_count(random):
    a = [Event("a", onset_s, 20) for onset_s in (10, 110)]
    designs = (a, [*a, Event("b", 60, 0.002)], [*a, *(Event("b", e.onset_s, 20) for e in a)])
    fits = [fit_events(random, random.normal(size=(100, 30)), e, 2.0, False)[0] for e in designs]
    lacking, only, tied = (run_estimate(fit, DIFFERENCE) for fit in fits)
    (expected,) = pool_runs(fits[1:2], ["a", "b"], np.array([[1.0, -1]])).contrasts
    np.testing.assert_allclose(only.z, expected.z, atol=1e-3)
    assert lacking is tied is None
    assert run_estimate(fits[2], {"a": 1, "b": 1})


@pytest.mark.parametrize("n_runs", [1, 3])
def test_blocks_that_vary_make_no_difference_in_a_contrast_or_an_f_test(random, n_runs):
    studies = [[fit_run_of_two(random, 0.2) for _ in range(n_runs)] for _ in range(3)]
    z = np.array([together(fits).contrast(DIFFERENCE).estimate.z for fits in studies])
    of_f = np.array([together(fits).f_test([DIFFERENCE]).z for fits in studies])
    assert passing(np.array([fixed_z(fits) for fits in studies])[:, RESPONDS], 0.05) > 0.2
    assert max(passing(z[:, RESPONDS], 0.05), np.mean(of_f[:, RESPONDS] > 1.645)) < 0.07
    assert 0.03 < passing(z[:, ~RESPONDS], 0.05) < 0.07


def test_where_nothing_varies_little_power_is_lost_and_an_aborted_run_costs_none(random):
    fits = [fit_run_of_two(random, more=0.6) for _ in range(3)]
    whole = together(fits).contrast(DIFFERENCE).estimate.z[RESPONDS].mean()
    assert whole > 0.9 * fixed_z(fits)[RESPONDS].mean() > 2.5
    aborted = fit_blocks(random, "ab", np.array([[3.6], [3.0]]), n_frames=38)
    with_it = together([*fits, aborted]).contrast(DIFFERENCE)
    assert len(with_it.runs) == 4
    assert with_it.estimate.z[RESPONDS].mean() > 0.98 * whole


def test_a_change_of_gain_is_no_contrast_when_some_runs_lack_a_condition(random):
    fits = [even(random, names) for names in ("abab", "baba", "abab")]
    fits += [even(random, names, 4.2) for names in ("acac", "caca", "acac")]
    within, between = (together(fits).contrast(w) for w in (DIFFERENCE, {"b": 1, "c": -1}))
    assert (within.runs, within.compares, between.compares) == ([0, 1, 2], "conditions", "runs")
    for found in (within, between):
        assert abs(found.estimate.effect[RESPONDS].mean()) < 0.1
        assert passing(found.estimate.z[RESPONDS], 0.05) < 0.08
    assert np.mean(together(fits).f_test([DIFFERENCE]).z[RESPONDS] > 1.645) < 0.08
    said = [f.message for own in (within, between) for f in diagnostics.judge_pooling("d", own, 6)]
    assert "3 of 6 runs" in said[0] and "compares different runs" in said[1]


def test_conditions_of_different_days_get_the_error_of_days_or_no_map(random):
    gains = {"aaaa": (3.0, 4.0), "bbbb": (2.2, 3.4)}
    fits = [even(random, names, p) for names, own in gains.items() for p in own for _ in range(2)]
    found = together(fits, list("11223344")).contrast(DIFFERENCE)
    assert found.compares == "sessions"
    assert found.estimate.effect[RESPONDS].mean() == pytest.approx(0.7, abs=0.1)
    assert np.abs(found.estimate.z[RESPONDS]).max() < 1.96 < fixed_z(fits)[RESPONDS].mean()
    with pytest.raises(UnrepeatedSessions):
        together(fits, list("11113333")).contrast(DIFFERENCE)


def test_sessions_that_disagree_are_found_there_and_nowhere_else(random):
    fits = [fit_run_of_two(random, more=more) for more in (0, 0, 1.5, 1.5)]
    z = together(fits, list("1122")).contrast(DIFFERENCE).sessions_differ.z
    assert np.mean(z[RESPONDS] > 3.1) > 0.8
    assert np.mean(z[~RESPONDS] > 1.645) < 0.07
    assert together(fits).contrast(DIFFERENCE).sessions_differ is None


def test_a_lone_block_is_said_to_have_only_the_error_of_noise(random):
    lone, repeated = (together([even(random, n)]).contrast(DIFFERENCE) for n in ("ab", "abab"))
    assert [own.is_noise_only for own in (lone, repeated)] == [True, False]
    assert "noise alone" in next(diagnostics.judge_pooling("d", lone, 1)).message


def test_signals_without_data_stay_unknown_and_change_no_other(random):
    fits = [fit_run_of_two(random, 0.2) for _ in range(2)]
    places = np.where(np.arange(len(RESPONDS)) < 196, -1, np.arange(len(RESPONDS)))
    whole, cut = (
        together(own).contrast(DIFFERENCE).estimate
        for own in (fits, [f.take(places) for f in fits])
    )
    assert np.isnan(cut.z[:196]).all()
    np.testing.assert_allclose(cut.effect[1000:], whole.effect[1000:], atol=0.03)
    empty = replace(fits[1], noise_variance=np.full(len(RESPONDS), np.inf))
    alone, beside = (
        together(own).contrast(DIFFERENCE).estimate for own in (fits[:1], [fits[0], empty])
    )
    np.testing.assert_allclose(beside.z, alone.z, atol=0.05)


def test_a_faint_trace_of_motion_does_not_add_up_over_runs(random):
    fits = fit_moving_runs(random, 12, 5, motion_mm=0.015, percent=0.4)
    found = together(fits).contrast({"a": 1}).estimate
    fixed = pool_runs(fits, ["a"], np.eye(1)).contrasts[0]
    assert passing(found.z[~RESPONDS], 0.05) < 0.07 < 0.1 < passing(fixed.z[~RESPONDS], 0.05)
    assert found.z[RESPONDS].mean() > 0.85 * fixed.z[RESPONDS].mean()


def test_one_lost_trial_hardly_changes_the_scale():
    events = [Event("a", 30.0 * n, 8 if n % 2 else 1.5) for n in range(20)]
    assert typical_peak(events[:-1], False) == pytest.approx(typical_peak(events, False), rel=0.04)


def test_animals_whose_events_differ_in_length_are_put_on_one_scale():
    def entry(duration_s):
        scaled = scale_contrast(Contrast("a", {"a": 2}), [Event("a", 0, duration_s)], True)
        return SimpleNamespace(weights=scaled.weights, is_mean_of_lags=False)

    times_s = np.arange(0, 40, 0.1)
    brief, long = (-tasks.response([0], s, 1, True, 8)(times_s).min() for s in (1.5, 8))
    assert brief * _scale_to(entry(8), entry(1.5)) == pytest.approx(long, rel=0.03)
    assert long / brief > 2.5


def test_an_earlier_releases_random_effects_lead_its_report_and_a_copy_is_not_shown():
    def entry(leads=None, is_copy=False):
        return SimpleNamespace(leads=leads, is_copy=is_copy)

    details = SimpleNamespace(
        maps=[entry()], random_maps=[entry(False), entry(True), entry(is_copy=True)]
    )
    assert [name for name, _ in _in_reading_order(details)] == ["random-2", "map-1", "random-1"]


@pytest.mark.parametrize(
    ("peak", "impulses", "severities"),
    [(1.05, (), []), (1.5, (), ["note"]), (3, (), ["warn"]), (1, ("a",), ["warn"])],
)
def test_what_a_contrast_of_unlike_durations_assumes_is_said(peak, impulses, severities):
    contrast = Contrast("d", {"a": 1, "b": -1})
    said = diagnostics.judge_contrast(contrast, 1, {"a": 1, "b": peak}, impulses)
    assert [finding.severity for finding in said] == severities
