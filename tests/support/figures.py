"""Each check records its figure, and `make validate` ends with a table of them."""

import operator
from collections import Counter

import pytest

from tests.support.datasets import REPOSITORY

_COMPARISONS = {
    ">=": operator.ge,
    ">": operator.gt,
    "<=": operator.le,
    "<": operator.lt,
    "==": operator.eq,
    "!=": operator.ne,
}
_CHECKS, _FIGURES = "checks", "figures"


def _shown(value):
    return value if isinstance(value, str) else f"{value:.4g}"


def _is_looser(floor, comparison, aim):
    """An equality has no looser form."""
    if comparison in ("==", "!="):
        return False
    return floor < aim if comparison.startswith(">") else floor > aim


class Check:
    """`check(name, value, ">=", aim, floor=...)` records a figure, and asserts its floor.

    The aim is what we set out to reach, and stays when a figure misses it. The floor is the worst
    that may pass, so with "<" it lies above the aim. By default it is the aim.
    """

    def __init__(self, rows):
        self.rows = rows
        self.n_calls = 0

    def __call__(self, name, value, comparison, aim, *, floor=None):
        if floor is None:
            floor = aim
        elif floor != aim and not _is_looser(floor, comparison, aim):
            raise ValueError(f"{name}: the floor {floor} is no looser than {comparison} {aim}")
        reaches_aim, holds_floor = (_COMPARISONS[comparison](value, n) for n in (aim, floor))
        outcome = "" if reaches_aim else "aim missed" if holds_floor else "FAILED"
        limits = f"{comparison} {aim} | {comparison} {floor}"
        self.n_calls += 1
        self.rows.append(f"| {name} | {_shown(value)} | {limits} | {outcome} |")
        assert holds_floor, f"{name}: {_shown(value)}, not {comparison} {floor}"


def _rows(request, kind):
    """They travel with the test's report, since it may run in another process."""
    request.node.user_properties.append((kind, rows := []))
    return rows


@pytest.fixture
def check(request):
    return Check(_rows(request, _CHECKS))


@pytest.fixture
def figure(check, request):
    """`figure(name, value)` records context, such as a baseline, in a test that has a check."""
    rows = _rows(request, _FIGURES)
    yield lambda name, value: rows.append(f"| {name} | {_shown(value)} |")
    assert check.n_calls or not rows, "A figure is no test. Check an aim too."


def _recorded(reports, kind):
    calls = sorted((r for r in reports if r.when == "call"), key=lambda r: r.location[:2])
    return [
        row for call in calls for own, rows in call.user_properties if own == kind for row in rows
    ]


def _durations(reports):
    """A fixture that several files share counts for the first, and so does a wait for it."""
    seconds = Counter()
    for report in reports:
        if "validation" in report.keywords:
            seconds[report.nodeid.partition("::")[0]] += report.duration
    rows = [*seconds.most_common(), ("All files", seconds.total())] if seconds else []
    return [f"| {name} | {took_s:.0f} |" for name, took_s in rows]


def tables(reports):
    """As Markdown, from pytest's reports of each test's set-up, call and teardown."""
    parts = {
        "| Check | Measured | Aim | Floor | |": _recorded(reports, _CHECKS),
        "| Test file | Seconds of one worker, with set-up |": _durations(reports),
        "| For context, and not checked | Measured |": _recorded(reports, _FIGURES),
    }
    return "\n\n".join(
        "\n".join([head, "|---" * (head.count("|") - 1) + "|", *rows])
        for head, rows in parts.items()
        if rows
    )


def pytest_terminal_summary(terminalreporter):
    entries = (entry for entries in terminalreporter.stats.values() for entry in entries)
    if text := tables([entry for entry in entries if isinstance(entry, pytest.TestReport)]):
        terminalreporter.write_line(f"\n{text}\n")
        (REPOSITORY / "build").mkdir(exist_ok=True)
        (REPOSITORY / "build/validation.md").write_text(text + "\n")
