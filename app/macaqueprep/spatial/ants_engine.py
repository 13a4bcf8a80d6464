"""The only caller of ANTs.

Images go in with their voxel size alone, so results are in the lattice frame that
`greedy_engine` describes.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy import ndimage

from macaqueprep.errors import ProcessingError
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.native_code import native_output_to_log
from macaqueprep.spatial.registration_inputs import ImagePair, RegistrationOptions
from macaqueprep.spatial.transforms import affine_about

_SYN_ITERATIONS = (60, 30, 8)
_CC_RADIUS_VOXELS = 2
# Few long steps, with few integration and inversion steps, measure a shell as well as ANTs' 45
# short ones do, in a twelfth of the time. `t` is the thickest cortex in mm.
_DIRECT_OPTIONS = {"its": 15, "r": 0.2, "n": 4, "p": 3, "m": 1.5, "t": 5.0}


def denoise(image: Volume, mask: np.ndarray, options: RegistrationOptions) -> Volume:
    """Adaptive non-local means (Manjon et al., 2010). Only the mask's box is worked on."""
    (box,) = ndimage.find_objects(mask.view(np.uint8))
    with _ants(options, "denoise the image") as ants:
        clean = ants.denoise_image(_image(ants, image.data[box], image.grid), r=1)
    data = image.data.copy()
    data[box] = clean.numpy()
    return image.with_data(data)


def direct_thickness(grey: Volume, white: Volume, options: RegistrationOptions) -> Volume:
    """In millimetres, from probability maps."""
    labels = np.argmax([1 - grey.data - white.data, grey.data, white.data], axis=0) + 1
    with _ants(options, "measure the cortex") as ants:
        images = (_image(ants, data, grey.grid) for data in (labels, grey.data, white.data))
        thickness = ants.kelly_kapowski(*images, **_DIRECT_OPTIONS)
    return grey.with_data(np.ascontiguousarray(thickness.numpy() * (labels == 2), np.float32))


def register_affine(pair: ImagePair) -> np.ndarray:
    """The 4x4 matrix from fixed to moving points."""
    with _registered(
        pair,
        type_of_transform="Affine",
        aff_iterations=(200, 100, 30),
        aff_shrink_factors=(4, 2, 1),
        aff_smoothing_sigmas=(2, 1, 0),
    ) as (ants, result):
        transform = ants.read_transform(result["fwdtransforms"][0])
    parameters, centre_mm = np.array(transform.parameters), np.array(transform.fixed_parameters)
    return affine_about(parameters[:9].reshape(3, 3), centre_mm, centre_mm + parameters[9:])


def register_deformable(pair: ImagePair) -> tuple[np.ndarray, np.ndarray]:
    """The SyN displacement from fixed to moving points and its inverse, each (3, i, j, k)."""
    with _registered(
        pair,
        type_of_transform="SyNOnly",
        syn_metric="CC",
        syn_sampling=_CC_RADIUS_VOXELS,
        reg_iterations=_SYN_ITERATIONS,
    ) as (ants, result):
        forward, inverse = (
            np.moveaxis(ants.image_read(path).numpy(), -1, 0)
            for key in ("fwdtransforms", "invtransforms")
            for path in result[key]
            if path.endswith(".nii.gz")
        )
    return forward, inverse


@contextmanager
def _registered(pair: ImagePair, **arguments: Any) -> Iterator[tuple[Any, Any]]:
    """ANTs and its result, whose files last as long as the block."""
    with _ants(pair.options, "register the images") as ants, TemporaryDirectory() as folder:
        result = ants.registration(
            _image(ants, pair.fixed, pair.grid),
            _image(ants, pair.moving, pair.grid),
            mask=_image(ants, pair.mask, pair.grid),
            mask_all_stages=True,
            initial_transform="identity",
            outprefix=str(Path(folder) / "ants"),
            **arguments,
        )
        yield ants, result


def _image(ants: Any, data: np.ndarray, grid: Grid) -> Any:
    return ants.from_numpy(data.astype(np.float32), spacing=tuple(grid.voxel_size_mm.tolist()))


@contextmanager
def _ants(options: RegistrationOptions, purpose: str) -> Iterator[Any]:
    # ANTs takes both only from the environment. ITK reads the thread count once per process.
    os.environ["ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"] = str(options.n_threads)
    os.environ["ANTS_RANDOM_SEED"] = str(options.random_seed + 1)
    import ants

    try:
        with native_output_to_log():
            yield ants
    except RuntimeError as error:
        raise ProcessingError(f"ANTs could not {purpose}: {error}") from error
