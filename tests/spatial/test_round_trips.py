"""Seeded property tests: what goes into a file or a transform comes out again."""

import nibabel as nib
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from macaqueprep.spatial import itk_transforms
from macaqueprep.spatial.images import Grid, Volume
from macaqueprep.spatial.nifti import read_header, read_volume, write_volume
from macaqueprep.spatial.resampling import resample
from macaqueprep.spatial.transforms import Warp

SEEDS = st.integers(0, 10**6)


def any_affine(random, may_mirror=True):
    sizes_mm = random.uniform(0.4, 2, 3) * [random.choice([-1, 1]) if may_mirror else 1, 1, 1]
    linear = Rotation.random(rng=random).as_matrix() * sizes_mm
    return nib.affines.from_matvec(linear, random.uniform(-300, 300, 3))


@given(SEEDS, st.permutations(range(3)), st.tuples(*[st.sampled_from([-1, 1])] * 3))
def test_any_orientation_and_voxel_order_comes_back_in_place(tmp_path_factory, seed, axes, flips):
    random, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "turned.nii.gz"
    volume = Volume(random.normal(size=(4, 5, 6)).astype(np.float32), any_affine(random))
    write_volume(path, volume)
    nib.load(path).as_reoriented(np.column_stack([axes, flips])).to_filename(path)
    found = resample(read_volume(read_header(path)), volume.grid, method="labels")
    np.testing.assert_array_equal(found.data, volume.data)


@given(SEEDS)
def test_transforms_come_back_from_their_files(tmp_path_factory, seed):
    random, folder = np.random.default_rng(seed), tmp_path_factory.getbasetemp()
    affine, grid = any_affine(random, may_mirror=False), Grid((7, 8, 9), any_affine(random))
    itk_transforms.write_affines(folder / "affine.txt", [affine])
    np.testing.assert_allclose(itk_transforms.read_affine(folder / "affine.txt"), affine, atol=1e-6)

    fields_mm = ndimage.gaussian_filter(random.normal(size=(2, 3, *grid.shape)), 1).astype("f4")
    warp, paths = Warp(affine, grid, *fields_mm), (folder / "to.h5", folder / "from.h5")
    itk_transforms.write_fixed_to_moving(paths[0], warp)
    itk_transforms.write_moving_to_fixed(paths[1], warp)
    read, points_mm = itk_transforms.read_warp(*paths), grid.points_mm()
    moved_mm = warp.fixed_to_moving(points_mm)
    np.testing.assert_allclose(read.fixed_to_moving(points_mm), moved_mm, atol=0.005)
    inner_mm = nib.affines.apply_affine(affine, points_mm)
    np.testing.assert_allclose(
        read.moving_to_fixed(inner_mm), warp.moving_to_fixed(inner_mm), atol=0.005
    )
