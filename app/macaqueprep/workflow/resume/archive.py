"""Our own records of arrays as `.npz` files. Unlike a pickle, a shared one can run no code."""

import dataclasses
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from macaqueprep.files.writing import atomic_path


def save(path: Path, value: object) -> None:
    arrays: dict[str, Any] = {}

    def encode(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            arrays[name := f"a{len(arrays)}"] = item
            return {"array": name}
        if isinstance(item, pd.DataFrame):
            return {"table": encode([list(item.columns), item.to_numpy(float)])}
        if dataclasses.is_dataclass(item):
            fields = {f.name: encode(getattr(item, f.name)) for f in dataclasses.fields(item)}
            return {"record": [type(item).__module__, type(item).__name__, fields]}
        if isinstance(item, dict):
            return {"dict": {key: encode(entry) for key, entry in item.items()}}
        if isinstance(item, list | tuple):
            return {"list" if isinstance(item, list) else "tuple": list(map(encode, item))}
        return item.item() if isinstance(item, np.generic) else item

    tree = np.frombuffer(json.dumps(encode(value)).encode(), np.uint8)
    with atomic_path(path) as partial, partial.open("wb") as stream:
        np.savez(stream, tree=tree, **arrays)


def load(path: Path) -> Any:
    def decode(item: Any) -> Any:
        match item:
            case {"array": name}:
                return arrays[name]
            case {"table": parts}:
                columns, values = decode(parts)
                return pd.DataFrame(values, columns=columns)
            case {"record": [module, name, fields]}:
                kind = getattr(sys.modules[module], name)
                if not (dataclasses.is_dataclass(kind) and module.startswith("macaqueprep.")):
                    raise ValueError(f"{name} is no record of ours")
                return kind(**decode({"dict": fields}))  # type: ignore[operator]
            case {"dict": entries}:
                return {key: decode(entry) for key, entry in entries.items()}
            case {"list": entries}:
                return list(map(decode, entries))
            case {"tuple": entries}:
                return tuple(map(decode, entries))
        return item

    with np.load(path, allow_pickle=False) as arrays:
        return decode(json.loads(arrays["tree"].tobytes()))
