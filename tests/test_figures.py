"""A check with no target would pass at any value, and the slow tests would not show it for long."""

import ast

import pytest

from tests.support.datasets import REPOSITORY


def test_a_check_refuses_to_go_without_a_target(check):
    with pytest.raises(TypeError):
        check("Dice", 0.1)


def test_every_check_in_the_tests_states_its_target():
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
