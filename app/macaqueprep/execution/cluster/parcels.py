"""Pickles that pass between versions of Python, as from a login node to a worker's image."""

import io
import pickle
from pathlib import Path
from typing import Any

_PROTOCOL = 5  # the highest that Python 3.11 reads


def pack(value: object) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer, _PROTOCOL).dump(value)
    return buffer.getvalue()


def unpack(parcel: bytes) -> Any:
    return pickle.loads(parcel)


class _Pickler(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        # Python 3.13 files its paths under `pathlib._local`, which earlier versions lack.
        return (_path, (str(value),)) if isinstance(value, Path) else NotImplemented


def _path(text: str) -> Path:
    return Path(text)
