"""Voxels that sit at the end of the receiver's range, where they cannot follow a response."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from macaqueprep.records.findings import Finding
from macaqueprep.spatial.images import Series, Volume

# A voxel that is cut in a share of its frames loses about that share of a small response.
_MOST_FRAMES_SHARE = 0.02
_LEAST_VOXELS = 3
# Noise reaches its very highest value less often than the one below. A ceiling piles values up.
_LEAST_PILE_UP = 2
CLIPPED_SHARE = 0.1  # of an interpolated value: with more from clipped voxels, it is not used


@dataclass(frozen=True, eq=False)
class Clipping:
    ceiling: float
    voxels: Volume


def find_clipping(echoes: Sequence[Series], usable: np.ndarray) -> Clipping | None:
    """`usable` has a truth value for each frame. A voxel is clipped if it is so in any echo."""
    found = list(filter(None, (_in_one_echo(echo, np.flatnonzero(usable)) for echo in echoes)))
    if not found:
        return None
    voxels = np.any([own.voxels.data for own in found], axis=0)
    return Clipping(found[0].ceiling, found[0].voxels.with_data(voxels))


def _in_one_echo(series: Series, frames: np.ndarray) -> Clipping | None:
    highest = np.full(series.grid.shape, -np.inf, np.float32)
    for index in frames:
        np.maximum(highest, series.frames[index], out=highest)
    ceiling = highest.max()
    reaching = np.flatnonzero(highest == ceiling)
    if len(reaching) < _LEAST_VOXELS:
        return None
    flat = series.frames.reshape(len(series), -1)
    values = np.array([flat[index, reaching] for index in frames])
    counts = np.sum(values == ceiling, axis=0)
    n_just_below = np.sum(values == values[values < ceiling].max(initial=-np.inf))
    is_clipped = counts > max(_MOST_FRAMES_SHARE * len(frames), 1)
    n_again = np.sum(counts - 1)  # each of these voxels was chosen for reaching it once
    if n_again < _LEAST_PILE_UP * max(n_just_below, 1) or not is_clipped.any():
        return None
    voxels = np.zeros(series.grid.shape, bool)
    voxels.flat[reaching[is_clipped]] = True
    return Clipping(float(ceiling), Volume(voxels, series.affine))


def judge_clipping(clipping: Clipping, brain: np.ndarray) -> list[Finding]:
    """Fat and eyes may be clipped without harm."""
    if not (n_voxels := int(np.sum(clipping.voxels.data & brain))):
        return []
    message = (
        f"{n_voxels} voxel(s) of the brain, or {n_voxels / brain.sum():.1%}, are clipped at "
        f"{clipping.ceiling:g}, where the scanner's or the file's range ends. They cannot show a "
        "response in full, so they and their rim are left out of all maps and region means. "
        "Lower the scanner's image scale, or convert the run again with more bits."
    )
    return [Finding("warn", "clipping", message)]
