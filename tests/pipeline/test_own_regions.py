"""`--localiser` and `--regions` through the whole command, on two coarse phantoms."""

import nibabel as nib
import numpy as np
import pytest

from macaqueprep import MacaqueprepError, Results
from macaqueprep.pipeline.dry_run import make_plan
from macaqueprep.simulate.animal import Animal
from macaqueprep_reports.reading import Files
from macaqueprep_reports.result_panels import ResultPanels
from macaqueprep_reports.template_view import TemplateView
from tests.support import histories, tasks
from tests.support.histories import EVENTS
from tests.support.pages import Page

pytestmark = pytest.mark.validation

FLAGS = {"localiser": "loc:a", "localiser_radius": 4}
ONSETS_S = [onset for onset, _, _ in EVENTS]
LOCALISER = [f"ses-a_task-loc_run-{n}" for n in (1, 2, 3, 4)]


def patch_of(animal):
    """Each animal has its own place in the right hemisphere."""
    template = histories.coarse_phantom().template
    centre_mm = np.array([24.0, 6.0 + 4 * animal, 10.0])
    is_near = np.linalg.norm(template.grid.points_mm() - centre_mm, axis=1) < 7
    return is_near.reshape(template.grid.shape) & template.brain_mask.data, centre_mm


def save_labels(path, labels):
    path.parent.mkdir(parents=True, exist_ok=True)
    affine = histories.coarse_phantom().template.grid.affine
    image = nib.Nifti1Image(labels.astype(np.int16), affine)
    image.as_reoriented([[0, -1], [1, 1], [2, 1]]).to_filename(path)  # as an editor may save it


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The patch responds by 4% in the localiser, and by 2% in the main task."""
    with pytest.MonkeyPatch.context() as patch:
        histories.in_this_process(patch)
        lab = histories.first_study(tmp_path_factory.mktemp("regions"), [])
        template = histories.coarse_phantom().template
        for animal in (1, 2):
            inside = patch_of(animal)[0]
            for seed, name in enumerate([*LOCALISER, "ses-b_task-main", "ses-c_task-main"]):
                response = tasks.response(ONSETS_S, 10, 4 if "loc" in name else 2, False)
                design = {"n_frames": 50, "voxel_size_mm": 2.5, "seed": seed + 10 * animal}
                run = tasks.task_run(Animal(template, animal), [(inside, response)], **design)
                events = [(onset, 10, "a") for onset in ONSETS_S]
                tasks.write_run(lab.raw, f"sub-{animal}_{name}", run, events)
            labels = 7 * inside + 9 * inside[::-1]
            save_labels(lab.folder / f"rois/sub-{animal}_dseg.nii.gz", labels)
        (lab.folder / "rois/sub-1_dseg.csv").write_text("Ours\nName;Index\nML;7\nother side;9\n")
        (lab.folder / "rois/sub-2_dseg.tsv").write_text("index\tname\n9\tcontrol\n7\tml\n")
        lab.participant(regions=lab.folder / "rois", **FLAGS)
        yield lab


@pytest.fixture
def lab(first, tmp_path):
    return first.copy(tmp_path / "lab")


def own(results, **which):
    table = results.table("regions", contrast="a", **which)
    return table[table["atlas"] == "own"].set_index("region")


def entries(lab, label, name="task-main task maps"):
    (result,) = (r for r in lab.record(label).results if r.name == f"sub-{label}_{name}")
    return {entry.name: entry for entry in result.details.own_region_entries}


@pytest.mark.parametrize("animal", [1, 2])
def test_drawn_and_localised_regions_give_the_planted_effects(first, animal):
    results, found = Results(first.output, str(animal)), entries(first, str(animal))
    drawn, opposite, sphere = list(found)[:3]
    assert np.linalg.norm(found[sphere].centre_mm - patch_of(animal)[1]) < 3.5  # half its radius
    for task, percent in (("main", 2), ("loc", 4)):
        effects = own(results, task=task)["effect"]
        assert 0.6 * percent < effects[drawn] < effects[sphere] < 1.15 * percent
        assert abs(effects[opposite]) < 0.2
    assert own(results, task="main", ses="b").loc[sphere, "effect"] == pytest.approx(2, abs=0.5)
    assert np.isnan(own(results, task="loc").loc[sphere, "share_significant"])


def test_they_are_seeds_and_have_a_matrix_and_rows_in_the_long_table(first):
    results = Results(first.output, "1")
    matrix = results.matrix(task="main", atlas="own")
    assert matrix.iloc[0, 2] > 0.8 > 0.5 > abs(matrix.loc["ML", "other_side"])
    image = results.image("boldmap", task="main", seed="ML")
    peak = np.unravel_index(image.get_fdata().argmax(), image.shape)
    assert np.linalg.norm(nib.affines.apply_affine(image.affine, peak) - patch_of(1)[1]) < 6
    rows = results.table("effects", task="main", desc="task").query("region == 'ML'")
    assert rows["session_id"].tolist() == ["ses-b", "ses-c"]
    assert len(results.table("timeseries", task="main", atlas="own")) == 100


def test_the_group_matches_them_by_name(lab):
    lab.group()
    each = [own(Results(lab.output, n), task="main")["effect"].iloc[0] for n in "12"]
    group = Results(lab.output)
    table = own(group, task="main")
    assert min(each) <= table.loc["ML", "effect"] <= max(each) and "control" not in table.index
    assert group.image("boldmap", task="main", seed="ML").get_fdata().max() > 0.6
    regions = set(group.table("effects", task="main", desc="task")["region"])
    assert "ML" in regions and "ml" not in regions
    assert group.matrix(task="main", atlas="own").loc["ML", "ML"] == 1


def test_rejecting_a_localiser_run_makes_the_other_tasks_again(lab):
    before = own(Results(lab.output, "1"), task="main")["effect"]
    lab.reject(f"sub-1_{LOCALISER[0]}")
    assert "its localiser changed" in " ".join(lab.record("1").reasons)
    lab.group()
    assert "changed" not in " ".join(lab.record("1").reasons)
    after = own(Results(lab.output, "1"), task="main")["effect"]
    fresh = lab.fresh(regions=lab.folder / "rois", participant_label="1", **FLAGS)
    assert after.equals(own(Results(fresh.output, "1"), task="main")["effect"])
    assert not after.equals(before)


def test_regions_that_are_given_back_are_not_tested_on_their_own_task(lab):
    folder = lab.folder / "renamed"
    folder.mkdir()
    for path in lab.output.glob("sub-1/func/*task-main*atlas-own_desc-task*_dseg.[nt]*"):
        (folder / path.name).write_bytes(path.read_bytes())
    before = own(Results(lab.output, "1"), task="main")["effect"]
    sphere = before.index[2]  # it lies within ML
    lab.participant(regions=folder, participant_label="1")
    results = Results(lab.output, "1")
    after = own(results, task="main")["effect"]
    assert after["ML"] == pytest.approx(before["ML"], rel=0.01)
    assert after[sphere] == pytest.approx(before[sphere], rel=0.15)
    assert np.isnan(own(results, task="loc").loc[sphere, "effect"])
    assert own(results, task="loc").loc["ML", "effect"] > 2


def test_regions_that_overlap_are_drawn(first):
    (result,) = (r for r in first.record("1").results if r.name == "sub-1_task-main task maps")
    template = TemplateView(first.output, first.record("1").template)
    panels = ResultPanels(first.output, template, lambda: template.head, [])
    (panel,) = panels._of_own_regions(result.details, Files(first.output, result.files))
    assert len(result.details.own_region_images) == 2 and panel.views


def test_masks_of_the_two_sides_are_two_regions(lab):
    inside = patch_of(1)[0]
    for side, mask in (("R", inside), ("L", inside[::-1])):
        save_labels(lab.folder / f"sides/sub-1_hemi-{side}_label-ML_mask.nii.gz", mask)
    lines = make_plan(lab.settings(regions=lab.folder / "sides", participant_label="1")).lines
    assert "Own regions of sub-1: ML_L, ML_R" in lines


def test_a_later_call_on_another_task_uses_the_stored_localiser(lab):
    lab.participant(task_id="main", localiser="loc:a", participant_label="1")
    (cluster, *_) = entries(lab, "1").values()
    assert cluster.what == "the clusters of a of task-loc" and cluster.volume_mm3 > 800


def test_the_dry_run_and_the_methods_tell_of_them(first):
    lines = make_plan(first.settings(regions=first.folder / "rois", **FLAGS)).lines
    assert "Own regions of sub-1: ML, other_side" in lines
    text = " ".join(Page(first.output / "sub-1.html").text.split())
    for words in ("spheres of 4 mm radius", "odd runs were measured in the even", "label images"):
        assert words in text


def test_what_is_unclear_is_refused_or_left_out_with_its_cause(lab):
    with pytest.raises(MacaqueprepError, match="There are: loc:a, main:a"):
        make_plan(lab.settings(localiser="loc:b"))
    folder, inside = lab.folder / "odd", patch_of(1)[0]
    save_labels(lab.folder / "own.nii.gz", inside)
    with pytest.raises(MacaqueprepError, match="Give --atlas NAME"):
        lab.participant(atlas=[str(lab.folder / "own.nii.gz")], **FLAGS)
    save_labels(folder / "sub-1_label-cropped_mask.nii.gz", inside[:, :, :-1])
    save_labels(folder / "sub-1_space-T1w_label-ML_mask.nii.gz", inside)
    (result,) = lab.participant(regions=folder, participant_label="1", task_id="main")
    assert "do not tell its space" in " ".join(result.reasons)
    assert "label-ML_mask.nii.gz is not used" in " ".join(result.reasons)
    save_labels(folder / "sub-1_ml.nii.gz", inside)
    with pytest.raises(MacaqueprepError, match="Two regions of one animal"):
        make_plan(lab.settings(regions=folder))
