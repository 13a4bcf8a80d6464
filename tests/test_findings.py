import math

import pytest

from macaqueprep.records.findings import Finding, Limit, check_limits, verdict_of

LIMIT = Limit("x", "check", "It is {value:g}", "Look.", warn_under=2, fail_under=1, warn_over=8)


@pytest.mark.parametrize(
    ("value", "verdict"),
    [(5, "pass"), (2, "pass"), (1.5, "warn"), (9, "warn"), (0.5, "fail"), (math.nan, "fail")],
)
def test_a_metric_is_judged_by_its_range_and_nan_fails(value, verdict):
    assert verdict_of(check_limits({"x": value}, [LIMIT])) == verdict


def test_one_cause_is_reported_once_at_its_worst():
    other = Limit("y", "check", "Y is {value:g}", "Look.", warn_under=2, fail_under=1)
    (finding,) = check_limits({"x": 1.5, "y": 0}, [LIMIT, other])
    assert finding == Finding("fail", "check", "Y is 0 (expected: at least 2). Look.")
