"""The design of a group model, and its tests.

The animal is always the unit. What changes between its sessions is first fitted within it, and
those fitted effects are then compared between animals. So no permutation can part its sessions.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from macaqueprep.analysis.design_columns import (
    ANIMAL_REFERENCES,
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
from macaqueprep.analysis.permutation import LinearTest
from macaqueprep.records.findings import Finding, some_of
from macaqueprep.records.names import animal_name
from macaqueprep.settings.expressions import Term

Value = float | str
SITE = "site"
_LEAST_FREEDOM = 4  # with fewer, the spread between animals is hardly known
_MOST_BY_SITE = 0.98  # of a column's variance
_LEAST_ORDERS_WITHIN_SITES = 100
_AS_GROUPS = " If only some animals are treated, name them as a group, as in 'group * time'."
_LEAST_OWN_CHANGE = 0.1  # of a change's mean square: the part in which animals differ


@dataclass(frozen=True)
class Visit:
    """One measurement of an animal. It may be the mean of several sessions."""

    animal: str
    sessions: tuple[str | None, ...] = (None,)
    weight: float = 1.0  # beside the animal's others


@dataclass(frozen=True, eq=False)
class Comparison:
    """Of one number from each of some animals: its mean, or one column's effect within it."""

    animals: list[str]
    shares: list[dict[Visit, float]]  # each visit's part in that number
    matrix: np.ndarray  # (animal, column), with a constant among them
    effects: list[Effect]  # of the first columns. The others only adjust.
    sites: np.ndarray  # a number for each animal's
    is_within: bool
    is_plain_mean: bool  # then a visit that lacks a signal can be passed over

    def summaries(self, values: Mapping[Visit, np.ndarray]) -> np.ndarray:
        """(animal, signal)."""
        summaries = []
        for own in self.shares:
            parts, signals = np.array(list(own.values())), np.array([values[v] for v in own])
            if self.is_plain_mean:
                totals = parts @ np.isfinite(signals)
                signals = np.nan_to_num(signals) / np.where(totals > 0, totals, np.nan)
            summaries.append(parts @ signals)
        return np.array(summaries)

    def tests(self, summaries: np.ndarray) -> Iterator[tuple[Effect, LinearTest]]:
        """Each effect is tested beside all the others."""
        for place, effect in enumerate(self.effects):
            design = np.roll(self.matrix, -place, axis=1)
            yield effect, LinearTest(summaries, design, _blocks(self.matrix, place, self.sites))


@dataclass(frozen=True, eq=False)
class GroupDesign:
    rows: dict[str, dict[str, Value]]  # by animal: the columns that do not change within it
    comparisons: list[Comparison]
    covariates: np.ndarray  # (animal, column): those of `rows` as numbers, without the site
    findings: list[Finding]

    @property
    def animals(self) -> list[str]:
        return list(self.rows)

    def tests(self, values: Mapping[Visit, np.ndarray]) -> Iterator[tuple[Effect, LinearTest]]:
        for own in self.comparisons:
            yield from own.tests(own.summaries(values))

    def describe(self) -> Iterator[str]:
        """A line for each comparison."""
        for own in self.comparisons:
            effects = "; ".join(effect.words for effect in own.effects)
            yield f"{'within' if own.is_within else 'over'} {len(own.animals)} animals: {effects}"


