"""Compiled interpolation.

`data` is C-ordered float32, `points` is (N, 3) float32, and `to_voxel` is a 4x4 matrix from those
points to voxel indices. A point past the edge takes the value at the edge.
"""

from typing import Any

import numpy as np

from macaqueprep.spatial.compiled import kernel  # before anything loads numba
from macaqueprep.spatial.spline_vectors import spline_sum

_BATCH = 256  # points, whose places stay in the nearest cache
_SPLINE_POLE = 3**0.5 - 2
_POLE_REACH = 14  # |pole| ** 14 is under float32 precision


@kernel
def _locate(
    to_voxel: np.ndarray, points: np.ndarray, shape: Any, cells: np.ndarray, fractions: np.ndarray
) -> None:
    """Fills in the voxel at or before each point, and the fraction past it, as (axis, point).

    In a loop of its own, this runs on vectors.
    """
    flat = points.ravel()
    for axis in range(3):
        a, b, c, d = to_voxel[axis, 0], to_voxel[axis, 1], to_voxel[axis, 2], to_voxel[axis, 3]
        last, own_cells, own_fractions = np.int32(shape[axis] - 1), cells[axis], fractions[axis]
        for n in range(len(points)):
            position = a * flat[3 * n] + b * flat[3 * n + 1] + c * flat[3 * n + 2] + d
            position = min(max(position, 0.0), np.float64(last))
            # Clamped again: a NaN must not index memory.
            index = min(max(np.int32(position), np.int32(0)), last)
            own_cells[n] = index
            own_fractions[n] = position - index


@kernel
def sample_linear(data: np.ndarray, points: np.ndarray, to_voxel: np.ndarray) -> np.ndarray:
    ni, nj, nk = data.shape
    flat = data.ravel()
    values = np.empty(len(points), np.float32)
    cells, fractions = np.empty((3, _BATCH), np.int32), np.empty((3, _BATCH), np.float32)
    for first in range(0, len(points), _BATCH):
        batch = points[first : first + _BATCH]
        _locate(to_voxel, batch, (ni, nj, nk), cells, fractions)
        for n in range(len(batch)):
            i, j, k = cells[0, n], cells[1, n], cells[2, n]
            u, v, w = fractions[0, n], fractions[1, n], fractions[2, n]
            # Unsigned indices spare the check for negative ones.
            at = np.uint64((i * nj + j) * nk + k)
            plane, row = np.uint64(nj * nk * (i < ni - 1)), np.uint64(nk * (j < nj - 1))
            column = np.uint64(k < nk - 1)
            a, b, c, d = flat[at], flat[at + row], flat[at + plane], flat[at + plane + row]
            at += column
            a += w * (flat[at] - a)
            b += w * (flat[at + row] - b)
            c += w * (flat[at + plane] - c)
            d += w * (flat[at + plane + row] - d)
            near, far = a + v * (b - a), c + v * (d - c)
            values[first + n] = near + u * (far - near)
    return values


@kernel
def displaced(
    points: np.ndarray, chosen: np.ndarray, field: np.ndarray, to_voxel: np.ndarray
) -> np.ndarray:
    """The `chosen` points are moved by a (3, i, j, k) field, and the others stay."""
    moved = points.copy()
    for first in range(0, len(points), _BATCH):
        batch = slice(first, first + _BATCH)
        for axis in range(3 if chosen[batch].any() else 0):
            moved[batch, axis] += chosen[batch] * sample_linear(
                field[axis], points[batch], to_voxel
            )
    return moved


@kernel
def sample_spline(padded: np.ndarray, points: np.ndarray, to_voxel: np.ndarray) -> np.ndarray:
    """Evaluate cubic B-spline coefficients that `pad_for_spline` has padded."""
    ni, nj, nk = padded.shape
    flat = padded.ravel()
    values = np.empty(len(points), np.float32)
    cells, fractions = np.empty((3, _BATCH), np.int32), np.empty((3, _BATCH), np.float32)
    for first in range(0, len(points), _BATCH):
        batch = points[first : first + _BATCH]
        _locate(to_voxel, batch, (ni - 3, nj - 3, nk - 3), cells, fractions)
        for n in range(len(batch)):
            start = (cells[0, n] * nj + cells[1, n]) * nk + cells[2, n]
            u, v, w = fractions[0, n], fractions[1, n], fractions[2, n]
            values[first + n] = spline_sum(flat, start, nj * nk, nk, u, v, w)
    return values


