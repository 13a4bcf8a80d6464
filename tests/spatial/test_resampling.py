import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from macaqueprep.spatial import kernels
from macaqueprep.spatial.images import Grid, Volume, dilate
from macaqueprep.spatial.overlap import overlap_matrix
from macaqueprep.spatial.pose import describe_orientation
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.similarity import local_correlation
from macaqueprep.spatial.transforms import Warp, axis_rotations

shapes = st.tuples(*[st.integers(2, 20)] * 3)
seeds = st.integers(0, 2**16)


@given(shapes, seeds)
def test_kernels_give_scipys_values(shape, seed):
    random = np.random.default_rng(seed)
    data = random.normal(size=shape).astype(np.float32)
    points = random.uniform(0, np.array(shape) - 1, (200, 3)).astype(np.float32)
    linear = kernels.sample_linear(data, points, np.eye(4))
    cubic = kernels.sample_spline(kernels.spline_coefficients(data), points, np.eye(4))
    for ours, order in ((linear, 1), (cubic, 3)):
        theirs = ndimage.map_coordinates(data, points.T, order=order, mode="mirror")
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_points_far_outside_take_the_edge_value_and_count_as_outside():
    data = np.arange(27, dtype=np.float32).reshape(3, 3, 3)
    points = np.array([[-1e9, -5, -0.6], [1e9, 7, 2.6], [-0.4, 2.4, 1]], np.float32)
    assert kernels.sample_linear(data, points, np.eye(4)).tolist() == [0, 26, 7]
    assert kernels.inside_grid(np.array(data.shape), points, np.eye(4)).tolist() == [0, 0, 1]


@given(st.permutations([0, 1, 2]), st.tuples(*[st.sampled_from([1, -1])] * 3))
@pytest.mark.parametrize("method", ["linear", "cubic", "labels"])
def test_voxel_order_changes_nothing(method, axes, flips):
    data = np.random.default_rng(0).integers(0, 50, (5, 6, 7)).astype(np.float32)
    image = nib.Nifti1Image(data, nib.affines.from_matvec(np.diag([1, 2, 0.5]), [3, -8, 40]))
    other = image.as_reoriented(np.column_stack([axes, flips]))
    found = resample(
        Volume(other.get_fdata(), other.affine), Grid(data.shape, image.affine), None, method
    )
    np.testing.assert_allclose(found.data, data, atol=1e-3)


def test_jacobian_of_a_linear_field_is_its_determinant_on_an_oblique_grid():
    turn = Rotation.from_rotvec([0.3, -0.2, 0.5]).as_matrix()
    grid = Grid((8, 9, 10), nib.affines.from_matvec(turn * [-1, 2, 0.5], [1, 2, 3]))
    slope = np.array([[0.2, 0.1, 0], [-0.3, -0.4, 0.1], [0, 0.2, 0.5]])
    field = (slope @ grid.points_mm().T).reshape(3, *grid.shape).astype(np.float32)
    jacobian = Warp(np.eye(4), grid, field, field).jacobian().data
    np.testing.assert_allclose(jacobian, np.linalg.det(np.eye(3) + slope), rtol=1e-3)


@given(st.floats(0.4, 3.1), st.floats(-1, 0))
def test_overlap_shares_out_each_fine_voxel_exactly_once(step, start):
    fine = Grid((6, 7, 5), np.diag([0.5, 0.5, 0.5, 1]))
    coarse = fine.subgrid(np.full(3, start - 0.5), np.full(3, int(9 / step) + 2), step)
    overlap = overlap_matrix(fine, coarse)
    np.testing.assert_allclose(overlap.sum(axis=1), 1, atol=1e-3)
    assert overlap.sum(axis=0).max() <= step**3 + 1e-3


def test_local_correlation_is_pearsons_r_in_a_cube():
    first, noise = np.random.default_rng(0).normal(size=(2, 15, 15, 15))
    second, mask = 40 + 3 * (first + noise), np.zeros(first.shape, bool)
    mask[7, 7, 7] = True
    cube = (slice(3, 12),) * 3
    expected = np.corrcoef(first[cube].ravel(), second[cube].ravel())[0, 1]
    assert local_correlation(first, second, mask) == pytest.approx(expected)


def test_the_24_rotations_hold_no_mirror_and_each_has_its_own_name():
    rotations = axis_rotations()
    np.testing.assert_allclose(np.linalg.det(rotations), 1)
    names = {describe_orientation(r).header_ras_is: describe_orientation(r) for r in rotations}
    assert len(names) == 24
    assert [names[n].position for n in ("RAS", "LSA", "RSP", "LPS")] == [
        "upright",
        "sphinx",
        "sphinx",
        "turned",
    ]


@pytest.mark.parametrize("radius_mm", [0.3, 1.0, 2.6, 9.0])
def test_a_mask_grows_by_true_distances_on_uneven_voxels(radius_mm):
    mask = Volume(np.random.default_rng(0).random((30, 22, 9)) > 0.997, np.diag([0.5, 0.8, 1.3, 1]))
    distances_mm = ndimage.distance_transform_edt(~mask.data, sampling=mask.grid.voxel_size_mm)
    assert np.array_equal(dilate(mask, radius_mm).data, distances_mm <= radius_mm + 1e-6)
