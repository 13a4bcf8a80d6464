"""A formula's terms as the columns of a design, for models of days and of animals alike."""

import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from macaqueprep.errors import InputError
from macaqueprep.records.findings import Finding
from macaqueprep.records.names import distinct_labels
from macaqueprep.settings.expressions import Term

Columns = dict[str, np.ndarray]  # by their words

MEAN = ""  # in place of a column's words
# Patterns of the level with which the others are compared, the likeliest first.
ANIMAL_REFERENCES = ("controls?|ctrl|sham|healthy|wt|wildtype",)
SESSION_REFERENCES = (
    "none|baseline|pre|before|off|no",
    "control|ctrl|sham|saline|vehicle|placebo|awake|intact",
    r"(ses-)?(baseline|before|pre)(op|lesion|surgery|drug|inj(ection)?|[\W_].*)?",
)
_STILL_MM = 0.02  # a framewise displacement that noise alone gives
_NOTABLE_RATIO, _FOLLOWS_P = 1.5, 0.01
_MOST_INFLATION = 10.0  # the usual limit


class UnfitDesign(InputError):
    """These animals or days cannot answer the model. The message says why."""


@dataclass(frozen=True)
class Effect:
    label: str  # for the names of files
    words: str


def coded_columns(name: str, values: Sequence[float | str], references: Sequence[str]) -> Columns:
    """Centred, so that beside an interaction a main effect is the average one.

    Levels are compared with the first that matches the `references`, or else in the alphabet.
    """
    if not isinstance(values[0], str):
        return {name: np.array(values) - np.mean(np.array(values))}
    first, *others = sorted(
        map(str, set(values)),
        key=lambda level: (
            *(not re.fullmatch(own, level, re.I) for own in references),
            level.lower(),
        ),
    )
    members = {level: np.array([value == level for value in values], float) for level in others}
    return {f"{name} {level} - {first}": own - own.mean() for level, own in members.items()}


def split_terms(
    terms: Sequence[Term],
    coded: Mapping[str, Columns],
    varying: Collection[str],
    n_parts: int,
    n_units: int,
) -> tuple[Columns, dict[str, Columns]]:
    """For units that have parts: days with their runs, or animals with their sessions.

    The first columns are fitted within each unit: the `MEAN`, and all that is `varying` there. For
    each of those, the others then explain how its fitted weight differs between the units.
    """

    def joined(factors: Sequence[tuple[str, np.ndarray]], n_rows: int) -> tuple[str, np.ndarray]:
        product = np.prod([np.ones(n_rows), *(column for _, column in factors)], axis=0)
        return " x ".join(words for words, _ in factors), product

    within = {MEAN: np.ones(n_parts)}
    between: dict[str, Columns] = {}
    for term in terms:
        for factors in itertools.product(*(coded[name].items() for name in term)):
            named = list(zip(term, factors, strict=True))
            inner, column = joined([own for name, own in named if name in varying], n_parts)
            within.setdefault(inner, column)
            _, column = joined([own for name, own in named if name not in varying], n_units)
            between.setdefault(inner, {})[" x ".join(words for words, _ in factors)] = column
    return within, between


def centred_among(
    coded: Mapping[str, Columns], varying: Collection[str], parts: np.ndarray, units: np.ndarray
) -> dict[str, Columns]:
    """On these parts and units, so that those which a test leaves out shift no main effect."""
    return {
        name: {
            words: own - own[parts if name in varying else units].mean()
            for words, own in columns.items()
        }
        for name, columns in coded.items()
    }


def named_effects(columns: Iterable[str]) -> dict[str, Effect]:
    """By the words of each."""
    words = list(columns)
    labels = distinct_labels(own.replace(" - ", " vs ") for own in words)
    return {own: Effect(label, own) for own, label in zip(words, labels.values(), strict=True)}


def can_tell(design: np.ndarray, column: int) -> bool:
    return bool(np.isclose((np.linalg.pinv(design, 1e-8) @ design)[column, column], 1))


def tied_columns(words: Iterable[str], matrix: np.ndarray) -> list[str]:
    """Those of the first columns that cannot be told apart, if any."""
    units = matrix / (np.linalg.norm(matrix, axis=0) + 1e-30)
    _, sizes, mixes = np.linalg.svd(units)
    pairs = zip(words, mixes[-1], strict=False)
    return [own for own, share in pairs if abs(share) > 1e-3] if sizes[-1] < 1e-6 else []


def judge_inflation(words: Iterable[str], matrix: np.ndarray) -> Iterator[Finding]:
    """For the first columns of a design of full rank, which has a constant."""
    factors = np.sum(np.linalg.pinv(matrix) ** 2, axis=1) * matrix.var(axis=0) * len(matrix)
    for own, factor in zip(words, factors, strict=False):
        if factor > _MOST_INFLATION:
            message = (
                f"{own} is strongly correlated with other terms of the model. That makes its "
                f"variance {factor:.0f} times larger, so a real effect may be missed."
            )
            yield Finding("warn", "model", message)


Rows = Sequence[Mapping[str, float | str]]  # the model's columns, for each run or animal


def judge_motion(rows: Rows, motion_mm: Sequence[float]) -> Iterator[Finding]:
    """`motion_mm` is each row's mean framewise displacement."""
    for name, ratio in _followed(rows, np.array(motion_mm) + _STILL_MM):
        message = (
            f"Head motion differs {ratio:.1f}-fold with {name}. What it leaves in the runs can "
            "pass for an effect on correlations and resting maps. Check the result on runs of "
            "like motion, or add their mean motion to the model as a column."
        )
        yield Finding("warn", "model", message)


def judge_lengths(rows: Rows, n_frames: Sequence[float]) -> Iterator[Finding]:
    for name, ratio in _followed(rows, np.array(n_frames)):
        message = (
            f"The runs' lengths differ {ratio:.1f}-fold with {name}. That alone moves ALFF, fALFF "
            "and ReHo by a few percent, so trust only larger effects, or cut the runs alike."
        )
        yield Finding("warn", "model", message)


def _followed(rows: Rows, amounts: np.ndarray) -> Iterator[tuple[str, float]]:
    """Each column with which the amounts clearly change, and by what factor."""
    for name in rows[0] if len(rows) > 3 and np.ptp(amounts) else ():
        values = np.array([row[name] for row in rows])
        columns = np.unique(values)[:, None] == values if values.dtype.kind == "U" else values[None]
        varying = [1.0 * own for own in columns if len(set(own)) > 1]
        fits = [(stats.linregress(own, np.log(amounts)), np.ptp(own)) for own in varying]
        ratios = [np.exp(abs(fit.slope) * span) for fit, span in fits if fit.pvalue < _FOLLOWS_P]
        if (ratio := max(ratios, default=1)) > _NOTABLE_RATIO:
            yield name, ratio
