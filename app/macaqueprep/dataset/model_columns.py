"""A column that a model names, as a quantity or as groups."""

import difflib
import re
import statistics
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from typing import Any, Generic, TypeVar

from macaqueprep.dataset.sidecars import as_number
from macaqueprep.dataset.tables import Table
from macaqueprep.errors import InputError
from macaqueprep.settings.expressions import column_name

Key = TypeVar("Key")

_SEXES = {"m": "male", "f": "female"}  # BIDS allows both spellings
_NO_VALUE = re.compile(
    r"[-\u2010-\u2015\u2212?._/*]+|n\W? ?[adk]\.?|<na>|#\w+.*[!?]|null|unk(nown|own)?|missing"
    r"|tb[acd]|undefined|not (known|available|applicable|recorded|reported|measured)",
    re.I,
)
_CONTROL = re.compile(r"(control|ctrl|ctl|cntrl|cntl|con|cont)s?\.?")
_STARTS_AS_NUMBER = re.compile(r"(ca?\.|[<>=~\u2264\u2265\u2212+-])* ?[.,]?\d")
# Words in a column's name that tell its kind, where participants.json does not.
_OF_QUANTITIES = {"age", "weight", "mass", "volume", "years", "months", "weeks", "days", "kg", "mg"}
_OF_QUANTITIES |= {"year", "month", "week", "day", "hours", "minutes"}
_DATE = re.compile(
    r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)([T ].*)?"
    r"|((?:19|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)(?:\.0)?([T ].*)?"
)
_YEAR_LAST = re.compile(r"\d\d?[-/. ]+(\d\d?|[A-Za-z]{3,9})[-/. ]+\d{4}")
_YEAR_LAST_FORMATS = ("%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %B %Y")
_OF_DATES = re.compile("date|day|time|birth|dob|scan")
_LEAST_DATE_DIGITS = 6  # as in 260131 or 202601
_OF_GROUPS = {"group", "sex", "site", "cohort", "condition", "treatment", "genotype", "species"}
_LONGEST_LEVEL = 30  # characters, since a level's name enters the names of files
_OLDEST_YEARS = 44  # macaques in captivity reach about 40
_GRAMS_PER_KG_AT_LEAST = 100  # no two macaques differ so much in weight
_IN_A_YEAR = {"month": 12, "week": 365.25 / 7, "day": 365.25}
_STAND_INS = {-99, -999, -9999, 99, 999, 9999}


class NoColumn(InputError):
    """A table is missing, or lacks the column."""

    def __init__(self, message: str, has_hint: bool = False) -> None:
        super().__init__(message)
        self.has_hint = has_hint

    @classmethod
    def among(cls, known: Sequence[str], column: str, tables: str) -> "NoColumn":
        hint = "".join(f" Did you mean {n}?" for n in difflib.get_close_matches(column, known, 1))
        listed = ", ".join(known) or "none"
        return cls(f"{column!r} is no column of {tables}.{hint} There are: {listed}.", bool(hint))


@dataclass(frozen=True)
class Column(Generic[Key]):
    """As one table has it."""

    table: str
    units: str  # empty if its sidecar gives none
    values: Mapping[Key, float | str]

    @classmethod
    def read(
        cls, table: Table, name: str, dictionary: Mapping[str, Any], keys: Sequence[Key]
    ) -> "Column[Key]":
        """`keys` has one for each row. `dictionary` is the content of the table's sidecar."""
        pairs = zip(keys, _read_column(table, name, dictionary), strict=True)
        values = {key: value for key, value in pairs if value is not None}
        return cls(table.name, _units(dictionary, name), values)


def as_meant(table: Table, column: str, dictionary: Mapping[str, Any]) -> list[str | None]:
    """As text that means the same in any table: levels by name, and an age in years.

    Dates stay as they are, and so does a column that a model would refuse.
    """
    cells = table.columns[column]
    try:
        values = _read_column(table, column, dictionary)
    except InputError:
        return list(cells)
    if all(_DATE.fullmatch(cell) or _YEAR_LAST.fullmatch(cell) for cell in cells if cell):
        return list(cells)
    per_year = _per_year(_units(dictionary, column)) if column == "age" else 1
    return [f"{own / per_year:.10g}" if isinstance(own, float) else own for own in values]


