"""Each check records its figure, and `make validate` ends with a table of them."""

import hashlib
import json
import operator
from collections import Counter
from typing import NamedTuple

import pytest

from tests.support.datasets import REPOSITORY

STORE = REPOSITORY / "build/figures"
_COMPARISONS = {
    ">=": operator.ge,
    ">": operator.gt,
    "<=": operator.le,
    "<": operator.lt,
    "==": operator.eq,
    "!=": operator.ne,
}
_FIGURES = "figures"


class Figure(NamedTuple):
    """One that is only context has no comparison."""

    name: str
    value: float | str
    comparison: str = ""
    aim: float | str | None = None
    floor: float | str | None = None

    def reaches(self, limit):
        return not self.comparison or _COMPARISONS[self.comparison](self.value, limit)

    @property
    def line(self):
        cells = [self.name, _shown(self.value)]
        if self.comparison:
            cells += [f"{self.comparison} {_shown(own)}" for own in (self.aim, self.floor)]
            outcome = "aim missed" if self.reaches(self.floor) else "FAILED"
            cells.append("" if self.reaches(self.aim) else outcome)
        return f"| {' | '.join(cells)} |"


def store(source, figures):
    """In place of what this test or benchmark gave before. `make figures` reads them."""
    STORE.mkdir(parents=True, exist_ok=True)
    path = STORE / f"{hashlib.sha256(source.encode()).hexdigest()[:16]}.json"
    path.write_text(json.dumps({"source": source, "figures": figures}))


def _shown(value):
    return value if isinstance(value, str) else f"{value:.4g}"


def _plain(*values):
    """As they can travel between processes."""
    return tuple(value if isinstance(value, str) else float(value) for value in values)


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
        self.n_calls += 1
        self.rows.append(_plain(name, value, comparison, aim, floor))
        holds_floor = Figure(*self.rows[-1]).reaches(floor)
        assert holds_floor, f"{name}: {_shown(value)}, not {comparison} {floor}"


@pytest.fixture
def check(request):
    """Its rows travel with the test's report, since it may run in another process."""
    request.node.user_properties.append((_FIGURES, rows := []))
    return Check(rows)


@pytest.fixture
def figure(check):
    """`figure(name, value)` records context, such as a baseline, in a test that has a check."""
    yield lambda name, value: check.rows.append(_plain(name, value))
    assert check.n_calls or not check.rows, "A figure is no test. Check an aim too."


def _recorded(report):
    rows = dict(report.user_properties).get(_FIGURES, ()) if report.when == "call" else ()
    return [Figure(*row) for row in rows]


def pytest_runtest_logreport(report):
    if figures := _recorded(report):
        store(report.nodeid.partition("@")[0], figures)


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
    figures = [own for r in sorted(reports, key=lambda r: r.location[:2]) for own in _recorded(r)]
    parts = {
        "| Check | Measured | Aim | Floor | |": [own.line for own in figures if own.comparison],
        "| Test file | Seconds of one worker, with set-up |": _durations(reports),
        "| For context, and not checked | Measured |": [
            own.line for own in figures if not own.comparison
        ],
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
