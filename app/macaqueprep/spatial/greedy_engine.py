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
from macaqueprep.spatial.native_code import freed_memory_held, native_output_to_log
from macaqueprep.spatial.registration_inputs import ImagePair

Metric = Literal["correlation", "information"]

_WARP_OPTIONS = "-m NCC 2x2x2 -n 80x40x10 -s 2.0vox 0.5vox -sv -exp 4 -wp 0"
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
    return sitk.GetArrayFromImage(greedy["forward"]).T, sitk.GetArrayFromImage(greedy["inverse"]).T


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
