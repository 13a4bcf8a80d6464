"""Compiled interpolation. Each kernel releases the GIL, so threads can run it side by side.

`data` is C-ordered float32, `points` is (N, 3) float32, and `to_voxel` is a 4x4 matrix from those
points to voxel indices. A point past the edge takes the value at the edge.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from macaqueprep.settings import bundle

bundle.use_compiled_kernels()

_SPLINE_POLE = 3**0.5 - 2
_POLE_REACH = 14  # |pole| ** 14 is under float32 precision


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    import numba  # only now, since it reads its settings as it loads

    options = {"nogil": True, "fastmath": True, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable cache folder, as in a read-only container
        return numba.njit(**options)(function)


@kernel
def _locate(to_voxel: np.ndarray, points: np.ndarray, n: int, axis: int, size: int) -> Any:
    """The voxel at or before point `n` along one axis, and the fraction past it."""
    position = (
        to_voxel[axis, 0] * points[n, 0]
        + to_voxel[axis, 1] * points[n, 1]
        + to_voxel[axis, 2] * points[n, 2]
        + to_voxel[axis, 3]
    )
    position = min(max(position, 0.0), size - 1.0)
    index = min(max(int(position), 0), size - 1)  # clamped again: a NaN must not index memory
    return index, np.float32(position - index)


@kernel
def sample_linear(data: np.ndarray, points: np.ndarray, to_voxel: np.ndarray) -> np.ndarray:
    ni, nj, nk = data.shape
    values = np.empty(len(points), np.float32)
    for n in range(len(points)):
        i, u = _locate(to_voxel, points, n, 0, ni)
        j, v = _locate(to_voxel, points, n, 1, nj)
        k, w = _locate(to_voxel, points, n, 2, nk)
        i1, j1, k1 = min(i + 1, ni - 1), min(j + 1, nj - 1), min(k + 1, nk - 1)
        a = data[i, j, k] + w * (data[i, j, k1] - data[i, j, k])
        b = data[i, j1, k] + w * (data[i, j1, k1] - data[i, j1, k])
        c = data[i1, j, k] + w * (data[i1, j, k1] - data[i1, j, k])
        d = data[i1, j1, k] + w * (data[i1, j1, k1] - data[i1, j1, k])
        near, far = a + v * (b - a), c + v * (d - c)
        values[n] = near + u * (far - near)
    return values


@kernel
def _spline_weights(t: np.float32) -> Any:
    s = np.float32(1) - t
    sixth, half, two_thirds = np.float32(1 / 6), np.float32(0.5), np.float32(2 / 3)
    return (
        sixth * s * s * s,
        two_thirds - t * t + half * t * t * t,
        two_thirds - s * s + half * s * s * s,
        sixth * t * t * t,
    )


@kernel
def sample_spline(padded: np.ndarray, points: np.ndarray, to_voxel: np.ndarray) -> np.ndarray:
    """Evaluate cubic B-spline coefficients that `pad_for_spline` has padded."""
    ni, nj, nk = padded.shape
    flat = padded.ravel()
    values = np.empty(len(points), np.float32)
    for n in range(len(points)):
        i, u = _locate(to_voxel, points, n, 0, ni - 3)
        j, v = _locate(to_voxel, points, n, 1, nj - 3)
        k, w = _locate(to_voxel, points, n, 2, nk - 3)
        wi, wj, wk = _spline_weights(u), _spline_weights(v), _spline_weights(w)
        s0 = s1 = s2 = s3 = np.float32(0)
        for a in range(4):
            for b in range(4):
                # Unsigned indices spare the check for negative ones.
                row = np.uint64(((i + a) * nj + j + b) * nk + k)
                weight = wi[a] * wj[b]
                s0 += weight * flat[row]
                s1 += weight * flat[row + np.uint64(1)]
                s2 += weight * flat[row + np.uint64(2)]
                s3 += weight * flat[row + np.uint64(3)]
        values[n] = s0 * wk[0] + s1 * wk[1] + s2 * wk[2] + s3 * wk[3]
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