@dataclass(frozen=True, eq=False)
class GroupModel:
    """If it has a column for the site, every effect is adjusted for that, be it a term or not."""

    formula: str
    terms: Sequence[Term]
    values: Mapping[str, Mapping[tuple[str, str | None], Value]]  # by column, animal and session
    alpha: float

    @cached_property
    def changing(self) -> dict[str, float]:
        """The columns that change within an animal, with that share of their variance."""
        shares = {}
        for name, cells in self.values.items():
            values = pd.Series(list(cells.values()))
            by_animal = values.groupby([animal for animal, _ in cells])
            if len(values) and by_animal.nunique().max() > 1:
                is_words = isinstance(values[0], str)
                shares[name] = (
                    1.0 if is_words else (values - by_animal.transform("mean")).var() / values.var()
                )
        return shares

    @cached_property
    def repeated(self) -> list[str]:
        """Those that compare an animal's sessions, unlike an age that mostly differs by animal."""
        return [name for name, share in self.changing.items() if share > 0.5]

    def lacking(self, visit: Visit) -> list[str]:
        return [name for name in self.values if not self._cells(name, [visit])]

    def design(self, candidates: Sequence[Visit]) -> GroupDesign:
        """For those that have every column. Raises `UnfitDesign`."""
        known = [visit for visit in candidates if not self.lacking(visit)]
        visits = [v for v in known if all(len({*self._cells(n, [v])}) < 2 for n in self.repeated)]
        if len(visits) == len(known):
            return self._design(visits, [])
        mixed = some_of([animal_name(visit.animal) for visit in known if visit not in visits])
        message = (
            f"For {mixed}, the result is the mean of sessions that differ in "
            f"{' or '.join(self.repeated)}. Run the participant level again, and for anatomies "
            "give it --subject-anatomical-reference sessionwise."
        )
        try:
            return self._design(visits, [Finding("warn", "model", f"{message} They are left out.")])
        except UnfitDesign as error:
            raise UnfitDesign(message) from error

    def _cells(self, name: str, visits: Iterable[Visit]) -> list[Value]:
        keys = ((visit.animal, session) for visit in visits for session in visit.sessions)
        return [self.values[name][key] for key in keys if key in self.values[name]]

    def _mean(self, name: str, visits: Iterable[Visit]) -> float:
        return float(np.mean(np.array(self._cells(name, visits))))

    def _design(self, visits: Sequence[Visit], findings: list[Finding]) -> GroupDesign:
        rows = self._animal_rows(visits, findings)
        visits = [visit for visit in visits if visit.animal in rows]
        if len(rows) < 2 + _LEAST_FREEDOM and self.terms:
            raise UnfitDesign(self._too_few(len(rows), 1 + len(self.terms)))
        sites = np.unique([own.get(SITE, "") for own in rows.values()], return_inverse=True)[1]
        terms = [own for own in self.terms if sites.any() or SITE not in {*own} - {*self.repeated}]
        if self.terms and not terms:
            raise UnfitDesign("All these animals have the same site. Drop that term.")
        coded = {}
        for name in dict.fromkeys(name for term in terms for name in term):
            is_repeated = name in self.repeated
            of_visits = [self._cells(name, [visit])[0] for visit in visits]
            cells = of_visits if is_repeated else [row[name] for row in rows.values()]
            coded[name] = _coded(name, cells, is_repeated)
        plain = (own for name, own in coded.items() if name not in (SITE, *self.repeated))
        covariates = {words: column for own in plain for words, column in own.items()}
        _refuse_what_site_explains(covariates, sites)
        within, between = split_terms(terms, coded, self.repeated, len(visits), len(rows))
        effects = named_effects(words for own in between.values() for words in own)
        matrix = np.column_stack(list(within.values()))
        comparisons, refusals = [], []
        for inner, columns in between.items():
            shares = _shares(visits, matrix, list(within).index(inner))
            if shares:
                shares, columns = self._among_able(terms, coded, visits, list(shares), inner)
            is_able = np.isin(list(rows), list(shares))
            tested = {words: column[is_able] for words, column in columns.items()}
            idle = some_of([animal_name(animal) for animal in rows if animal not in shares])
            lack = (
                f"{idle} add(s) nothing to {' or '.join(columns)}, for lack of sessions that "
                f"differ in {' apart from '.join(self.repeated)}."
            )
            changes = self._changes(shares, inner, findings) if inner and shares else {}
            try:
                design = self._checked_matrix(tested, changes, inner, sites[is_able])
            except UnfitDesign as error:
                if is_able.all():
                    raise
                refusals.append(f"{lack} So that is not tested. {error}")
                continue
            named = [effects[words] for words in columns]
            given = (list(shares), list(shares.values()), design, named, sites[is_able])
            comparisons.append(Comparison(*given, bool(inner), is_plain_mean=len(within) == 1))
            findings += judge_inflation(columns, design)
            findings += [Finding("warn", "model", lack)] * (not is_able.all())
        if refusals and not any(own.is_within for own in comparisons):
            raise UnfitDesign(refusals[0] + _AS_GROUPS * (len(self.repeated) > 1))
        findings += [Finding("warn", "model", message) for message in refusals]
        others = np.reshape(list(covariates.values()), (len(covariates), len(rows))).T
        return GroupDesign(rows, comparisons, others, findings)

    def _among_able(
        self,
        terms: Sequence[Term],
        coded: Mapping[str, Columns],
        visits: Sequence[Visit],
        able: Sequence[str],
        inner: str,
    ) -> tuple[dict[str, dict[Visit, float]], Columns]:
        """The shares of the animals that can show `inner`, and its columns as centred on those."""
        animals = list(dict.fromkeys(visit.animal for visit in visits))
        are_used, is_able = np.isin([own.animal for own in visits], able), np.isin(animals, able)

        def split(own: Mapping[str, Columns]) -> tuple[Columns, dict[str, Columns]]:
            centred = centred_among(own, self.repeated, are_used, is_able)
            return split_terms(terms, centred, self.repeated, len(visits), len(animals))

        within = split(coded)[0]
        used = [visit for visit in visits if visit.animal in able]
        matrix = np.column_stack(list(within.values()))[are_used]
        shares = _shares(used, matrix, list(within).index(inner))
        if self.repeated and not inner:  # a size is taken at the same time as what it adjusts
            for name in {*self.changing} & {*coded} - {*self.repeated}:
                sizes = [self._weighted(name, shares.get(animal, {})) for animal in animals]
                coded = {**coded, name: {name: np.array(sizes)}}
        return shares, split(coded)[1][inner]

    def _weighted(self, name: str, shares: Mapping[Visit, float]) -> float:
        return sum(part * self._mean(name, [visit]) for visit, part in shares.items())

    def _changes(
        self, shares: Mapping[str, Mapping[Visit, float]], inner: str, findings: list[Finding]
    ) -> Columns:
        """Each animal's effect of `inner` on the numbers that count by their mean, as a size does.

        They are not centred, so the adjusted effect is that of an animal in which they stay.
        """
        changes = {}
        for name in (name for name in self.changing if name not in self.repeated):
            change = np.round([self._weighted(name, own) for own in shares.values()], 9)
            if change.var() > _LEAST_OWN_CHANGE * np.mean(change**2):
                changes[f"the change of {name}"] = change
            elif change.any():
                message = (
                    f"The effects of {inner} are not adjusted for {name}. It changes alike in all "
                    "animals, so the two cannot be told apart."
                )
                findings.append(Finding("note" if name == "age" else "warn", "model", message))
        return changes

    def _animal_rows(
        self, visits: Sequence[Visit], findings: list[Finding]
    ) -> dict[str, dict[str, Value]]:
        """Without an animal that is alone at its site, whose effect takes all that it has."""
        rows: dict[str, dict[str, Value]] = {visit.animal: {} for visit in visits}
        for name in (name for name in self.values if name not in self.repeated):
            for animal, row in rows.items():
                cells = self._cells(name, own := [v for v in visits if v.animal == animal])
                row[name] = cells[0] if len({*cells}) == 1 else self._mean(name, own)
        counts = Counter(row.get(SITE) for row in rows.values())
        lone = [animal for animal, row in rows.items() if counts[row.get(SITE)] == 1]
        if not (self.terms and lone and len(counts) > 1):
            return rows
        message = f"Alone at their site, and so left out: {some_of([*map(animal_name, lone)])}."
        findings.append(Finding("warn", "model", message))
        return {animal: row for animal, row in rows.items() if animal not in lone}

    def _checked_matrix(
        self, tested: Columns, adjusting: Columns, inner: str, sites: np.ndarray
    ) -> np.ndarray:
        """Those columns, and then the sites and a constant, unless they are among them."""
        words, columns = [*tested, *adjusting], [*tested.values(), *adjusting.values()]
        if not any(own.startswith(f"{SITE} ") or f" x {SITE} " in own for own in words):
            for members in (sites == site for site in np.unique(sites)[1:]):
                words.append(SITE)
                columns.append(members - members.mean())
        matrix = np.column_stack(columns if inner else [*columns, np.ones(len(sites))])
        if len(sites) < matrix.shape[1] + _LEAST_FREEDOM:
            raise UnfitDesign(self._too_few(len(sites), matrix.shape[1], " and ".join(tested)))
        if tied := tied_columns(words, matrix):
            raise UnfitDesign(
                f"In these animals, {' and '.join(dict.fromkeys(tied))} cannot be told apart. "
                "Drop a term."
            )
        blocks = (_blocks(matrix, column, sites) for column in range(len(tested)))
        n_orders = min(_count_orders(matrix, n, own) for n, own in enumerate(blocks))
        if n_orders * self.alpha < 1:
            raise UnfitDesign(
                f"These {len(matrix)} animals can be arranged in only {n_orders} ways, so no "
                f"corrected p could reach {self.alpha:g}. More animals are needed."
            )
        return matrix

    def _too_few(self, n_animals: int, n_columns: int, what: str = "") -> str:
        having = "have the result and every column"
        having = f"have the sessions to show {what}" if self.repeated and what else having
        advice = (
            " To compare the days of a few animals, give the participant level --session-model. To "
            "compare the animals on one day, give both levels --session-label."
        )
        return (
            f"Only {n_animals} animal(s) {having}. A model with {max(n_columns - 1, 1)} effect(s) "
            f"needs {max(n_columns, 2) + _LEAST_FREEDOM} or more, to leave {_LEAST_FREEDOM} "
            f"degrees of freedom.{advice * bool(self.repeated)}"
        )


