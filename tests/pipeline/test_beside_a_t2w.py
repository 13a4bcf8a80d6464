"""What a T2w beside the T1w gives and takes, if the head or the coil lay otherwise in it."""

import numpy as np
import pytest

from macaqueprep import Results
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from tests.support import histories
from tests.support.datasets import save
from tests.support.measures import dice, voxels

pytestmark = pytest.mark.validation

ANAT = "sub-1/ses-{0}/anat/sub-1_ses-{0}_"
FLAGS = {"glm": False, "seed": (), "anat_only": True}


@pytest.fixture
def lab(tmp_path, monkeypatch):
    histories.in_this_process(monkeypatch)
    return histories.first_study(tmp_path, [])


def write(lab, day, suffix, placement, slope_per_mm=0.0):
    """The coil's gain rises by that much to the right."""
    template = histories.coarse_phantom().template
    scan = simulate_t1w(Animal(template, 1), placement, 1.2, 0)
    data = scan.volume.data
    if suffix == "T2w":
        data = np.where(scan.true_labels(template.brain_mask.data), 1200 - data, 0.3 * data)
    gain = np.exp(slope_per_mm * scan.template_mm[0]).reshape(data.shape)
    save(lab.raw / f"{ANAT.format(day)}{suffix}.nii.gz", np.abs(data * gain), scan.volume.affine)
    return scan


def test_a_mask_that_was_drawn_on_the_t2w_moves_with_it(lab):
    def ball(scan):
        is_near = np.linalg.norm(scan.template_mm.T - [-14, 6, 18], axis=1) < 5
        return is_near.reshape(scan.volume.data.shape)

    t1w, t2w = (
        write(lab, 1, "T1w", Placement()),
        write(lab, 1, "T2w", Placement(offset_mm=(4, 5, -3))),
    )
    save(lab.raw / f"{ANAT.format(1)}label-lesion_roi.nii.gz", ball(t2w), t2w.volume.affine)
    lab.participant(**FLAGS)
    assert (
        dice(voxels(lab.output / "sub-1/anat/sub-1_desc-lesion_mask.nii.gz") > 0, ball(t1w)) > 0.85
    )


@pytest.mark.parametrize(
    "scans",
    [[(1, "T1w", 0.01), (1, "T2w", 0.01), (2, "T1w", -0.01)], [(1, "UNIT1", 0), (1, "T2w", 0.01)]],
    ids=["another day", "MP2RAGE"],
)
def test_a_bias_that_the_two_do_not_share_makes_no_side_more_myelinated(lab, scans):
    """Left in, it would make the sides differ by 20% and by 45%."""
    for day, suffix, slope_per_mm in scans:
        write(lab, day, suffix, Placement(tilt_deg=(3 * day, 0, 0)), slope_per_mm)
    lab.participant(**FLAGS)
    rows = Results(lab.output, "1").table("morph", desc="volume", atlas="PhantomCortex", scale=1)
    myelin = rows.set_index("region")["myelin"]
    assert myelin["side_R"] / myelin["side_L"] == pytest.approx(1, abs=0.05)