def on_one_scale(name: str, sources: Sequence[Column[Key]]) -> dict[Key, float | str]:
    """One column of several tables. Raises `InputError` unless they mean the same by it."""
    sources = [source for source in sources if source.values]
    kinds = {isinstance(value, str): own.table for own in sources for value in own.values.values()}
    if len(kinds) > 1:
        raise InputError(
            f"{kinds[False]} has numbers as its {name}, and {kinds[True]} has words. Give both "
            "alike, or name the numbers as Levels in the sidecar."
        )
    if True in kinds:
        return _in_one_spelling(name, sources)
    usual = "year" if name == "age" else ""  # as BIDS says
    units = {re.sub(r"^yr?$", "year", s.units.removesuffix("s")) or usual: s.table for s in sources}
    if name == "age" and len(units) > 1 and {*units} <= {"year", *_IN_A_YEAR}:
        return on_one_scale(name, list(map(_in_years, sources)))
    if len(stated := [f"{table} in {unit!r}" for unit, table in units.items() if unit]) > 1:
        raise InputError(f"The {name} has several units: {', '.join(stated)}. Give it in one.")
    medians = [statistics.median(map(float, source.values.values())) for source in sources]
    for source, median in zip(sources, medians, strict=True):
        least = [min(medians)] * (median > min(medians))
        if least and (fault := _impossible(name, source.units, median, least)):
            raise InputError(f"{source.table} has {median:g} as its usual {name}. {fault}")
    return {key: value for source in sources for key, value in source.values.items()}


def _per_year(units: str) -> float:
    return _IN_A_YEAR.get(units.removesuffix("s"), 1)


def _in_years(ages: Column[Key]) -> Column[Key]:
    values = {key: float(age) / _per_year(ages.units) for key, age in ages.values.items()}
    return Column(ages.table, "years" if ages.units else "", values)


def _in_one_spelling(name: str, sources: Sequence[Column[Key]]) -> dict[Key, float | str]:
    """Two spellings within one table have been judged already."""
    spellings: dict[str, str] = {}
    firsts: dict[str, tuple[str, str]] = {}
    for source in sources:
        own = {str(word).casefold(): str(word) for word in source.values.values()}
        for folded, word in own.items():
            first, table = firsts.setdefault(_stem(word), (word, source.table))
            if first.casefold() not in own and folded not in spellings:
                raise InputError(
                    f"{source.table} has {word!r} as its {name}, and {table} has {first!r}. Spell "
                    "one group in one way."
                )
            spellings.setdefault(folded, word)
    pairs = (pair for source in sources for pair in source.values.items())
    return {key: spellings[str(word).casefold()] for key, word in pairs}


def _units(dictionary: Mapping[str, Any], column: str) -> str:
    return str(_field(_field(dictionary, column), "units") or "").strip().lower()


def _stem(word: str) -> str:
    word = word.casefold()
    return "control" if _CONTROL.fullmatch(word) else re.sub(r"(?<=\w{3})(s|ed)$|[ _.]", "", word)


def _read_column(
    table: Table, column: str, dictionary: Mapping[str, Any]
) -> Sequence[float | str | None]:
    """All numbers or all words, with None for a missing value. What could be either is refused."""
    levels = _levels(_field(_field(dictionary, column), "levels"))
    units = _units(dictionary, column)
    gaps = {code for code, meaning in levels.items() if _NO_VALUE.fullmatch(meaning)}
    cells = [None if cell and _code(cell) in gaps else cell for cell in table.columns[column]]
    table = replace(table, columns={**table.columns, column: cells})
    levels = {code: meaning for code, meaning in levels.items() if code not in gaps}
    unlisted = [cell for cell in cells if cell and _code(cell) not in levels]
    _refuse_placeholders(table, column, unlisted)
    if unlisted and not levels and all(map(_DATE.fullmatch, unlisted)):
        return _days(table, column)
    if unlisted and not levels and all(map(_YEAR_LAST.fullmatch, unlisted)):
        return _days(_with_year_first(table, column), column)
    numeric = [cell for cell in unlisted if _STARTS_AS_NUMBER.match(cell)]
    if levels and numeric:
        raise InputError(
            f"{_place(table, column, numeric[0])}, which is not among the Levels that "
            f"{_sidecar(table)} gives for it. Add it there, or remove the Levels for a slope."
        )
    has_number = any(_as_number(cell) is not None for cell in numeric)
    if has_number or len(set(numeric)) > 1 or (numeric and units):
        return _quantities(table, column, units)
    if not levels:
        _refuse_two_spellings(table, column, unlisted)
    return _groups(cells, levels, _SEXES if column == "sex" else {})