def _coded(name: str, values: Sequence[Value], is_repeated: bool) -> Columns:
    counts, unit = Counter(values), "session" if is_repeated else "animal"
    if len(counts) < 2:
        raise UnfitDesign(f"All these {unit}s have the same {name}. Drop that term.")
    if lone := [level for level, count in counts.items() if count < 2 and isinstance(level, str)]:
        raise UnfitDesign(
            f"Only one {unit} has {lone[0]!r} as its {name}, and a level needs two. "
            "Check the spelling."
        )
    return coded_columns(name, values, SESSION_REFERENCES if is_repeated else ANIMAL_REFERENCES)


def _shares(
    visits: Sequence[Visit], within: np.ndarray, column: int
) -> dict[str, dict[Visit, float]]:
    """For each animal whose visits can tell this column of the (visit, column) design."""
    shares = {}
    for animal in dict.fromkeys(visit.animal for visit in visits):
        places = [n for n, visit in enumerate(visits) if visit.animal == animal]
        scales = np.sqrt([visits[n].weight for n in places])
        if can_tell(within[places], column):
            parts = np.linalg.pinv(within[places] * scales[:, None], 1e-8)[column] * scales
            pairs = zip(places, parts, strict=True)
            shares[animal] = {
                visits[n]: float(p) for n, p in pairs if abs(p) > 1e-9 * max(abs(parts))
            }
    return shares


