"""`--group-model 'age + sex * group'`. The text is parsed, and never evaluated."""

import re
from itertools import combinations

from macaqueprep.errors import UsageError
from macaqueprep.settings.rules import column_name

Term = tuple[str, ...]  # a column, or those of an interaction
_MOST_FACTORS = 3


def parse_terms(text: str) -> list[Term]:
    """An interaction, written `a * b` or `a:b`, always brings its main effects."""
    terms: dict[frozenset[str], Term] = {}
    for part in text.strip().removeprefix("~").split("+"):
        names = [name.strip() for name in re.split(r"[*:]", part)]
        if len(names) > _MOST_FACTORS or not all(re.fullmatch(r"\w[\w. -]*", n) for n in names):
            raise UsageError(
                f"--group-model {text!r} is not understood. Give columns of participants.tsv with "
                "+ between them, or * for an interaction: 'age + sex * group'."
            )
        columns = list(dict.fromkeys(column_name(name) for name in names if name != "1"))
        for size in range(1, len(columns) + 1):
            for term in combinations(columns, size):
                terms.setdefault(frozenset(term), term)
    if not terms:
        raise UsageError(f"--group-model {text!r} names no column of participants.tsv.")
    return sorted(terms.values(), key=len)