def _field(entry: object, name: str) -> Any:
    pairs = entry.items() if isinstance(entry, Mapping) else ()
    return next((value for key, value in pairs if column_name(key) == name), None)


def _levels(given: object) -> dict[str, str]:
    """The meaning of each code. BIDS gives it as text, or as an object with a Description."""
    if isinstance(given, list):
        return {_code(str(code)): "" for code in given}
    levels = {}
    for code, meaning in given.items() if isinstance(given, dict) else ():
        words = _field(meaning, "description") if isinstance(meaning, dict) else meaning
        levels[_code(code)] = " ".join(str(words or "").split())
    return levels


def _as_number(cell: str) -> float | None:
    return as_number(cell.replace(",", "."))


def _code(cell: str) -> str:
    """The same for `1`, `01` and `1.0`, as spreadsheets turn one into another."""
    number = _as_number(cell)
    return cell.strip().casefold() if number is None else f"{number:.15g}"


def _place(table: Table, column: str, cell: str | None) -> str:
    line = table.lines[table.columns[column].index(cell)]
    return f"Line {line} of {table.name} has {cell!r} as its {column}"


def _sidecar(table: Table) -> str:
    kind = re.search("sessions|scans", table.name)
    return f"{kind[0] if kind else 'participants'}.json"


def _as_levels(column: str) -> str:
    return f'{{"{column}": {{"Levels": {{"1": "control", "2": "lesion"}}}}}}'


def _refuse_placeholders(table: Table, column: str, cells: Sequence[str]) -> None:
    for cell in cells:
        if _NO_VALUE.fullmatch(cell) and not (cell == "-" and "+" in cells):
            raise InputError(
                f"{_place(table, column, cell)}. If the value is missing, write n/a. If that is a "
                "group, give it a name of its own."
            )


def _refuse_two_spellings(table: Table, column: str, cells: Sequence[str]) -> None:
    spellings: dict[str, str] = {}
    for cell in cells:
        if (first := spellings.setdefault(_stem(cell), cell)).casefold() != cell.casefold():
            raise InputError(
                f"{_place(table, column, cell)}, and an earlier line has {first!r}. Spell one "
                f"group in one way. If they are two, list both as Levels in {_sidecar(table)}."
            )


def _quantities(table: Table, column: str, units: str) -> list[float | None]:
    cells = table.columns[column]
    if odd := next((c for c in cells if c and _as_number(c.replace("\u2212", "-")) is None), None):
        raise InputError(
            f"{_place(table, column, odd)}, in a column that looks like numbers. For a slope, give "
            "plain numbers in one unit, dates as 2026-01-31, or n/a. For groups, list each value "
            f"in {_sidecar(table)}, as in {_as_levels(column)}."
        )
    if not units and _OF_DATES.search(column):
        for cell in (c for c in cells if c and c.isdecimal() and len(c) >= _LEAST_DATE_DIGITS):
            raise InputError(
                f"{_place(table, column, cell)}. Write a date as 2026-01-31. If it is a quantity, "
                f"give its Units in {_sidecar(table)}."
            )
    numbers = table.numbers(column)
    known = [number for number in numbers if number is not None]
    if not units and _look_like_codes(column, known):
        codes = ", ".join(f"{number:g}" for number in sorted(set(known)))
        raise InputError(
            f"The {column} of {table.name} is {codes}, which could be groups or a quantity. Say "
            f"which in {_sidecar(table)}: {_as_levels(column)} with every code for groups, or "
            f'{{"{column}": {{"Units": "mg/kg"}}}} with its own unit for a slope.'
        )
    for row, number in enumerate(numbers):
        others = [other for other in known if other != number]
        if number is not None and others and (fault := _impossible(column, units, number, others)):
            owner = table.columns.get("participant_id", table.columns.get("filename", cells))[row]
            raise InputError(f"{_place(table, column, cells[row])}, for {owner}. {fault}")
    return numbers


