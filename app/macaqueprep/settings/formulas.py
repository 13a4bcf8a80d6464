"""`--group-model 'age + sex * group'`. The text is parsed, and never evaluated."""

import re

from macaqueprep.errors import UsageError
from macaqueprep.settings.rules import column_name

Term = tuple[str, ...]  # a column, or those of an interaction
_NAME = r"\s*\w[\w.\s-]*"
_TERM = rf"{_NAME}(\*{_NAME}){{0,2}}"


def parse_terms(text: str) -> list[Term]:
    """An interaction, written `a * b` or `a:b`, always brings its main effects."""
    from formulaic import Formula  # which loads pandas

    plain = text.strip().removeprefix("~").replace(":", "*")
    if not re.fullmatch(rf"{_TERM}(\+{_TERM})*", plain):
        raise UsageError(
            f"--group-model {text!r} is not understood. Give columns of participants.tsv with "
            "+ between them, or * for an interaction: 'age + sex * group'."
        )
    # In backticks, a name is only ever a column, even with a space or a hyphen in it.
    formula = Formula(re.sub(_NAME, lambda name: f"`{column_name(name[0])}`", plain))
    terms = [tuple(f.expr for f in term.factors) for term in formula if "1" not in term.factors]
    if not terms:
        raise UsageError(f"--group-model {text!r} names no column of participants.tsv.")
    return terms
