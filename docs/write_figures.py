"""Writes the tables of Validation and Performance from the figures that the checks last stored.

`figures.toml` has each table's rows: its words, and a regular expression for the names of its
figures. A page has a line such as `<!-- figures: motion -->` where that table goes.
"""

import json
import re
import sys
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path

from tests.support.figures import STORE, Figure

DOCS = Path(__file__).parent
PAGES = (DOCS / "validation.md", DOCS / "performance.md")
TABLE = re.compile(r"^<!-- figures: (\S+) -->\n((?:\|.*\n)*)", re.MULTILINE)
_HEAD = ["| Check | Measured | Aim |", "|---|---|---|"]
_SIGNS = {">=": "≥", "<=": "≤", "==": "", "!=": "not "}

Rows = Mapping[str, str]  # the pattern for each row's words


def read_rows() -> dict[str, Rows]:
    return tomllib.loads((DOCS / "figures.toml").read_text("utf-8"))


def stored_figures() -> list[Figure]:
    """Each name starts with that of its test or benchmark."""
    stored = (json.loads(path.read_text()) for path in STORE.glob("*.json"))
    return [
        Figure(f"{own['source']}: {name}", *rest)
        for own in stored
        for name, *rest in own["figures"]
    ]


def with_current_tables(page: str, tables: Mapping[str, Rows], figures: Sequence[Figure]) -> str:
    """A row whose checks have not been run here stays as it is."""

    def table(match: re.Match[str]) -> str:
        before = {line.split(" | ")[0]: line for line in match[2].splitlines()}
        lines = [f"<!-- figures: {match[1]} -->", *_HEAD]
        for words, pattern in tables[match[1]].items():
            own = [figure for figure in figures if re.search(pattern, figure.name)]
            if not own:
                print(f"Not measured here: {words}", file=sys.stderr)
            lines.append(_line(words, own) if own else before.get(f"| {words}", f"| {words} | | |"))
        return "\n".join(lines) + "\n"

    return TABLE.sub(table, page)


def _line(words: str, figures: Sequence[Figure]) -> str:
    """With the range of the figures. Words that end in (%) are of shares."""
    scale = 100 if words.endswith("(%)") else 1
    measured = _range([own.value for own in figures], scale)
    n_missed = sum(not own.reaches(own.aim) for own in figures)
    aims = []
    for comparison in sorted({own.comparison for own in figures} - {""}, reverse=True):
        limits = [own.aim for own in figures if own.comparison == comparison]
        aims.append(_SIGNS.get(comparison, comparison) + _range(limits, scale))
    return f"| {words} | {f'**{measured}**' if n_missed else measured} | {', '.join(aims)} |"


def _range(values: Sequence[float | str], scale: int) -> str:
    if isinstance(values[0], str):
        return ", ".join(sorted(set(values)))
    ends = (f"{float(f'{scale * own:.3g}'):,g}" for own in (min(values), max(values)))
    return " to ".join(dict.fromkeys(ends))


if __name__ == "__main__":
    rows, figures = read_rows(), stored_figures()
    for path in PAGES:
        path.write_text(with_current_tables(path.read_text("utf-8"), rows, figures), "utf-8")