def _with_year_first(table: Table, column: str) -> Table:
    """Raises `InputError` unless all its dates together tell the day from the month."""
    cells = [cell and re.sub("[-/. ]+", " ", cell) for cell in table.columns[column]]
    readings = set()
    for form in _YEAR_LAST_FORMATS:
        with suppress(ValueError):
            readings.add(tuple(c and datetime.strptime(c, form).isoformat() for c in cells))
    if len(readings) != 1:
        place = _place(table, column, next(filter(None, table.columns[column])))
        raise InputError(f"{place}, and the order of day and month is unclear. Write 2026-01-31.")
    return replace(table, columns={**table.columns, column: list(readings.pop())})


def _days(table: Table, column: str) -> list[float | None]:
    """Since the column's first date."""
    times = {}
    for cell in filter(None, table.columns[column]):
        year, month, day, *clock = filter(None, _DATE.findall(cell)[0])
        try:
            text = f"{year}-{month:0>2}-{day:0>2}{''.join(clock)}"
            times[cell] = datetime.fromisoformat(text).replace(tzinfo=None)
        except ValueError:
            place = _place(table, column, cell)
            raise InputError(f"{place}. Write a date as 2026-01-31T14:30:00.") from None
    first = min(times.values())
    return [(times[c] - first) / timedelta(days=1) if c else None for c in table.columns[column]]


def _impossible(column: str, units: str, number: float, others: Sequence[float]) -> str | None:
    """Why one value cannot be of a kind with the others, and the remedy."""
    usual = statistics.median(others)
    # BIDS takes an age to be in years. Where most are too high for that, all have another unit.
    is_in_years = units.startswith("y") or (not units and 0 < usual <= _OLDEST_YEARS / 2)
    if column == "age" and is_in_years and not 0 <= number <= _OLDEST_YEARS:
        return (
            "No macaque has that age in years. Give every age in years, or n/a. If they are all in "
            "another unit, give that as its Units in the sidecar."
        )
    is_of_the_body = bool(re.fullmatch(r"(body_?)?(age|weight|mass)(_(kg|years|months))?", column))
    if is_of_the_body and min(others) > 2 and number <= 0:
        return "If the value is missing, write n/a."
    if is_of_the_body and "age" not in column and number > _GRAMS_PER_KG_AT_LEAST * usual > 0:
        return "It has another unit than the others. Give all in one."
    if number in _STAND_INS and abs(number) > 10 * max(map(abs, others)) > 0:
        return "If the value is missing, write n/a."
    return None


def _look_like_codes(column: str, numbers: Sequence[float]) -> bool:
    """Two codes do no harm, since their slope is tested just as their difference would be."""
    distinct = sorted(set(numbers))
    words = set(column.split("_"))
    if len(distinct) < 3 or words & _OF_QUANTITIES or any(number % 1 for number in distinct):
        return False
    are_counted_off = distinct[0] in (0, 1) and distinct[-1] - distinct[0] == len(distinct) - 1
    are_repeated = 2 * len(distinct) <= len(numbers) + 1
    return are_counted_off or are_repeated or bool(words & _OF_GROUPS)


def _groups(
    cells: Sequence[str | None], levels: Mapping[str, str], synonyms: Mapping[str, str]
) -> list[str | None]:
    """A code without letters goes by its meaning, if that is short and no other code's."""
    meanings = [meaning.casefold() for meaning in levels.values()]
    names = {
        code: meaning
        for code, meaning in levels.items()
        if not re.search(r"[^\W\d]", code)
        and 0 < len(meaning) <= _LONGEST_LEVEL
        and meanings.count(meaning.casefold()) == 1
    }
    spellings = dict(synonyms)

    def name_of(cell: str) -> str:
        name = names.get(_code(cell), cell)
        return spellings.setdefault(_code(name), name.casefold() if synonyms else name)

    return [cell and name_of(cell) for cell in cells]
