"""One scan that is filed under two animals."""

import nibabel as nib
import numpy as np
import pytest

from macaqueprep import Settings
from macaqueprep.pipeline.checks import check_call
from tests.support.datasets import save


def warnings_by_animal(root):
    return {
        checked.participant.name: [
            finding.message for finding in checked.participant.findings if finding.holds
        ]
        for checked in check_call(Settings(root, root.parent / "out")).participants
    }


@pytest.mark.parametrize(("name", "n_frames"), [("anat/{}_T1w", 1), ("func/{}_task-a_bold", 12)])
@pytest.mark.parametrize("folder", ["sub-3", "site-b/sub-1"])
def test_a_copy_is_found_under_any_header_and_data_type(tmp_path, name, n_frames, folder):
    def path(animal, extension):
        site = "site-a" if "site" in folder and "site" not in animal else ""
        return tmp_path / "raw" / site / animal / (name.format(animal[-5:]) + extension)

    data = np.random.default_rng(0).integers(0, 900, (40, 40, 30, n_frames))
    data[:, :, :8] = 0
    save(path("sub-1", ".nii.gz"), data)
    other = data.copy()
    other[:, :, -1] = data[:, :, -2]  # the same start, and another end
    save(path("sub-2", ".nii.gz"), other)
    copy = nib.Nifti1Image((3 * data).astype(">i2"), np.diag([0.5, 0.5, 0.5, 1]))
    path(folder, "").parent.mkdir(parents=True)
    copy.to_filename(path(folder, ".nii"))
    first, second, third = warnings_by_animal(tmp_path / "raw").values()
    assert [len(first), len(second), len(third)] == [1, 0, 1]
    assert "has the same image" in first[0] and folder in first[0]
