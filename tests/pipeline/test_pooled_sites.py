"""Repeated measures over two sites, through both levels, on eight coarse phantoms."""

import itertools
import json

import numpy as np
import pytest

from macaqueprep import MacaqueprepError, Results
from macaqueprep.dataset import raw_writer
from macaqueprep.execution.group_level import plan_group
from macaqueprep.settings.flags import Settings
from macaqueprep.simulate.animal import Animal, Placement
from macaqueprep.simulate.scans import simulate_t1w
from tests.support import histories, tasks
from tests.support.histories import EVENTS
from tests.support.pages import Page

pytestmark = pytest.mark.validation

GROUPS = {"a": ["control", "lesion"] * 2, "b": ["Lesion", "Control"] * 2}
INTERACTION = "groupLesionVsControlXTimePostVsPre"


def write_participants(lab, groups=GROUPS):
    for site, own in groups.items():
        rows = "".join(f"sub-{n}\t{group}\n" for n, group in enumerate(own, start=1))
        (lab.raw / f"site-{site}/participants.tsv").write_text(f"participant_id\tgroup\n{rows}")


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A lesion halves back_R and cuts the front lobes apart. Site b doubles back_L."""
    with pytest.MonkeyPatch.context() as patch:
        histories.in_this_process(patch)
        lab = histories.first_study(tmp_path_factory.mktemp("sites"), [])
        template, random = histories.coarse_phantom().template, np.random.default_rng(0)
        level = template.parcellations[0]
        back, front = (
            level.labels == next(r.index for r in level.regions if r.name == name)
            for name in ("back", "front")
        )

        def slow():
            values = tasks.coloured_noise(random, (200,), 0.3)
            return lambda times_s: 2 * np.interp(times_s, 2 * np.arange(200), values)

        def response(percent):
            return tasks.response([onset for onset, _, _ in EVENTS], 10, percent, False)

        visits = itertools.product("ab", (1, 2, 3, 4), ("pre", "post"))
        for seed, (site, label, day) in enumerate(visits):
            is_cut = day == "post" and GROUPS[site][label - 1].lower() == "lesion"
            shared, root = slow(), lab.raw / f"site-{site}"
            signals = [
                (back & template.is_left, response(4 if site == "b" else 2)),
                (back & ~template.is_left, response(2 if is_cut else 4)),
                (front & template.is_left, shared),
                (front & ~template.is_left, slow() if is_cut else shared),
            ]
            design = {"n_frames": 50, "voxel_size_mm": 2.5, "seed": seed}
            run = tasks.task_run(Animal(template, 1), signals, **design)
            stem = f"sub-{label}_ses-{day}_task-x" + "_acq-fast" * (site == "b")
            tasks.write_run(root, stem, run, [(onset, 10, "a") for onset, _, _ in EVENTS])
            raw_writer.write_dataset_description(root, site)
            path = root / f"sub-{label}/sub-{label}_sessions.tsv"
            path.write_text("session_id\ttime\nses-pre\tpre\nses-post\tpost\n")
        (lab.raw / "dataset_description.json").unlink()
        write_participants(lab)
        lab.participant()
        lab.result = lab.group(group_model="group * time + site")
        yield lab


@pytest.fixture
def lab(first, tmp_path):
    return first.copy(tmp_path / "lab")


def regions(lab, **which):
    table = Results(lab.output).table("regions", **which)
    return table.query("atlas == 'PhantomCortex' and scale == 1").set_index("region")


def test_the_interaction_and_the_site_are_each_found_in_their_own_region(first):
    assert first.result.verdict != "fail"
    whole = regions(first, contrast="a", term="siteBVsA")["effect"]["back_L"]  # of a planted 2%
    change = regions(first, contrast="a", term=INTERACTION)
    assert change.loc["back_R", "effect"] == pytest.approx(-whole, rel=0.15) and whole > 1
    assert change.loc["back_R", "p"] < 0.001 and abs(change.loc["back_L", "effect"]) < 0.3
    assert regions(first, seed="frontL", term=INTERACTION).loc["front_R", "p"] < 0.01
    table = Results(first.output).table("connections", desc="model", atlas="PhantomCortex", scale=1)
    link = table.query("region == 'front_L' and other_region == 'front_R'").set_index("term")
    assert link.loc["group lesion - control x time post - pre", "effect"] < -1.5


def test_the_sites_are_pooled_and_shown_with_no_model_too(lab):
    lab.group()
    results = Results(lab.output)
    which = {"atlas": "PhantomCortex", "scale": 1}
    each = [
        Results(lab.output / f"site-{n}").matrix(**which).loc["front_L", "front_R"] for n in "ab"
    ]
    assert min(each) <= results.matrix(**which).loc["front_L", "front_R"] <= max(each)
    table = results.table("connections", desc="bySite", **which)
    link = table.query("region == 'front_L' and other_region == 'front_R'").iloc[0]
    np.testing.assert_allclose(
        np.tanh(link[["mean_site-a", "mean_site-b"]].tolist()), each, atol=0.05
    )
    assert set(results.table("effects", desc="task")["site"]) == {"site-a", "site-b"}
    assert not list(lab.output.glob("group/*term-*"))
    path = next(lab.output.glob("group/*contrast-a_stat-z_statmap.json"))
    assert "these sites only" in json.loads(path.read_text())["Model"]


def test_the_dry_run_and_the_methods_tell_of_it(first):
    lines = plan_group(Settings(first.raw, first.output, group_model="group * time"))
    assert "Group model of all sites, over 8 animals: group lesion - control." in lines
    text = " ".join(Page(first.output / "group.html").text.split())
    assert "sessions were permuted together" in text and "shuffled within their site" in text


def test_a_group_that_is_a_site_is_refused_before_any_result_changes(lab):
    write_participants(lab, {"a": ["control"] * 4, "b": ["lesion"] * 4})
    with pytest.raises(MacaqueprepError, match="The site explains 100% of group"):
        lab.group(group_model="group")
    assert (lab.output / "group.html").exists()


def test_a_rejection_at_one_site_outdates_the_pooled_results(lab):
    review = "participant_id\tscan\tdecision\nsub-1\tsub-1_ses-pre_task-x\treject\n"
    (lab.output / "site-a/review.tsv").write_text(review)
    with pytest.warns(UserWarning, match="site-a changed"):
        Results(lab.output).matrix(atlas="PhantomCortex", scale=1)


def test_volumes_are_compared_over_time_and_sites_and_by_brain_size(tmp_path, monkeypatch, check):
    """A lesion shrinks the brain by 3% in length, and those of site b are 4% longer."""
    histories.in_this_process(monkeypatch)
    lab, template = histories.first_study(tmp_path, []), histories.coarse_phantom().template
    for seed, (site, label) in enumerate(itertools.product("ab", (1, 2, 3, 4))):
        root = lab.raw / f"site-{site}"
        for day in ("pre", "post"):
            is_cut = day == "post" and GROUPS[site][label - 1].lower() == "lesion"
            length = (1 + 0.005 * label) * (0.97 if is_cut else 1) * (1.04 if site == "b" else 1)
            placement = Placement(tilt_deg=(3 * len(day), 2, -3))
            t1w = simulate_t1w(Animal(template, seed, 0.3, (length,) * 3), placement, 1.5)
            raw_writer.write_t1w(root, str(label), t1w.volume, day)
        raw_writer.write_dataset_description(root, site)
        path = root / f"sub-{label}/sub-{label}_sessions.tsv"
        path.write_text("session_id\ttime\nses-pre\tpre\nses-post\tpost\n")
    (lab.raw / "dataset_description.json").unlink()
    write_participants(lab)
    lab.participant(glm=False, seed=(), subject_anatomical_reference="sessionwise")
    usual_mm3 = (template.parcellations[0].labels > 0).sum() * template.grid.voxel_volume_mm3

    def share_of_cortex(formula, term):
        assert lab.group(group_model=formula).verdict != "fail"
        table = Results(lab.output).table("morph", desc="volumeModel")
        rows = table.query("atlas == 'PhantomCortex' and scale == 1 and term == @term")
        assert len(rows) == 8
        return rows["effect"].sum() / usual_mm3

    loss = share_of_cortex("group * time + site", "group lesion - control x time post - pre")
    check("Volume that a lesion takes, over the planted", loss / (1.1 * (0.97**3 - 1)), ">", 0.85)
    assert loss > 1.15 * 1.1 * (0.97**3 - 1)
    assert share_of_cortex("group + site", "site b - a") == pytest.approx(0.127, rel=0.15)
    brain_ml = template.brain_mask.data.sum() * template.grid.voxel_volume_mm3 / 1000
    assert share_of_cortex("brain_volume", "brain_volume") * brain_ml == pytest.approx(1, rel=0.25)
