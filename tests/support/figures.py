"""Each check records its figure, and `make validate` ends with a table of them."""

import operator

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
_checks = []
_figures = []


def _shown(value):
    return value if isinstance(value, str) else f"{value:.4g}"


class Check:
    """`check(name, value, ">=", target)` records and asserts. It cannot go without a target."""

    def __init__(self, rows):
        self.rows = rows
        self.n_calls = 0

    def __call__(self, name, value, comparison, target):
        is_met = _COMPARISONS[comparison](value, target)
        goal = f"{comparison} {target}"
        self.n_calls += 1
        self.rows.append(f"| {name} | {_shown(value)} | {goal} | {'' if is_met else 'MISSED'} |")
        assert is_met, f"{name}: {_shown(value)}, not {goal}"


@pytest.fixture
def check():
    return Check(_checks)


@pytest.fixture
def figure(check):
    """`figure(name, value)` records context, such as a baseline, in a test that has a check."""
    n_before = len(_figures)
    yield lambda name, value: _figures.append(f"| {name} | {_shown(value)} |")
    assert check.n_calls or len(_figures) == n_before, "A figure is no test. Check a target too."


def pytest_terminal_summary(terminalreporter):
    if _checks:
        lines = ["| Check | Measured | Target | |", "|---|---|---|---|", *_checks]
        if _figures:
            lines += ["", "| For context, and not checked | Measured |", "|---|---|", *_figures]
        text = "\n".join(lines)
        terminalreporter.write_line(f"\n{text}\n")
        (REPOSITORY / "build").mkdir(exist_ok=True)
        (REPOSITORY / "build/validation.md").write_text(text + "\n")
