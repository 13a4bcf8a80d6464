"""The design of a model of one animal's days, and its tests.

A column that is the same all day compares sessions. One that changes within a day compares that
day's runs, and the days are then the samples of that difference.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from macaqueprep.analysis.design_columns import (
    SESSION_REFERENCES,
    Columns,
    Effect,
    UnfitDesign,
    can_tell,
    centred_among,
    coded_columns,
    judge_inflation,
    named_effects,
    split_terms,
    tied_columns,
)
from macaqueprep.analysis.estimates import Estimate
from macaqueprep.analysis.mixed_effects import fitted_weight, fixed_effects, mixed_regression
from macaqueprep.analysis.permutation import LinearTest
from macaqueprep.analysis.variation import Neighbourhoods
from macaqueprep.records.findings import Finding, some_of
from macaqueprep.settings.expressions import Term

_LEAST_FREEDOM = 3  # with fewer, nothing but a huge effect could pass
_LIKE_THE_ORDER = 0.8  # a correlation with the order of the sessions


@dataclass(frozen=True, eq=False)
class _Comparison:
    """Of one number from each of some days: their mean, or one column's effect within them."""

    within: np.ndarray  # (run, column): a constant, and what changes within a day
    column: int
    days: list[int]
    design: np.ndarray | None  # (day, column). None if days are too few, and runs are the units.
    effects: dict[int, Effect]  # by column of the design

    @property
    def words(self) -> str:
        how = "Runs compared within their day, in" if self.column else "A comparison of"
        if self.design is None:
            return f"{how} {len(self.days)} session(s). With so few, it speaks only of these days"
        return f"{how} {len(self.days)} sessions. It speaks of this animal on any such day"


@dataclass(frozen=True, eq=False)
class SessionDesign:
    days: list[np.ndarray]  # the places of each session's runs
    comparisons: list[_Comparison]
    findings: list[Finding]

    def describe(self) -> list[str]:
        """A line for each effect."""
        return [f"{e.words}. {own.words}" for own in self.comparisons for e in own.effects.values()]

    def tests(
        self, runs: Sequence[Estimate], neighbourhoods: Neighbourhoods
    ) -> Iterator[tuple[Effect, Estimate, str]]:
        """Each effect is tested beside all others. The words say what its result speaks of."""
        response = fixed_effects(runs)
        for own in self.comparisons:
            days = [self.days[n] for n in own.days]
            if own.design is None:
                places, design = _run_design(self.days, own.within, own.column)
                units = [runs[n] for n in places]
            else:
                design = own.design
                units = [
                    fitted_weight([runs[n] for n in day], own.within[day], own.column)
                    for day in days
                ]
            weights = mixed_regression(units, design, neighbourhoods, response)
            yield from (
                (effect, weights[column], own.words) for column, effect in own.effects.items()
            )

    def plain_tests(self, values: np.ndarray) -> Iterator[tuple[Effect, Estimate]]:
        """By least squares, for (day, signal) values that come without an error."""
        (own,) = self.comparisons
        assert own.design is not None
        for column, effect in own.effects.items():
            design = np.roll(own.design, -column, axis=1)
            yield effect, LinearTest(values, design, np.zeros(len(design), int)).estimate


def session_design(
    terms: Sequence[Term],
    sessions: Sequence[str | None],
    values: Sequence[Mapping[str, float | str]],
) -> SessionDesign:
    """From each run's session and its columns, in the order of time. Raises `UnfitDesign`."""
    if not values:
        raise UnfitDesign("No run has a value in every column.")
    labels = list(dict.fromkeys(sessions))
    days = [np.flatnonzero([own == label for own in sessions]) for label in labels]
    cells = {name: [run[name] for run in values] for name in values[0]}
    varies = {n for n, own in cells.items() if any(len({own[r] for r in d}) > 1 for d in days)}
    coded = {
        name: _coded(name, own if name in varies else [own[d[0]] for d in days], name in varies)
        for name, own in cells.items()
    }
    within, between = split_terms(terms, coded, varies, len(sessions), len(days))
    effects = named_effects(words for own in between.values() for words in own)
    matrix = np.column_stack(list(within.values()))
    comparisons, findings = [], []
    for inner_words, columns in between.items():
        column = list(within).index(inner_words)
        able = [n for n, day in enumerate(days) if can_tell(matrix[day], column)]
        own = matrix
        if able:
            used = centred_among(
                coded, varies, np.concatenate([days[n] for n in able]), np.array(able)
            )
            inside, among = split_terms(terms, used, varies, len(sessions), len(days))
            own, columns = np.column_stack(list(inside.values())), among[inner_words]
        design = _day_design(columns, able, inner_words)
        if design is None:
            _check_runs(inner_words, days, own, column)
        named = dict(enumerate(effects[words] for words in columns))
        comparisons.append(_Comparison(own, column, able, design, named))
        if idle := [f"ses-{label}" for n, label in enumerate(labels) if n not in able]:
            message = (
                f"{some_of(idle)} add(s) nothing to {' or '.join(columns)}, since "
                f"{' and '.join(sorted(varies))} does not change within such a day."
            )
            findings.append(Finding("warn" if len(idle) > len(able) else "note", "model", message))
        if design is not None:
            findings += _judge(list(columns), design)
    return SessionDesign(days, comparisons, findings)


