"""What the registration engines are given."""

from dataclasses import dataclass

import numpy as np

from macaqueprep.settings.flags import DEFAULT_RANDOM_SEED, RegistrationEngine
from macaqueprep.spatial.images import Grid


@dataclass(frozen=True)
class RegistrationOptions:
    """How to run the native libraries."""

    n_threads: int = 1
    random_seed: int = DEFAULT_RANDOM_SEED
    engine: RegistrationEngine = "greedy"
    has_slow_ants_step: bool = False  # SyN or denoising


@dataclass(frozen=True, eq=False)
class ImagePair:
    """Two roughly aligned images on one grid, and the voxels in which to compare them."""

    fixed: np.ndarray
    moving: np.ndarray
    mask: np.ndarray
    grid: Grid
    options: RegistrationOptions