@kernel
def _prefilter_rows(rows: np.ndarray) -> None:
    """Turn samples into spline coefficients along axis 0 of a 2-D array, with mirrored ends."""
    size, width = rows.shape
    if size < 2:
        return
    pole, gain = np.float32(_SPLINE_POLE), np.float32(6)
    start = np.zeros(width, np.float32)
    for lag in range(_POLE_REACH):
        phase = lag % (2 * size - 2)
        source, weight = rows[min(phase, 2 * size - 2 - phase)], gain * np.float32(pole**lag)
        for x in range(width):
            start[x] += weight * source[x]
    for x in range(width):
        rows[0, x] = start[x]
    for n in range(1, size):
        row, before = rows[n], rows[n - 1]
        for x in range(width):
            row[x] = gain * row[x] + pole * before[x]
    for x in range(width):
        rows[-1, x] = pole / (pole * pole - 1) * (rows[-1, x] + pole * rows[-2, x])
    for n in range(size - 2, -1, -1):
        row, after = rows[n], rows[n + 1]
        for x in range(width):
            row[x] = pole * (after[x] - row[x])


def pad_for_spline(coefficients: np.ndarray) -> np.ndarray:
    """Mirror one voxel before and two after each axis, so that sampling needs no edge cases."""
    return _mirrored(np.ascontiguousarray(coefficients, np.float32))


@kernel
def _mirror(index: int, size: int) -> int:
    phase = index % max(2 * size - 2, 1)
    return min(phase, 2 * size - 2 - phase)


@kernel
def _mirrored(data: np.ndarray) -> np.ndarray:
    """As `np.pad`, which holds the GIL and so keeps other frames' threads waiting."""
    ni, nj, nk = data.shape
    padded = np.empty((ni + 3, nj + 3, nk + 3), np.float32)
    before, after, last = _mirror(-1, nk), _mirror(nk, nk), _mirror(nk + 1, nk)
    for i in range(ni + 3):
        for j in range(nj + 3):
            row, target = data[_mirror(i - 1, ni), _mirror(j - 1, nj)], padded[i, j]
            target[0], target[nk + 1], target[nk + 2] = row[before], row[after], row[last]
            for k in range(nk):
                target[k + 1] = row[k]
    return padded


def spline_coefficients(data: np.ndarray) -> np.ndarray:
    """Padded coefficients of the cubic B-spline that passes through `data`."""
    for _ in range(3):
        # Each axis takes its turn at the front, where the filter runs over whole rows at once.
        data = np.array(data.transpose(2, 0, 1), np.float32, order="C")
        _prefilter_rows(data.reshape(len(data), -1))
    return pad_for_spline(data)


@kernel
def inside_grid(shape: np.ndarray, points: np.ndarray, to_voxel: np.ndarray) -> np.ndarray:
    """Whether each point falls in some voxel, counting the outer half of the edge voxels."""
    inside = np.ones(len(points), np.bool_)
    for n in range(len(points)):
        for axis in range(3):
            position = to_voxel[axis, 3]
            for column in range(3):
                position += to_voxel[axis, column] * points[n, column]
            inside[n] &= -0.5 <= position <= shape[axis] - 0.5
    return inside


def spline_gradient(padded: np.ndarray, points: np.ndarray, to_voxel: np.ndarray) -> np.ndarray:
    """(N, 3) change of `sample_spline` per unit of the points' coordinates."""
    step = 0.25 / np.linalg.norm(to_voxel[:3, :3], axis=1).max()  # a quarter of the finest voxel
    slopes = []
    for offset in np.eye(3, dtype=np.float32) * np.float32(step):
        ahead, behind = (sample_spline(padded, points + d, to_voxel) for d in (offset, -offset))
        slopes.append((ahead - behind) / (2 * step))
    return np.stack(slopes, axis=1)


@kernel
def shift_points(points: np.ndarray, amounts: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Each point moved by its own multiple of one direction."""
    moved = np.empty_like(points)
    for n in range(len(points)):
        for axis in range(3):
            moved[n, axis] = points[n, axis] + amounts[n] * direction[axis]
    return moved