def _share_by_site(column: np.ndarray, sites: np.ndarray) -> float:
    """Of its variance."""
    means = pd.Series(column).groupby(sites).transform("mean").to_numpy()
    return float(means.var() / column.var()) if np.ptp(column) else 0.0


def _refuse_what_site_explains(columns: Columns, sites: np.ndarray) -> None:
    for words, column in columns.items():
        if (share := _share_by_site(column, sites)) > _MOST_BY_SITE:
            raise UnfitDesign(
                f"The site explains {share:.0%} of {words}, so that effect cannot be told from a "
                "difference between scanners. It takes animals that differ in it within a site."
            )


def _blocks(matrix: np.ndarray, column: int, sites: np.ndarray) -> np.ndarray:
    """Within which animals are shuffled: their sites, if those allow it and enough ways to."""
    compares_sites = _share_by_site(matrix[:, column], sites) > _MOST_BY_SITE
    is_too_coarse = _count_orders(matrix, column, sites) < _LEAST_ORDERS_WITHIN_SITES
    return 0 * sites if compares_sites or is_too_coarse else sites


def _count_orders(matrix: np.ndarray, column: int, blocks: np.ndarray) -> int:
    """The distinct shuffles or flips for a test of this column, whichever are fewer."""
    n_flips, n_shuffles, is_even = 2 ** (len(matrix) - 1), 1, True
    for block in np.unique(blocks):
        counts = list(Counter(map(tuple, matrix[blocks == block].round(9))).values())
        n_shuffles *= math.factorial(sum(counts)) // math.prod(map(math.factorial, counts))
        is_even &= len(counts) == 1 or counts == 2 * counts[:1]
    # Swapping two equal groups changes only the sign.
    return min(n_shuffles // (1 + is_even), n_flips) if np.ptp(matrix[:, column]) else n_flips