def _coded(name: str, values: Sequence[float | str], is_of_runs: bool) -> Columns:
    counts = Counter(values)
    if len(counts) < 2:
        raise UnfitDesign(f"All these runs have the same {name}. Drop that term.")
    lone = [value for value, count in counts.items() if count < 2]
    if lone and (isinstance(lone[0], str) or len(counts) == 2):
        unit = "run" if is_of_runs else "session"
        raise UnfitDesign(
            f"Only one {unit} has {lone[0]!r} as its {name}, so that cannot be told from an odd "
            f"{unit}. It takes two or more of each."
        )
    return coded_columns(name, values, SESSION_REFERENCES)


def _day_design(
    columns: Mapping[str, np.ndarray], days: Sequence[int], inner_words: str
) -> np.ndarray | None:
    """With the tested columns first. None if the runs may stand in for too few days."""
    design = np.column_stack(list(columns.values()))
    if not inner_words:  # otherwise the effect within days is the constant
        design = np.column_stack([design, np.ones(len(design))])
    design, least = design[list(days)], design.shape[1] + _LEAST_FREEDOM
    if len(days) < least and list(columns) == [inner_words]:
        return None
    if len(days) < least:
        raise UnfitDesign(
            f"Only {len(days)} session(s) can show {' and '.join(columns)}. That takes {least} or "
            f"more, to leave {_LEAST_FREEDOM} degrees of freedom. Further runs do not help."
        )
    if tied := tied_columns(columns, design):
        raise UnfitDesign(
            f"In these sessions, {' and '.join(tied)} cannot be told apart. Drop a term, or add "
            "sessions in which they do not go together."
        )
    return design


def _run_design(
    days: Sequence[np.ndarray], within: np.ndarray, column: int
) -> tuple[np.ndarray, np.ndarray]:
    """The runs that have another on their day; and that column, with a basis of all others."""
    days = [day for day in days if len(day) > 1]
    places = np.concatenate(days)
    others = [*(np.isin(places, day) for day in days), *np.delete(within, column, 1)[places].T]
    basis = linalg.orth(np.column_stack(others).astype(float), 1e-8)
    return places, np.column_stack([within[places, column], basis])


def _check_runs(words: str, days: Sequence[np.ndarray], within: np.ndarray, column: int) -> None:
    places, design = _run_design(days, within, column)
    if not can_tell(design, 0):
        raise UnfitDesign(
            f"No session has runs that show {words} apart from the other terms. If two treatments "
            "are on different days, give one column for the day's treatment and one for before and "
            "after, as in 'phase * drug'."
        )
    if (lacking := design.shape[1] + _LEAST_FREEDOM - len(places)) > 0:
        raise UnfitDesign(
            f"Only {len(places)} runs can be compared within their day for {words}. That takes "
            f"{lacking} more, to leave {_LEAST_FREEDOM} degrees of freedom."
        )


def _judge(words: Sequence[str], design: np.ndarray) -> Iterator[Finding]:
    """The design is of days, in their order."""
    yield from judge_inflation(words, design)
    tested = {own: column for own, column in zip(words, design.T, strict=False) if np.ptp(column)}
    if not tested:
        return
    correlations = np.corrcoef([*tested.values(), np.arange(len(design))])
    like_order = np.abs(correlations[-1, :-1]) > _LIKE_THE_ORDER
    for own, is_like_order in zip(tested, like_order, strict=True):
        if is_like_order and like_order.sum() == 1 and len(set(tested[own])) == 2:
            message = (
                f"{own} follows the order of the sessions, so a drift over time would look the "
                "same. To tell them apart, add a column such as week to the model."
            )
            yield Finding("note", "model", message)
