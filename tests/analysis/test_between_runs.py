from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.task import diagnostics, pooling
from macaqueprep.analysis.task.contrasts import Contrast
from macaqueprep.analysis.task.pooling import pool_runs
from macaqueprep.analysis.task.responses import Event
from macaqueprep_reports.result_panels import _in_reading_order
from tests.calibration.made_up_designs import fit_events


def test_the_test_is_scipys_over_the_runs_that_have_each_signal():
    effects = np.random.default_rng(0).normal(1, 1, (6, 4))
    effects[:2, 1] = effects[:3, 2] = np.nan
    effects[:, 3] = 2
    found = pooling.over_runs([Estimate(row, np.ones(4), 50) for row in effects]).estimate
    expected = stats.ttest_1samp(effects[:, :2], 0, alternative="greater", nan_policy="omit")
    np.testing.assert_allclose(stats.norm.sf(found.z[:2]), expected.pvalue)
    assert found.degrees_of_freedom[:2].tolist() == [5, 3]
    assert np.isnan(found.z[2:]).all()  # too few runs; the same run many times


def test_only_runs_that_can_tell_a_contrast_count():
    random = np.random.default_rng(0)
    a = [Event("a", onset_s, 20) for onset_s in (10, 110)]
    designs = (a, [*a, Event("b", 60, 0.002)], [*a, *(Event("b", e.onset_s, 20) for e in a)])
    fits = [fit_events(random, random.normal(size=(100, 30)), e, 2.0, False)[0] for e in designs]
    (only,) = pooling.run_estimates(fits, {"a": 1, "b": -1})
    (expected,) = pool_runs(fits[1:2], ["a", "b"], np.array([[1.0, -1]])).contrasts
    np.testing.assert_allclose(only.z, expected.z, atol=1e-3)
    assert len(pooling.run_estimates(fits, {"a": 1, "b": 1})) == 2


@pytest.mark.parametrize(("spread", "severities"), [(0, []), (1, ["warn", "note"])])
def test_runs_that_differ_beyond_their_noise_cast_doubt_on_fixed_effects(spread, severities):
    random, variances = np.random.default_rng(0), np.ones(500)
    runs = [Estimate(random.normal(3, np.hypot(1, spread), 500), variances, 99) for _ in range(5)]
    excess = pooling.excess_variance(runs, variances > 0)
    assert excess == pytest.approx(1 + spread**2, rel=0.1)
    said = [f for leads in (False, True) for f in diagnostics.judge_variation("a", excess, leads)]
    assert [finding.severity for finding in said] == severities


def test_random_effects_lead_the_report_once_they_can_be_trusted():
    details = SimpleNamespace(
        maps=[None], random_maps=[SimpleNamespace(leads=v) for v in (False, True)]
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
