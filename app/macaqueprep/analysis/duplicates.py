"""Telling that two runs, or two anatomies, come from one acquisition."""

from collections.abc import Iterable, Iterator

import numpy as np

from macaqueprep.spatial.images import Series, Volume

_SPACING_MM = 6.0
_MOST_FRAMES = 128
_LEAST_FRAMES = 8  # that two runs must share
_LEAST_POINTS = 30
# The agreement of signs that a correlation of 0.5 gives. Two acquisitions have 0, and a copy 1.
_SAME_SIGNS = 1 / 3
_SAME_VOLUMES = 0.006  # two scans of one animal differ by 2%, and two animals by more


def image_digests(images: Iterable[np.ndarray]) -> list[str]:
    """One for each image that is not flat. No header, voxel order or padding changes it."""
    digests = []
    for image in images:
        values = image[image != 0].astype(np.float32)
        if values.size and values.min() < values.max():
            bits = values.view(np.uint32).astype(np.uint64)
            digests.append(f"{values.size:x}-{bits.sum():x}-{(bits * bits).sum():x}")
    return digests


def noise_pattern(series: Series, mask: Volume) -> np.ndarray:
    """(frame, point): the change from each frame to the next at a lattice of template points.

    That is mostly thermal noise, which two acquisitions never share, whatever their task.
    Only its sign is kept, and points outside `mask` are 0.
    """
    axis_mm = np.arange(-10, 11) * _SPACING_MM
    points_mm = np.stack(np.meshgrid(axis_mm, axis_mm, axis_mm, [1.0]), -1).reshape(-1, 4)
    voxels = np.rint(points_mm @ mask.grid.world_to_voxel[:3].T).astype(int)
    inside = np.flatnonzero(((voxels >= 0) & (voxels < mask.grid.shape)).all(axis=1))
    inside = inside[mask.data[tuple(voxels[inside].T)]]
    i, j, k = voxels[inside].T
    changes = np.diff(series.frames[:_MOST_FRAMES, i, j, k], axis=0)
    # Signs, so that neither a spike nor a bright vessel outweighs the rest.
    signs = np.sign(changes - np.median(changes, axis=1, keepdims=True)) if len(inside) else changes
    pattern = np.zeros((len(changes), len(points_mm)), np.int8)
    pattern[:, inside] = signs
    return pattern


def share_noise(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two patterns are of one acquisition, also if one starts at a later frame."""
    points = first.any(axis=0) & second.any(axis=0)
    if points.sum() < _LEAST_POINTS:
        return False
    likeness = first[:, points].astype(np.float32) @ second[:, points].T.astype(np.float32)
    if np.count_nonzero(likeness > _SAME_SIGNS * points.sum()) < _LEAST_FRAMES // 2:
        return False  # as for nearly every pair, and a day has hundreds
    lags = range(_LEAST_FRAMES - len(first), len(second) - _LEAST_FRAMES + 1)
    best = max((np.median(likeness.diagonal(lag)) for lag in lags), default=0) / points.sum()
    return bool(best > _SAME_SIGNS)


def same_anatomies(volumes: np.ndarray) -> Iterator[tuple[int, int]]:
    """The pairs of rows of (anatomy, region) volumes that are too alike to be of two scans."""
    is_known = (volumes > 0).all(axis=0)
    logs = np.log(volumes[:, is_known])
    for first in range(len(logs) - 1 if is_known.any() else 0):
        differences = np.median(np.abs(logs[first + 1 :] - logs[first]), axis=1)
        for offset in np.flatnonzero(differences < _SAME_VOLUMES):
            yield first, first + 1 + int(offset)
