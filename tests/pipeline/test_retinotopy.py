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


def write_sweep(lab, stem, column, direction, sign=1):
    template, clock_s = histories.coarse_phantom().template, np.arange(0, 200, 0.25)
    back = template.parcellations[0].labels == 4
    events = retinotopy.sweep(column, direction, 24, 12, 7)
    courses = 4 * retinotopy.responses(events, FIELDS, clock_s, lag_s=1.5)
    planted = [
        (back & side, lambda times_s, own=own: np.interp(times_s, clock_s, own))
        for side, own in zip((template.is_left, ~template.is_left), courses.T, strict=True)
    ]
    design = {"n_frames": 92, "voxel_size_mm": 2.5, "seed": next(lab.seeds)}
    tasks.write_run(
        lab.raw, stem, tasks.task_run(Animal(template, int(stem[4])), planted, **design)
    )
    path = next(lab.raw.rglob(f"{stem}_bold.json")).with_name(f"{stem}_events.tsv")
    events.assign(**{column: sign * events[column]}).to_csv(path, sep="\t", index=False)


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


def test_an_animal_whose_field_is_upside_down_stays_out_of_the_group(tmp_path, monkeypatch):
    histories.in_this_process(monkeypatch)
    lab = histories.first_study(tmp_path, [])
    for label, sign in ((1, 1), (2, 1), (3, -1)):
        for run, direction in ((1, 1), (2, -1)):
            write_sweep(lab, f"sub-{label}_task-wedge_run-{run}", "polar_angle", direction, sign)
    lab.participant(**FLAGS)
    assert "sub-3 is left out of the map of polar angle" in " ".join(lab.group().reasons)
    found, counts = (
        nib.load(next(lab.output.glob(f"group/*_stat-{name}_statmap.nii.gz"))).get_fdata()
        for name in ("polarAngle", "count")
    )
    fields = FIELDS[1 * (np.nonzero(counts == 2)[0] >= len(counts) / 2)]
    assert counts.max() == 2
    assert np.median(retinotopy.errors("polarAngle", found[counts == 2], fields)) < 5
