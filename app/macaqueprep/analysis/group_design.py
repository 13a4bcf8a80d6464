"""The design of a group model: a row for each animal, and a column for each thing to test."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.analysis.permutation import LinearTest
from macaqueprep.errors import InputError
from macaqueprep.records.names import distinct_labels
from macaqueprep.settings.expressions import Term

_LEAST_FREEDOM = 4  # with fewer, the spread between animals is hardly known
_REFERENCE_LEVELS = ("control", "controls", "ctrl", "sham", "healthy", "wt", "wildtype")
_MOST_INFLATION = 10.0  # the usual limit


class UnfitDesign(InputError):
    """These animals cannot answer the model. The message says why."""


@dataclass(frozen=True)
class Effect:
    label: str  # for the names of files
    words: str


@dataclass(frozen=True, eq=False)
class GroupDesign:
    animals: list[str]
    effects: list[Effect]
    matrix: np.ndarray  # (animal, effect), and a constant last

    def tests(self, values: np.ndarray) -> Iterator[tuple[Effect, LinearTest]]:
        """`values` is (animal, signal). Each effect is tested beside all the others."""
        for place, effect in enumerate(self.effects):
            yield effect, LinearTest(values, np.roll(self.matrix, -place, axis=1))

    def collinear(self) -> dict[str, float]:
        """By effect, where it is large: how many times the others raise its variance."""
        correlations = np.atleast_2d(np.corrcoef(self.matrix[:, :-1].T))
        pairs = zip(self.effects, np.diag(np.linalg.inv(correlations)), strict=True)
        return {effect.words: float(factor) for effect, factor in pairs if factor > _MOST_INFLATION}


@dataclass(frozen=True, eq=False)
class GroupModel:
    formula: str
    terms: Sequence[Term]
    values: Mapping[str, Mapping[str, float | str]]  # by column and animal
    alpha: float

    def lacking(self, animal: str) -> list[str]:
        return [column for column, values in self.values.items() if animal not in values]

    def design(self, candidates: Sequence[str]) -> GroupDesign:
        """For those that have every column. Raises `UnfitDesign`."""
        animals = [animal for animal in candidates if not self.lacking(animal)]
        if len(animals) < 2 + _LEAST_FREEDOM:
            raise UnfitDesign(_too_few(len(animals), 1 + len(self.terms)))
        coded = {n: _coded(n, [own[a] for a in animals]) for n, own in self.values.items()}
        columns = {
            " x ".join(words for words, _ in parts): np.prod([part for _, part in parts], axis=0)
            for term in self.terms
            for parts in itertools.product(*(coded[name].items() for name in term))
        }
        matrix = np.column_stack([*columns.values(), np.ones(len(animals))])
        if len(animals) < matrix.shape[1] + _LEAST_FREEDOM:
            raise UnfitDesign(_too_few(len(animals), matrix.shape[1]))
        if tied := tied_columns(columns, matrix):
            raise UnfitDesign(
                f"In these animals, {' and '.join(tied)} cannot be told apart. Drop a term."
            )
        self._check_permutations(matrix)
        return GroupDesign(animals, named_effects(columns), matrix)

    def _check_permutations(self, matrix: np.ndarray) -> None:
        counts = list(Counter(map(tuple, matrix.round(9))).values())
        n_orders = math.factorial(len(matrix)) // math.prod(map(math.factorial, counts))
        if len(counts) == 2 and counts[0] == counts[1]:
            n_orders //= 2  # swapping two equal groups changes only the sign
        n_orders = min(n_orders, 2 ** (len(matrix) - 1))
        if n_orders * self.alpha < 1:
            raise UnfitDesign(
                f"These {len(matrix)} animals can be arranged in only {n_orders} ways, so no "
                f"corrected p could reach {self.alpha:g}. More animals are needed."
            )


def _too_few(n_animals: int, n_columns: int) -> str:
    return (
        f"Only {n_animals} animal(s) have the result and every column. A model with "
        f"{n_columns - 1} effect(s) needs {n_columns + _LEAST_FREEDOM} or more, to leave "
        f"{_LEAST_FREEDOM} degrees of freedom."
    )


def _coded(name: str, values: Sequence[float | str]) -> dict[str, np.ndarray]:
    counts = Counter(values)
    if len(counts) < 2:
        raise UnfitDesign(f"All these animals have the same {name}. Drop that term.")
    if lone := [level for level, count in counts.items() if count < 2 and isinstance(level, str)]:
        raise UnfitDesign(
            f"Only one animal has {lone[0]!r} as its {name}, and a level needs two. "
            "Check the spelling."
        )
    return coded_columns(name, values, [_REFERENCE_LEVELS])


def coded_columns(
    name: str, values: Sequence[float | str], references: Sequence[Sequence[str]]
) -> dict[str, np.ndarray]:
    """By their words. Centred, so that beside an interaction a main effect is the average one.

    Levels are compared with the first that is among the `references`, or else in the alphabet.
    """
    if not isinstance(values[0], str):
        return {name: np.array(values) - np.mean(np.array(values))}
    first, *others = sorted(
        map(str, set(values)),
        key=lambda level: (*(level.lower() not in own for own in references), level.lower()),
    )
    members = {level: np.array([value == level for value in values], float) for level in others}
    return {f"{name} {level} - {first}": own - own.mean() for level, own in members.items()}


def named_effects(columns: Iterable[str]) -> list[Effect]:
    """From the words of each."""
    words = list(columns)
    labels = distinct_labels(own.replace(" - ", " vs ") for own in words)
    return [Effect(label, own) for own, label in zip(words, labels.values(), strict=True)]


def tied_columns(words: Iterable[str], matrix: np.ndarray) -> list[str]:
    """Those of the first columns that cannot be told apart, if any."""
    units = matrix / (np.linalg.norm(matrix, axis=0) + 1e-30)
    _, sizes, mixes = np.linalg.svd(units)
    pairs = zip(words, mixes[-1], strict=False)
    return [own for own, share in pairs if abs(share) > 1e-3] if sizes[-1] < 1e-6 else []
