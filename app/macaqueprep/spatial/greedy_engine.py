"""The only caller of greedy.

Both images of a pair are on one grid. greedy is given that grid with its origin at the first voxel
and no rotation, so that neither ITK's LPS axes nor an odd header can reach it. Results are in that
*lattice frame*: millimetres along the voxel axes, from the first voxel.
"""

import io
from typing import Any, Literal

import numpy as np
import SimpleITK as sitk
from picsl_greedy import GreedyFloat3D

from macaqueprep.errors import ProcessingError
from macaqueprep.spatial.images import Grid
from macaqueprep.spatial.native_code import freed_memory_held, native_output_to_log
from macaqueprep.spatial.registration_inputs import ImagePair
from macaqueprep.spatial.threads import map_in_threads
from macaqueprep.spatial.transforms import Warp

Metric = Literal["correlation", "information"]

# With less reach at the middle level (-n times -e), an animal's sessions seem to differ more.
# Each squaring of the velocity (-exp) costs a twelfth of the time. With two, the scalp may fold.
_WARP_OPTIONS = "-m NCC 2x2x2 -n 64x20x9 -e 1.25x2x1.25 -s 2.0vox 0.5vox -sv -exp 3 -wp 0"
_POINTS_PER_PIECE = 2**16
_METRICS = {"correlation": "NCC 2x2x2", "information": "NMI"}
_LATTICE_TO_RAS = np.diag([-1.0, -1.0, 1.0, 1.0])  # greedy writes matrices in RAS, fields in LPS


def register_linear(
    pair: ImagePair, degrees_of_freedom: Literal[6, 12], metric: Metric, iterations: str
) -> np.ndarray:
    """The 4x4 matrix from fixed to moving points."""
    flags = f"-a -dof {degrees_of_freedom} -m {_METRICS[metric]} -n {iterations} -ia-identity"
    # Threads add up the metric in varying order, which would move the result from call to call.
    greedy = _run(pair, f"{flags} -o matrix", 1, matrix=None)
    return _LATTICE_TO_RAS @ np.array(greedy["matrix"], float) @ _LATTICE_TO_RAS


def register_deformable(pair: ImagePair) -> tuple[np.ndarray, np.ndarray]:
    """The displacement from fixed to moving points and its inverse, each (3, i, j, k)."""
    flags = f"{_WARP_OPTIONS} -o forward -oinv inverse"
    with freed_memory_held():
        greedy = _run(pair, flags, pair.options.n_threads, forward=None, inverse=None)
    forward_mm, inverse_mm = (
        np.ascontiguousarray(sitk.GetArrayFromImage(greedy[name]).T)
        for name in ("forward", "inverse")
    )
    return forward_mm, _refined_inverse(forward_mm, inverse_mm, pair)


def _refined_inverse(forward_mm: np.ndarray, inverse_mm: np.ndarray, pair: ImagePair) -> np.ndarray:
    """Less the distance by which it misses its own points after a way there and back."""
    lattice = Grid(pair.grid.shape, np.diag([*pair.grid.voxel_size_mm, 1]))
    warp, points_mm = Warp(np.eye(4), lattice, forward_mm, inverse_mm), lattice.points_mm()
    refined_mm = inverse_mm.reshape(3, -1).copy()

    def refine(first: int) -> None:
        piece = slice(first, first + _POINTS_PER_PIECE)
        found_mm = points_mm[piece] + refined_mm[:, piece].T
        refined_mm[:, piece] += (found_mm - warp.moving_to_fixed(warp.fixed_to_moving(found_mm))).T

    map_in_threads(refine, range(0, len(points_mm), _POINTS_PER_PIECE), pair.options.n_threads)
    return refined_mm.reshape(inverse_mm.shape)


def _run(pair: ImagePair, flags: str, n_threads: int, **outputs: None) -> Any:
    images = {}
    for name in ("fixed", "moving", "mask"):
        images[name] = sitk.GetImageFromArray(getattr(pair, name).T.astype(np.float32, order="C"))
        images[name].SetSpacing(pair.grid.voxel_size_mm.tolist())
    # A seed of 0 would ask greedy for the clock.
    common = f"-threads {n_threads} -seed {pair.options.random_seed + 1} -V 0"
    greedy, sink = GreedyFloat3D(), io.StringIO()
    try:
        with native_output_to_log():
            command = f"-i fixed moving -gm mask {flags} {common}"
            greedy.execute(command, out=sink, err=sink, **images, **outputs)
    except RuntimeError as error:
        raise ProcessingError(f"greedy could not register the images: {error}") from error
    return greedy
