"""Running independent pieces of work on several threads, with results in a fixed order."""

import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from macaqueprep.progress import Advance, ignore_advance
from macaqueprep.spatial.large_arrays import column_blocks

_VALUES_PER_PIECE = 2**19

Item = TypeVar("Item")
Result = TypeVar("Result")


def map_in_threads(
    work: Callable[[Item], Result],
    items: Sequence[Item],
    n_threads: int,
    advance: Advance = ignore_advance,
) -> list[Result]:
    results = []
    pool = ThreadPoolExecutor(n_threads)
    try:
        # BLAS threads inside ours would oversubscribe the cores.
        with _native_pools(len(sys.modules)).limit(limits=1):
            for result in pool.map(work, items):
                results.append(result)
                advance(len(results), len(items))
    finally:
        pool.shutdown(cancel_futures=True)
    return results


@lru_cache(maxsize=1)
def _native_pools(n_modules: int) -> ThreadpoolController:
    """The search for them is slow, and only an import can bring a new one."""
    return ThreadpoolController()


def call_in_threads(n_threads: int, *jobs: Callable[[], object]) -> list[Any]:
    return map_in_threads(lambda job: job(), jobs, n_threads)


def map_over_voxels(
    work: Callable[[np.ndarray, slice], Result],
    values: np.ndarray,
    n_threads: int,
    *,
    in_place: bool = False,
) -> list[Result]:
    """Give `work` the columns of a (frame, voxel) array, and their place in it.

    The pieces fit the cache. If `in_place`, it may change them.
    """
    width = max(_VALUES_PER_PIECE // len(values), 256)
    results = []
    for first, block in column_blocks(values, width, in_place):
        pieces = [
            (block[:, n : n + width], slice(first + n, first + n + width))
            for n in range(0, block.shape[1], width)
        ]
        results += map_in_threads(lambda piece: work(*piece), pieces, n_threads)
    return results
