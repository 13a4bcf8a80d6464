"""What the registration engines are given."""

from dataclasses import dataclass, field

import numpy as np

from macaqueprep.settings.flags import (
    DEFAULT_RANDOM_SEED,
    RegistrationEngine,
    Settings,
)
from macaqueprep.spatial.images import Grid


@dataclass(frozen=True)
class RegistrationOptions:
    """How to run the native libraries."""

    n_threads: int = field(default=1, compare=False)  # no result depends on it
    random_seed: int = DEFAULT_RANDOM_SEED
    engine: RegistrationEngine = "greedy"


def registration_options(settings: Settings) -> RegistrationOptions:
    return RegistrationOptions(
        settings.n_threads,
        settings.random_seed,
        settings.registration_engine,
    )


@dataclass(frozen=True, eq=False)
class ImagePair:
    """Two roughly aligned images on one grid, and the voxels in which to compare them."""

    fixed: np.ndarray
    moving: np.ndarray
    mask: np.ndarray
    grid: Grid
    options: RegistrationOptions
