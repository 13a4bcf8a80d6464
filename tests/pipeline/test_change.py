"""An animal's anatomies over six sessions, with a lesion and a void, on the coarse phantom."""

import numpy as np
import pandas as pd
import pytest
import SimpleITK as sitk
import statsmodels.formula.api as smf

from macaqueprep import Results
from macaqueprep.dataset import raw_writer
from macaqueprep.pipeline.dry_run import make_plan
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from macaqueprep.spatial.images import mask_centre_mm
from tests.support import histories, tasks

pytestmark = pytest.mark.validation

FLAGS = {"glm": False, "seed": (), "subject_anatomical_reference": "sessionwise"}
PHASES = ["pre", "pre", "pre", "post", "post", "post"]
LEVEL = {"atlas": "PhantomCortex", "scale": 1}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The brain is 2% shorter in the last three sessions, and lies differently in each."""
    with pytest.MonkeyPatch.context() as patch:
        histories.in_this_process(patch)
        lab = histories.first_study(tmp_path_factory.mktemp("change"), [])
        template, lab.centres_mm = histories.coarse_phantom().template, []
        for day, phase in enumerate(PHASES, start=1):
            animal = Animal(template, 1, 0.5, (0.98 if phase == "post" else 1,) * 3)
            t1w = simulate_t1w(
                animal, Placement("upright", (2 * day, -day, 3), (day, 0, -2 * day)), 1.3
            )
            raw_writer.write_t1w(lab.raw, "1", t1w.volume, str(day))
            lab.centres_mm.append(
                mask_centre_mm(t1w.volume.with_data(t1w.true_labels(template.brain_mask.data)))
            )
        rows = "".join(f"ses-{day}\t{phase}\n" for day, phase in enumerate(PHASES, start=1))
        (lab.raw / "sub-1/sub-1_sessions.tsv").write_text(f"session_id\tphase\n{rows}")
        (lab.result,) = lab.participant(**FLAGS, anat_only=True, session_model="phase")
        yield lab


def change(lab):
    return Results(lab.output, "1").table("morph", desc="change", **LEVEL)


def test_the_shrinking_is_found_and_tested_as_statsmodels_does(first):
    assert not [reason for reason in first.result.reasons if "change over time" in reason]
    table = change(first).assign(post=lambda t: 1 * (t["session_id"] > "ses-3"))
    means = table.groupby("post")[["volume_change_percent", "gm_volume_change_percent"]].mean()
    np.testing.assert_allclose(means.diff().iloc[1], 300 * np.log(0.98), rtol=0.1)
    tests = Results(first.output, "1").table("morph", desc="gmVolumeModel").set_index("region")
    theirs = smf.ols("gm_volume_mm3 ~ post", table.query("region == 'top_L'")).fit()
    assert tests.loc["top_L", "t"] == pytest.approx(theirs.tvalues["post"], rel=1e-3)
    effect = Results(first.output, "1").image("statmap", contrast="grey", stat="effect").get_fdata()
    assert np.mean(effect[effect != 0] < 0) > 0.9
    lines = make_plan(first.settings(**FLAGS, anat_only=True, session_model="phase")).lines
    assert any("anatomies of sub-1: phase post - pre" in line for line in lines)


def test_itk_carries_a_point_from_session_to_session(first):
    path = first.output / "sub-1/anat/sub-1_from-ses6_to-ses1_mode-image_xfm.h5"
    to_lps = np.array([-1, -1, 1])
    found_mm = to_lps * sitk.ReadTransform(str(path)).TransformPoint(to_lps * first.centres_mm[0])
    assert np.linalg.norm(found_mm - first.centres_mm[5]) < 0.3


def test_a_rejected_session_leaves_the_mean(first, tmp_path):
    lab = first.copy(tmp_path / "lab")
    review = "participant_id\tscan\tdecision\nsub-1\tanatomy of ses-1\treject\n"
    (lab.output / "review.tsv").write_text(review)
    with pytest.warns(UserWarning, match="sub-1_ses-1 is new, has changed or no longer counts"):
        change(lab)
    lab.group()
    table = change(lab)
    assert table["session_id"].iloc[0] == "ses-2" and table["volume_change_percent"].iloc[0] == 0


def test_a_lesion_has_no_time_series_and_a_void_of_the_run_is_named(tmp_path, monkeypatch):
    histories.in_this_process(monkeypatch)
    lab, template = histories.first_study(tmp_path, []), histories.coarse_phantom().template
    animal, lobes = Animal(template, 1), template.parcellations[0]
    top = next(region.index for region in lobes.regions if region.name == "top")
    points_mm = template.grid.points_mm()
    centre_mm = points_mm[((lobes.labels == top) & template.is_left).ravel()].mean(axis=0)
    lesion, void = (
        (np.linalg.norm(points_mm - centre_mm * side, axis=1) < 7).reshape(lobes.labels.shape)
        for side in (1, (-1, 1, 1))
    )
    t1w = simulate_t1w(animal, Placement(), 1.3)
    holed = t1w.volume.data * np.where(t1w.true_labels(lesion), 0.15, 1)
    raw_writer.write_t1w(lab.raw, "1", t1w.volume.with_data(holed))
    run = tasks.task_run(animal, [(void, lambda t: -97 + 0 * t)], n_frames=40, voxel_size_mm=2.0)
    tasks.write_run(lab.raw, "sub-1_task-x", run, histories.EVENTS)
    (result,) = lab.participant()
    assert "A lesion, a void or a track takes" in " ".join(result.reasons)
    (named,) = (own for own in lab.record("1").runs[0].findings if own.check == "void")
    assert "tissue, on the right" in named.message
    results = Results(lab.output, "1")
    shares = results.table("morph", desc="volume", **LEVEL).set_index("region")["damaged_share"]
    planted = lesion[(lobes.labels == top) & template.is_left].mean()
    assert shares["top_L"] == pytest.approx(planted, rel=0.25) and shares["top_R"] == 0
    z = results.image("statmap", contrast="a", stat="z")
    places_mm = np.argwhere(z.get_fdata()) @ z.affine[:3, :3].T + z.affine[:3, 3]
    assert np.linalg.norm(places_mm - centre_mm, axis=1).min() > 5
    lab.group()
    damage = pd.read_csv(
        next(lab.output.glob("group/*Cortex_scale-1_desc-damage_morph.tsv")), sep="\t"
    )
    assert damage["top_L"].item() == pytest.approx(shares["top_L"])
    (result,) = lab.participant(ignore=["lesions"], anat_only=True, glm=False, seed=())
    assert "A lesion, a void" not in " ".join(result.reasons)
    assert not list(lab.output.glob("sub-1/anat/*lesion_mask*"))
