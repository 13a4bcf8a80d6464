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
_rows = []


@pytest.fixture
def check():
    """`check(name, value, ">=", target)` records and asserts. With no target, it only records."""

    def record(name, value, comparison=None, target=None):
        is_met = comparison is None or _COMPARISONS[comparison](value, target)
        shown = f"{value:.4g}" if not isinstance(value, str) else value
        goal = "" if comparison is None else f"{comparison} {target}"
        _rows.append(f"| {name} | {shown} | {goal} | {'' if is_met else 'MISSED'} |")
        assert is_met, f"{name}: {shown}, not {goal}"

    return record


def pytest_terminal_summary(terminalreporter):
    if _rows:
        text = "\n".join(["| Check | Measured | Target | |", "|---|---|---|---|", *_rows])
        terminalreporter.write_line(f"\n{text}\n")
        (REPOSITORY / "build").mkdir(exist_ok=True)
        (REPOSITORY / "build/validation.md").write_text(text + "\n")
