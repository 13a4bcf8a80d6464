"""Our N4, against a planted field and against that of ANTs."""

import numpy as np
import pytest
from scipy import ndimage

from macaqueprep.spatial.bias import n4_bias_field


def biased(seed, shape):
    """Two tissues in a ball, under a smooth field."""
    random = np.random.default_rng(seed)
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    tissue = np.where(ndimage.gaussian_filter(random.normal(size=shape), 1) > 0, 100, 65)
    field = np.exp(0.25 * x - 0.2 * y * z + 0.1 * z)
    image = np.abs(tissue * field + random.normal(0, 2, shape)).astype(np.float32)
    return image, x**2 + y**2 + z**2 < 0.8, field


def test_a_planted_field_is_found():
    image, mask, field = biased(0, (30, 36, 26))
    errors = np.log(n4_bias_field(image, mask, 3) / field)[mask]
    assert errors.std() < 0.1 * np.log(field[mask]).std()


@pytest.mark.parametrize(
    ("seed", "shape"),
    [(1, (12, 15, 11)), pytest.param(2, (38, 45, 31), marks=pytest.mark.validation)],
)
def test_the_field_is_that_of_ants(seed, shape, check):
    import ants

    image, mask, _ = biased(seed, shape)
    theirs = ants.n4_bias_field_correction(
        ants.from_numpy(image),
        mask=ants.from_numpy(mask.astype(np.float32)),
        shrink_factor=1,
        convergence={"iters": [30] * 3, "tol": 1e-6},
        spline_param=[1, 1, 1],
        return_bias_field=True,
    )
    error = np.abs(n4_bias_field(image, mask, 3) / theirs.numpy() - 1)[mask].max()
    check("N4: largest departure from the field of ANTs", error, "<", 2e-4)


def test_a_flat_image_has_no_field():
    assert n4_bias_field(np.full((9, 9, 9), 5.0), np.ones((9, 9, 9), bool), 3) == pytest.approx(1)
