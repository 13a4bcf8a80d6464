"""How a flag is declared. The parser, the checks, the settings file and the manual follow it."""

import types
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Annotated, Any, Union, get_args, get_origin, get_type_hints

from macaqueprep.errors import UsageError


@dataclass(frozen=True)
class Range:
    holds: Callable[[Any], bool]
    wanted: str  # completes "Give ..."


def at_least(least: int) -> Range:
    return Range(lambda value: value >= least, f"{least} or more")


@dataclass(frozen=True)
class Flag:
    """It annotates a field of `Settings`, whose name, type and default fill in the last part."""

    section: str
    meaning: str  # whole sentences; a plain default is added to them
    metavar: str | tuple[str, ...] | None = None
    _: KW_ONLY
    see: str = ""  # a page of the manual, with any anchor
    aliases: tuple[str, ...] = ()
    allowed: Range | None = None
    parse: Callable[[str], str] | None = None  # for a value on the command line
    prefix: str = ""  # that a label may have, such as `sub-`
    is_repeated: bool = False  # a list takes one value each time that the flag is given
    must_exist: bool = False
    keywords: tuple[str, ...] = ()  # that stand in place of a path, or after a switch
    is_call_wide: bool = False  # no site can have its own
    changes_results: bool = True

    name: str = ""
    default: object = None
    kinds: tuple[type, ...] = ()  # of the value, or of each item of a list
    choices: tuple[str, ...] = ()
    is_list: bool = False

    @property
    def spelling(self) -> str:
        return "--" + self.name.replace("_", "-")

    @property
    def is_switch(self) -> bool:
        return self.kinds == (bool,)

    @property
    def is_path(self) -> bool:
        return Path in self.kinds and not self.is_list

    @property
    def help(self) -> str:
        if self.default in (None, ()) or self.default is False:
            return self.meaning
        default = f"{self.default:g}" if isinstance(self.default, float) else self.default
        return f"{self.meaning} Default: {default}."

    def normalised(self, value: Any) -> Any:
        """The value as it is kept, from any form in which it may be given."""
        if value is None:
            return None
        if self.is_path and self.is_keyword(value):
            return value.lower()
        if self.is_path:
            return Path(value).expanduser().absolute()
        if self.is_switch and self.keywords:
            if isinstance(value, str) and value:
                self._check_choice(value, self.keywords)
            return bool(value)
        if self.is_list and str in self.kinds:
            items = [value] if isinstance(value, str | int | float | Path) else value
            return tuple(dict.fromkeys(str(item).removeprefix(self.prefix) for item in items))
        return tuple(value) if self.is_list else value

    def is_keyword(self, value: object, folder: Path = Path()) -> bool:
        """In any letter case, unless a file in `folder` has that very name."""
        if not isinstance(value, str) or value.lower() not in self.keywords:
            return False
        return value in self.keywords or not (folder / value).exists()

    def check(self, value: Any) -> None:
        if value is None and self.default is None:
            return
        if self.choices:
            for item in value if self.is_list else [value]:
                self._check_choice(item, self.choices)
        if self.allowed and not self.allowed.holds(value):
            raise UsageError(f"{self.spelling} is {value}. Give {self.allowed.wanted}.")
        if self.must_exist and isinstance(value, Path) and not value.exists():
            words = f", or one of: {', '.join(self.keywords)}" if self.keywords else ""
            raise UsageError(
                f"{self.spelling} {value} does not exist. Give a file or a folder{words}."
            )

    def _check_choice(self, value: object, known: tuple[str, ...]) -> None:
        if value not in known:
            raise UsageError(f"{self.spelling} does not know {value!r}. Give {' or '.join(known)}.")


def declared_flags(settings_class: type) -> dict[str, Flag]:
    """By the name of the field, and in the order of the fields."""
    hints = get_type_hints(settings_class, include_extras=True)
    flags = {}
    for entry in fields(settings_class):
        if get_origin(hints[entry.name]) is not Annotated:
            continue
        hint, flag = get_args(hints[entry.name])
        members = _members(hint)
        is_list = get_origin(members[0]) in (Sequence, tuple)
        if is_list:
            members = _members(get_args(members[0])[0])
        choices = get_args(members[0]) or flag.choices
        flags[entry.name] = replace(
            flag,
            name=entry.name,
            default=None if entry.default is MISSING else entry.default,
            kinds=(str,) if choices else members,
            choices=choices,
            is_list=is_list,
        )
    return flags


def _members(hint: Any) -> tuple[Any, ...]:
    """Those of a union, but for None. Any other type is its own only member."""
    if get_origin(hint) not in (Union, types.UnionType):
        return (hint,)
    return tuple(member for member in get_args(hint) if member is not types.NoneType)
