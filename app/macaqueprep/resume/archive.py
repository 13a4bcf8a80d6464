"""Our own records of arrays as `.npz` files. Unlike a pickle, a shared one can run no code."""

import dataclasses
import json
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import msgspec
import numpy as np
import pandas as pd

from macaqueprep.derivatives.stored import StoredFiles
from macaqueprep.errors import InputError
from macaqueprep.files.writing import atomic_path


def save(path: Path, value: object, is_compressed: bool = False) -> None:
    arrays: dict[str, np.ndarray] = {}

    def encode(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays[name := f"a{len(arrays)}"] = item
            return {"array": name}
        if isinstance(item, pd.DataFrame):
            return {"table": encode([list(item.columns), item.to_numpy(float)])}
        if isinstance(item, StoredFiles):  # without their folder, which may be moved
            return {"files": item.files}
        if dataclasses.is_dataclass(item) or isinstance(item, msgspec.Struct):
            values = {name: encode(getattr(item, name)) for name in _field_names(type(item))}
            return {"record": [type(item).__module__, type(item).__name__, values]}
        if isinstance(item, dict):
            return {"dict": {key: encode(entry) for key, entry in item.items()}}
        if isinstance(item, list | tuple):
            return {"list" if isinstance(item, list) else "tuple": list(map(encode, item))}
        return item.item() if isinstance(item, np.generic) else item

    tree = np.frombuffer(json.dumps(encode(value)).encode(), np.uint8)
    with atomic_path(path) as partial, partial.open("wb") as stream:
        write = np.savez_compressed if is_compressed else np.savez
        write(stream, tree=tree, **arrays)  # type: ignore[arg-type]


def load(path: Path, root: Path) -> Any:
    """`root` is the output folder."""

    def decode(item: Any) -> Any:
        match item:
            case {"array": name}:
                return arrays[name]
            case {"table": parts}:
                columns, values = decode(parts)
                return pd.DataFrame(values, columns=columns)
            case {"files": files}:
                return StoredFiles(root, files)
            case {"record": [module, name, fields]}:
                kind = getattr(sys.modules[module], name)
                if not (_field_names(kind) and module.startswith("macaqueprep.")):
                    raise ValueError(f"{name} is no record of ours")
                return kind(**decode({"dict": fields}))
            case {"dict": entries}:
                return {key: decode(entry) for key, entry in entries.items()}
            case {"list": entries}:
                return list(map(decode, entries))
            case {"tuple": entries}:
                return tuple(map(decode, entries))
        return item

    with np.load(path, allow_pickle=False) as arrays:
        return decode(json.loads(arrays["tree"].tobytes()))


def read(files: StoredFiles, name: str) -> Any:
    """One that is an output of a run."""
    path = files.path(name)
    try:
        return load(path, files.root)
    except (OSError, ValueError, LookupError, EOFError, TypeError, BadZipFile) as error:
        raise InputError(
            f"{path.name} cannot be read ({error}). Run the participant level again."
        ) from error


def _field_names(kind: type) -> Sequence[str]:
    if dataclasses.is_dataclass(kind):
        return [entry.name for entry in dataclasses.fields(kind)]
    return getattr(kind, "__struct_fields__", ())
