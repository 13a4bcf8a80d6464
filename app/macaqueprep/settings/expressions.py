"""Rules such as `fixation<0.85`, and group models such as `age + sex * group`.

The text is parsed, and never evaluated.
"""

import math
import operator
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from macaqueprep.errors import UsageError
from macaqueprep.records.names import as_label

_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}
_RULE = re.compile(r"([^<>=!]+)(<=|>=|==|!=|<|>)\s*([-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?)\s*")

Term = tuple[str, ...]  # a column, or those of an interaction
_NAME = r"\s*\w[\w.\s-]*"
_TERM = rf"{_NAME}(\*{_NAME}){{0,2}}"


@dataclass(frozen=True)
class Rule:
    column: str
    comparison: str
    limit: float

    def __str__(self) -> str:
        return f"{self.column} {self.comparison} {self.limit:g}"

    def is_met(self, values: Any) -> Any:
        """Of a number or an array. An unknown value meets no rule."""
        is_known = operator.eq(values, values)
        return _COMPARISONS[self.comparison](values, self.limit) & is_known


def column_name(text: str) -> str:
    """As every table's columns are named here: in lower case, with underscores between words."""
    return re.sub(r"[\s-]+", "_", text.strip().lower())


def parse_rules(flag: str, texts: Iterable[str]) -> tuple[Rule, ...]:
    return tuple(_parse(flag, text) for text in texts)


def _parse(flag: str, text: str) -> Rule:
    match = _RULE.fullmatch(text)
    try:
        limit = float(match[3]) if match else math.nan
    except ValueError:
        limit = math.nan
    if not (match and match[1].strip() and math.isfinite(limit)):
        raise UsageError(
            f"{flag} {text!r} is not understood. Give a column, one of {' '.join(_COMPARISONS)}, "
            "and a number, in quotes: 'fixation<0.85'. For several rules, give each by itself."
        )
    return Rule(column_name(match[1]), match[2], limit)


def parse_localiser(text: str) -> tuple[str, str]:
    """The label of a task, and that of one of its maps."""
    task, _, name = (part.strip() for part in text.partition(":"))
    if not (task and name):
        raise UsageError(
            f"--localiser {text!r} is not understood. Give a task and one of its contrasts, "
            "conditions or conjunctions, as in faces:faceArea."
        )
    return task.removeprefix("task-"), as_label(name)


def parse_terms(text: str, flag: str = "--group-model") -> list[Term]:
    """An interaction, written `a * b` or `a:b`, always brings its main effects."""
    from formulaic import Formula  # which loads pandas

    table = (
        "participants.tsv or sessions.tsv"
        if flag == "--group-model"
        else "sessions.tsv or scans.tsv"
    )
    plain = text.strip().removeprefix("~").replace(":", "*")
    if not re.fullmatch(rf"{_TERM}(\+{_TERM})*", plain):
        raise UsageError(
            f"{flag} {text!r} is not understood. Give columns of {table} with "
            "+ between them, or * for an interaction: 'age + sex * group'."
        )
    # In backticks, a name is only ever a column, even with a space or a hyphen in it.
    formula = Formula(re.sub(_NAME, lambda name: f"`{column_name(name[0])}`", plain))
    terms = [tuple(f.expr for f in term.factors) for term in formula if "1" not in term.factors]
    if not terms:
        raise UsageError(f"{flag} {text!r} names no column of {table}.")
    return terms
