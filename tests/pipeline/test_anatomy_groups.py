"""Two groups of simulated animals, from their raw anatomies to the group model's maps."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from macaqueprep import Settings, run_group_level, run_participant_level
from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.templates.model import Tissue
from tests.support import histories
from tests.support.datasets import save
from tests.support.measures import table
from tests.support.pages import Page

pytestmark = pytest.mark.validation

GROUPS = "abababa"
T2W_LEVELS = {Tissue.CSF: 900, Tissue.CORTEX: 500, Tissue.SUBCORTEX: 450, Tissue.WHITE: 350}


def write_groups(root):
    rows = "".join(f"sub-{n}\t{group}\n" for n, group in enumerate(GROUPS))
    (root / "participants.tsv").write_text(f"participant_id\tgroup\n{rows}")


def left_front_cortex(template):
    is_front = template.parcellation("PhantomCortex", 1).labels == 1
    return is_front & template.is_left & (template.tissues.data == Tissue.CORTEX)


@pytest.fixture(scope="module")
def compared(tmp_path_factory, template, template_dir):
    """Group b is 5% longer, and its T2w is a fifth darker in the left front cortex."""
    root = tmp_path_factory.mktemp("groups") / "raw"
    raw_writer.write_dataset_description(root, "Groups")
    write_groups(root)
    for number, group in enumerate(GROUPS):
        animal = Animal(template, number, 0.5, (1.05 if group == "b" else 1,) * 3)
        t1w = simulate_t1w(animal, Placement("upright", (number, 2, -number)), 1.0, 0)
        tissues, t2w = t1w.true_labels(template.tissues.data), 0.3 * t1w.volume.data
        for tissue, level in T2W_LEVELS.items():
            t2w[tissues == tissue] = level
        t2w[t1w.true_labels(left_front_cortex(template))] *= 0.8 if group == "b" else 1
        t2w += np.random.default_rng(number).normal(0, 10, t2w.shape)
        raw_writer.write_t1w(root, str(number), t1w.volume)
        save(root / f"sub-{number}/anat/sub-{number}_T2w.nii.gz", abs(t2w), t1w.volume.affine)
    settings = Settings(root, root.parent / "out", template_dir=template_dir, surfaces=True)
    run_participant_level(settings)
    result = run_group_level(Settings(root, settings.output_dir, group_model="group"))
    assert "could not be drawn" not in Page(result.report_path).text
    return settings.output_dir


def on_mesh(out, side, name):
    return nib.load(out / f"group/group_hemi-{side}_space-Phantom_{name}.gii").agg_data()


def lobes_on(out, side):
    name = f"sub-0/anat/sub-0_hemi-{side}_atlas-PhantomCortex_scale-1_dseg.label.gii"
    return nib.load(out / name).agg_data()


@pytest.mark.parametrize(("measure", "power"), [("area", 2), ("volume", 3)])
def test_a_larger_brain_has_more_at_each_vertex(compared, measure, power):
    for side in "LR":
        start = f"contrast-{measure}_term-groupBVsA"
        effect = on_mesh(compared, side, f"{start}_stat-effect_statmap.func")
        mean = on_mesh(compared, side, f"stat-mean_desc-smoothed_{measure}.shape")
        assert np.nanmedian(effect / mean) == pytest.approx(power * np.log(1.05), rel=0.2)
        assert np.nanmedian(on_mesh(compared, side, f"{start}_stat-z_statmap.func")) > 2


def test_more_myelin_is_found_in_its_place_alone(compared):
    name = "contrast-myelin_term-groupBVsA_stat-effect_statmap.func"
    for side, lobe in ((side, lobe) for side in "LR" for lobe in (1, 4)):
        there = lobes_on(compared, side) == lobe
        mean = on_mesh(compared, side, "stat-mean_desc-smoothed_myelin.shape")
        found = np.nanmedian((on_mesh(compared, side, name) / mean)[there])
        assert found == pytest.approx(-np.log(0.8) * ((side, lobe) == ("L", 1)), abs=0.05)
    for name in ("myelin", "ribbonMyelin"):
        rows = table(compared / f"group/group_desc-{name}Model_morph.tsv")
        rows = rows.query("atlas == 'PhantomCortex' and scale == 1").set_index("region")
        assert rows.loc["front_L", "effect"] > 4 * rows["effect"].drop("front_L").abs().max()
        assert rows.loc["front_L", "p"] < 1e-3


def test_the_left_side_has_more_in_the_map_of_asymmetry(compared):
    (path,) = compared.glob("group/*hemi-L*stat-mean*symmetry*myelin.shape.gii")
    mean, lobes = nib.load(path).agg_data(), lobes_on(compared, "L")
    assert np.nanmedian(mean[lobes == 1]) == pytest.approx(-np.log(0.8) * 3 / 7, abs=0.03)
    assert abs(np.nanmedian(mean[lobes == 4])) < 0.02


def test_grey_matter_that_one_group_loses_is_in_the_map_of_group_by_time(
    tmp_path, monkeypatch, template, figure
):
    """Half of the outermost millimetre of the left front cortex becomes fluid."""
    histories.in_this_process(monkeypatch)
    lab = histories.first_study(tmp_path, [])
    write_groups(lab.raw)
    head, tissues, place = template.head.data, template.tissues.data, left_front_cortex(template)
    is_lost = place & ndimage.binary_dilation(tissues <= Tissue.CSF)
    thinner = np.where(is_lost, (head + np.median(head[tissues == Tissue.CSF])) / 2, head)
    thinned = replace(template, head=template.head.with_data(thinner.astype("f4")))
    for number, group in enumerate(GROUPS):
        for day in (1, 2):
            placement = Placement("upright", (3 * day, -number, 2), (day, 0, number / 3))
            animal = Animal(thinned if (group, day) == ("b", 2) else template, number, 0.5)
            image = simulate_t1w(animal, placement, 1.3).volume
            raw_writer.write_t1w(lab.raw, str(number), image, str(day))
        sessions = lab.raw / f"sub-{number}/sub-{number}_sessions.tsv"
        sessions.write_text("session_id\ttime\nses-1\t0\nses-2\t1\n")
    lab.participant(glm=False, seed=(), anat_only=True, subject_anatomical_reference="sessionwise")
    lab.group(group_model="group * time")
    rows = table(lab.output / "group/group_desc-gmVolumeModel_morph.tsv").query("scale == 1")
    both = rows[rows["term"].str.contains("group") & rows["term"].str.contains("time")]
    assert both.loc[both["t"].idxmin(), "region"] == "front_L" and both["t"].min() < -5
    contrast = np.median(head[tissues == Tissue.CORTEX]) - np.median(head[tissues == Tissue.CSF])
    lost_mm3 = np.sum(head - thinner) / contrast * np.prod(Animal.size)
    figure("Loss at 1.3 mm, with a 2 mm template: share found", -both["effect"].min() / lost_mm3)
    (path,) = lab.output.glob("group/*contrast-grey_term-group*ime*_stat-effect_statmap.nii.gz")
    image = nib.load(path)
    effect = image.get_fdata()
    to_template = np.linalg.inv(template.grid.affine) @ image.affine
    at = nib.affines.apply_affine(to_template, np.argwhere(effect)).round().astype(int)
    inside, mirrored = (own[tuple(at.T)] for own in (place, place[::-1]))
    values = effect[effect != 0]
    assert np.mean(values[inside]) < -0.02
    assert abs(np.median(values[mirrored])) < 0.1 * abs(np.median(values[inside]))
