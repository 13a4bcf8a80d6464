"""A link between a nucleus and the cortex of one side, in the matrix of several atlases."""

import numpy as np
import pytest

from macaqueprep import MacaqueprepError, Results, Settings, run_participant_level
from macaqueprep.analysis.joint_regions import joint_levels, joint_rows
from macaqueprep.analysis.regions import Atlases
from macaqueprep.dataset import raw_writer
from macaqueprep.simulate.animal import Animal
from tests.support import histories, tasks
from tests.support.datasets import NMT_DIR, save

LEVELS = ["phantomnuclei:2", "PhantomCortex:1"]


def shared_wave(times_s):
    return 2 * np.sin(times_s / 3.1) + 2 * np.sin(times_s / 1.7)


def linked(template, *regions):
    """On the left, from pairs of a level and a name."""
    masks = (
        level.labels == next(own.index for own in level.regions if own.name == name)
        for level, name in regions
    )
    return [(mask & template.is_left, shared_wave) for mask in masks]


def test_levels_are_checked_and_namesakes_are_kept_apart():
    template = histories.coarse_phantom().template
    assert joint_levels([], template) == joint_levels(["None"], template) == []
    with pytest.raises(MacaqueprepError, match="some of PhantomCortex:1, "):
        joint_levels(["PhantomCortex:9"], template)
    table = Atlases(template, "joined").chosen(template.grid).table
    table.loc[table["region"] == "lentiform", "region"] = "front"
    names = list(joint_rows(table, joint_levels(LEVELS, template)))
    assert {"PhantomCortex:1:front", "PhantomNuclei:2:front", "back"} <= set(names)


@pytest.mark.validation
def test_the_link_is_on_its_side_for_animals_and_their_group(tmp_path, monkeypatch):
    histories.in_this_process(monkeypatch)
    lab, template = histories.first_study(tmp_path, []), histories.coarse_phantom().template
    cortex, nuclei = (
        template.parcellation("PhantomCortex", 1),
        template.parcellation("PhantomNuclei", 2),
    )
    planted = linked(template, (cortex, "back"), (nuclei, "lentiform"))
    for label in (1, 2):
        run = tasks.task_run(Animal(template, label), planted, n_frames=90, voxel_size_mm=2.5)
        tasks.write_run(lab.raw, f"sub-{label}_task-x", run, histories.EVENTS)
    mine = save(
        tmp_path / "space-Phantom_label-mine_mask.nii.gz", planted[0][0], template.grid.affine
    )
    lab.participant(glm=False, seed=(), joint_matrix=LEVELS, regions=mine)
    lab.group()
    for label in ("1", "2", None):
        results = Results(lab.output, label)
        r, plain = results.matrix(atlas="joint"), results.matrix(atlas="PhantomCortex", scale=1)
        assert r.loc["lentiform_L", ["back_L", "mine"]].min() > 0.8
        assert abs(r.loc[["lentiform_L", "lentiform_R"], "back_R"]).max() < 0.45
        np.testing.assert_allclose(r.loc[plain.index, plain.columns], plain, atol=0.02)


@pytest.mark.validation
def test_the_lgn_and_v1_of_nmt_are_joined_by_default(nmt, tmp_path, check):
    planted = linked(
        nmt, (nmt.parcellation("CHARM", 3), "V1"), (nmt.parcellation("SARM", 4), "DLG")
    )
    run = tasks.task_run(Animal(nmt, 1, 0.3), planted, slow_noise_percent=0.2, n_frames=150)
    raw_writer.write_dataset_description(tmp_path / "raw", "LGN")
    tasks.write_run(tmp_path / "raw", "sub-1_task-x", run, histories.EVENTS)
    run_participant_level(Settings(tmp_path / "raw", tmp_path / "out", template_dir=NMT_DIR))
    r = Results(tmp_path / "out", "1").matrix(atlas="joint")
    check(
        "Left V1 with the left thalamus, of which the LGN is a part: r",
        r["V1_L"]["Thal_L"],
        ">",
        0.5,
    )
    others = [r["V1_L"]["Thal_R"], r["V1_R"]["Thal_R"], r["V1_R"]["Thal_L"]]
    check("The three other pairs of sides: the largest r", np.abs(others).max(), "<", 0.3)
    assert "Several atlases" in (tmp_path / "out/sub-1.html").read_text()
