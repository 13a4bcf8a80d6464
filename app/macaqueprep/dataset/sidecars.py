"""Reading JSON sidecars."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from macaqueprep.dataset.scans import Scan
from macaqueprep.errors import InputError
from macaqueprep.files.reading import read_text
from macaqueprep.records.findings import Finding


def read_metadata(scan: Scan, findings: list[Finding] | None = None) -> dict[str, Any]:
    return read_sidecars(scan.sidecars, findings)


def read_sidecars(paths: Iterable[Path], findings: list[Finding] | None = None) -> dict[str, Any]:
    """A later one overrides an earlier one."""
    metadata: dict[str, Any] = {}
    for path in paths:
        metadata |= read_sidecar(path, findings)
    return metadata


def read_sidecar(path: Path, findings: list[Finding] | None = None) -> dict[str, Any]:
    text = read_text(path, findings)
    try:
        content = json.loads(text if text.strip() else "{}")
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path.name} is not valid JSON at line {error.lineno}: {error.msg}. Mend that line."
        ) from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path.name} holds a value that cannot be read. Mend it.") from error
    if not isinstance(content, dict):
        raise InputError(f"{path.name} must hold one JSON object, in braces.")
    return content


def as_number(value: Any) -> float | None:
    """A finite number, also when it was written as text. Otherwise None."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return None
    try:
        number = float(value)
    except (ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def as_numbers(value: Any) -> tuple[float, ...] | None:
    """A list of finite numbers. Otherwise None."""
    if not isinstance(value, list):
        return None
    numbers = tuple(number for number in map(as_number, value) if number is not None)
    return numbers if len(numbers) == len(value) else None


def says_radians(metadata: dict[str, Any]) -> bool:
    return str(metadata.get("Units")).strip().lower() in ("rad", "radians")


def as_truth(value: Any) -> bool | None:
    """True or false, also when it was written as text or as 1 and 0. Otherwise None."""
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
    return words.get(str(value).strip().lower())
