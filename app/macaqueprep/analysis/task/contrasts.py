"""Reading `--contrast 'NAME=faces - objects'`. The text is parsed, and never evaluated."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.analysis.task.responses import AUTO, Event, Shape, typical_duration_s, typical_peak
from macaqueprep.errors import UsageError
from macaqueprep.records.names import as_label

OMNIBUS = "omnibus"  # the label of the F test of all conditions
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?(?![\w.])")
_QUOTED = re.compile(r"""(["'`])(.+?)\1""")
_LONGEST_TEXT = 5000
_FORM = "Give a weighted sum, such as 'NAME=faces - (objects + places) / 2'."


@dataclass(frozen=True)
class Contrast:
    label: str
    weights: dict[str, float]  # by condition; none is 0

    def against(self, baseline: Sequence[str]) -> "Contrast":
        """Without these conditions, whose effect is 0 by definition."""
        weights = {name: weight for name, weight in self.weights.items() if name not in baseline}
        if not weights:
            raise UsageError(
                f"The contrast {self.label} names only {', '.join(self.weights)}, which is the "
                "baseline. Add a condition to it, or choose another with --baseline."
            )
        return Contrast(self.label, weights)

    def describe(self) -> str:
        terms = []
        for name, weight in sorted(self.weights.items(), key=lambda term: (term[1] < 0, term[0])):
            factor = "" if abs(weight) == 1 else f"{abs(weight):.4g} * "
            shown = f"`{name}`" if factor and name[0].isdigit() else name
            terms.append(f"{'-' if weight < 0 else '+'} {factor}{shown}")
        return " ".join(terms).removeprefix("+ ")


@dataclass(frozen=True)
class FContrast:
    """Tests whether any of its rows differs from 0."""

    label: str
    rows: tuple[Contrast, ...]

    @property
    def conditions(self) -> set[str]:
        return {name for row in self.rows for name in row.weights}

    def against(self, baseline: Sequence[str]) -> "FContrast":
        return FContrast(self.label, tuple(row.against(baseline) for row in self.rows))

    def describe(self) -> str:
        return "F test of " + "; ".join(row.describe() for row in self.rows)


def parse_f_contrast(text: str, conditions: Sequence[str]) -> FContrast:
    """Semicolons part its rows. So do commas, unless a condition holds one."""
    name, equals, expression = text.partition("=")
    marks = "".join(mark for mark in ";," if not any(mark in known for known in conditions)) or ";"
    parts = [part for part in re.split(f"[{marks}]", expression) if part.strip()] or [""]
    rows = tuple(parse_contrast(name + equals + part, conditions, "--f-contrast") for part in parts)
    return FContrast(rows[0].label, rows)


def parse_contrast(text: str, conditions: Sequence[str], flag: str = "--contrast") -> Contrast:
    name, equals, expression = text.partition("=")
    try:
        if not (equals and name.strip() and len(text) <= _LONGEST_TEXT):
            raise ValueError(f"needs a name and an expression. {_FORM}")
        vector = _evaluate(" ".join(_tokens(expression, conditions)), len(conditions))
    except ValueError as error:
        raise UsageError(f"{flag} {text!r} {error}") from None
    weights = {c: float(w) for c, w in zip(conditions, vector, strict=True) if abs(w) > 1e-12}
    if not weights:
        raise UsageError(f"{flag} {text!r} gives every condition a weight of 0.")
    return Contrast(as_label(name), weights)


def _tokens(expression: str, conditions: Sequence[str]) -> list[str]:
    """Operators and numbers as they are, and each condition as `cN`."""
    tokens: list[str] = []
    rest = expression.replace("\N{MINUS SIGN}", "-").strip()
    while rest:
        quoted, number = _QUOTED.match(rest), _NUMBER.match(rest)
        name = _leading_condition(quoted[2] if quoted else rest, conditions)
        # Conditions may be named 1, 2 and so on; a factor or a divisor is still a number.
        is_factor = number and (tokens[-1:] == ["/"] or rest[number.end() :].lstrip()[:1] == "*")
        if is_factor and number and name and re.match(r"\s*\*\s*[0-9]", rest[number.end() :]):
            raise ValueError("""may take a condition for a factor. Quote it, as in 2 * "3".""")
        if quoted and len(name) == len(quoted[2]):
            token, length = f"c{conditions.index(name)}", quoted.end()
        elif number and (not name or (is_factor and len(name) <= number.end())):
            token, length = repr(float(number[0])), number.end()
        elif name and not quoted:
            token, length = f"c{conditions.index(name)}", len(name)
        elif rest[0] in "+-*/()":
            token, length = rest[0], 1
        else:
            word = quoted[2] if quoted else re.split(r"[-+*/()]", rest)[0].strip()
            known = ", ".join(map(repr, conditions))
            choices = f"The conditions are: {known}." if known else "No chosen run has events."
            raise ValueError(f"names {word!r}, which is no condition. {choices}")
        tokens.append(token)
        rest = rest[length:].lstrip()
    return tokens


def _leading_condition(text: str, conditions: Sequence[str]) -> str:
    """The longest that the text starts with. Letter case matters only where it tells two apart."""
    matches = [
        name
        for name in conditions
        if text[: len(name)].lower() == name.lower() and not re.match(r"[\w.]", text[len(name) :])
    ]
    longest = [name for name in matches if len(name) == max(map(len, matches))]
    if len(longest) == 1:
        return longest[0]
    return next((name for name in longest if text.startswith(name)), "")


def _evaluate(source: str, n_conditions: int) -> np.ndarray:
    def value(node: ast.expr) -> np.ndarray:
        """A number, as an array with no axis, or a weight for each condition."""
        match node:
            case ast.Constant(float(number)):
                return np.array(number)
            case ast.Name(name) if name[1:].isdecimal():
                return (np.arange(n_conditions) == int(name[1:])).astype(float)
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return -value(operand) if isinstance(sign, ast.USub) else value(operand)
            case ast.BinOp(left, operator, right):
                a, b = value(left), value(right)
                if isinstance(operator, ast.Add | ast.Sub) and a.ndim == b.ndim:
                    return a + b if isinstance(operator, ast.Add) else a - b
                if isinstance(operator, ast.Mult) and a.ndim + b.ndim < 2:
                    return a * b
                if isinstance(operator, ast.Div) and b.ndim == 0:
                    return a / b
        raise SyntaxError

    try:
        with np.errstate(all="ignore"):
            vector = value(ast.parse(source, mode="eval").body)
    except (SyntaxError, RecursionError, MemoryError):
        vector = np.array(np.nan)
    if vector.ndim != 1 or not np.all(np.abs(vector) < 1e12):
        raise ValueError(f"is not understood. {_FORM}")
    return vector


@dataclass(frozen=True)
class ScaledContrast:
    contrast: Contrast
    duration_s: float  # of the event whose peak response the effect stands for
    weights: dict[str, float]


def scale_contrast(
    contrast: Contrast, events: Sequence[Event], is_mion: bool, shape: Shape = AUTO
) -> ScaledContrast:
    """One scale for all its conditions. Each one's own peak would favour the longer events."""
    own = [event for event in events if event.condition in contrast.weights]
    peak = typical_peak(own, is_mion, shape)
    weights = {name: weight * peak for name, weight in contrast.weights.items()}
    return ScaledContrast(contrast, typical_duration_s(own), weights)
