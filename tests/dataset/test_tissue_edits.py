import nibabel as nib
import numpy as np
import pytest

from macaqueprep.dataset.manual_masks import read_edits
from macaqueprep.errors import InputError
from macaqueprep.spatial.images import Grid
from tests.support.datasets import SPHINX, save

SCAN = Grid((40, 36, 30), SPHINX @ nib.affines.from_matvec(np.diag([0.8, 0.8, 1]), [-9, 4, 2]))
PAINT = np.zeros(SCAN.shape)
PAINT[3:6, 20:22, 7:10] = [1, 2, 3]


def test_paint_keeps_its_place_when_an_editor_reorders_the_axes(tmp_path):
    image = nib.as_closest_canonical(nib.Nifti1Image(PAINT, SCAN.affine))
    assert image.shape != SCAN.shape
    path = save(tmp_path / "edits.nii", image.get_fdata(), image.affine)
    np.testing.assert_array_equal(read_edits(path, SCAN, 1.0).data, PAINT)


@pytest.mark.parametrize(
    ("data", "shift_mm", "words"),
    [
        (PAINT, 0.8, "does not have the voxels"),
        (PAINT[1:], 0, "does not have the voxels"),
        (PAINT * 2, 0, "other values than 0 to 3"),
        (PAINT / 2, 0, "other values than 0 to 3"),
        (PAINT * 0 + 1, 0, "looks like a whole segmentation"),
    ],
)
def test_what_is_no_paint_on_this_scan_is_refused(tmp_path, data, shift_mm, words):
    affine = nib.affines.from_matvec(np.eye(3), [shift_mm, 0, 0]) @ SCAN.affine
    with pytest.raises(InputError, match=words):
        read_edits(save(tmp_path / "edits.nii", data, affine), SCAN, 1.0)
