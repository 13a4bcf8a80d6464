"""The kinds of model. Each module or package here defines one, as `MODEL`."""

import importlib
import pkgutil
from functools import cache

from macaqueprep.pipeline.models.kind import ModelKind


@cache
def model_kinds() -> dict[str, ModelKind]:
    """By name, in their order."""
    modules = (f"{__name__}.{module.name}" for module in pkgutil.iter_modules(__path__))
    kinds = [importlib.import_module(name).MODEL for name in modules]
    return {kind.name: kind for kind in sorted(kinds, key=lambda kind: kind.rank)}
