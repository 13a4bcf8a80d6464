"""A Gaussian filter that works on whole rows at once, several times faster than scipy's."""

import numpy as np

from macaqueprep.spatial.compiled import kernel

_REACH_SIGMAS = 3


def gaussian_filter(data: np.ndarray, sigmas_voxels: np.ndarray) -> np.ndarray:
    """Of a 3-D image, as float32. Past an edge, the image keeps the value that it has there."""
    data = np.array(data, np.float32, order="C")
    spare = np.empty_like(data)
    ni, nj, nk = data.shape
    for axis, sigma in enumerate(sigmas_voxels):
        if radius := int(_REACH_SIGMAS * sigma + 0.5):
            taps = np.exp(-0.5 * (np.arange(radius + 1) / sigma) ** 2)
            taps = (taps / (2 * taps.sum() - 1)).astype(np.float32)
            if axis == 2:
                _along_rows(data.reshape(-1, nk), taps, spare.reshape(-1, nk))
            else:
                shape = (ni, nj, nk) if axis else (1, ni, nj * nk)
                _across_rows(data.reshape(shape), taps, spare.reshape(shape))
            data, spare = spare, data
    return data


@kernel
def _across_rows(blocks: np.ndarray, taps: np.ndarray, filtered: np.ndarray) -> None:
    n_blocks, size, width = blocks.shape
    for block in range(n_blocks):
        for n in range(size):
            target, centre = filtered[block, n], blocks[block, n]
            for x in range(width):
                target[x] = taps[0] * centre[x]
            for lag in range(1, len(taps)):
                before, after = (
                    blocks[block, max(n - lag, 0)],
                    blocks[block, min(n + lag, size - 1)],
                )
                tap = taps[lag]
                for x in range(width):
                    target[x] += tap * (before[x] + after[x])


@kernel
def _along_rows(rows: np.ndarray, taps: np.ndarray, filtered: np.ndarray) -> None:
    radius, width = len(taps) - 1, rows.shape[1]
    padded = np.empty(width + 2 * radius, np.float32)
    middle = padded[radius:]
    for n in range(len(rows)):
        row, target = rows[n], filtered[n]
        for x in range(radius):
            padded[x], padded[radius + width + x] = row[0], row[width - 1]
        for x in range(width):
            middle[x] = row[x]
            target[x] = taps[0] * row[x]
        for lag in range(1, radius + 1):
            before, after, tap = padded[radius - lag :], padded[radius + lag :], taps[lag]
            for x in range(width):
                target[x] += tap * (before[x] + after[x])
