"""Each check records its figure, and `make validate` ends with a table of them."""

import operator

import pytest

from tests.support.datasets import NMT_DIR, REPOSITORY, call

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


def process(bids_dir, output_dir, *flags):
    result = call(
        "macaqueprep", bids_dir, output_dir, "participant", "--template-dir", NMT_DIR, *flags
    )
    assert result.returncode in (0, 1), result.stderr
    return result.returncode


@pytest.fixture(scope="session")
def run_macaqueprep(real_data):
    return process


@pytest.fixture(scope="session")
def three_animals(real_data, tmp_path_factory):
    output = tmp_path_factory.mktemp("three-animals")
    assert process(real_data / "bids", output) == 0
    return output


def pytest_terminal_summary(terminalreporter):
    if _rows:
        text = "\n".join(["| Check | Measured | Target | |", "|---|---|---|---|", *_rows])
        terminalreporter.write_line(f"\n{text}\n")
        (REPOSITORY / "build").mkdir(exist_ok=True)
        (REPOSITORY / "build/validation.md").write_text(text + "\n")
