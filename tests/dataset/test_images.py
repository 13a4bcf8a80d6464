import nibabel as nib
import numpy as np
import pytest

from macaqueprep.dataset.images import restore_magnitude
from macaqueprep.spatial.nifti import read_header, read_series

TRUTH = np.random.default_rng(0).uniform(0, 45_000, (20, 20, 20)).round()
TRUTH[:8] = 0


@pytest.mark.parametrize(
    ("stored", "n_findings"),
    [
        (TRUTH.astype(np.uint16), 0),
        (TRUTH.astype(np.uint16).view(np.int16), 1),
        ((TRUTH - 32_768).astype(np.int16), 1),
        (TRUTH - 20_000.0, 1),
    ],
    ids=["unsigned", "overflowed", "offset-int", "offset-float"],
)
@pytest.mark.parametrize("n_frames", [1, 3])
def test_a_negative_part_is_undone(tmp_path, stored, n_findings, n_frames):
    nib.Nifti1Image(np.stack([stored] * n_frames, -1), np.eye(4)).to_filename(tmp_path / "a.nii")
    frames = read_series(header := read_header(tmp_path / "a.nii")).frames
    assert len(restore_magnitude(frames, header)) == n_findings
    np.testing.assert_array_equal(frames, [TRUTH] * n_frames)


def test_a_slight_undershoot_is_left_alone(tmp_path):
    nib.Nifti1Image(TRUTH - 900, np.eye(4)).to_filename(tmp_path / "a.nii")
    data = TRUTH - 900
    assert (restore_magnitude(data, read_header(tmp_path / "a.nii")), data.min()) == ([], -900)
