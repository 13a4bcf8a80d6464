"""A fault in `check` or its tables would hide a miss, and no slow test would show it."""

import ast
import math

import pytest

from docs.write_figures import PAGES, TABLE, read_rows, with_current_tables
from tests.support.datasets import REPOSITORY
from tests.support.figures import Check, Figure, tables


def test_a_check_refuses_to_go_without_an_aim(check):
    with pytest.raises(TypeError):
        check("Dice", 0.1)


@pytest.mark.parametrize(
    ("value", "comparison", "aim", "floor", "row"),
    [
        (0.9, ">=", 0.9, None, "0.9 | >= 0.9 | >= 0.9 | "),
        (0.9, ">=", 0.9, 0.8, "0.9 | >= 0.9 | >= 0.8 | "),
        (0.8, ">=", 0.9, 0.8, "0.8 | >= 0.9 | >= 0.8 | aim missed"),
        (0.5, ">", 1, 0, "0.5 | > 1 | > 0 | aim missed"),
        (2, "<", 2, 3.5, "2 | < 2 | < 3.5 | aim missed"),
        (3, "<=", 3, 3, "3 | <= 3 | <= 3 | "),
        ("pass", "==", "pass", None, "pass | == pass | == pass | "),
    ],
)
def test_a_value_within_its_floor_passes_and_a_missed_aim_shows(value, comparison, aim, floor, row):
    Check(rows := [])("Dice", value, comparison, aim, floor=floor)
    assert [Figure(*own).line for own in rows] == [f"| Dice | {row} |"]


@pytest.mark.parametrize(
    ("value", "comparison", "aim", "floor"),
    [
        (0.85, ">=", 0.9, None),
        (0.7, ">=", 0.9, 0.8),
        (3.5, "<", 2, 3.5),
        (math.nan, "<=", 2, 3),
        ("pass", "!=", "pass", None),
    ],
)
def test_a_value_past_its_floor_is_recorded_and_fails(value, comparison, aim, floor):
    with pytest.raises(AssertionError, match=f"not {comparison} {floor or aim}"):
        Check(rows := [])("Dice", value, comparison, aim, floor=floor)
    assert Figure(*rows[0]).line.endswith("| FAILED |")


@pytest.mark.parametrize(
    ("comparison", "floor"), [(">=", 2), (">", 2), ("<=", 0), ("<", 0), ("==", 0), ("!=", 2)]
)
def test_a_floor_that_is_no_looser_than_its_aim_is_an_error(comparison, floor):
    with pytest.raises(ValueError, match="no looser"):
        Check([])("Dice", 1, comparison, 1, floor=floor)


def reports_of(path, durations_s, marker="validation", **rows):
    """Those of one test's set-up, call and teardown."""
    test = (f"{path}::test@group", (path, 0, "test"), {marker: 1}, "passed", None)
    return [
        pytest.TestReport(*test, when, duration=duration_s, user_properties=rows.items())
        for when, duration_s in zip(("setup", "call", "teardown"), durations_s, strict=True)
    ]


def test_the_tables_give_each_check_once_and_the_slowest_file_first():
    Check(rows := [])("Dice", 0.85, ">=", 0.9, floor=0.8)
    reports = reports_of("a.py", (0, 5, 0), figures=[*rows, ("Baseline", 0.5)])
    reports += reports_of("b.py", (60, 1, 2)) + reports_of("b.py", (0, 7, 0))
    assert tables(reports).splitlines() == [
        "| Check | Measured | Aim | Floor | |",
        "|---|---|---|---|---|",
        "| Dice | 0.85 | >= 0.9 | >= 0.8 | aim missed |",
        "",
        "| Test file | Seconds of one worker, with set-up |",
        "|---|---|",
        "| b.py | 70 |",
        "| a.py | 5 |",
        "| All files | 75 |",
        "",
        "| For context, and not checked | Measured |",
        "|---|---|",
        "| Baseline | 0.5 |",
    ]


def test_quick_tests_are_not_timed():
    assert tables(reports_of("a.py", (1, 1, 1), marker="quick")) == ""


def test_every_check_in_the_tests_states_its_aim():
    lacking = [
        f"{path.name}:{node.lineno}"
        for path in (REPOSITORY / "tests").glob("*/test_*.py")
        if "check" in (text := path.read_text())
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call)
        and getattr(node.func, "id", "") in ("check", "check_all")
        and len(node.args) < 4
        and not any(isinstance(argument, ast.Starred) for argument in node.args)
    ]
    assert lacking == []


def test_a_page_gets_the_range_and_aim_of_its_figures_and_keeps_unmeasured_rows():
    rows = {"dice": {"Kept (%)": "kept, [ab]$", "Old": "absent", "Time (s)": "time"}}
    page = "Before.\n\n<!-- figures: dice -->\n| Old | 7 | < 8 |\n| Gone | 1 | |\n\nAfter.\n"
    values = {"kept, a": 0.9123, "kept, b": 0.7, "kept, c": 0.1}
    figures = [Figure(name, value, ">=", 0.8, 0.5) for name, value in values.items()]
    assert with_current_tables(page, rows, [*figures, Figure("time", 1234.5)]).splitlines()[5:] == [
        "| Kept (%) | **70 to 91.2** | ≥80 |",
        "| Old | 7 | < 8 |",
        "| Time (s) | 1,230 |  |",
        "",
        "After.",
    ]


def test_the_manual_has_each_listed_table_once_and_with_all_its_figures():
    pages = "".join(page.read_text("utf-8") for page in PAGES)
    assert sorted(name for name, _ in TABLE.findall(pages)) == sorted(read_rows())
    assert with_current_tables(pages, read_rows(), []) == pages, "run `make figures`"
    assert not any("| | |" in rows for _, rows in TABLE.findall(pages))
