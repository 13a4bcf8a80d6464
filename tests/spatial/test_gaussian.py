import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from macaqueprep.spatial.gaussian import gaussian_filter


@given(st.tuples(*[st.integers(1, 20)] * 3), st.tuples(*[st.sampled_from([0, 0.1, 0.7, 2, 9])] * 3))
def test_it_equals_scipys(shape, sigmas):
    data = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    expected = ndimage.gaussian_filter(data, sigmas, mode="nearest", truncate=3)
    np.testing.assert_allclose(gaussian_filter(data, np.array(sigmas)), expected, atol=1e-5)
