"""Keys that follow from content, so that they change whenever a result could."""

import dataclasses
import hashlib
import json
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar
from weakref import WeakKeyDictionary

import msgspec
import numpy as np
import pandas as pd

from macaqueprep.derivatives.provenance import library_versions
from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.resume.digests import Digests, Stamps, source_digests
from macaqueprep.settings.flags import Settings
from macaqueprep.spatial.images import array_digest
from macaqueprep.templates.model import Template

Value = TypeVar("Value")


class Deferred(Generic[Value]):
    """A value that is too large to store. It is made only if a step with work to do needs it."""

    def __init__(self, key: str, make: Callable[[], Value]) -> None:
        self.key = key
        self._get = make

    def load(self) -> Value:
        """It then lets go of what the value was made from, which may be as large."""
        value = self._get()
        self._get = lambda: value
        return value


class Keys:
    """A key covers the values, this program without its reports, and its libraries.

    A path stands for its file's name and content. A field with `compare=False` is passed over.
    """

    _of_templates: ClassVar[WeakKeyDictionary[Template, str]] = WeakKeyDictionary()

    def __init__(self, digests: Digests, stamps: Stamps) -> None:
        self._digests = digests
        self._stamps = stamps

    def of(self, *values: object) -> str:
        return self._digest([_code_digest(), *values])[:24]

    def _digest(self, value: object) -> str:
        return hashlib.sha256(json.dumps(self._plain(value)).encode()).hexdigest()

    def _plain(self, value: Any) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, np.ndarray):
            return [value.dtype.str, value.shape, array_digest(value)]
        if isinstance(value, np.dtype):
            return value.str
        if isinstance(value, pd.DataFrame):
            return self._plain([list(value.columns), value.to_numpy(float)])
        if isinstance(value, Path):
            return [value.name, self._digests.of(value)]
        if isinstance(value, Deferred):
            return value.key
        if isinstance(value, StoredFiles):
            stamps = self._stamps.take(value.files.values())
            return {name: stamp[::2] for name, stamp in stamps.items()}
        if isinstance(value, Mapping):
            return self._plain(list(value.items()))
        if isinstance(value, list | tuple):
            return [self._plain(item) for item in value]
        if isinstance(value, Template):  # which is large, and never changes
            if value not in self._of_templates:
                self._of_templates[value] = self._digest(_compared_fields(value))
            return self._of_templates[value]
        return [type(value).__name__, self._plain(_compared_fields(value))]


def _compared_fields(record: object) -> dict[str, object]:
    if isinstance(record, Settings):
        raise TypeError("a step gets only its own options, or every flag would redo it")
    if isinstance(record, msgspec.Struct):
        return msgspec.structs.asdict(record)
    if not dataclasses.is_dataclass(record):
        raise TypeError(f"no key can tell what a {type(record).__name__} holds")
    return {f.name: getattr(record, f.name) for f in dataclasses.fields(record) if f.compare}


@cache
def _code_digest() -> str:
    """The version alone would miss what changes between two commits."""
    own = {n: digest for n, digest in source_digests().items() if n.startswith("macaqueprep/")}
    return hashlib.sha256(json.dumps([library_versions(), own]).encode()).hexdigest()
