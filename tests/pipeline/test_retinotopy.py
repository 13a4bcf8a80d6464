"""One retinotopy from runs of several tasks and days, as the study changes between calls."""

import nibabel as nib
import numpy as np
import pytest

from macaqueprep import MacaqueprepError
from macaqueprep.simulate.animal import Animal
from tests.support import histories, retinotopy, tasks

pytestmark = pytest.mark.validation
FLAGS = {"glm": False, "seed": (), "retinotopy": True}
FIELDS = np.array([3 * np.exp(0.5j), 6 * np.exp(2.7j)])  # of the left and the right back lobe


def write_sweep(lab, stem, column, direction):
    template, clock_s = histories.coarse_phantom().template, np.arange(0, 200, 0.25)
    back = template.parcellations[0].labels == 4
    events = retinotopy.sweep(column, direction, 24, 12, 7)
    courses = 4 * retinotopy.responses(events, FIELDS, clock_s, lag_s=1.5)
    planted = [
        (back & side, lambda times_s, own=own: np.interp(times_s, clock_s, own))
        for side, own in zip((template.is_left, ~template.is_left), courses.T, strict=True)
    ]
    design = {"n_frames": 92, "voxel_size_mm": 2.5, "seed": next(lab.seeds)}
    tasks.write_run(lab.raw, stem, tasks.task_run(Animal(template, 1), planted, **design))
    path = next(lab.raw.rglob(f"{stem}_bold.json")).with_name(f"{stem}_events.tsv")
    events.to_csv(path, sep="\t", index=False)


def error(folder, measure):
    found, z = (
        nib.load(next(folder.glob(f"*_space-Phantom_{name}_statmap.nii.gz"))).get_fdata()
        for name in (f"stat-{measure}", f"contrast-{measure}_stat-z")
    )
    is_right = np.nonzero(z > 5)[0] >= len(z) / 2
    return np.median(retinotopy.errors(measure, found[z > 5], FIELDS[1 * is_right]))


def test_tasks_and_days_add_up_to_one_result(tmp_path, monkeypatch):
    histories.in_this_process(monkeypatch, draws=True)
    lab = histories.first_study(tmp_path, ["sub-1_ses-a_task-faces"])
    with pytest.raises(MacaqueprepError, match="nothing to map"):
        lab.participant(**FLAGS)
    write_sweep(lab, "sub-1_ses-a_task-wedge_acq-ccw", "polar_angle", 1)
    (result,) = lab.participant(**FLAGS)
    assert "off by 30 degrees" in " ".join(result.reasons) and "faces" not in str(result.reasons)
    write_sweep(lab, "sub-1_ses-b_task-wedge_acq-cw", "polar_angle", -1)
    lab.participant(**FLAGS)
    write_sweep(lab, "sub-1_ses-b_task-expand", "eccentricity", 1)
    write_sweep(lab, "sub-1_ses-b_task-contract", "eccentricity", -1)
    lab.participant(task_id=["expand", "contract"], **FLAGS)
    folder = lab.output / "sub-1/func"
    assert error(folder, "polarAngle") < 5 and error(folder, "eccentricity") < 0.1
    assert error(lab.output / "sub-1/ses-a/func", "polarAngle") > 15
    lab.participant(**FLAGS)
    assert lab.maps("sub-1/func/*") == lab.fresh(**FLAGS).maps("sub-1/func/*")
    lab.reject("sub-1_ses-b_task-wedge_acq-cw")
    assert lab.group().verdict != "fail" and error(folder, "polarAngle") > 15
